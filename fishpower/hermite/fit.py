"""The entry points: each vessel's power function from its hauls, and the anamorphosis of one variable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fishpower._core.hermite.pairs import ESTIMATORS
from fishpower._core.hermite.series import MOST_DEGREE
from fishpower._errors import InputError, check_choice
from fishpower._machine import thread_count
from fishpower._random import Seed, generator
from fishpower._result import records_call
from fishpower._validation import check_confidence, check_integer
from fishpower.hermite.fleet import FleetOptions, fit_fleet
from fishpower.hermite.reading import find_code, read_hauls, read_values
from fishpower.hermite.result import PowerFunctions
from fishpower.hermite.transform import Anamorphosis
from fishpower.tables.open import Data, open_hauls
from fishpower.tables.values.columns import is_from

RhoEstimator: TypeAlias = Literal["series", "slope", "correlation"]


@records_call("fp.hermite.power_functions")
def power_functions(
    data: Data,
    *,
    vessel: str = "vessel",
    catch: str = "catch",
    catches: Data | None = None,
    tow: str | Sequence[str] | None = None,
    effort: str = "effort",
    reference: object = None,
    stratum: str | Sequence[str] | None = None,
    trip: str | None = None,
    degree: int = 30,
    rho: RhoEstimator = "series",
    min_hauls: int = 30,
    se: Literal["bootstrap"] | None = "bootstrap",
    replicates: int = 200,
    confidence: float = 0.95,
    rng: Seed = None,
    threads: int | None = None,
) -> PowerFunctions:
    """Estimate each vessel's fishing power as a function of the catch, from one row a haul.

    A vessel's catch and effort are functions of two standard normal variables, taken to be bi-normal with
    correlation rho. With c_n the Hermite coefficients of its effort (Bez and Mahé, equations 10 and 11)::

        E[effort | catch] = sum c_n rho^n h_n(y(catch)),
        power(catch) = E[effort of the reference | catch] / E[effort of the vessel | catch].

    Parameters
    ----------
    data : table or path
        One row a haul. Zero catches and efforts are ordinary values, and negative or infinite ones an error.
        Rows with a missing value are counted in `.dropped`.
    vessel : str, default "vessel"
        The column of vessels.
    catch : str, default "catch"
        The column of catches.
    catches : table or path, optional
        A second table that holds the catch, as in `fp.fit`.
    tow : str or list of str, optional
        The columns that name a haul in both tables.
    effort : str, default "effort"
        The column of efforts.
    reference : label, optional
        The vessel whose power is 1. By default it is the one with the most hauls.
    stratum : str or list of str, optional
        A column, or columns to cross, for `.local_powers()` and `.within(stratum)`.
    trip : str, optional
        A column whose hauls are resampled together.
    degree : int, default 30
        The highest of the series, up to 200.
    rho : {"series", "slope", "correlation"}, default "series"
        "series" corrects for ties; "slope" is the paper's; "correlation" is that of the scores.
    min_hauls : int, default 30
        A vessel with fewer, or with constant effort or catch, is left out and named. The same holds within
        each stratum.
    se : {"bootstrap"} or None, default "bootstrap"
        Percentile intervals, made on first need. None gives no intervals.
    replicates : int, default 200
        The number of resamples of each vessel. One that misses a vessel's extreme catches keeps its last
        value there.
    confidence : float, default 0.95
        The level of the intervals.
    rng : int or numpy.random.Generator, optional
        The seed of the resamples. One seed gives the same bands on any number of threads.
    threads : int, optional
        The number of threads. By default OMP_NUM_THREADS, or else every usable core.

    Returns
    -------
    PowerFunctions
        Its `curves()` are the power functions, and its `powers()` give one coefficient a vessel.

    Examples
    --------
    >>> from fishpower.hermite import simulate_tows
    >>> result = power_functions(simulate_tows(rng=1), reference="V1", rng=1)
    >>> result.power("V1", [2000, 1e9])
    array([ 1., nan])
    """
    degree = check_integer("degree", degree, at_most=MOST_DEGREE)
    min_hauls = check_integer("min_hauls", min_hauls, at_least=3)
    replicates = check_integer("replicates", replicates, at_least=20)
    check_choice("rho", rho, ESTIMATORS)
    check_choice("se", se, ["bootstrap", None])
    confidence = check_confidence(confidence)
    strata: Any = stratum
    if not isinstance(stratum, list | tuple):
        strata = [] if stratum is None else [stratum]
    columns = [vessel, catch, effort, *strata, *([] if trip is None else [trip])]
    if not all(isinstance(column, str) for column in columns):
        raise InputError("vessel, catch, effort, stratum and trip must be the names of columns, as text.")
    if len({vessel, catch, effort}) < 3:
        raise InputError(
            f"vessel, catch and effort name {vessel!r}, {catch!r}, {effort!r}. Give three columns."
        )
    options = FleetOptions(
        degree=degree,
        rho=rho,
        min_hauls=min_hauls,
        se=se,
        replicates=replicates,
        confidence=confidence,
        seed=(int(generator(rng).integers(1 << 63)),),
        threads=threads,
    )

    source = open_hauls(data, catches, tow, [catch])
    hauls, names, dropped = read_hauls(
        source,
        vessel=vessel,
        catch=catch,
        effort=effort,
        trip=trip,
        strata=strata,
        threads=thread_count(threads),
    )
    code = None if reference is None else find_code(names.vessels, reference, "reference vessel")
    fleet = fit_fleet(hauls, options, expected=np.arange(len(names.vessels)))
    return PowerFunctions(hauls, fleet, reference=code, names=names, options=options, dropped=dropped)


@records_call("fp.hermite.anamorphosis")
def anamorphosis(
    values: ArrayLike,
    degree: int = 30,
    *,
    share: float | None = None,
    inverse: Literal["monotone", "polynomial"] = "monotone",
    allow_negative: bool = False,
    threads: int | None = None,
) -> Anamorphosis:
    """Expand the distribution of one column of values in normalised Hermite polynomials.

    With distinct values z_j, and cuts y_j at the normal quantiles of their cumulated shares::

        c_0 = mean,    c_n = n^(-1/2) sum_j (z_(j+1) - z_j) h_(n-1)(y_j) g(y_j),    h_n = He_n / sqrt(n!).

    This is equation 7 of Bez and Mahé in the basis that its factor belongs to, exact for ties and zeros.

    Parameters
    ----------
    values : array_like of float, shape (n,)
        Missing values are left out, and counted in `.dropped`.
    degree : int, default 30
        The highest, up to 200, so there are degree + 1 coefficients.
    share : float, optional
        Stop at the lowest degree that holds this share of the variance.
    inverse : {"monotone", "polynomial"}, default "monotone"
        How `to_normal` works. "polynomial" is the paper's fit of degree 6, which warns where it falls.
    allow_negative : bool, default False
        Accept a variable that, unlike a catch or an effort, can be negative.
    threads : int, optional
        The number of threads. By default OMP_NUM_THREADS, or else every usable core.

    Returns
    -------
    Anamorphosis
        The coefficients, and the transforms to and from the normal scale.

    Examples
    --------
    >>> fitted = anamorphosis([0, 0, 1, 1, 2, 5], degree=9)
    >>> float(fitted.coefficients[0]), fitted.to_normal([0, 5, 6]).round(2)
    (1.5, array([-1.09,  1.5 ,   nan]))
    """
    degree = check_integer("degree", degree, at_most=MOST_DEGREE)
    check_choice("inverse", inverse, ["monotone", "polynomial"])
    ascending, missing = read_values(values, allow_negative)
    return Anamorphosis(
        ascending,
        degree,
        share=share,
        inverse=inverse,
        missing=missing,
        signed=allow_negative,
        threads=threads,
        as_pandas=is_from(values, "pandas", "Series"),
    )
