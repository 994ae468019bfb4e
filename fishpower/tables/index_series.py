"""Any index as a few arrays, for the methods and formats that work on the log scale."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing, warn
from fishpower._result import Result
from fishpower.tables.open import Data, open_table
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.time_labels import Timing, read_timing

# A fit, a survey result, or the table or file of either.
Index: TypeAlias = Result | Data


class Series(NamedTuple):
    """An index with one value a year.

    Attributes
    ----------
    years : ndarray of int, shape (n_years,)
        Increasing.
    estimates : ndarray, shape (n_years,)
        Positive.
    log_se : ndarray, shape (n_years,)
        The standard errors of their logarithms: NaN where there is none, and 0 in a reference year.
    """

    years: Ints
    estimates: Floats
    log_se: Floats


class TimedSeries(NamedTuple):
    """An index that may have several steps in a year, in order of time.

    Attributes
    ----------
    labels : ndarray, shape (n_steps,)
    timing : Timing
    estimates, log_se : ndarray, shape (n_steps,)
        As in Series.
    """

    labels: Array
    timing: Timing
    estimates: Floats
    log_se: Floats


def open_index(index: Index) -> Source:
    """Return the yearly table of a fit or a survey result, or any other table, as a Source."""
    if not isinstance(index, Result):
        return open_table(index)
    if hasattr(index, "table"):
        return open_table(index.table)
    if callable(by_year := getattr(index, "index", None)):
        return open_table(by_year())
    raise InputError(f"A {type(index).__name__} has no yearly index. Give a fit or a survey result.")


def index_series(index: Index) -> Series:
    """Return the years, the estimates and the standard errors of their logarithms.

    index is a fit, a survey result, or the table or file of either. A table with log_effect has its se on the
    log scale. In any other, se (or else cv) is on the natural scale, and becomes sqrt(ln(1 + cv^2)).
    Years that are not estimable or are zero are left out, with a warning.

    >>> years, estimates, log_se = index_series({"year": [2021, 2020], "estimate": [8, 5], "se": [4, 1]})
    >>> years.tolist(), estimates.tolist(), log_se.round(3).tolist()
    ([2020, 2021], [5.0, 8.0], [0.198, 0.472])
    """
    labels, timing, estimates, log_se = timed_series(index)
    if not np.diff(timing.years).all():
        raise InputError(
            f"The index has several steps in a year ({listing(labels, 4)}), and this needs one value a year. "
            "Fit it by year, with the quarter or month as a factor."
        )
    return Series(timing.years, estimates, log_se)


def timed_series(index: Index) -> TimedSeries:
    """Return an index with the time of each value. It is read as by `index_series`."""
    source = open_index(index)
    columns = [name for name in ("year", "level", "se", "cv", "estimable", "log_effect") if source.has(name)]
    year = "level" if "level" in columns and "year" not in columns else "year"
    error = next((name for name in ("se", "cv") if name in columns), None)
    flags = ["estimable"] if "estimable" in columns else []
    batch = source.read([year, *flags], ["estimate", *([error] if error else [])])
    labels, timing = _steps(source, batch, year)
    estimates = batch.numbers["estimate"]
    batch.refuse((estimates < 0) | np.isinf(estimates), "estimate", "An index is finite and not negative.")
    errors = batch.numbers[error] if error else np.full(batch.n_rows, np.nan)
    if error:
        batch.refuse(errors < 0, error, "It cannot be negative.")

    unknown = np.isnan(estimates)
    if flags:
        said = batch.labels["estimable"]
        denies = np.array([str(level).lower() in ("false", "0", "no") for level in said.levels])
        unknown |= denies[said.codes.levels()]
    zero = (estimates == 0) & ~unknown
    if (unknown | zero).all():
        raise InputError("No year of the index has a positive estimate.")
    for left_out, reason in ((unknown, "not estimable"), (zero, "zero, which has no logarithm")):
        if left_out.any():
            warn(f"Left out of the series, because the index is {reason}: {listing(labels[left_out], 12)}.")
    kept = np.flatnonzero(~(unknown | zero))
    kept = kept[np.argsort(timing.times[kept])]
    estimates = estimates[kept]
    errors = errors[kept]
    if error == "cv" or "log_effect" not in columns:
        errors = np.sqrt(np.log1p((errors if error == "cv" else errors / estimates) ** 2))
    return TimedSeries(labels[kept], timing.take(kept), estimates, errors)


def _steps(source: Source, batch: Batch, column: str) -> tuple[Array, Timing]:
    """Return each row's label and time. A column of quarters or months counts where years repeat."""
    labels = _labels(batch, column)
    purpose = f"Column {column!r} of the index"
    if labels.dtype == object and all(":" in label for label in labels) and source.has("time"):
        # The table of a fit by two columns, whose labels may not tell quarters from months.
        times = source.read([], ["time"]).numbers["time"]
        if not np.isfinite(times).all():
            raise InputError(f"The index has no time for {listing(labels[~np.isfinite(times)])}. Fill it in.")
        timing = read_timing([times], purpose=purpose)
    elif len(set(labels)) < len(labels) and (step := next(filter(source.has, ("month", "quarter")), None)):
        steps = _labels(source.read([step], []), step)
        timing = read_timing([labels, steps], [column, step], purpose)
        labels = np.array([f"{year}:{within}" for year, within in zip(labels, steps, strict=True)], object)
    else:
        timing = read_timing([labels], purpose=purpose)
    _, firsts, counts = np.unique(timing.times, return_index=True, return_counts=True)
    if (counts > 1).any():
        twice = listing(labels[firsts[counts > 1]])
        raise InputError(f"The index has several rows for {twice}. Give one series at a time.")
    return labels, timing


def _labels(batch: Batch, column: str) -> Array:
    labels = batch.labels[column]
    if labels.missing is not None:
        raise InputError(f"Column {column!r} is empty at {batch.where(int(labels.missing.argmax()))}.")
    return labels.levels[labels.codes.levels()]
