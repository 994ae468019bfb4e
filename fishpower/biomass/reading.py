"""Catches and several indices: by name, from a long table, or from the columns of a wide one."""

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

_ROLES = ("year", "catch", "index", "series")
_HOW_TO_SPLIT = (
    "If it holds several indices, name the column that tells them apart: columns={'series': ...} (--series)."
)
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Fishery:
    years: Ints  # consecutive
    catch: Floats
    indices: dict[str, Observations]
    is_pandas: bool
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    aliases: dict[str, str]  # {another name that options may use: the index's name}

    def first(self, n: int) -> Fishery:
        """Return the first n years, without the indices that have too few values in them."""
        indices = {name: one.first(n) for name, one in self.indices.items()}
        indices = {name: one for name, one in indices.items() if one.observed.sum() >= MIN_INDEX_YEARS}
        return replace(self, years=self.years[:n], catch=self.catch[:n], indices=indices)


class _Part(NamedTuple):
    data: Any
    column: str | None  # that holds the index, where it was named or is one of several
    shares_rows: bool = False  # with other indices, so that an empty cell is a gap and drops no row
    alias: str | None = None  # the name of its column, by which a table's only series is known too


def by_index(
    option: str,
    given: Mapping[str, _Value] | _Value,
    names: list[str],
    usual: _Value,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, _Value]:
    """Return an option for each index, from one value for all or from {name: value} for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    aliases = aliases or {}
    chosen = {aliases.get(str(name), str(name)): value for name, value in given.items()}
    for name in chosen.keys() - names:
        raise InputError(
            f"{option} names {name!r}, which is not an index.{suggestion(name, names)} "
            f"The indices are {listing(names, 20)}."
        )
    return {name: chosen.get(name, usual) for name in names}


def timings(given: Any, names: list[str], aliases: Mapping[str, str] | None = None) -> dict[str, float]:
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(names):
            raise InputError(
                f"There are {len(given)} timings for the {len(names)} indices, {listing(names, 20)}."
            )
        given = dict(zip(names, given, strict=True))
    advice = "Give the share of a year's catch that is taken before the index, from 0 to 1."
    shares = by_index("timing", given, names, 0.0, aliases)
    return {name: check_range("timing", share, 0, 1, advice) for name, share in shares.items()}


def read_fishery(catch: Any, index: Any, years: Any, index_se: Any, columns: Any) -> Fishery:
    if not isinstance(columns := columns or {}, Mapping) or not set(columns) <= set(_ROLES):
        raise InputError(
            f"columns={columns!r} must map some of {listing(map(repr, _ROLES))} to column names."
        )
    catches, notes, warnings = read_catches(catch, index, columns), list[str](), list[str]()
    parts = _parts(catches.source if index is None else index, columns, notes, warnings)
    aliases = {part.alias: name for name, part in parts.items() if part.alias and len(parts) == 1}
    errors = by_index("index_se", index_se, list(parts), "auto", aliases)
    indices = {}
    for name, part in parts.items():
        lead = f"Index {name!r}: " if len(parts) > 1 else ""
        try:
            given = _read(part, columns, errors[name], notes)
            indices[name] = match_years(catches, given, years)
        except InputError as error:
            advice = f" {_HOW_TO_SPLIT}" if isinstance(error, input_forms.RepeatedYears) else ""
            raise InputError(f"{lead}{error}{advice}") from None
        if part.shares_rows:
            indices[name].dropped.pop(NO_VALUE, None)
        warnings += [lead + message for message in indices[name].warnings]
        notes += indices[name].notes
    first, *others = indices.values()
    if any(not np.array_equal(one.years, first.years) for one in others):
        raise InputError("The catches have no years, and the indices differ in theirs. Give years=.")
    dropped = sum((Counter(one.dropped) for one in indices.values()), Counter[str]())
    is_pandas = any(one.is_pandas for one in indices.values())
    return Fishery(
        first.years,
        first.catch,
        indices,
        is_pandas,
        dict(dropped),
        tuple(dict.fromkeys(notes)),
        tuple(warnings),
        aliases,
    )


def _parts(data: Any, columns: Mapping[str, Any], notes: list[str], warnings: list[str]) -> dict[str, _Part]:
    if (named := input_forms.named_parts(data, columns)) is None:
        return _parts_of_table(data, columns, notes, warnings)
    parts: dict[str, _Part] = {}
    for name, one in named.items():
        table = open_index(one) if input_forms.is_table(one) or isinstance(one, Result) else one
        inner = _parts_of_table(table, _own_columns(table, columns), notes, warnings)
        for own, part in inner.items():
            if (full := name if len(inner) == 1 else f"{name}: {own}") in parts:
                raise InputError(f"Two indices are named {full!r}. Rename one.")
            parts[full] = part._replace(alias=None)
    return parts


def _own_columns(data: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names that apply to one of several tables. Not all are long, and a fit's has its own."""
    own = dict(columns)
    if isinstance(data, Source):
        if "series" in own and not data.has(own["series"]):
            del own["series"]
        if "index" in own and data.has("estimate") and not any(map(data.has, _index_columns(data, own))):
            del own["index"]
    return own


def _parts_of_table(
    data: Any, columns: Mapping[str, Any], notes: list[str], warnings: list[str]
) -> dict[str, _Part]:
    if not (input_forms.is_table(data) or isinstance(data, Result)):
        return {"index": _Part(data, None)}
    source = open_index(data)
    names, series = _index_columns(source, columns), columns.get("series")
    if len(names) > 1:
        return {name: _Part(source, name, shares_rows=True) for name in names}
    column = names[0] if names else None
    own = {**columns, "index": column} if column else columns
    if series is None:
        series = next(
            (name for name in input_forms.grouping_columns(source, own) if input_forms.names_series(name)),
            None,
        )
    if series is None:
        advice = "If they are several indices, say so in columns= (--series or --index)."
        warnings += [f"{sign} {advice}" for sign in input_forms.signs_of_several(source, own)]
        name = column or "index"
        return {input_forms.only_series(source) or name: _Part(source, column, alias=name)}
    notes.append(f"Each level of column {series!r} is an index, with its own q.")
    return {name: _Part(rows, column) for name, rows in input_forms.split_rows(source, series).items()}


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


def _read(part: _Part, columns: Mapping[str, Any], index_se: Any, notes: list[str]) -> InputSeries:
    own = {"year": columns["year"]} if "year" in columns else {}
    own |= {"index": part.column} if part.column else {}
    error = (
        input_forms.error_column(part.data, part.column or "index") if isinstance(part.data, Source) else None
    )
    if error is None or not is_auto(index_se):
        return read_index(part.data, own, index_se)
    if error.startswith("se_"):
        notes.append("A column se_<index> is taken as the standard error of the index's logarithm.")
    return read_index(part.data, own, error, is_cv=error.startswith("cv_"))
