"""The reader of both models: catches, and indices by name, from a long table or from a wide one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower._result import Result
from fishpower.biomass import input_forms
from fishpower.biomass.checks import check_range
from fishpower.biomass.series import (
    MIN_INDEX_YEARS,
    NO_VALUE,
    InputSeries,
    Observations,
    is_auto,
    match_years,
    read_catches,
    read_index,
)
from fishpower.tables.index_series import open_index
from fishpower.tables.source import Source

_HOW_TO_SPLIT = (
    "If it holds several indices, name the column that tells them apart: columns={'series': ...} (--series)."
)
_USE_ASSESS = "use fp.biomass.assess (fishpower assess), which gives each its own q"
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Fishery:
    """The data of either model.

    Attributes
    ----------
    years : ndarray of int of shape (n_years,)
        Consecutive.
    catch : ndarray of shape (n_years,)
    indices : dict of str to Observations
    is_pandas : bool
        Whether any of the data came from pandas.
    dropped : dict of str to int
        The values of all indices that were left out, by reason.
    notes, warnings : tuple of str
        How the data were read, and what is suspect in them.
    aliases : dict of str to str
        {another name that options may use: the index's name}.
    """

    years: Ints
    catch: Floats
    indices: dict[str, Observations]
    is_pandas: bool
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    aliases: dict[str, str]

    def first(self, n: int) -> Fishery:
        """Return the first n years, without the indices that have too few values in them."""
        indices = {name: index.first(n) for name, index in self.indices.items()}
        indices = {name: index for name, index in indices.items() if index.observed.sum() >= MIN_INDEX_YEARS}
        return replace(self, years=self.years[:n], catch=self.catch[:n], indices=indices)


class _IndexInput(NamedTuple):
    """Where one index is to be read from.

    Attributes
    ----------
    data : Source, result, mapping or array
    columns : mapping of str to str
        Other names for its "year" and "index".
    error_column : str or None
        A column such as se_<index>, which index_se="auto" takes.
    shares_rows : bool
        Whether other indices are in the same rows, so that an empty cell is a gap and drops no row.
    alias : str or None
        The name of its column, by which a table's only series is known too.
    """

    data: Any
    columns: Mapping[str, str]
    error_column: str | None = None
    shares_rows: bool = False
    alias: str | None = None


def read_fishery(
    catch: Any, index: Any, *, years: Any, index_se: Any, columns: Any, takes_several: bool
) -> Fishery:
    """Read the arguments of `assess`, or with takes_several=False those of `sample`, which has one index."""
    columns = _checked_columns(columns, takes_several=takes_several)
    catches = read_catches(catch, index, columns)
    data = catches.source if index is None else index
    notes: list[str] = []
    signs: list[str] = []  # that what is read as one index holds several
    if takes_several:
        inputs = _find_indices(data, columns, notes, signs)
        aliases = {given.alias: name for name, given in inputs.items() if given.alias and len(inputs) == 1}
        errors = by_index("index_se", index_se, list(inputs), default="auto", aliases=aliases)
    else:
        inputs = {"index": _only_index(data, columns, signs)}
        aliases = {}
        errors = {"index": index_se}

    indices = {}
    warnings = []
    for name, given in inputs.items():
        lead = f"Index {name!r}: " if len(inputs) > 1 else ""
        try:
            indices[name] = match_years(catches, _read_input(given, errors[name], notes), years)
        except input_forms.RepeatedYears as error:
            advice = _HOW_TO_SPLIT if takes_several else f"If there are several indices, {_USE_ASSESS}."
            raise InputError(f"{lead}{error} {advice}") from None
        except InputError as error:
            raise InputError(f"{lead}{error}") from None
        if given.shares_rows:
            indices[name].dropped.pop(NO_VALUE, None)
        warnings += [lead + message for message in indices[name].warnings]
        notes += indices[name].notes

    first, *others = indices.values()
    if any(not np.array_equal(other.years, first.years) for other in others):
        raise InputError("The catches have no years, and the indices differ in theirs. Give years=.")
    return Fishery(
        years=first.years,
        catch=first.catch,
        indices=indices,
        is_pandas=any(series.is_pandas for series in indices.values()),
        dropped=dict(sum((Counter(series.dropped) for series in indices.values()), Counter[str]())),
        notes=tuple(dict.fromkeys(notes)),
        warnings=(*signs, *warnings) if takes_several else (*warnings, *signs),
        aliases=aliases,
    )


def by_index(
    option: str,
    given: Mapping[str, _Value] | _Value,
    names: list[str],
    *,
    default: _Value,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, _Value]:
    """Return an option for each index, from one value for all or from {name: value} for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    aliases = aliases or {}
    named = {aliases.get(str(name), str(name)): value for name, value in given.items()}
    for name in named.keys() - names:
        raise InputError(
            f"{option} names {name!r}, which is not an index.{suggestion(name, names)} "
            f"The indices are {listing(names, 20)}."
        )
    return {name: named.get(name, default) for name in names}


def timings(given: Any, names: list[str], aliases: Mapping[str, str] | None = None) -> dict[str, float]:
    """Return the share of a year's catch that is taken before each index."""
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(names):
            raise InputError(
                f"There are {len(given)} timings for the {len(names)} indices, {listing(names, 20)}."
            )
        given = dict(zip(names, given, strict=True))
    advice = "Give the share of a year's catch that is taken before the index, from 0 to 1."
    shares = by_index("timing", given, names, default=0.0, aliases=aliases)
    return {name: check_range("timing", share, 0, 1, advice=advice) for name, share in shares.items()}


def _checked_columns(columns: Any, *, takes_several: bool) -> Mapping[str, Any]:
    columns = columns or {}
    roles = ("year", "catch", "index", "series") if takes_several else ("year", "catch", "index")
    if isinstance(columns, Mapping) and set(columns) <= set(roles):
        return columns
    listed = listing(map(repr, roles)) if takes_several else "'year', 'catch' and 'index'"
    raise InputError(f"columns={columns!r} must map some of {listed} to column names.")


def _only_index(data: Any, columns: Mapping[str, Any], signs: list[str]) -> _IndexInput:
    """Return all the data as one index, and add to signs."""
    if len(named := input_forms.named_parts(data, columns) or {}) > 1:
        raise InputError(
            f"There are {len(named)} indices, and this model takes one. For several, {_USE_ASSESS}."
        )
    if input_forms.is_table(data):
        data = open_index(data)
        advice = f"If they are several indices, {_USE_ASSESS}."
        signs += [f"{sign} {advice}" for sign in input_forms.signs_of_several(data, columns)]
    return _IndexInput(data, columns)


def _find_indices(
    data: Any, columns: Mapping[str, Any], notes: list[str], signs: list[str]
) -> dict[str, _IndexInput]:
    """Return every index of one table or of several, by name, and add to notes and signs."""
    if (named := input_forms.named_parts(data, columns)) is None:
        return _indices_of_table(data, columns, notes, signs)
    inputs: dict[str, _IndexInput] = {}
    for table_name, part in named.items():
        table = open_index(part) if input_forms.is_table(part) or isinstance(part, Result) else part
        of_table = _indices_of_table(table, _columns_that_apply(table, columns), notes, signs)
        for series_name, given in of_table.items():
            name = table_name if len(of_table) == 1 else f"{table_name}: {series_name}"
            if name in inputs:
                raise InputError(f"Two indices are named {name!r}. Rename one.")
            inputs[name] = given._replace(alias=None)
    return inputs


def _columns_that_apply(data: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names that apply to one of several tables. Not all are long, and a fit's has its own."""
    kept = dict(columns)
    if isinstance(data, Source):
        if "series" in kept and not data.has(kept["series"]):
            del kept["series"]
        if "index" in kept and data.has("estimate") and not any(map(data.has, _index_columns(data, kept))):
            del kept["index"]
    return kept


def _indices_of_table(
    data: Any, columns: Mapping[str, Any], notes: list[str], signs: list[str]
) -> dict[str, _IndexInput]:
    """Return the columns of a wide table, the series of a long one, or else its only index."""
    if not (input_forms.is_table(data) or isinstance(data, Result)):
        return {"index": _IndexInput(data, {})}
    source = open_index(data)
    names = _index_columns(source, columns)
    columns = {role: name for role, name in columns.items() if role != "index"}
    if len(names) > 1:
        return {
            name: _IndexInput(
                source, columns | {"index": name}, input_forms.error_column(source, name), shares_rows=True
            )
            for name in names
        }
    if any(names):
        columns["index"] = names[0]
    column = columns.get("index", "index")
    errors = input_forms.error_column(source, column)
    if (series := columns.get("series")) is None:
        series = next(filter(input_forms.names_series, input_forms.grouping_columns(source, columns)), None)
    if series is None:
        advice = "If they are several indices, say so in columns= (--series or --index)."
        signs += [f"{sign} {advice}" for sign in input_forms.signs_of_several(source, columns)]
        return {input_forms.only_series(source) or column: _IndexInput(source, columns, errors, alias=column)}
    notes.append(f"Each level of column {series!r} is an index, with its own q.")
    rows_by_name = input_forms.split_rows(source, series)
    return {name: _IndexInput(rows, columns, errors) for name, rows in rows_by_name.items()}


def _index_columns(source: Source, columns: Mapping[str, Any]) -> list[str]:
    """Return the columns that hold indices, or nothing where the one column has its usual name."""
    if (given := columns.get("index")) is not None:
        names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"columns['index'] is {given!r}. Give a column's name, or a list of different ones."
            )
        return names
    if source.has("index") or source.has("estimate"):
        return []
    names = input_forms.other_columns(source, columns)
    if names and all(input_forms.error_column(source, name) for name in names):
        return names
    raise InputError(
        f"There is no column 'index' in {source.name}. Its columns are {listing(source.columns, 30)}. Name "
        "those that hold indices, as in columns={'index': ['cpue', 'survey']} (--index cpue,survey)."
    )


def _read_input(given: _IndexInput, index_se: Any, notes: list[str]) -> InputSeries:
    if given.error_column is None or not is_auto(index_se):
        return read_index(given.data, given.columns, index_se)
    if given.error_column.startswith("se_"):
        notes.append("A column se_<index> is taken as the standard error of the index's logarithm.")
    is_cv = given.error_column.startswith("cv_")
    return read_index(given.data, given.columns, given.error_column, is_cv=is_cv)
