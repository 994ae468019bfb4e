"""From the tables of tows and areas to checked, standardised Tows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.survey.checks import LARGEST, Standard
from fishpower.survey.tows import Tows
from fishpower.tables.columns import is_from
from fishpower.tables.labels import Labels, find_levels
from fishpower.tables.read import Data, open_table
from fishpower.tables.source import Batch, Source

if TYPE_CHECKING:
    import pandas as pd

_BYTES_A_CELL = 200


class Areas(NamedTuple):
    of_strata: Floats  # by the tows' levels
    never_towed: list[object]
    notes: list[str]


class Reading(NamedTuple):
    tows: dict[str, Tows]  # by catch column
    source: str
    notes: list[str]
    is_pandas: bool


def read_survey(
    data: Data,
    areas: Data | None,
    year: str,
    stratum: str,
    catches: Sequence[str],
    area: str,
    standard: Standard,
) -> Reading:
    source = open_table(data)
    measured = [*catches, *filter(None, [standard.column]), *([area] if areas is None else [])]
    batch = source.read([year, stratum], list(dict.fromkeys(measured)))
    years, strata = batch.labels[year], batch.labels[stratum]
    require_memory(
        _BYTES_A_CELL * len(years.levels) * len(strata.levels),
        f"A grid of {len(strata.levels):,} strata by {len(years.levels):,} years",
        f"Check that {stratum!r} and {year!r} are the right columns.",
    )
    unusable = {f"missing {name}": _missing(batch.labels[name]) for name in (year, stratum)}
    for name, reason in zip((year, stratum), unusable, strict=True):
        if unusable[reason].all():
            raise InputError(f"Column {name!r} is empty in {source.name}, so no tow can be used.")
    effort: Floats | float = 1.0
    if standard.column is not None:
        effort = _amounts(batch, standard.column, "It must be above 0; leave it empty where unknown.")
        unusable |= {f"missing {standard.column}": np.isnan(effort), f"zero {standard.column}": effort == 0}
    found = _areas_in_tows(batch, stratum, area) if areas is None else _areas(areas, strata, stratum, area)

    tows = {}
    for name in catches:
        catch = _amounts(batch, name, "A catch is 0 or more; leave it empty where unknown.")
        kept, dropped = _kept(unusable | {f"missing {name}": np.isnan(catch)}, name)
        with np.errstate(all="ignore"):
            standardised = catch * standard.factor / effort
        batch.refuse(kept & (standardised > LARGEST), name, "Standardised, it is too large. Check the tow.")
        tows[name] = _on_grid(strata, years, standardised, kept, found, dropped)
    return Reading(tows, source.name, [*source.notes, *found.notes], source.is_pandas)


def _missing(labels: Labels) -> Flags:
    return np.zeros(len(labels.codes.values), bool) if labels.missing is None else labels.missing


def _amounts(batch: Batch, column: str, remedy: str) -> Floats:
    values = batch.numbers[column]
    batch.refuse((values < 0) | (values > LARGEST), column, remedy)
    return values


def _kept(unusable: Mapping[str, Flags], catch: str) -> tuple[Flags, dict[str, int]]:
    """Return the rows to use, and count each of the others under its first reason."""
    kept, dropped = np.ones_like(next(iter(unusable.values()))), {}
    for reason, bad in unusable.items():
        if count := int(np.count_nonzero(bad & kept)):
            dropped[reason] = count
            kept &= ~bad
    if not kept.any():
        raise InputError(f"No tow is left for {catch!r}: {_reasons(dropped)}.")
    return kept, dropped


def _reasons(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{rows:,} for {reason}" for reason, rows in dropped.items())


def _compacted(labels: Labels, kept: Flags) -> tuple[Ints, Flags]:
    codes = labels.codes.levels()[kept]
    used = np.bincount(codes, minlength=len(labels.levels)) > 0
    return (np.cumsum(used, dtype=np.int32) - 1).take(codes), used


def _on_grid(
    strata: Labels, years: Labels, catch: Floats, kept: Flags, areas: Areas, dropped: dict[str, int]
) -> Tows:
    (stratum, towed), (year, surveyed) = _compacted(strata, kept), _compacted(years, kept)
    doubts = []
    if dropped:
        doubts.append(f"Tows were dropped: {_reasons(dropped)}. An empty catch means unknown, never 0.")
    if not surveyed.all():
        doubts.append(f"These years have no usable tow, and no index: {listing(years.levels[~surveyed])}.")
    if never := [*strata.levels[~towed], *areas.never_towed]:
        doubts.append(f"These strata have no usable tow in any year, and are left out: {listing(never)}.")
    levels = strata.levels[towed], years.levels[surveyed]
    rows = np.flatnonzero(kept)
    return Tows(stratum, year, catch[rows], rows, *levels, areas.of_strata[towed], dropped, doubts)


def open_keyed(data: Data, key: str, value: str) -> Source:
    """Open a table, or a mapping or pandas Series of single numbers as the columns key and value."""
    if is_from(data, "pandas", "Series"):
        series = cast("pd.Series", data)
        data = {key: list(series.index), value: series.to_numpy()}
    elif isinstance(data, Mapping) and all(own is None or np.isscalar(own) for own in data.values()):
        data = {key: list(data), value: list(data.values())}
    return open_table(data)


def _areas(areas: Data, strata: Labels, stratum: str, area: str) -> Areas:
    try:
        source = open_keyed(areas, stratum, area)
        batch = source.read([stratum], [area])
        values = _amounts(batch, area, "An area must be above 0.")
    except InputError as error:
        raise InputError(f"In the areas: {error}") from error
    listed, named = batch.labels[stratum], np.flatnonzero(~_missing(batch.labels[stratum]))
    codes = listed.codes.levels()[named]
    if (repeated := np.bincount(codes, minlength=1) > 1).any():
        first, second = named[codes == repeated.argmax()][:2]
        raise InputError(
            f"The areas have duplicate rows for stratum {listing(listed.levels[repeated])}, as at "
            f"{batch.where(first)} and {batch.where(second)}. Keep one row a stratum."
        )
    by_level = np.full(len(listed.levels) + 1, np.nan)
    by_level[codes] = values[named]
    places = find_levels(listed.levels, strata.levels)
    _require_areas(strata.levels, by_level[places], f" The areas list {listing(listed.levels)}.")
    notes = [f"areas: {note}" for note in source.notes]
    if unnamed := batch.n_rows - len(named):
        notes.append(f"areas: {unnamed:,} rows with no stratum were dropped")
    return Areas(by_level[places], list(np.delete(listed.levels, places)), notes)


def _areas_in_tows(batch: Batch, stratum: str, area: str) -> Areas:
    strata, values = batch.labels[stratum], _amounts(batch, area, "An area must be above 0.")
    given, codes = ~_missing(strata) & ~np.isnan(values), strata.codes.levels()
    of_strata = np.full(len(strata.levels), np.nan)
    of_strata[codes[given]] = values[given]
    batch.refuse(
        given & (values != of_strata[codes]),
        area,
        "Another tow of that stratum has another area. Give each stratum one area.",
    )
    _require_areas(strata.levels, of_strata, "")
    return Areas(of_strata, [], [])


def _require_areas(strata: Array, areas: Floats, hint: str) -> None:
    if (lacking := ~(areas > 0)).any():
        raise InputError(
            f"There is no area for stratum {listing(strata[lacking])}. Give each an area above 0, or remove "
            f"its tows.{hint}"
        )
