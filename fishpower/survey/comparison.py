"""How closely indices follow an outside series, such as the numbers of a cohort analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, listing, warn
from fishpower.survey.reading import open_keyed
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.tables.build import make_table
from fishpower.tables.labels import find_levels
from fishpower.tables.read import open_table
from fishpower.tables.source import Source

_FEWEST_YEARS = 3


class Aligned(NamedTuple):
    """The years in which every series has a value, and those values."""

    years: Array
    outside: Floats
    indices: dict[str, Floats]
    is_pandas: bool


def compare(indices: Any, outside: Any, *, year: str = "year", value: str = "abundance") -> Table:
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
    aligned = align(indices, outside, year, value)
    x, y = np.array(list(aligned.indices.values())), aligned.outside
    dx, dy = x - x.mean(axis=1, keepdims=True), y - y.mean()
    slopes = dx @ dy / (dx**2).sum(axis=1)
    variances = ((dy - slopes[:, None] * dx) ** 2).sum(axis=1) / (len(y) - 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        efficiency = variances[0] / variances
    columns = {
        "index": np.array(list(aligned.indices), object),
        "n_years": np.full(len(x), len(y)),
        "ssd": ((x / x.mean(axis=1, keepdims=True) - y / y.mean()) ** 2).sum(axis=1),
        "residual_variance": variances,
        "relative_efficiency": efficiency,
        "correlation": slopes * x.std(axis=1) / y.std(),
    }
    return make_table(columns, aligned.is_pandas)


def align(indices: Any, outside: Any, year: str, value: str) -> Aligned:
    sources = {
        name: open_table(own.table if isinstance(own, SurveyIndex) else own)
        for name, own in _named(indices).items()
    }
    read = [_series(source, "year", "estimate", f"the index {name!r}") for name, source in sources.items()]
    read.append(_series(open_keyed(outside, year, value), year, value, "the outside series"))
    years = read[0][0]
    values = np.array([np.append(own, np.nan)[find_levels(levels, years)] for levels, own in read])
    shared = ~np.isnan(values).any(axis=0)
    if shared.sum() < _FEWEST_YEARS:
        raise InputError(
            f"The series share {shared.sum()} years with a value, and a comparison needs {_FEWEST_YEARS}. "
            f"The index has {listing(years)}; the outside series has {listing(read[-1][0])}."
        )
    if not shared.all():
        warn(f"The comparison leaves out {listing(years[~shared])}, for which a series has no value.")
    values = values[:, shared]
    for name, own in zip([*sources, value], values, strict=True):
        if np.ptp(own) == 0:
            raise InputError(f"{name!r} is the same in every shared year, so it has no trend to compare.")
    is_pandas = next(iter(sources.values())).is_pandas
    return Aligned(years[shared], values[-1], dict(zip(sources, values, strict=False)), is_pandas)


def _named(indices: Any) -> dict[str, Any]:
    listed = [indices] if isinstance(indices, SurveyIndex) else indices
    if isinstance(listed, Sequence) and all(isinstance(own, SurveyIndex) for own in listed):
        listed = (
            {own.method: own for own in listed} if len({o.method for o in listed}) == len(listed) else None
        )
    if (
        not isinstance(listed, Mapping)
        or not listed
        or any(isinstance(o, SurveyIndices) for o in listed.values())
    ):
        raise InputError(
            "Give the indices as a list of results by different methods, or as a mapping of names to results "
            "or tables. Each is of one catch column: pick it with result[column]."
        )
    return {str(name): own for name, own in listed.items()}


def _series(source: Source, year: str, value: str, what: str) -> tuple[Array, Floats]:
    try:
        batch = source.read([year], [value])
        labels, numbers = batch.labels[year], batch.numbers[value]
        batch.refuse((numbers < 0) | np.isinf(numbers), value, "An abundance is finite, and 0 or more.")
        if labels.missing is not None:
            batch.refuse(labels.missing & ~np.isnan(numbers), value, "That row has no year: give it one.")
    except InputError as error:
        raise InputError(f"In {what}: {error}") from error
    given = ~np.isnan(numbers)
    codes = labels.codes.levels()[given]
    if (repeated := np.bincount(codes, minlength=len(labels.levels)) > 1).any():
        raise InputError(f"In {what}, {listing(labels.levels[repeated])} has several rows. Keep one a year.")
    values = np.full(len(labels.levels), np.nan)
    values[codes] = numbers[given]
    return labels.levels, values
