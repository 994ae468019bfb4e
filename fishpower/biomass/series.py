"""The catches and one index, from arrays, tables or results, matched by year."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._result import Result
from fishpower._validation import plain
from fishpower.biomass.checks import LARGEST, SMALLEST
from fishpower.biomass.input_forms import (
    RepeatedYears,
    is_by_year,
    is_table,
    refuse_steps,
    year_of,
)
from fishpower.tables.index_series import index_series, open_index
from fishpower.tables.open import open_table
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.columns import is_from

MIN_YEARS = 3
MIN_INDEX_YEARS = 2
NO_VALUE = "no usable index value"
# No index has a CV, or a standard error of its logarithm, above this.
_MAX_ERROR = 5
# An index whose median error is above this hardly counts.
_LARGE_ERROR = 1
_HOW_TO_GIVE_ERRORS = (
    "An error is a CV or a standard error of the log index, such as 0.2 for 20%. Divide per cent by 100. "
    "Only a column 'se' is in the index's unit."
)
_KNOWN_COLUMNS = ("year", "level", "estimate", "log_effect", "log_se", "cv", "se")


@dataclass(frozen=True)
class Observations:
    """One index, laid out over the years of catch.

    Attributes
    ----------
    years : ndarray of int of shape (n_years,)
        Consecutive.
    catch, index, se : ndarray of shape (n_years,)
        The index is NaN in a year without one. se is that of the log index, and 0 where none is known.
    is_pandas : bool
        Whether the catches or the index came from pandas.
    dropped : dict of str to int
        The index values that were left out, by reason.
    notes, warnings : tuple of str
        How the data were read, and what is suspect in them.
    is_ignored : bool
        Whether its errors are so large that it hardly counts.
    """

    years: Ints
    catch: Floats
    index: Floats
    se: Floats
    is_pandas: bool
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    is_ignored: bool

    @property
    def observed(self) -> Flags:
        return ~np.isnan(self.index)

    @property
    def has_errors(self) -> bool:
        return bool((self.se[self.observed] >= 1e-6).all())

    @property
    def last_observed_year(self) -> int:
        return int(self.years[self.observed][-1])

    def min_years(self) -> int:
        """Return the length of the shortest start of the series that can be fitted."""
        return max(MIN_YEARS, int(np.flatnonzero(self.observed)[MIN_INDEX_YEARS - 1]) + 1)

    def first(self, n: int) -> Observations:
        return replace(self, years=self.years[:n], catch=self.catch[:n], index=self.index[:n], se=self.se[:n])


@dataclass
class InputSeries:
    """The catches or an index, in the order given.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
    years : ndarray of int of shape (n_rows,), or None
        None for plain values.
    source : Source
        The table that they were read from.
    is_pandas : bool
    se : ndarray of shape (n_rows,), or None
        Standard errors of the log index.
    large_errors_warning : str or None
        Present if they are so large that the index hardly counts.
    """

    values: Floats
    years: Ints | None
    source: Source
    is_pandas: bool
    se: Floats | None = None
    large_errors_warning: str | None = None


class _GivenErrors(NamedTuple):
    """An index's errors as they were given.

    Attributes
    ----------
    name : str
        What messages call them.
    values : ndarray of shape (n_rows,)
    is_cv : bool
        Whether they are CVs, and not standard errors of the logarithm.
    """

    name: str
    values: Floats
    is_cv: bool


def match_years(catches: InputSeries, given: InputSeries, years: Any) -> Observations:
    """Return the index over the sorted years of catch. years are those of catches that have none."""
    notes = list(dict.fromkeys([*catches.source.notes, *given.source.notes]))
    catch_years = _catch_years(catches, given, years, notes)
    order = _consecutive(catch_years)
    span = catch_years[order]
    n = len(order)
    if given.years is None and len(given.values) != n:
        raise InputError(
            f"There are {n} catches but {len(given.values)} index values. Give one a year, with NaN in the "
            "years that have no index, or give a table with a year column."
        )

    index_years = catch_years if given.years is None else given.years
    present = ~np.isnan(given.values)
    inside = (span[0] <= index_years) & (index_years <= span[-1])
    kept = present & inside
    outside = np.sort(index_years[present & ~inside])
    if kept.sum() < MIN_INDEX_YEARS:
        raise InputError(
            f"The index has a value in {kept.sum()} of the years of catch, {span[0]} to {span[-1]}, and "
            f"{MIN_INDEX_YEARS} are needed. Its years are: {listing(index_years[present]) or 'none'}."
        )
    warnings = [given.large_errors_warning] if given.large_errors_warning else []
    if len(outside):
        warnings.append(f"The index of {listing(outside)} is left out: the catches do not cover those years.")
    values = np.full(n, np.nan)
    se = np.zeros(n)
    values[index_years[kept] - span[0]] = given.values[kept]
    if given.se is not None and not (lacking := np.isnan(given.se[kept])).all():
        largest = np.nanmax(given.se[kept])
        se[index_years[kept] - span[0]] = np.where(lacking, largest, given.se[kept])
        if lacking.any():
            warnings.append(
                f"The index has no standard error in {listing(index_years[kept][lacking])}. The largest of "
                f"the other years, {largest:.3g}, stands in; index_se sets your own."
            )
    counts = {NO_VALUE: int((~present).sum()), "index outside the years of catch": len(outside)}
    return Observations(
        years=span,
        catch=catches.values[order],
        index=values,
        se=se,
        is_pandas=catches.is_pandas or given.is_pandas,
        dropped={reason: count for reason, count in counts.items() if count},
        notes=tuple(notes),
        warnings=tuple(warnings),
        is_ignored=given.large_errors_warning is not None,
    )


def _as_source(data: Any, role: str) -> Source:
    if is_by_year(data):
        pairs = list(data.items())
        return open_table({"year": [year_of(key) for key, _ in pairs], role: [value for _, value in pairs]})
    return open_table({role: data})


def _read_column(source: Source, name: str, year: str, *, needs_year: bool) -> tuple[Batch, Ints | None]:
    """Return a batch with the column `name`, and its years if the table has any."""
    if not (needs_year or source.has(year)):
        return source.read([], [name]), None
    batch = source.read([], [name, year])
    return batch, _whole_years(batch, year)


def _whole_years(batch: Batch, column: str) -> Ints:
    years = batch.numbers[column]
    bad = ~(np.abs(years) < 1e9) | (years != np.round(years))
    batch.refuse(bad, column, "A year is a whole number, such as 2019.")
    years = years.astype(np.int64)
    distinct, counts = np.unique(years, return_counts=True)
    if (counts > 1).any():
        raise RepeatedYears(
            f"There are several rows for {listing(distinct[counts > 1])}. Give one row a year."
        )
    return years


def read_catches(data: Any, index: Any, columns: Mapping[str, str]) -> InputSeries:
    """Return the catches. Where index is None, they must come in a table, which then holds it too."""
    tabular = is_table(data)
    if index is None and not tabular:
        raise InputError(
            "There is no index. Give one, or give a table with the columns year, catch and index."
        )
    source = open_table(data) if tabular else _as_source(data, "catch")
    columns = columns if tabular else {}
    name = columns.get("catch", "catch")
    # Without its years, a table with a gap or out of order could not be told from a sound one.
    batch, years = _read_column(source, name, columns.get("year", "year"), needs_year=tabular)
    values = batch.numbers[name]
    missing = "Every year needs a catch: fill it in, with 0 if nothing was caught."
    batch.refuse(np.isnan(values), name, missing)
    batch.refuse((values < 0) | (values > LARGEST), name, "A catch is finite and not negative.")
    return InputSeries(values, years, source, source.is_pandas or is_from(data, "pandas", "Series"))


def read_index(data: Any, columns: Mapping[str, str], index_se: Any, *, is_cv: bool = False) -> InputSeries:
    """Return an index with the standard errors of its logarithm. is_cv: index_se gives CVs instead."""
    tabular = is_table(data) or isinstance(data, Result)
    source = open_index(data) if tabular else _as_source(data, "index")
    columns = columns if tabular else {}
    known = set(filter(source.has, (*_KNOWN_COLUMNS, columns.get("year", "year"))))
    # The table of a logbook fit or of a survey has its index under estimate.
    is_estimated = "estimate" in known and columns.get("index", "estimate") == "estimate"
    name = "estimate" if is_estimated else columns.get("index", "index")
    year = next((column for column in (columns.get("year"), "year", "level") if column in known), "year")
    refuse_steps(source, year)
    batch, years = _read_column(source, name, year, needs_year=tabular)
    values = batch.numbers[name]
    error_columns = ("log_se", "cv", "se")
    if is_estimated and years is not None and year in ("year", "level"):
        series = index_series(source)
        rows = np.flatnonzero(np.isin(years, series.years))
        values = np.full(batch.n_rows, np.nan)
        values[rows[np.argsort(years[rows])]] = series.estimates
        error_columns = ("log_se", "se", "cv")
    remedy = "An index is positive and finite; leave it empty (NaN) in a year that has none."
    batch.refuse((values < SMALLEST) | (values > LARGEST), name, remedy)
    index = InputSeries(values, years, source, source.is_pandas or is_from(data, "pandas", "Series"))
    if index_se is None:
        return index
    if not is_auto(index_se):
        return _with_errors(index, _errors_of_option(index_se, source, len(values), is_cv=is_cv))
    if (column := next((column for column in error_columns if column in known), None)) is None:
        return index
    given = _read_errors(source, column)
    if column == "se" and "log_effect" not in known:
        return _with_errors(index, _GivenErrors("Column 'se' over the index", given / values, is_cv=True))
    return _with_errors(index, _GivenErrors(f"Column {column!r}", given, is_cv=column == "cv"))


def is_auto(index_se: Any) -> bool:
    return isinstance(index_se, str) and index_se == "auto"


def _read_errors(source: Source, column: str) -> Floats:
    batch = source.read([], [column])
    errors = batch.numbers[column]
    batch.refuse(errors < 0, column, "A standard error is finite and not negative.")
    return errors


def _errors_of_option(index_se: Any, source: Source, n: int, *, is_cv: bool) -> _GivenErrors:
    """Return the errors of index_se: a column's name, one number, or one for each of n rows."""
    if isinstance(index_se, str):
        return _GivenErrors(f"Column {index_se!r}", _read_errors(source, index_se), is_cv)
    index_se = plain(index_se)
    table = open_table({"index_se": [index_se] * n if isinstance(index_se, numbers.Real) else index_se})
    errors = _read_errors(table, "index_se")
    if len(errors) != n:
        raise InputError(f"index_se has {len(errors)} values and the index has {n}. Give one for each.")
    return _GivenErrors("index_se", errors, is_cv)


def _with_errors(index: InputSeries, errors: _GivenErrors) -> InputSeries:
    """Return the index with its errors on the log scale. Errors from every source are checked here.

    Errors in per cent would silence the index, and leave the status to the priors.
    """
    values = np.where(np.isnan(index.values), np.nan, errors.values)
    if np.isnan(values).all():
        return index
    row = int(np.nanargmax(values))
    if values[row] > _MAX_ERROR:
        where = f"at row {row}, counting from 0" if index.years is None else f"in {index.years[row]}"
        raise InputError(
            f"{errors.name} reaches {values[row]:.3g} {where}, too large for an index. {_HOW_TO_GIVE_ERRORS} "
            "If that value is truly so uncertain, leave it out."
        )
    message = None
    if (median := np.nanmedian(values)) > _LARGE_ERROR:
        message = f"{errors.name} has a median of {median:.3g}, so the index is all but ignored."
        message += f" {_HOW_TO_GIVE_ERRORS}"
    log_se = np.sqrt(np.log1p(values**2)) if errors.is_cv else values
    return replace(index, se=log_se, large_errors_warning=message)


def _catch_years(catches: InputSeries, index: InputSeries, years: Any, notes: list[str]) -> Ints:
    n = len(catches.values)
    if years is not None:
        if catches.years is not None:
            raise InputError("The catches come with their own years. Leave years= out.")
        found = _whole_years(open_table({"years": years}).read([], ["years"]), "years")
        if len(found) != n:
            raise InputError(f"There are {n} catches but {len(found)} years. Give one year for each.")
        return found
    if catches.years is not None:
        return catches.years
    if index.years is None:
        return np.arange(1, n + 1)
    first = index.years.min()
    last = index.years.max()
    if last - first + 1 != n:
        raise InputError(
            f"The {n} catches have no years, and the index runs from {first} to {last}. Give years=, or give "
            "the catches as a table with the columns year and catch."
        )
    notes.append(
        f"The catches have no years, and are taken to run from {first} to {last}, as the index does."
    )
    return np.arange(first, last + 1)


def _consecutive(years: Ints) -> Ints:
    """Return the order that sorts the years."""
    if len(years) < MIN_YEARS:
        raise InputError(f"There are {len(years)} years of catch, and the model needs {MIN_YEARS} or more.")
    order = np.argsort(years)
    ordered = years[order]
    if len(gaps := np.flatnonzero(np.diff(ordered) > 1)):
        spans = zip(ordered[gaps] + 1, ordered[gaps + 1] - 1, strict=True)
        missing = listing(first if first == last else f"{first}-{last}" for first, last in spans)
        raise InputError(
            f"The years have a gap: there is no catch for {missing}. Give a catch for every year, 0 if "
            "nothing was caught."
        )
    return order
