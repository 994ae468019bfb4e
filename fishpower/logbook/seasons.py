"""The rows of each year by month or quarter, where a logbook tells them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, handling_warnings
from fishpower._machine import thread_count
from fishpower._passes import OnWorkers
from fishpower.logbook.clean import encode_term, missing_in
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.levels import Levels
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import Term
from fishpower.tables.source import Batch
from fishpower.tables.values.time_labels import known_timing

_QUICKLY_READ = 100_000  # rows
# Only a name tells: areas too may be numbered from 1 to 12.
_SEASON = re.compile(r"(?:\w+[_ ])?(month|mois|mes|quarter|qtr|trimestre)\s*(?:\([^()]*\))?", re.IGNORECASE)
_YEAR_OF_DATE = re.compile(r"\s*year\s*(\([^()]*\))\s*", re.IGNORECASE)


def of_terms(frame: ModelFrame) -> Floats | None:
    """Return the rows by year and season, if a factor of the model has a column of months or quarters."""
    year = frame.spec.require("year", "seasons")
    found = []
    for factor, (term, levels) in enumerate(zip(frame.spec.terms, frame.levels, strict=True)):
        for column, labels in zip(term.columns, levels.parts, strict=False):
            if factor != year and (seasons := _seasons(column, labels)) is not None:
                found.append((factor, *seasons))
    if not found:
        return None
    factor, season_of_level, per_year = max(found, key=lambda entry: entry[2])
    if frame.known_sums is not None and frame.known_sums.pairs:
        return frame.known_sums.cells(year, factor).times(np.eye(per_year)[season_of_level], 1)
    shape = frame.levels[year].size, per_year
    return frame.batches("Counting").map_reduce(partial(_count_fitted, year, factor, season_of_level, shape))


def _count_fitted(
    year: int, factor: int, season_of_level: Ints, shape: tuple[int, int], coded: CodedBatch
) -> Floats:
    factors = coded.rows.factors
    return _counted(factors[year].levels(), season_of_level[factors[factor].levels()], shape)


def of_data(frame: ModelFrame, *, at_any_cost: bool) -> Floats | None:
    """Read the rows by year and season from the data, if they can be read again.

    The seasons are those of the dates that give the year, or of a covariate. They may also come from a
    column of months, dates or quarters that the model does not use, in a small logbook or at_any_cost.
    A cluster is set to work only at_any_cost.
    """
    if not frame.source.rereadable:
        return None
    year = frame.spec.require("year", "seasons")
    term = frame.spec.terms[year]
    unused_columns = at_any_cost or frame.n_obs <= _QUICKLY_READ
    for column in _season_columns(frame, term, unused_columns):
        count = partial(_count_read, term, frame.levels[year], column)
        # The fit does not depend on this column, so its faults are no concern of the user's.
        with suppress(InputError, OSError), handling_warnings(lambda message: None):
            batches = frame.source.in_batches([*term.columns, column], [], thread_count(frame.threads))
            if isinstance(batches, OnWorkers) and not at_any_cost:
                return None
            by_size = batches.map_reduce(count)
            if by_size is not None and len(by_size) == 1 and None not in by_size:
                return next(iter(by_size.values()))
    return None


def _season_columns(frame: ModelFrame, year: Term, unused_columns: bool) -> Iterator[str]:
    """Yield the columns and formulas that may give the season, the finest first."""
    if dated := _YEAR_OF_DATE.fullmatch(year.columns[0]):
        yield f"month{dated[1]}"
    yield from filter(_SEASON.fullmatch, frame.spec.covariate_columns)
    if unused_columns:
        yield from sorted(filter(_SEASON.fullmatch, map(str, frame.source.columns)), key=_is_quarter)
        if frame.source.matches("date"):
            yield "month(date)"


def _is_quarter(column: str) -> bool:
    return re.search("month|mois|mes(?!tre)", column, re.IGNORECASE) is None


def _count_read(term: Term, years: Levels, column: str, batch: Batch) -> dict[int | None, Floats] | None:
    """Return a batch's counts, by the number of seasons in a year. None as that number marks other labels."""
    labels = batch.labels[column]
    known = np.ones(batch.n_rows, bool)
    for missing in (labels.missing, missing_in(batch, term)):
        if missing is not None:
            known &= ~missing
    if not known.any():
        return None
    used, label_of_row = np.unique(labels.codes.levels()[known], return_inverse=True)
    seasons = _seasons(column, labels.levels[used])
    if seasons is None:
        return {None: np.zeros(1)}
    season_of_label, per_year = seasons
    codes, levels = encode_term(batch, term, 1)
    year_of_row = years.find(levels)[codes.levels()[known]]
    is_fitted = year_of_row >= 0
    shape = years.size, per_year
    return {per_year: _counted(year_of_row[is_fitted], season_of_label[label_of_row[is_fitted]], shape)}


def _counted(years: Ints, seasons: Ints, shape: tuple[int, int]) -> Floats:
    cells = np.ravel_multi_index((years, seasons), shape)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).astype(float)


def _seasons(column: str, labels: Array) -> tuple[Ints, int] | None:
    """Return each label's month or quarter, counted from 0, and how many a year has."""
    if not _SEASON.fullmatch(column):
        return None
    distinct, indices = np.unique(labels, return_inverse=True)
    timing = known_timing([np.full(len(distinct), 2000), distinct], ("year", column))
    if timing is None or timing.fractions is None or timing.per_year not in (4, 12):
        return None
    return (timing.fractions * timing.per_year).astype(np.int64)[indices], timing.per_year
