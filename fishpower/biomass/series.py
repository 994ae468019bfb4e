"""Catches and an index, from arrays, tables or results, matched by year."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
    named_parts,
    refuse_steps,
    signs_of_several,
    year_of,
)
from fishpower.tables.index_series import index_series, open_index
from fishpower.tables.open import open_table
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.columns import is_from

MIN_YEARS, MIN_INDEX_YEARS = 3, 2
NO_VALUE = "no usable index value"
# No index has a CV, or a standard error of its logarithm, above the first. Few have most above the second.
_LARGEST_ERROR, _LARGE_ERROR = 5, 1
_HOW_TO_GIVE_ERRORS = (
    "An error is a CV or a standard error of the log index, such as 0.2 for 20%. Divide per cent by 100. "
    "Only a column 'se' is in the index's unit."
)
_KNOWN_COLUMNS = ("year", "level", "estimate", "log_effect", "log_se", "cv", "se")
_ROLES = ("year", "catch", "index")


@dataclass(frozen=True)
class Observations:
    years: Ints  # consecutive
    catch: Floats
    index: Floats  # NaN in a year without one
    se: Floats  # of the log index; 0 where none is known
    is_pandas: bool = False
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_ignored: bool = False  # its errors are so large that it hardly counts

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
    """One series in the order given. Plain values have no years."""

    values: Floats
    years: Ints | None
    source: Source
    is_pandas: bool
    se: Floats | None = None
    large_errors_warning: str | None = None  # if they are so large that the index hardly counts


class _GivenErrors(NamedTuple):
    """An index's errors as they were given, one for each of its rows."""

    name: str  # for messages
    values: Floats
    is_cv: bool  # and otherwise the standard error of the logarithm


def read_observations(catch: Any, index: Any, years: Any, index_se: Any, columns: Any) -> Observations:
    if not isinstance(columns := columns or {}, Mapping) or not set(columns) <= set(_ROLES):
        raise InputError(f"columns={columns!r} must map some of 'year', 'catch' and 'index' to column names.")
    catches = read_catches(catch, index, columns)
    advice = "use fp.biomass.assess (fishpower assess), which gives each its own q"
    data = catches.source if index is None else index
    if len(several := named_parts(data, columns) or {}) > 1:
        raise InputError(
            f"There are {len(several)} indices, and this model takes one. For several, {advice}."
        )
    data = open_index(data) if is_table(data) else data
    warnings = []
    if isinstance(data, Source) and (signs := signs_of_several(data, columns)):
        warnings = [f"{sign} If they are several indices, {advice}." for sign in signs]
    try:
        found = match_years(catches, read_index(data, columns, index_se), years)
    except RepeatedYears as error:
        raise InputError(f"{error} If there are several indices, {advice}.") from None
    return replace(found, warnings=(*found.warnings, *warnings))


def match_years(catches: InputSeries, given: InputSeries, years: Any) -> Observations:
    notes = list(dict.fromkeys([*catches.source.notes, *given.source.notes]))
    catch_years = _catch_years(catches, given, years, notes)
    order = _consecutive(catch_years)
    span, n = catch_years[order], len(order)
    if given.years is None and len(given.values) != n:
        raise InputError(
            f"There are {n} catches but {len(given.values)} index values. Give one a year, with NaN in the "
            "years that have no index, or give a table with a year column."
        )

    index_years = catch_years if given.years is None else given.years
    present, inside = ~np.isnan(given.values), (span[0] <= index_years) & (index_years <= span[-1])
    kept, outside = present & inside, np.sort(index_years[present & ~inside])
    if kept.sum() < MIN_INDEX_YEARS:
        raise InputError(
            f"The index has a value in {kept.sum()} of the years of catch, {span[0]} to {span[-1]}, and "
            f"{MIN_INDEX_YEARS} are needed. Its years are: {listing(index_years[present]) or 'none'}."
        )
    warnings = [given.large_errors_warning] if given.large_errors_warning else []
    if len(outside):
        warnings.append(f"The index of {listing(outside)} is left out: the catches do not cover those years.")
    values, se = np.full(n, np.nan), np.zeros(n)
    values[index_years[kept] - span[0]] = given.values[kept]
    if given.se is not None and not (lacking := np.isnan(given.se[kept])).all():
        largest = np.nanmax(given.se[kept])
        se[index_years[kept] - span[0]] = np.where(lacking, largest, given.se[kept])
        if lacking.any():
            warnings.append(
                f"The index has no standard error in {listing(index_years[kept][lacking])}. The largest of "
                f"the other years, {largest:.3g}, stands in; index_se sets your own."
            )
    counts = {
        NO_VALUE: int((~present).sum()),
        "index outside the years of catch": len(outside),
    }
    dropped = {reason: count for reason, count in counts.items() if count}
    is_pandas = catches.is_pandas or given.is_pandas
    return Observations(
        years=span,
        catch=catches.values[order],
        index=values,
        se=se,
        is_pandas=is_pandas,
        dropped=dropped,
        notes=tuple(notes),
        warnings=tuple(warnings),
        is_ignored=given.large_errors_warning is not None,
    )


def _as_source(data: Any, role: str) -> Source:
    if is_by_year(data):
        pairs = list(data.items())
        return open_table({"year": [year_of(key) for key, _ in pairs], role: [value for _, value in pairs]})
    return open_table({role: data})


def _read(source: Source, year: str, names: list[str], needs_year: bool) -> tuple[Batch, Ints | None]:
    dated = needs_year or source.has(year)
    batch = source.read([], [*names, *([year] if dated else [])])
    return batch, _whole_years(batch, year) if dated else None


def _whole_years(batch: Batch, column: str) -> Ints:
    years = batch.numbers[column]
    bad = ~(np.abs(years) < 1e9) | (years != np.round(years))
    batch.refuse(bad, column, "A year is a whole number, such as 2019.")
    distinct, counts = np.unique(years := years.astype(np.int64), return_counts=True)
    if (counts > 1).any():
        raise RepeatedYears(
            f"There are several rows for {listing(distinct[counts > 1])}. Give one row a year."
        )
    return years


def read_catches(data: Any, index: Any, columns: Mapping[str, str]) -> InputSeries:
    tabular = is_table(data)
    if index is None and not tabular:
        raise InputError(
            "There is no index. Give one, or give a table with the columns year, catch and index."
        )
    source, columns = (open_table(data), columns) if tabular else (_as_source(data, "catch"), {})
    name = columns.get("catch", "catch")
    # Without its years, a table with a gap or out of order could not be told from a sound one.
    batch, years = _read(source, columns.get("year", "year"), [name], needs_year=tabular)
    values = batch.numbers[name]
    missing = "Every year needs a catch: fill it in, with 0 if nothing was caught."
    batch.refuse(np.isnan(values), name, missing)
    batch.refuse((values < 0) | (values > LARGEST), name, "A catch is finite and not negative.")
    return InputSeries(values, years, source, source.is_pandas or is_from(data, "pandas", "Series"))


def read_index(data: Any, columns: Mapping[str, str], index_se: Any, *, is_cv: bool = False) -> InputSeries:
    """Return an index with the standard errors of its logarithm. is_cv: index_se gives CVs instead."""
    tabular = is_table(data) or isinstance(data, Result)
    source, columns = (open_index(data), columns) if tabular else (_as_source(data, "index"), {})
    known = {one for one in (*_KNOWN_COLUMNS, columns.get("year", "year")) if source.has(one)}
    is_ours = "estimate" in known and columns.get("index", "estimate") == "estimate"
    name = "estimate" if is_ours else columns.get("index", "index")
    year = next((one for one in (columns.get("year"), "year", "level") if one in known), "year")
    refuse_steps(source, year)
    batch, years = _read(source, year, [name], needs_year=tabular)
    values = batch.numbers[name]
    error_columns = ("log_se", "cv", "se")
    if is_ours and years is not None and year in ("year", "level"):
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
    if (column := next((one for one in error_columns if one in known), None)) is None:
        return index
    given = _error_column(source, column)
    if column == "se" and "log_effect" not in known:
        return _with_errors(index, _GivenErrors("Column 'se' over the index", given / values, is_cv=True))
    return _with_errors(index, _GivenErrors(f"Column {column!r}", given, is_cv=column == "cv"))


def is_auto(index_se: Any) -> bool:
    return isinstance(index_se, str) and index_se == "auto"


def _error_column(source: Source, column: str) -> Floats:
    batch = source.read([], [column])
    errors = batch.numbers[column]
    batch.refuse(errors < 0, column, "A standard error is finite and not negative.")
    return errors


def _errors_of_option(index_se: Any, source: Source, n: int, *, is_cv: bool) -> _GivenErrors:
    """Return the errors of index_se: a column's name, one number, or one for each of n rows."""
    if isinstance(index_se, str):
        return _GivenErrors(f"Column {index_se!r}", _error_column(source, index_se), is_cv)
    index_se = plain(index_se)
    table = open_table({"index_se": [index_se] * n if isinstance(index_se, numbers.Real) else index_se})
    errors = _error_column(table, "index_se")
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
    if values[row] > _LARGEST_ERROR:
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
    first, last = index.years.min(), index.years.max()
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
