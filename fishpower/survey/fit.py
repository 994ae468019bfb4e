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
from fishpower.survey.model import IndexModel
from fishpower.survey.options import (
    IndexSettings,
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
    method: str = "stratified",
    distance: str | None = None,
    standard_distance: float | None = None,
    swept_area: str | float | None = None,
    total: bool = False,
    one_tow: str | None = None,
    constant: float | None = None,
    residual_variance: str = "additive",
    confidence: float = 0.95,
    interval: str | None = None,
) -> Any:
    """Estimate a yearly index, sum over strata of (area / all the area) x mean catch per tow.

    tows has one row a tow, empty ones included. areas has one row a stratum, with the columns stratum and
    area; or it maps each stratum to its area; or it is None, and area is a column of tows. One catch column
    gives a SurveyIndex, and a list of them (ages, species) gives SurveyIndices.

    catches is a second table, with any number of rows a tow, that holds the catch. tow is the column, or the
    columns, that name a tow in both. A tow's rows are added up, each times its subsampling factor, and a tow
    with no row is empty. One long table can be both: catches=open_table(tows, where="species = 'COD'").
    With tow and no catches, the rows of tows itself are added up. by gives SurveyIndices, one for each
    species, age or length in that column; classes groups its numbers by a width, or by lower bounds of which
    the last is a plus group.

    method chooses the mean of a stratum in a year:

    - "stratified": the mean of its tows;
    - "delta-gamma": logit(presence) and ln(mean of positive tows) are each stratum + year over the whole
      series. It fills missed cells, and its errors are robust;
    - "delta": Pennington's delta-lognormal mean of its tows;
    - "model": ln(catch) = stratum + year over the whole series, turned back without bias (Bertrand and
      Chevalier). Zeros enter through a logistic model of presence, or with constant through
      ln(catch + constant). residual_variance="within" takes sigma^2 from within cells, as the paper does.

    The catch is multiplied by standard_distance / distance, and divided by swept_area: a column, or the
    number for a standard tow. total=True multiplies the mean by the survey's area. one_tow is what a stratum
    with a single tow adds to a design method's variance: "zero" (the default of "stratified"), "square"
    (that of "delta"), "pooled", "average" or "unavailable".

    interval="cautious" (the default of "delta-gamma") takes the larger of a year's cv^2 and the mean of all
    the years'. "own" takes the year's alone, and covers too little where catches are skewed.

    >>> tows = {"year": [2020] * 4, "stratum": ["a", "a", "b", "b"], "catch": [0, 4, 10, 14]}
    >>> indices(tows, {"a": 300, "b": 100}).table["estimate"][0]
    4.5
    """
    check_method(method, one_tow, constant, residual_variance)
    confidence = check_confidence(confidence)
    interval = interval_of(method, interval)
    columns = SurveyColumns(year, stratum, catch_columns(catch, year, stratum, area), area)
    layout = check_layout(catches is not None, catch, tow, subsampling, by, classes)

    standard = Standardisation(distance, standard_distance, swept_area)
    reading = read_survey(tows, areas, catches, columns, standard, layout)
    settings = IndexSettings(
        method=method,
        per=standard.unit,
        total=bool(total),
        one_tow=one_tow or DEFAULT_ONE_TOW_RULE.get(method),
        constant=None if constant is None else float(constant),
        residual_variance=residual_variance,
        confidence=confidence,
        interval=interval,
        by=by,
        dropped_rows=reading.dropped_rows,
        source=reading.source,
        notes=reading.notes,
        is_pandas=reading.is_pandas,
    )
    each = {}
    for key, own in reading.tows.items():
        name = str(key) if by is None else f"{catch} at {by} {key}"
        each[key] = SurveyIndex(IndexModel(name, key, own, settings))
    result = each[catch] if isinstance(catch, str) and by is None else SurveyIndices(each)
    for warning in result.warnings:
        warn(warning)
    return result


def compare(indices: Compared, outside: Data, *, year: str = "year", value: str = "abundance") -> Table:
    """Compare indices with an outside series over the years that they all have, as Bertrand and Chevalier do.

    indices is a result of `indices`, a list of them, or a mapping of names to results or to tables with year
    and estimate. outside is a table with the columns year and value, or a mapping of year to value. Returns
    one row an index:

    - ssd: sum (index / its mean - outside / its mean)^2;
    - residual_variance, of the regression of the outside series on the index, with an intercept;
    - relative_efficiency: the first index's residual variance over this one's. Above 1 is better;
    - correlation, and n_years.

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
    if isinstance(named, Sequence) and all(isinstance(own, SurveyIndex) for own in named):
        named = {own.method: own for own in named} if len({o.method for o in named}) == len(named) else None
    if (
        not isinstance(named, Mapping)
        or not named
        or any(isinstance(o, SurveyIndices) for o in named.values())
    ):
        raise InputError(
            "Give the indices as a list of results by different methods, or as a mapping of names to results "
            "or tables. Each is of one catch column or class: pick it with result[column]."
        )
    return {str(name): own.table if isinstance(own, SurveyIndex) else own for name, own in named.items()}
