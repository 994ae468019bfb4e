"""From the tables of tows, catches and areas to checked, standardised Tows.

Published tables, ICES DATRAS above all, have columns that make the index wrong if a call ignores them. Those
are looked for here, and warned of.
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

_BYTES_A_CELL = 200
_NO_EMPTY_TOW = "No tow is empty. If only the tows that caught something are listed, the index is too high"
_DATRAS_TOW_COLUMNS = ("HaulVal", "DataType")
_DATRAS_CATCH_COLUMNS = ("SubFactor", "LngtCode", *SPECIES)
_IN_MILLIMETRES = {".", "0", "0.0"}


class SurveyColumns(NamedTuple):
    """The names of the columns of the year, the stratum, the catches and the area."""

    year: str
    stratum: str
    catches: Sequence[str]
    area: str


class SurveyData(NamedTuple):
    """A survey as it was read.

    Attributes
    ----------
    tows : dict of Tows
        By catch column, or by class.
    dropped_rows : dict of str to int
        The rows of catches that were left out, by reason.
    source : str
        The name of the table of tows.
    notes : list of str
        How the tables were read.
    is_pandas : bool
        Whether the tows came in a pandas frame.
    """

    tows: dict[Hashable, Tows]
    dropped_rows: dict[str, int]
    source: str
    notes: list[str]
    is_pandas: bool


class StratumAreas(NamedTuple):
    """The areas of the strata.

    Attributes
    ----------
    of_strata : ndarray of float, shape (strata,)
        In the order of the tows' strata.
    never_towed : list
        The strata that have an area and no tow.
    notes : list of str
        How the areas were read.
    """

    of_strata: Floats
    never_towed: list[object]
    notes: list[str]


class _TowsAndCatches(NamedTuple):
    """The tows, and the rows of catches matched to them. The two may be one table.

    Attributes
    ----------
    tows, catches : Batch
    first_rows : ndarray of int, shape (tows,)
        Each tow's first row in the table of tows.
    tow_of_catch : ndarray of int, shape (rows of catches,)
        -1 where a row has no tow.
    warnings : list of str
        Those of the join.
    """

    tows: Batch
    first_rows: Ints
    catches: Batch
    tow_of_catch: Ints
    warnings: list[str]


def read_survey(
    data: Data,
    areas: Data | None,
    catches: Data | None,
    *,
    columns: SurveyColumns,
    standard: Standardisation,
    layout: CatchLayout,
) -> SurveyData:
    """Return the standardised tows of each catch column or class. With no areas, the tows hold them."""
    source = open_table(data)
    catch_source = None if catches is None else open_table(catches)
    tow_numbers = [standard.column] if standard.column else []
    if areas is None:
        tow_numbers.append(columns.area)
    rows = _read_rows(source, catch_source, columns, tow_numbers, layout=layout)
    batch = rows.tows
    years = batch.labels[columns.year]
    strata = batch.labels[columns.stratum]
    with about("catches") if catch_source else nullcontext():
        caught = add_up(rows.catches, rows.tow_of_catch, batch.n_rows, columns.catches, layout=layout)
    require_memory(
        _BYTES_A_CELL * len(years.levels) * len(strata.levels) * len(caught.totals),
        f"A grid of {len(strata.levels):,} strata by {len(years.levels):,} years",
        f"Check that {columns.stratum!r} and {columns.year!r} are the right columns.",
    )
    unusable = _unlabelled_tows(batch, source, columns, layout)
    effort: Floats | float = 1.0
    if standard.column is not None:
        effort = amounts(batch, standard.column, "It must be above 0; leave it empty where unknown.")
        unusable |= {f"missing {standard.column}": np.isnan(effort), f"zero {standard.column}": effort == 0}
    if areas is None:
        stratum_areas = read_areas_in_tows(batch, columns.stratum, columns.area)
    else:
        stratum_areas = read_areas(areas, strata, columns.stratum, columns.area)

    warnings = [*rows.warnings, *caught.warnings]
    notes = [*source.notes, *stratum_areas.notes]
    if layout.tow:
        warnings = datras_warnings(rows, columns.catches, standard.column, layout) + warnings
    if catch_source is not None:
        has_rows = np.bincount(rows.tow_of_catch + 1, minlength=batch.n_rows + 1)[1:] > 0
        notes += [f"catches: {note}" for note in catch_source.notes]
        notes.append(
            f"catches: {rows.catches.n_rows:,} rows of {catch_source.name}; {(~has_rows).sum():,} tows have "
            "none, and are empty"
        )
        warnings += _unlisted_warnings(years, has_rows)
    elif layout.tow:
        notes.append(f"{rows.catches.n_rows:,} rows were added up to {batch.n_rows:,} tows")
    # A class has zeros even where only the tows that caught something are listed, so look at the sum.
    all_classes = sum(caught.totals.values()) if layout.by and catch_source is None else None

    tows = {}
    for key, catch in caught.totals.items():
        name = columns.catches[0] if layout.by else str(key)
        kept, dropped = _kept(unusable | {f"missing {name}": np.isnan(catch)}, name)
        with np.errstate(all="ignore"):
            standardised = catch * standard.factor / effort
        if (huge := kept & (standardised > MAX_VALUE)).any():
            raise InputError(
                f"Standardised, {name!r} is too large at {batch.where(int(huge.argmax()))}. Check the tow."
            )
        is_empty = (catch if all_classes is None else all_classes) == 0
        earlier = warnings
        if not np.any(kept & is_empty):
            earlier = [*warnings, _no_empty_tow_warning(layout, catch_source is not None)]
        tows[key] = _on_grid(
            rows, columns, stratum_areas, catch=standardised, kept=kept, dropped=dropped, earlier=earlier
        )
    return SurveyData(tows, caught.dropped, source.name, notes=notes, is_pandas=source.is_pandas)


def _read_rows(
    source: Source, catches: Source | None, columns: SurveyColumns, numbers: list[str], *, layout: CatchLayout
) -> _TowsAndCatches:
    """Read the tows, with these columns of numbers, and match the rows of catches to them."""

    def read(table: Source, labels: list[str], numbers: list[str], datras: Sequence[str]) -> Batch:
        if layout.tow:
            labels = [*labels, *columns_among(table, datras)]
        return table.read(list(dict.fromkeys(labels)), list(dict.fromkeys(numbers)))

    labels = list(dict.fromkeys([columns.year, columns.stratum, *layout.tow]))
    measured = [*columns.catches, *layout.numbers]
    if catches is None:
        datras = _DATRAS_TOW_COLUMNS + _DATRAS_CATCH_COLUMNS
        tows = rows = read(source, [*labels, *layout.labels], [*measured, *numbers], datras)
        first_rows = of_row = np.arange(rows.n_rows)
        if layout.tow:
            tows, of_row = gather_tows(source, rows, labels, tow=layout.tow, numbers=numbers)
            first_rows = np.unique(of_row, return_index=True)[1]
        return _TowsAndCatches(tows, first_rows, rows, tow_of_catch=of_row, warnings=[])

    tows = read(source, labels, numbers, _DATRAS_TOW_COLUMNS)
    first_rows = np.arange(tows.n_rows)
    # One long table may be both. In a table of tows alone, a name that comes twice is a mistake.
    if source.columns == catches.columns:
        tows, of_row = gather_tows(source, tows, layout.tow, tow=layout.tow, labels=labels, numbers=numbers)
        first_rows = np.unique(of_row, return_index=True)[1]
    with about("catches"):
        rows = read(catches, layout.labels, measured, _DATRAS_CATCH_COLUMNS)
    of_row, warnings = match_tows(source, tows, catches, rows, tow=layout.tow)
    return _TowsAndCatches(tows, first_rows, rows, tow_of_catch=of_row, warnings=warnings)


def _unlabelled_tows(
    tows: Batch, source: Source, columns: SurveyColumns, layout: CatchLayout
) -> dict[str, Flags]:
    """Return the tows that lack a year, a stratum or a name, by reason."""
    unusable = {}
    for name in (columns.year, columns.stratum):
        unusable[f"missing {name}"] = lacking = missing(tows.labels[name])
        if lacking.all():
            raise InputError(f"Column {name!r} is empty in {source.name}, so no tow can be used.")
    if layout.tow:
        unusable[f"missing {listing(layout.tow)}"] = unnamed(tows, layout.tow)
    return unusable


def _unlisted_warnings(years: Labels, has_rows: Flags) -> list[str]:
    _, listed = _compacted(years, has_rows & ~missing(years))
    if listed.all():
        return []
    return [
        f"The catches have no row in {listing(years.levels[~listed])}, so every tow there is taken as empty. "
        "If the table does not cover those years, leave their tows out."
    ]


def _no_empty_tow_warning(layout: CatchLayout, has_catch_table: bool) -> str:
    remedy = "give the table of all the tows, and this one as catches. "
    if has_catch_table:
        remedy = "check that the table of tows holds them all."
    elif layout.tow:
        remedy += (
            "To keep one species of a long table, choose its rows in the catches alone (--catches-where)."
        )
    else:
        remedy += "If a tow has several rows, name it with tow."
    return f"{_NO_EMPTY_TOW}: {remedy}"


def _kept(unusable: Mapping[str, Flags], catch: str) -> tuple[Flags, dict[str, int]]:
    """Return the rows to use, and count each of the others under its first reason."""
    kept = np.ones_like(next(iter(unusable.values())))
    dropped = {}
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
    """Return the kept rows' codes among the levels that they use, and which levels those are."""
    codes = labels.codes.levels()[kept]
    used = np.bincount(codes, minlength=len(labels.levels)) > 0
    return (np.cumsum(used, dtype=np.int32) - 1).take(codes), used


def _on_grid(
    rows: _TowsAndCatches,
    columns: SurveyColumns,
    areas: StratumAreas,
    *,
    catch: Floats,
    kept: Flags,
    dropped: dict[str, int],
    earlier: list[str],
) -> Tows:
    """Return the kept tows, on the grid of the strata and years that have any. `earlier` are warnings."""
    strata = rows.tows.labels[columns.stratum]
    years = rows.tows.labels[columns.year]
    stratum, towed = _compacted(strata, kept)
    year, surveyed = _compacted(years, kept)
    warnings = list(earlier)
    if dropped:
        warnings.append(f"Tows were dropped: {_reasons(dropped)}. An empty catch means unknown, never 0.")
    if not surveyed.all():
        warnings.append(f"These years have no usable tow, and no index: {listing(years.levels[~surveyed])}.")
    if never := [*strata.levels[~towed], *areas.never_towed]:
        warnings.append(f"These strata have no usable tow in any year, and are left out: {listing(never)}.")
    return Tows(
        stratum=stratum,
        year=year,
        catch=catch[kept],
        row=rows.first_rows[kept],
        strata=strata.levels[towed],
        years=years.levels[surveyed],
        areas=areas.of_strata[towed],
        dropped=dropped,
        warnings=warnings,
    )


def open_keyed(data: Data, key: str, value: str) -> Source:
    """Open a table, or a mapping or pandas Series of single numbers as the columns key and value."""
    if is_keyed(data):
        pairs = cast("Mapping[object, object]", data)
        numbers = list(pairs.values()) if isinstance(data, Mapping) else cast("pd.Series", data).to_numpy()
        data = {key: list(pairs.keys()), value: numbers}
    return open_table(data)


def read_areas(areas: Data, strata: Labels, stratum: str, area: str) -> StratumAreas:
    """Return the area of each of the tows' strata, from a table or a mapping."""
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
    """Return the area of each stratum, from a column in which its tows repeat it."""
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


def datras_warnings(
    rows: _TowsAndCatches, catches: Sequence[str], effort: str | None, layout: CatchLayout
) -> list[str]:
    """Warn of DATRAS columns that the call ignores. The batches hold those columns as labels."""
    catch = " ".join([*catches, layout.subsampling or ""]).casefold()
    by = (layout.by or "").casefold()
    warnings = []
    if "I" in _values(rows.tows, "HaulVal"):
        warnings.append(
            "Some tows have HaulVal I, for invalid, and are used. Keep those where HaulVal = 'V'."
        )
    types = _values(rows.tows, "DataType")
    as_logged = len(types) > 1 if effort is None else effort.strip().casefold() in ("hauldur", "distance")
    if "C" in types and "hlnoatlngt" in catch and as_logged:
        warnings.append(
            "Where DataType is C the numbers are per hour already, and elsewhere per tow, so this index is "
            "wrong. Give as the distance: case when DataType = 'C' then 60 else HaulDur end."
        )
    is_subsampled = bool(_values(rows.catches, "SubFactor") - {"1", "1.0"})
    if "hlnoatlngt" in catch and "subfactor" not in catch and is_subsampled:
        warnings.append(
            "Some catches were subsampled, and are not raised. Give SubFactor as the subsampling."
        )
    codes = _values(rows.catches, "LngtCode")
    if "lngtclass" in by and "lngtcode" not in by and codes & _IN_MILLIMETRES and codes & {"1", "2", "5"}:
        warnings.append(
            "LngtClass is in mm where LngtCode is . or 0, and elsewhere in cm, so the classes mix the two. "
            "Bring the lengths to one unit."
        )
    several = {name: species for name in SPECIES if len(species := _values(rows.catches, name)) > 1}
    if several and not any(name.casefold() in by for name in several):
        name, species = next(iter(several.items()))
        remedy = "Keep the rows of one, or ask for the index by that column."
        warnings.append(several_species(name, species, remedy))
    return warnings


def _values(batch: Batch, name: str) -> set[str]:
    if (labels := batch.labels.get(name)) is None:
        return set()
    return set(map(str, labels.levels[np.flatnonzero(used_levels(labels))]))
