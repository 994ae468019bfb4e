"""The entry point: from a table of hauls to each vessel's power function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fishpower._core.hermite.pairs import ESTIMATORS
from fishpower._core.hermite.series import MOST_DEGREE
from fishpower._errors import InputError, check_choice, check_confidence, warn
from fishpower._machine import thread_count
from fishpower._result import records_call
from fishpower.hermite._checks import check_whole, generator
from fishpower.hermite.fleet import Options, fit_fleet
from fishpower.hermite.hauls import find_code, read_hauls
from fishpower.hermite.result import PowerFunctions
from fishpower.tables.read import open_table


@records_call("fp.hermite.power_functions")
def power_functions(
    data: Any,
    *,
    vessel: str = "vessel",
    catch: str = "catch",
    effort: str = "effort",
    reference: Any = None,
    stratum: str | Sequence[str] | None = None,
    trip: str | None = None,
    degree: int = 30,
    rho: str = "series",
    min_hauls: int = 30,
    se: str | None = "bootstrap",
    replicates: int = 200,
    confidence: float = 0.95,
    rng: Any = None,
    threads: int | None = None,
) -> PowerFunctions:
    """Estimate each vessel's fishing power as a function of the catch, from one row a haul.

    A vessel's catch and effort are functions of two standard normal variables, taken to be bi-normal with
    correlation rho. With c_n the Hermite coefficients of its effort (Bez and Mahé, equations 10 and 11),

        E[effort | catch] = sum c_n rho^n h_n(y(catch)),
        power(catch) = E[effort of the reference | catch] / E[effort of the vessel | catch].

    reference: the vessel whose power is 1; by default the one with the most hauls.
    stratum: a column, or columns to cross, for `.local_powers()` and `.within(stratum)`.
    trip: a column whose hauls are resampled together.
    degree: the highest of the series, up to 200.
    rho: "series" corrects for ties; "slope" is the paper's; "correlation" is that of the scores.
    min_hauls: a vessel with fewer, or with constant effort or catch, is left out and named.
    se: "bootstrap" for percentile intervals from `replicates` refits, made on first need; None for none.

    >>> from fishpower.hermite import simulate_tows
    >>> result = power_functions(simulate_tows(rng=1), reference="V1", rng=1)
    >>> result.power("V1", [2000, 1e9])
    array([ 1., nan])
    """
    check_whole("degree", degree, 1, MOST_DEGREE)
    check_whole("min_hauls", min_hauls, 3)
    check_whole("replicates", replicates, 20)
    check_choice("rho", rho, ESTIMATORS)
    check_choice("se", se, ["bootstrap", None])
    check_confidence(confidence)
    several = isinstance(stratum, list | tuple)
    strata: Any = () if stratum is None else stratum if several else [stratum]
    columns = [vessel, catch, effort, *strata, *([] if trip is None else [trip])]
    if not all(isinstance(column, str) for column in columns):
        raise InputError("vessel, catch, effort, stratum and trip must be the names of columns, as text.")
    if len({vessel, catch, effort}) < 3:
        raise InputError(
            f"vessel, catch and effort name {vessel!r}, {catch!r}, {effort!r}. Give three columns."
        )
    seed = (int(generator(rng).integers(1 << 63)),)
    options = Options(int(degree), rho, int(min_hauls), se, int(replicates), confidence, seed, threads)

    hauls, names, dropped = read_hauls(
        open_table(data), vessel, catch, effort, trip, strata, thread_count(threads)
    )
    code = None if reference is None else find_code(names.vessels, reference, "reference vessel")
    fleet = fit_fleet(hauls, options, expected=np.arange(len(names.vessels)))
    result = PowerFunctions(hauls, fleet, code, names, options, dropped)
    for doubt in result._doubts:
        warn(doubt)
    return result
