"""From a logbook to a fitted model, for one column of catch or for several."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, Unpack

from fishpower._errors import Impact, InputError, RankedWarning, handling_warnings, printable, reworded
from fishpower._machine import thread_count
from fishpower._result import records_call
from fishpower._spill import checked_folder
from fishpower.linear.mixed.fields import FieldKind
from fishpower.logbook.clean import changed, require_second_pass
from fishpower.logbook.fields import with_fields
from fishpower.logbook.grid import Grid
from fishpower.logbook.prepare import (
    CoreRule,
    check_mundlak,
    with_choices,
    with_knots_and_core_fleet,
    with_mean_year,
)
from fishpower.logbook.spec import Columns, ModelSpec
from fishpower.model.families import FamilyName, NamedFamily
from fishpower.model.logbook_fit import LogbookModel
from fishpower.power.keywords import FitKeywords
from fishpower.power.result import Fit
from fishpower.tables.open import Data, open_hauls, open_table
from fishpower.tables.source import Source

_STRATUM_REPLACED = RankedWarning(
    "The fields take the place of the column 'stratum'. To keep it, name it in factors (--factor).",
    Impact.NONE,
)


@records_call("fp.fit")
def fit(
    data: Data,
    *,
    catch: str = "catch",
    catches: Data | None = None,
    tow: Columns | None = None,
    effort: str | None = "effort",
    vessel: Columns | None = "vessel",
    stratum: Columns | None = "stratum",
    year: Columns | None = None,
    factors: str | Iterable[Columns] = (),
    covariates: Columns = (),
    splines: Columns | Mapping[str, int | Sequence[float]] = (),
    polynomials: Columns | Mapping[str, int] = (),
    weights: str | None = None,
    min_years: int = 1,
    min_rows: int = 1,
    min_rows_per_year: int = 1,
    creep: float = 0.0,
    family: FamilyName = "lognormal",
    tweedie_power: float | None = None,
    theta: float | None = None,
    random: str | Iterable[Columns] = (),
    reml: bool = True,
    mundlak: bool = False,
    omit_from_presence: str | Iterable[Columns] = (),
    coordinates: Columns | None = None,
    cell: float | Sequence[float] | Literal["ices"] | None = None,
    field: FieldKind = "independent",
    domain: Data | None = None,
    degrees: bool = True,
    grouped: bool = False,
    threads: int | None = None,
    spill: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit ln(catch / effort) = vessel + stratum + year + factors + covariates + error, on all the rows.

    Rows with a missing value, or a zero effort or weight, are dropped and counted.

    Parameters
    ----------
    data : path, table, mapping of columns, or iterable of tables
        The logbook, one row a haul. A table may be pandas', polars', Arrow's or Dask's, or come from
        `open_table`. The other arguments name its columns.
    catch : str, default "catch"
        The column of the catch.
    catches : path or table, optional
        A second table, with any number of rows a haul, that holds `catch`. A haul's rows are added up,
        and a haul with none caught 0. One long table can be both: catches=open_table(data,
        where="species = 'COD'").
    tow : str or list of str, optional
        The columns that name a haul in both `data` and `catches`. Rows of `data` that repeat a tow are
        one haul and must agree in the model's columns. With tow alone, their catches are added up.
    effort : str or None, default "effort"
        The column of the effort. None takes the catch as a CPUE.
    vessel : str, list of str or None, default "vessel"
        The column of the vessel, or columns to cross. None leaves the vessel out.
    stratum : str, list of str or None, default "stratum"
        The column of the stratum, or columns to cross. None leaves the stratum out.
    year : str or list of str, optional
        The column of the year, which an index needs. ["year", "quarter"] gives an index by step of
        time.
    factors : str or list, optional
        Further factors. Each is a column, or a list of columns to cross.
    covariates : str or list of str, optional
        Columns of numbers that each get a slope.
    splines : str, list of str or mapping, optional
        Covariates that enter as natural cubic splines of 4 degrees of freedom, with knots at quantiles.
        A mapping such as {"depth": 3} sets another size, or the knots with both ends.
    polynomials : str, list of str or mapping, optional
        Covariates that enter as quadratics. A mapping such as {"depth": 3} sets another degree.
    weights : str, optional
        The column of the weights. A row of weight m has variance sigma^2 / m. A presence or a count has
        no precision to set: beside random terms it ignores the weights, and otherwise they only say how
        much each row counts.
    min_years : int, default 1
        The years that a vessel must have fished to be in the core fleet. The rows of the other vessels
        are dropped and counted.
    min_rows : int, default 1
        The usable rows that a vessel of the core fleet must have in all.
    min_rows_per_year : int, default 1
        The rows that a vessel needs in a year for that year to count towards `min_years`.
    creep : float, default 0.0
        0.02 takes a unit of effort to catch 2% more each year, and divides the index by that.
    family : str, default "lognormal"
        One of "lognormal", "delta-lognormal", "delta-gamma", "poisson", "gamma", "tweedie" and
        "negative-binomial". See the Notes.
    tweedie_power : float, optional
        The Tweedie's power, strictly between 1 and 2. By default it is estimated.
    theta : float, optional
        The negative binomial's theta. By default it is estimated.
    random : str or list, optional
        Terms, named as in `factors`, whose effects are drawn from a normal distribution with an
        estimated variance. A term that the model lacks is added.
    reml : bool, default True
        Whether those variances are estimated by REML, and not by ML.
    mundlak : bool, default False
        Whether to add each vessel's mean year as a covariate. Without it, a random vessel pulls the
        index towards nominal CPUE if newer vessels fish better.
    omit_from_presence : str or list, optional
        Terms of a delta model, fixed or random, that are in its positive part alone.
    coordinates : pair of str, or str, optional
        The columns of longitude and latitude, or with cell="ices" one column of rectangle codes. They add
        spatial fields to the model, and make its index the sum of area x density. The fields take the
        place of a column named "stratum", which need not exist.
    cell : float, pair of float or "ices", optional
        The side of the fields' cells in the units of the coordinates, or their width and height. It has no
        default: cells set the cost of a fit, and halving their side costs up to 64 times as much.
    field : {"independent", "ar1", "walk", "constant"}, default "independent"
        How each year's field follows from the last. A spatial field holds in all years, and "constant"
        has that alone.
    domain : path or table, optional
        The places to sum density over, fished or not, with the columns of `coordinates` and `area`. A
        covariate or factor that it has too is habitat, and takes each place's own value. By default it is
        every cell that was fished, whole.
    degrees : bool, default True
        Whether the coordinates are in degrees, or else in km on a plane.
    grouped : bool, default False
        Whether each vessel's rows are together. Vessels are then forgotten as they end, and one that
        comes back is an error. It is for the lognormal family with fixed terms.
    threads : int, optional
        The number of threads. It changes no result.
    spill : path, optional
        The folder for a temporary file of rows. Files, iterables and Dask DataFrames are summed in
        batches. Rows that are needed again are kept in memory if few, and otherwise on the workers or
        in that file.

    Returns
    -------
    Fit
        The fitted model. Ask it for `powers()`, `index()` and `summary()`.

    Raises
    ------
    InputError
        If the data or the options cannot be used. It names the column, row or level, and the remedy.

    See Also
    --------
    fit_species : The same model for each of several columns of catch.
    diagnose : The influence of each term, and the residuals.

    Notes
    -----
    The families "lognormal" and "gamma" drop and count zero catches too. "poisson" (quasi-Poisson)
    and "tweedie" keep them; like "gamma", they fit ln E(catch) with ln(effort) as an offset, and a
    variance in proportion to the mean to the power 1, tweedie_power or 2. "delta-lognormal" and
    "delta-gamma" fit the same terms twice: to the log odds of any catch, and to the positive rows.
    "negative-binomial" is for counts, with variance mu + mu^2 / theta. Beside random terms,
    "poisson" is the Poisson distribution of counts.

    The model is Robson's (1966) without a year and Gavaris's (1980) with one; it is solved exactly
    by eliminating the vessels one by one (Laurec and Perodou, 1987).

    Examples
    --------
    >>> logbook = {"vessel": list("AABB"), "stratum": [1, 2, 1, 2], "catch": [1, 2, 3, 6], "effort": [1] * 4}
    >>> fit(logbook).powers(reference="A")["estimate"].round(6).to_list()
    [1.0, 3.0]
    """
    if isinstance(catch, list | tuple):
        raise InputError("catch must be the name of one column. For several species, use fp.fit_species.")
    threads = thread_count(threads)
    folder = checked_folder(spill)
    grid = _grid(coordinates, cell, field, domain, degrees)
    spec = ModelSpec.of(
        catch=catch,
        effort=effort,
        vessel=vessel,
        stratum=None if grid is not None and stratum == "stratum" else stratum,
        year=year,
        factors=factors,
        covariates=covariates,
        weights=weights,
        may_lack_factors=True,  # a random term may yet be its only one
    )
    spec = spec.with_random(() if random is None else random, reml)
    named_family = NamedFamily.of(family, tweedie_power, theta, is_mixed=bool(spec.random or grid))
    spec = replace(spec, counts=named_family.is_for_counts)
    spec = with_choices(spec, splines, polynomials, creep)
    spec = spec.with_positive_only(() if omit_from_presence is None else omit_from_presence)
    if spec.positive_only and not named_family.is_delta:
        raise InputError(
            f"omit_from_presence is for the two parts of a delta family, not for {family}. Leave it out."
        )
    if grid is not None:
        spec = with_fields(spec, grid, field, None if domain is None else open_table(domain))
    _check_random(spec, grouped, mundlak, creep)
    rule = CoreRule(min_years, min_rows, min_rows_per_year).checked(spec)
    if grouped:
        _check_grouped(spec, rule, named_family, has_vessel=vessel is not None)
    source = open_hauls(data, catches, tow, [catch])
    if vessel == "vessel":
        _require_vessel(source)
    spec = with_knots_and_core_fleet(spec, rule, source, threads, zeros=named_family.keeps_zeros)
    if mundlak:
        spec = with_mean_year(spec, source, threads, zeros=named_family.keeps_zeros)
    model: LogbookModel | GroupedModel
    if grouped:
        from fishpower.pooling.model import GroupedModel  # loads scipy.sparse

        model = GroupedModel(source, spec, threads)
    else:
        model = LogbookModel.fit(source, spec, named_family, threads, folder)
    if spec.core is not None and model.n_obs != spec.core.facts["rows_kept"]:
        raise changed(source)
    if spec.creep:
        model.with_rows.log_creep(spec.require("year", "creep"))  # refuses labels that tell no time
    if stratum == "stratum" and "stratum" not in spec.label_columns and source.has("stratum"):
        model.warnings = [*model.warnings, _STRATUM_REPLACED]
    model.warn()
    return Fit(model)


def _grid(coordinates: object, cell: object, field: object, domain: object, degrees: object) -> Grid | None:
    """Return the grid of a fit that is to have fields."""
    if coordinates is None:
        if cell is not None or domain is not None or field != "independent" or degrees is not True:
            raise InputError(
                "cell, field, domain and degrees are for spatial fields. Name the columns of their "
                "coordinates too, as in coordinates=('lon', 'lat')."
            )
        return None
    if cell is None:
        raise InputError(
            "Spatial fields need the size of a cell, such as cell=1.0 for one degree, or cell='ices'. Aim "
            "at some hundreds of cells."
        )
    return Grid.of(coordinates, cell, degrees)


def _require_vessel(source: Source) -> None:
    if not source.has("vessel"):
        try:
            source.resolve("vessel")
        except InputError as error:
            raise InputError(f"{error} If it has no vessels, give vessel=None (--no-vessel).") from None


def _check_grouped(spec: ModelSpec, rule: CoreRule, family: NamedFamily, *, has_vessel: bool) -> None:
    if spec.curves or spec.creep or rule != CoreRule():
        raise InputError(
            "A grouped fit takes no spline, polynomial, core fleet or creep. Leave grouped out: the logbook "
            "is still read in batches."
        )
    if not has_vessel:
        raise InputError("Rows cannot be grouped by vessel in a model with no vessel. Leave grouped out.")
    if not family.is_lognormal:
        raise InputError(
            f"The {family.name} family passes over the rows many times, so it cannot be grouped. Leave that "
            "out."
        )


def _check_random(spec: ModelSpec, grouped: bool, mundlak: bool, creep: float) -> None:
    if mundlak:
        check_mundlak(spec)
    if not spec.random and not spec.reml:
        raise InputError(
            "reml=False (--ml) is for the variances of random terms. Name some, or leave it out."
        )
    if spec.random and grouped:
        raise InputError(
            "A grouped fit forgets its vessels, so it takes no random term or field. Leave grouped out."
        )
    if creep and spec.with_role("year") in spec.random:
        raise InputError(
            "Effort creep is taken out of fixed year effects. Leave the year out of the random terms."
        )


def fit_species(
    data: Data,
    catch: Sequence[str],
    *,
    catches: Data | None = None,
    tow: Columns | None = None,
    **options: Unpack[FitKeywords],
) -> dict[str, Fit]:
    """Fit one model to each of several columns of catch.

    Each species has its own usable rows, and so its own core fleet and knots. Warnings name their species.

    Parameters
    ----------
    data : path, table or mapping of columns
        The logbook, as for `fit`. It is read again for each species.
    catch : list of str
        The columns of catch, one for each species.
    catches : path or table, optional
        A second table that holds those columns, as for `fit`. It is read once for them all. Where it
        has one row a species, a formula gives each a column: "if(species = 'COD', kg, 0)".
    tow : str or list of str, optional
        The columns that name a haul in both `data` and `catches`. Rows of `data` that repeat a tow are
        one haul and must agree in the model's columns. With tow alone, their catches are added up.
    **options
        The other keywords of `fit`.

    Returns
    -------
    dict of str to Fit
        Each column's fit.

    Examples
    --------
    >>> logbook = {"vessel": list("AABB"), "stratum": [1, 2, 1, 2], "cod": [1, 2, 3, 6], "ling": [4, 2, 2, 1]}
    >>> fits = fit_species(logbook, ["cod", "ling"], effort=None)
    >>> [round(one.powers(reference="A")["estimate"][1], 6) for one in fits.values()]
    [3.0, 0.5]
    """
    source, columns = open_species(data, catches, tow, catch)
    fits = {}
    for column in columns:
        with about(column):
            fits[column] = fit(source, catch=column, **options)
    return fits


def open_species(
    data: Data, catches: Data | None, tow: Columns | None, catch: object
) -> tuple[Source, list[str]]:
    """Return the logbook and its columns of catch. A wrong one is refused before any species is fitted."""
    columns = [catch] if isinstance(catch, str) else list(catch) if isinstance(catch, Iterable) else []
    if not columns or not all(isinstance(column, str) for column in columns):
        raise InputError("catch must be a list of columns, one for each species.")
    source = open_hauls(data, catches, tow, columns)
    if len(columns) > 1:
        require_second_pass(source, "A further species")
        resolved = [source.resolve(column) for column in columns]
        if twice := [column for column in resolved if resolved.count(column) > 1]:
            raise InputError(f"The catch {twice[0]!r} is named twice. Name each species once.")
    return source, columns


@contextmanager
def about(species: str) -> Iterator[None]:
    """Put the species at the head of every warning and InputError."""
    head = f"{printable(species)}: "
    try:
        with handling_warnings(lambda message: reworded(message, head + message)):
            yield
    except InputError as error:
        raise InputError(f"{head}{error}") from None
