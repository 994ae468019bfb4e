"""From the tables of tows and areas to checked, standardised Tows.

The strata's areas, from a table, a mapping or a column of the tows.

Columns of published tables, ICES DATRAS above all, that give a wrong index if a call ignores them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.survey.catches import add_up, amounts, gather_tows, match_tows, missing, unnamed
from fishpower.survey.options import MAX_VALUE, CatchLayout, Standardisation
from fishpower.survey.tows import Tows
from fishpower.tables.join.matching import SPECIES, about, columns_among, several_species
from fishpower.tables.open import Data, open_table
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.keyed import is_keyed, look_up
from fishpower.tables.values.labels import Labels, find_levels, used_levels

if TYPE_CHECKING:
    import pandas as pd


class StratumAreas(NamedTuple):
    of_strata: Floats  # by the tows' levels
    never_towed: list[object]
    notes: list[str]


def open_keyed(data: Data, key: str, value: str) -> Source:
    """Open a table, or a mapping or pandas Series of single numbers as the columns key and value."""
    if is_keyed(data):
        pairs = cast("Mapping[object, object]", data)
        numbers = list(pairs.values()) if isinstance(data, Mapping) else cast("pd.Series", data).to_numpy()
        data = {key: list(pairs.keys()), value: numbers}
    return open_table(data)


def read_areas(areas: Data, strata: Labels, stratum: str, area: str) -> StratumAreas:
    with about("areas"):
        source = open_keyed(areas, stratum, area)
        batch = source.read([stratum], [area])
        values = amounts(batch, area, "An area must be above 0.")
    listed = batch.labels[stratum]
    codes = np.where(missing(listed), -1, listed.codes.levels().astype(np.intp))
    wanted = find_levels(listed.levels, strata.levels)
    found = look_up(codes, values, len(listed.levels), allow_zero=False, wanted=wanted)
    if found.repeated.any():
        first, second = np.flatnonzero(codes == found.repeated.argmax())[:2]
        raise InputError(
            f"The areas have duplicate rows for stratum {listing(listed.levels[found.repeated])}, as at "
            f"{batch.where(first)} and {batch.where(second)}. Keep one row a stratum."
        )
    _require_areas(strata.levels[found.lacking], f" The areas list {listing(listed.levels)}.")
    notes = [f"areas: {note}" for note in source.notes]
    if nameless := np.count_nonzero(codes < 0):
        notes.append(f"areas: {nameless:,} rows with no stratum were dropped")
    return StratumAreas(found.values, list(np.delete(listed.levels, wanted)), notes)


def read_areas_in_tows(batch: Batch, stratum: str, area: str) -> StratumAreas:
    strata = batch.labels[stratum]
    values = amounts(batch, area, "An area must be above 0.")
    given = ~missing(strata) & ~np.isnan(values)
    codes = strata.codes.levels()
    found = look_up(codes[given], values[given], len(strata.levels), allow_zero=False)
    batch.refuse(
        given & (values != found.values[codes]),
        area,
        "Another tow of that stratum has another area. Give each stratum one area.",
    )
    _require_areas(strata.levels[found.lacking], "")
    return StratumAreas(found.values, [], [])


def _require_areas(lacking: Array, hint: str) -> None:
    if len(lacking):
        raise InputError(
            f"There is no area for stratum {listing(lacking)}. Give each an area above 0, or remove "
            f"its tows.{hint}"
        )


OF_TOWS = ("HaulVal", "DataType")
OF_CATCHES = ("SubFactor", "LngtCode", *SPECIES)
_IN_MILLIMETRES = {".", "0", "0.0"}


def datras_warnings(
    tows: Batch, rows: Batch, catches: Sequence[str], effort: str | None, listed: CatchLayout
) -> list[str]:
    """tows and rows hold as labels whichever of OF_TOWS and OF_CATCHES their tables have."""
    catch, by = " ".join([*catches, listed.subsampling or ""]).casefold(), (listed.by or "").casefold()
    warnings = []
    if "I" in _values(tows, "HaulVal"):
        warnings.append(
            "Some tows have HaulVal I, for invalid, and are used. Keep those where HaulVal = 'V'."
        )
    types = _values(tows, "DataType")
    as_logged = len(types) > 1 if effort is None else effort.strip().casefold() in ("hauldur", "distance")
    if "C" in types and "hlnoatlngt" in catch and as_logged:
        warnings.append(
            "Where DataType is C the numbers are per hour already, and elsewhere per tow, so this index is "
            "wrong. Give as the distance: case when DataType = 'C' then 60 else HaulDur end."
        )
    if "hlnoatlngt" in catch and "subfactor" not in catch and _values(rows, "SubFactor") - {"1", "1.0"}:
        warnings.append(
            "Some catches were subsampled, and are not raised. Give SubFactor as the subsampling."
        )
    codes = _values(rows, "LngtCode")
    if "lngtclass" in by and "lngtcode" not in by and codes & _IN_MILLIMETRES and codes & {"1", "2", "5"}:
        warnings.append(
            "LngtClass is in mm where LngtCode is . or 0, and elsewhere in cm, so the classes mix the two. "
            "Bring the lengths to one unit."
        )
    several = {name: own for name in SPECIES if len(own := _values(rows, name)) > 1}
    if several and not any(name.casefold() in by for name in several):
        name, species = next(iter(several.items()))
        remedy = "Keep the rows of one, or ask for the index by that column."
        warnings.append(several_species(name, species, remedy))
    return warnings


def _values(batch: Batch, name: str) -> set[str]:
    if (labels := batch.labels.get(name)) is None:
        return set()
    return set(map(str, labels.levels[np.flatnonzero(used_levels(labels))]))


_BYTES_A_CELL = 200
_TOO_HIGH = "No tow is empty. If only the tows that caught something are listed, the index is too high: "
_NONE_EMPTY = (
    _TOO_HIGH
    + "give the table of all the tows, and this one as catches. If a tow has several rows, name it with tow.",
    _TOO_HIGH + "give the table of all the tows, and this one as catches. To keep one species of a long "
    "table, choose its rows in the catches alone (--catches-where).",
    _TOO_HIGH + "check that the table of tows holds them all.",
)


class SurveyColumns(NamedTuple):
    year: str
    stratum: str
    catches: Sequence[str]
    area: str


class SurveyData(NamedTuple):
    tows: dict[Hashable, Tows]  # by catch column, or by class
    dropped_rows: dict[str, int]
    source: str
    notes: list[str]
    is_pandas: bool


def read_survey(
    data: Data,
    areas: Data | None,
    catches: Data | None,
    columns: SurveyColumns,
    standard: Standardisation,
    listed: CatchLayout,
) -> SurveyData:
    source, (year, stratum, _, area) = open_table(data), columns
    of_catches = None if catches is None else open_table(catches)
    shared = [*filter(None, [standard.column]), *([area] if areas is None else [])]
    batch, starts, rows, of_row, join_warnings = _read_rows(source, of_catches, columns, shared, listed)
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

    warnings = [*join_warnings, *caught.warnings]
    notes = [*source.notes, *found.notes]
    if listed.tow:
        warnings = datras_warnings(batch, rows, columns.catches, standard.column, listed) + warnings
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
        warnings += _unlisted_warnings(years, has_rows)

    tows = {}
    for key, catch in caught.totals.items():
        name = columns.catches[0] if listed.by else str(key)
        kept, dropped = _kept(unusable | {f"missing {name}": np.isnan(catch)}, name)
        with np.errstate(all="ignore"):
            standardised = catch * standard.factor / effort
        if (huge := kept & (standardised > MAX_VALUE)).any():
            raise InputError(
                f"Standardised, {name!r} is too large at {batch.where(int(huge.argmax()))}. Check the tow."
            )
        own = warnings
        if not np.any(kept & ((catch if total is None else total) == 0)):
            own = [*warnings, _NONE_EMPTY[0 if not listed.tow else 1 if of_catches is None else 2]]
        tows[key] = _on_grid(strata, years, standardised, kept, starts, found, dropped, own)
    return SurveyData(tows, caught.dropped, source.name, notes, source.is_pandas)


class _TowsAndCatches(NamedTuple):
    tows: Batch  # one row a tow
    starts: Ints  # each tow's first row in the table of tows
    catches: Batch
    tow_of_catch: Ints  # -1 where a row of catches has none
    warnings: list[str]


def _read_rows(
    source: Source, catches: Source | None, columns: SurveyColumns, shared: list[str], listed: CatchLayout
) -> _TowsAndCatches:
    def read(table: Source, labels: list[str], numbers: list[str], telling: Sequence[str]) -> Batch:
        labels = [*labels, *(columns_among(table, telling) if listed.tow else [])]
        return table.read(list(dict.fromkeys(labels)), list(dict.fromkeys(numbers)))

    place = list(dict.fromkeys([columns.year, columns.stratum, *listed.tow]))
    measured = [*columns.catches, *listed.numbers]
    if catches is None:
        rows = read(source, [*place, *listed.labels], [*measured, *shared], OF_TOWS + OF_CATCHES)
        if not listed.tow:
            return _TowsAndCatches(rows, np.arange(rows.n_rows), rows, np.arange(rows.n_rows), [])
        tows, of_row = gather_tows(source, rows, place, listed.tow, [], shared)
        return _TowsAndCatches(tows, np.unique(of_row, return_index=True)[1], rows, of_row, [])

    tows = read(source, place, shared, OF_TOWS)
    starts = np.arange(tows.n_rows)
    # One long table may be both. In a table of tows alone, a name that comes twice is a mistake.
    if source.columns == catches.columns:
        tows, of_row = gather_tows(source, tows, listed.tow, listed.tow, place, shared)
        starts = np.unique(of_row, return_index=True)[1]
    with about("catches"):
        rows = read(catches, listed.labels, measured, OF_CATCHES)
    return _TowsAndCatches(tows, starts, rows, *match_tows(source, tows, catches, rows, listed.tow))


def _unlisted_warnings(years: Labels, has_rows: Flags) -> list[str]:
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
    areas: StratumAreas,
    dropped: dict[str, int],
    earlier: list[str],
) -> Tows:
    (stratum, towed), (year, surveyed) = _compacted(strata, kept), _compacted(years, kept)
    warnings = list(earlier)
    if dropped:
        warnings.append(f"Tows were dropped: {_reasons(dropped)}. An empty catch means unknown, never 0.")
    if not surveyed.all():
        warnings.append(f"These years have no usable tow, and no index: {listing(years.levels[~surveyed])}.")
    if never := [*strata.levels[~towed], *areas.never_towed]:
        warnings.append(f"These strata have no usable tow in any year, and are left out: {listing(never)}.")
    levels = strata.levels[towed], years.levels[surveyed]
    return Tows(stratum, year, catch[kept], starts[kept], *levels, areas.of_strata[towed], dropped, warnings)
