"""The entry points: one index for each catch column, and the comparison of indices with an outside series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from fishpower._arrays import Table
from fishpower._errors import InputError, warn
from fishpower._result import records_call
from fishpower._validation import check_confidence
from fishpower.survey.comparison import align
from fishpower.survey.design_based import DEFAULT_ONE_TOW_RULE
from fishpower.survey.options import (
    IndexSettings,
    IntervalRule,
    Method,
    OneTowRule,
    ResidualVariance,
    Standardisation,
    catch_columns,
    check_layout,
    check_method,
    interval_of,
)
from fishpower.survey.reading import SurveyColumns, read_survey
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.tables.open import Data
from fishpower.tables.output import make_table

# One result, a list of them, or a mapping of names to results or to their tables.
Compared: TypeAlias = SurveyIndex | Sequence[SurveyIndex] | Mapping[str, SurveyIndex | Data]


@records_call("fp.survey.indices")
def indices(
    tows: Data,
    areas: Data | None = None,
    *,
    year: str = "year",
    stratum: str = "stratum",
    catch: str | Sequence[str] = "catch",
    area: str = "area",
    catches: Data | None = None,
    tow: str | Sequence[str] | None = None,
    subsampling: str | None = None,
    by: str | None = None,
    classes: float | Sequence[float] | None = None,
    method: Method = "stratified",
    distance: str | None = None,
    standard_distance: float | None = None,
    swept_area: str | float | None = None,
    total: bool = False,
    one_tow: OneTowRule | None = None,
    constant: float | None = None,
    residual_variance: ResidualVariance = "additive",
    confidence: float = 0.95,
    interval: IntervalRule | None = None,
) -> Any:
    """Estimate a yearly index, sum over strata of (area / all the area) x mean catch per tow.

    Parameters
    ----------
    tows : table or path
        One row a tow, empty ones included.
    areas : table, path or mapping, optional
        One row a stratum, with the columns `stratum` and `area`, or a mapping of stratum to area. By default
        `area` is a column of `tows`.
    year : str, default "year"
        The column of years.
    stratum : str, default "stratum"
        The column of strata.
    catch : str or list of str, default "catch"
        The column of catches, or several (ages, species) for an index of each.
    area : str, default "area"
        The column of the strata's areas.
    catches : table or path, optional
        A second table, with any number of rows a tow, that holds the catch. A tow's rows are added up, and a
        tow with no row is empty. One long table can be both:
        `catches=open_table(tows, where="species = 'COD'")`.
    tow : str or list of str, optional
        The columns that name a tow in both tables. With no `catches`, the rows of `tows` itself are added up
        where they share a year, a stratum and this name. In a table that is also the catches, rows that
        repeat a tow are one tow, and must agree.
    subsampling : str, optional
        The column of factors that each row's catch is multiplied by: the whole catch over the part measured.
    by : str, optional
        A column of species, ages or lengths, for an index of each.
    classes : float or list of float, optional
        Group the numbers of `by` by this width, or by these lower bounds, of which the last is a plus group.
        A width gives the classes that have a row. A class is named by its lower bound.
    method : {"stratified", "delta-gamma", "delta", "model"}, default "stratified"
        The mean of a stratum in a year:

        - "stratified": the mean of its tows;
        - "delta-gamma": logit(presence) and ln(mean of positive tows) are each stratum + year over the whole
          series. It fills missed cells, and its errors are robust;
        - "delta": Pennington's delta-lognormal mean of its tows;
        - "model": ln(catch) = stratum + year over the whole series, back-transformed without bias (Bertrand
          and Chevalier). Zeros enter through a logistic model of presence, or through `constant`.
    distance : str, optional
        The column of distances or times towed, which the catch is divided by.
    standard_distance : float, optional
        That of a standard tow, which the catch is multiplied by.
    swept_area : str or float, optional
        A column, or the number for a standard tow, which the catch is divided by.
    total : bool, default False
        Multiply the mean by the survey's area. For an absolute total, give `swept_area` in the unit of
        `area`.
    one_tow : {"zero", "square", "pooled", "average", "unavailable"}, optional
        What a stratum with a single tow adds to a design method's variance:

        - "zero", the default of "stratified": nothing, as R's ``survey.lonely.psu = "certainty"``;
        - "square", the default of "delta": its catch squared, which errs on the large side;
        - "pooled": its catch squared, times the sum of the variances over that of the mean squares of all
          cells with more tows. This is right if cells share a CV;
        - "average": the average of what the year's other strata add;
        - "unavailable": NaN, so that the year has an estimate and no error.
    constant : float, optional
        With the method "model", fit ln(catch + constant) to all the tows and take it off afterwards. This is
        biased, by an amount that depends on the units.
    residual_variance : {"additive", "within"}, default "additive"
        With the method "model", "within" takes sigma^2 from within cells, as the paper does.
    confidence : float, default 0.95
        The level of the intervals.
    interval : {"own", "cautious"}, optional
        "cautious", the default of "delta-gamma", takes the larger of a year's cv^2 and the mean of all the
        years'. "own", that of the others, takes the year's alone, and covers too little where catches are
        skewed. Neither changes se or cv.

    Returns
    -------
    SurveyIndex or SurveyIndices
        The second if `catch` is a list or `by` is given. `table` has the columns year, estimate, se, cv,
        lower, upper, n_tows, n_zero, n_missed, n_one_tow and area_sampled.

    Examples
    --------
    >>> tows = {"year": [2020] * 4, "stratum": ["a", "a", "b", "b"], "catch": [0, 4, 10, 14]}
    >>> indices(tows, {"a": 300, "b": 100}).table["estimate"][0]
    4.5
    """
    check_method(method, one_tow, constant, residual_variance)
    confidence = check_confidence(confidence)
    interval_rule = interval_of(method, interval)
    columns = SurveyColumns(year, stratum, catch_columns(catch, year, stratum, area), area)
    layout = check_layout(
        has_table=catches is not None, catch=catch, tow=tow, subsampling=subsampling, by=by, classes=classes
    )

    standard = Standardisation(distance, standard_distance, swept_area)
    reading = read_survey(tows, areas, catches, columns=columns, standard=standard, layout=layout)
    settings = IndexSettings(
        method=method,
        per=standard.unit,
        total=bool(total),
        one_tow=one_tow or DEFAULT_ONE_TOW_RULE.get(method),
        constant=None if constant is None else float(constant),
        residual_variance=residual_variance,
        confidence=confidence,
        interval=interval_rule,
        by=by,
        dropped_rows=reading.dropped_rows,
        source=reading.source,
        notes=reading.notes,
        is_pandas=reading.is_pandas,
    )
    by_catch = {}
    for key, catch_tows in reading.tows.items():
        name = str(key) if by is None else f"{catch} at {by} {key}"
        by_catch[key] = SurveyIndex(name, key, catch_tows, settings)
    result = by_catch[catch] if isinstance(catch, str) and by is None else SurveyIndices(by_catch)
    for warning in result.warnings:
        warn(warning)
    return result


def compare(indices: Compared, outside: Data, *, year: str = "year", value: str = "abundance") -> Table:
    """Compare indices with an outside series over the years that they all have, as Bertrand and Chevalier do.

    Parameters
    ----------
    indices : SurveyIndex, list of SurveyIndex, or mapping
        A mapping gives names to results, or to tables with the columns year and estimate.
    outside : table, path or mapping
        A table with the columns `year` and `value`, or a mapping of year to value.
    year : str, default "year"
        The outside table's column of years.
    value : str, default "abundance"
        Its column of values.

    Returns
    -------
    DataFrame
        One row an index, with the columns:

        - index, its name, and n_years;
        - ssd: sum (index / its mean - outside / its mean)^2;
        - residual_variance, of the regression of the outside series on the index, with an intercept;
        - relative_efficiency: the first index's residual variance over this one's. Above 1 is better;
        - correlation.

    Examples
    --------
    >>> from fishpower.survey import indices, simulate_survey
    >>> tows, areas, truth = simulate_survey(rng=1)
    >>> both = [indices(tows, areas, method=method) for method in ("stratified", "model")]
    >>> compare(both, truth)["index"].to_list()
    ['stratified', 'model']
    """
    aligned = align(tables_of(indices), outside, year, value)
    return make_table(aligned.columns(), aligned.is_pandas)


def tables_of(indices: Compared) -> dict[str, Data]:
    """Return the yearly table of each index, by name."""
    named: object = [indices] if isinstance(indices, SurveyIndex) else indices
    if isinstance(named, Sequence) and all(isinstance(index, SurveyIndex) for index in named):
        by_method = {index.method: index for index in named}
        named = by_method if len(by_method) == len(named) else None
    by_name = named if isinstance(named, Mapping) else {}
    if not by_name or any(isinstance(index, SurveyIndices) for index in by_name.values()):
        raise InputError(
            "Give the indices as a list of results by different methods, or as a mapping of names to results "
            "or tables. Each is of one catch column or class: pick it with result[column]."
        )
    return {
        str(name): index.table if isinstance(index, SurveyIndex) else index for name, index in by_name.items()
    }
