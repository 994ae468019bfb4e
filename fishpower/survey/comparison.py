"""How closely indices follow an outside series, such as the numbers of a cohort analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError, listing, warn
from fishpower.survey.reading import open_keyed
from fishpower.tables.open import Data, open_table
from fishpower.tables.source import Source
from fishpower.tables.values.keyed import look_up
from fishpower.tables.values.labels import find_levels

_MIN_YEARS = 3


class OutsideSeries(NamedTuple):
    """An outside series, as a table or a mapping, and the names of its columns of years and values."""

    series: Data
    year: str
    value: str


class AlignedSeries(NamedTuple):
    """The years in which every series has a value, and those values.

    Attributes
    ----------
    years, outside : ndarray, shape (years,)
    indices : dict of str to ndarray of float, shape (years,)
    is_pandas : bool
        Whether the first index is a pandas frame.
    """

    years: Array
    outside: Floats
    indices: dict[str, Floats]
    is_pandas: bool

    def columns(self) -> dict[str, Array]:
        """Return the columns of fp.survey.compare."""
        x = np.array(list(self.indices.values()))
        y = self.outside
        dx = x - x.mean(axis=1, keepdims=True)
        dy = y - y.mean()
        slopes = dx @ dy / (dx**2).sum(axis=1)
        variances = ((dy - slopes[:, None] * dx) ** 2).sum(axis=1) / (len(y) - 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            efficiency = variances[0] / variances
        return {
            "index": np.array(list(self.indices), object),
            "n_years": np.full(len(x), len(y)),
            "ssd": ((x / x.mean(axis=1, keepdims=True) - y / y.mean()) ** 2).sum(axis=1),
            "residual_variance": variances,
            "relative_efficiency": efficiency,
            "correlation": slopes * x.std(axis=1) / y.std(),
        }


def align(indices: Mapping[str, Data], outside: Data, year: str, value: str) -> AlignedSeries:
    """Read the indices and the outside series, and keep the years that they all have."""
    sources = {name: open_table(table) for name, table in indices.items()}
    read = [_series(source, "year", "estimate", f"the index {name!r}") for name, source in sources.items()]
    read.append(_series(open_keyed(outside, year, value), year, value, "the outside series"))
    years = read[0][0]
    values = np.array([np.append(series, np.nan)[find_levels(levels, years)] for levels, series in read])
    shared = ~np.isnan(values).any(axis=0)
    if shared.sum() < _MIN_YEARS:
        raise InputError(
            f"The series share {shared.sum()} years with a value, and a comparison needs {_MIN_YEARS}. "
            f"The index has {listing(years)}; the outside series has {listing(read[-1][0])}."
        )
    if not shared.all():
        warn(f"The comparison leaves out {listing(years[~shared])}, for which a series has no value.")
    values = values[:, shared]
    for name, series in zip([*sources, value], values, strict=True):
        if np.ptp(series) == 0:
            raise InputError(f"{name!r} is the same in every shared year, so it has no trend to compare.")
    is_pandas = next(iter(sources.values())).is_pandas
    return AlignedSeries(years[shared], values[-1], dict(zip(sources, values, strict=False)), is_pandas)


def _series(source: Source, year: str, value: str, what: str) -> tuple[Array, Floats]:
    """Return the years of a table and their values, NaN where there is none."""
    try:
        batch = source.read([year], [value])
        labels = batch.labels[year]
        numbers = batch.numbers[value]
        batch.refuse((numbers < 0) | np.isinf(numbers), value, "An abundance is finite, and 0 or more.")
        if labels.missing is not None:
            batch.refuse(labels.missing & ~np.isnan(numbers), value, "That row has no year: give it one.")
    except InputError as error:
        raise InputError(f"In {what}: {error}") from error
    given = ~np.isnan(numbers)
    found = look_up(labels.codes.levels()[given], numbers[given], len(labels.levels), allow_zero=True)
    if found.repeated.any():
        repeated = listing(labels.levels[found.repeated])
        raise InputError(f"In {what}, {repeated} has several rows. Keep one a year.")
    return labels.levels, found.values
