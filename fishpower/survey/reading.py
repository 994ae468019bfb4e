"""From the tables of tows and areas to checked, standardised Tows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.survey.areas import Areas, read_areas, read_areas_in_tows
from fishpower.survey.catches import add_up, amounts, gather_tows, match_tows, missing, unnamed
from fishpower.survey.checks import LARGEST, Listing, Standard
from fishpower.survey.published import OF_CATCHES, OF_TOWS, published_doubts
from fishpower.survey.tows import Tows
from fishpower.tables.labels import Labels
from fishpower.tables.matching import about, columns_among
from fishpower.tables.read import Data, open_table
from fishpower.tables.source import Batch, Source

_BYTES_A_CELL = 200
_TOO_HIGH = "No tow is empty. If only the tows that caught something are listed, the index is too high: "
_NONE_EMPTY = (
    _TOO_HIGH
    + "give the table of all the tows, and this one as catches. If a tow has several rows, name it with tow.",
    _TOO_HIGH + "give the table of all the tows, and this one as catches. To keep one species of a long "
    "table, choose its rows in the catches alone (--catches-where).",
    _TOO_HIGH + "check that the table of tows holds them all.",
)


class Columns(NamedTuple):
    year: str
    stratum: str
    catches: Sequence[str]
    area: str


class Reading(NamedTuple):
    tows: dict[Hashable, Tows]  # by catch column, or by class
    dropped_rows: dict[str, int]
    source: str
    notes: list[str]
    is_pandas: bool


def read_survey(
    data: Data,
    areas: Data | None,
    catches: Data | None,
    columns: Columns,
    standard: Standard,
    listed: Listing,
) -> Reading:
    source, (year, stratum, _, area) = open_table(data), columns
    of_catches = None if catches is None else open_table(catches)
    shared = [*filter(None, [standard.column]), *([area] if areas is None else [])]
    batch, starts, rows, of_row, join_doubts = _read_rows(source, of_catches, columns, shared, listed)
    years, strata = batch.labels[year], batch.labels[stratum]
    with about("catches") if of_catches else nullcontext():
        caught = add_up(rows, of_row, batch.n_rows, columns.catches, listed)
    require_memory(
        _BYTES_A_CELL * len(years.levels) * len(strata.levels) * len(caught.totals),
        f"A grid of {len(strata.levels):,} strata by {len(years.levels):,} years",
        f"Check that {stratum!r} and {year!r} are the right columns.",
    )
    unusable = {f"missing {name}": missing(batch.labels[name]) for name in (year, stratum)}
    for name, reason in zip((year, stratum), unusable, strict=True):
        if unusable[reason].all():
            raise InputError(f"Column {name!r} is empty in {source.name}, so no tow can be used.")
    if listed.tow:
        unusable[f"missing {listing(listed.tow)}"] = unnamed(batch, listed.tow)
    effort: Floats | float = 1.0
    if standard.column is not None:
        effort = amounts(batch, standard.column, "It must be above 0; leave it empty where unknown.")
        unusable |= {f"missing {standard.column}": np.isnan(effort), f"zero {standard.column}": effort == 0}
    found = (
        read_areas_in_tows(batch, stratum, area)
        if areas is None
        else read_areas(areas, strata, stratum, area)
    )

    doubts = [*join_doubts, *caught.doubts]
    notes = [*source.notes, *found.notes]
    if listed.tow:
        doubts = published_doubts(batch, rows, columns.catches, standard.column, listed) + doubts
    if of_catches is None:
        # Classes have zeros of their own, even where only the tows that caught something are listed.
        total = sum(caught.totals.values()) if listed.by else None
        notes += [f"{rows.n_rows:,} rows were added up to {batch.n_rows:,} tows"] if listed.tow else []
    else:
        total = None
        has_rows = np.bincount(of_row + 1, minlength=batch.n_rows + 1)[1:] > 0
        notes += [f"catches: {note}" for note in of_catches.notes]
        notes.append(
            f"catches: {rows.n_rows:,} rows of {of_catches.name}; {(~has_rows).sum():,} tows have none, and "
            "are empty"
        )
        doubts += _unlisted_doubts(years, has_rows)

    tows = {}
    for key, catch in caught.totals.items():
        name = columns.catches[0] if listed.by else str(key)
        kept, dropped = _kept(unusable | {f"missing {name}": np.isnan(catch)}, name)
        with np.errstate(all="ignore"):
            standardised = catch * standard.factor / effort
        if (huge := kept & (standardised > LARGEST)).any():
            raise InputError(
                f"Standardised, {name!r} is too large at {batch.where(int(huge.argmax()))}. Check the tow."
            )
        own = doubts
        if not np.any(kept & ((catch if total is None else total) == 0)):
            own = [*doubts, _NONE_EMPTY[0 if not listed.tow else 1 if of_catches is None else 2]]
        tows[key] = _on_grid(strata, years, standardised, kept, starts, found, dropped, own)
    return Reading(tows, caught.dropped, source.name, notes, source.is_pandas)


class _Rows(NamedTuple):
    tows: Batch  # one row a tow
    starts: Ints  # each tow's first row in the table of tows
    catches: Batch
    tow_of_catch: Ints  # -1 where a row of catches has none
    doubts: list[str]


def _read_rows(
    source: Source, catches: Source | None, columns: Columns, shared: list[str], listed: Listing
) -> _Rows:
    def read(table: Source, labels: list[str], numbers: list[str], telling: Sequence[str]) -> Batch:
        labels = [*labels, *(columns_among(table, telling) if listed.tow else [])]
        return table.read(list(dict.fromkeys(labels)), list(dict.fromkeys(numbers)))

    place = list(dict.fromkeys([columns.year, columns.stratum, *listed.tow]))
    measured = [*columns.catches, *listed.numbers]
    if catches is None:
        rows = read(source, [*place, *listed.labels], [*measured, *shared], OF_TOWS + OF_CATCHES)
        if not listed.tow:
            return _Rows(rows, np.arange(rows.n_rows), rows, np.arange(rows.n_rows), [])
        tows, of_row = gather_tows(source, rows, place, listed.tow, [], shared)
        return _Rows(tows, np.unique(of_row, return_index=True)[1], rows, of_row, [])

    tows = read(source, place, shared, OF_TOWS)
    starts = np.arange(tows.n_rows)
    # One long table may be both. In a table of tows alone, a name that comes twice is a mistake.
    if source.columns == catches.columns:
        tows, of_row = gather_tows(source, tows, listed.tow, listed.tow, place, shared)
        starts = np.unique(of_row, return_index=True)[1]
    with about("catches"):
        rows = read(catches, listed.labels, measured, OF_CATCHES)
    return _Rows(tows, starts, rows, *match_tows(source, tows, catches, rows, listed.tow))


def _unlisted_doubts(years: Labels, has_rows: Flags) -> list[str]:
    _, listed = _compacted(years, has_rows & ~missing(years))
    if listed.all():
        return []
    return [
        f"The catches have no row in {listing(years.levels[~listed])}, so every tow there is taken as empty. "
        "If the table does not cover those years, leave their tows out."
    ]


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
    strata: Labels,
    years: Labels,
    catch: Floats,
    kept: Flags,
    starts: Ints,
    areas: Areas,
    dropped: dict[str, int],
    earlier: list[str],
) -> Tows:
    (stratum, towed), (year, surveyed) = _compacted(strata, kept), _compacted(years, kept)
    doubts = list(earlier)
    if dropped:
        doubts.append(f"Tows were dropped: {_reasons(dropped)}. An empty catch means unknown, never 0.")
    if not surveyed.all():
        doubts.append(f"These years have no usable tow, and no index: {listing(years.levels[~surveyed])}.")
    if never := [*strata.levels[~towed], *areas.never_towed]:
        doubts.append(f"These strata have no usable tow in any year, and are left out: {listing(never)}.")
    levels = strata.levels[towed], years.levels[surveyed]
    return Tows(stratum, year, catch[kept], starts[kept], *levels, areas.of_strata[towed], dropped, doubts)
