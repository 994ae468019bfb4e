"""Which of the sampler's tables holds each column, and the reading of the tables above the fish.

A role is the name of one of raise_samples' arguments for a column, such as "boat_weight". Landings may come
finer than the strata. They are then summed, with warnings where the sum looks like a mistake.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError, listing, suggestion
from fishpower.landings.lengths import LengthRelation, Relations, fit_length_relation
from fishpower.landings.raising.units import UnitTable, group, read_units
from fishpower.linear.codes import Codes, encode_fixed_width
from fishpower.tables.reader import Reader
from fishpower.tables.source import Labels, Source

TABLES = ("fish", "boxes", "boats", "days", "landings")
RELATIONS = ("dorsal_to_total", "ventral_to_dorsal", "ventral_to_total")
USUAL_STRATA = ("year", "quarter", "port", "gear")
_SPECIES = {"species", "taxon", "spp", "stock", "espece", "espèce"}
_TOTALS = {"total", "totals", "all", "sum", "subtotal"}
# The table in which each number is looked for first. Failing that, the units below it may repeat it.
TABLE_OF = {
    "month": "boxes",
    "box_weight": "boxes",
    "measured_weight": "boxes",
    "boat_weight": "boats",
    "boxes_total": "boats",
    "day_weight": "days",
    "boats_total": "days",
    "landed_weight": "landings",
    "days_total": "landings",
}


@dataclass(frozen=True)
class UnitKeys:
    """The columns that name each kind of unit.

    Attributes
    ----------
    strata : list of str
    day, boat, category, box : list of str
        Each is one column, or none where the data lack the stage.
    """

    strata: list[str]
    day: list[str]
    boat: list[str]
    category: list[str]
    box: list[str]

    def __post_init__(self) -> None:
        if not (self.day or self.boat):
            raise InputError("day and boat are both None. Name the days, or the trips, that were sampled.")
        if len(set(self.of_box)) < len(self.of_box):
            raise InputError(f"A column is named twice among {listing(self.of_box, 20)}. Give each one role.")

    @property
    def unit(self) -> str:
        """What the output calls the primary unit."""
        return "day" if self.day else "trip"

    @property
    def of_day(self) -> list[str]:
        """The primary unit: the day, or the trip where there are no days."""
        return self.strata + (self.day or self.boat)

    @property
    def of_boat(self) -> list[str]:
        return self.strata + self.day + self.boat

    @property
    def of_box(self) -> list[str]:
        return self.of_boat + self.category + self.box


class TableLayout(NamedTuple):
    """Where each column is among the sampler's tables.

    Attributes
    ----------
    sources : dict of str to Source
        By the names of TABLES. A table of trips may stand as both "boats" and "boxes".
    keys : UnitKeys
    labels : dict of str to list of str
        For each table, the columns to read as labels.
    locations : dict of str to tuple of str
        The table and the column of each role that holds a number, if it has one.
    measure : tuple of str, or None
        The table and the column that say which length was measured.
    """

    sources: dict[str, Source]
    keys: UnitKeys
    labels: dict[str, list[str]]
    locations: dict[str, tuple[str, str]]
    measure: tuple[str, str] | None

    def numbers(self, table: str) -> list[str]:
        """Return the columns to read from a table as numbers."""
        return list(dict.fromkeys(column for name, column in self.locations.values() if name == table))


def optional(sources: Sequence[Source], role: str, column: str | None) -> str | None:
    """Return the column, or None if it has its default name and no table has it."""
    absent = column == role and not any(source.has(role) for source in sources)
    return None if absent else column


def of_samples(sources: Mapping[str, Source]) -> list[Source]:
    return [source for name, source in sources.items() if name != "landings"]


def filtered_table(sources: Mapping[str, Source]) -> str | None:
    """Return the table of the fish's samples, if `where` chose its rows and could not choose theirs."""

    def conditions(name: str) -> set[str]:
        source = sources.get(name)
        return set(source.options.where) if isinstance(source, Reader) else set()

    table = "boxes" if "boxes" in sources else "boats"
    return table if conditions(table) - conditions("fish") else None


def boats_are_boxes(sources: Mapping[str, Source], keys: UnitKeys, weights: Sequence[str | None]) -> bool:
    """Tell whether the boats table must also describe the samples, as a table of trips does."""
    if keys.box or "boxes" in sources or "boats" not in sources:
        return False
    fish = sources["fish"]
    return not (all(map(fish.has, keys.of_box)) and any(fish.has(name) for name in weights if name))


def strata_of(
    sources: Mapping[str, Source], strata: str | Sequence[str] | None, year: str | None
) -> list[str]:
    """By default, the usual columns that the samples have: the landings may be finer."""
    if strata is None:
        usual = dict.fromkeys([year or "year", *USUAL_STRATA[1:]])
        return [name for name in usual if any(source.has(name) for source in of_samples(sources))]
    return [strata] if isinstance(strata, str) else list(strata)


def locate_columns(
    sources: Mapping[str, Source], columns: Mapping[str, str | None]
) -> dict[str, tuple[str, str]]:
    """Return {role: (table, column)} for the roles that have a column."""
    locations = {}
    for role, column in columns.items():
        if column is None:
            continue
        usual_table = TABLE_OF[role]
        tables = [table for table in TABLES[TABLES.index(usual_table) :: -1] if table in sources]
        # A table of weights that was given is never passed over in silence.
        if usual_table in sources and role.endswith("_weight") and column != columns["measured_weight"]:
            tables = [usual_table]
        elif role == "month":
            tables.reverse()
        found = next((table for table in tables if sources[table].has(column)), None)
        if found is None:
            known = list(dict.fromkeys(name for table in tables for name in sources[table].columns))
            free = [name for name in known if name not in columns.values()]
            remedy = "" if usual_table in sources else f", or give the {usual_table} table"
            if usual_table == "boxes" and role != "month":
                remedy += ", or a length-weight relation if the samples were not weighed (length_weight)"
            raise InputError(
                f"There is no column {column!r} in the {' or '.join(_names(tables, sources))} table."
                f"{suggestion(column, free)} Name the column for {role}{remedy}. "
                f"The columns are {listing(known, 30)}."
            )
        locations[role] = (found, column)
    return locations


def _boats_serve(sources: Mapping[str, Source]) -> bool:
    """Tell whether the boats table also stands as the boxes table."""
    return "boats" in sources and sources["boats"] is sources.get("boxes")


def _names(tables: Sequence[str], sources: Mapping[str, Source]) -> list[str]:
    """Name the tables as they were given."""
    given = ("boats" if table == "boxes" and _boats_serve(sources) else table for table in tables)
    return list(dict.fromkeys(given))


def key_columns(table: str, sources: Mapping[str, Source], keys: UnitKeys, pooled: bool) -> list[str]:
    """Return the columns that name the rows of a table. pooled means categories are within the vessel."""
    source = sources[table]
    if table == "fish" and "boxes" in sources:
        shared = [key for key in keys.of_box if source.has(key)]
        if not shared:
            raise InputError(
                f"The fish table has none of {listing(keys.of_box, 20)}, which tie it to its box."
            )
        return shared
    if table == "fish" and "boats" in sources and all(map(source.has, keys.boat + keys.box)):
        return [key for key in keys.of_box if source.has(key)]  # the rest come from the boat
    category = [key for key in keys.category if not pooled or source.has(key)]
    by_table = {"boats": keys.of_boat + keys.category, "days": keys.of_day + category}
    wanted = (by_table | {"landings": keys.strata + category}).get(table, keys.of_box)
    for key in wanted:
        if not source.has(key):
            raise InputError(
                f"There is no column {key!r} in the {_names([table], sources)[0]} table."
                f"{suggestion(key, source.columns)} {_remedy(key, table, keys)} Its columns are "
                f"{listing(source.columns, 30)}."
            )
    return wanted


def _remedy(key: str, table: str, keys: UnitKeys) -> str:
    if key in keys.strata:
        return "Add it, or name other strata."
    if key in keys.category and table in ("days", "landings"):
        return "Add it, or use ordering 2 (--ordering 2), which needs categories only within the vessel."
    role = next(role for role in ("day", "boat", "category", "box") if key in getattr(keys, role))
    return f"Name the column for {role}; if the data have none, give {role}=None (--no-{role})."


def read_above(layout: TableLayout) -> dict[str, UnitTable]:
    """Read the tables above the fish. One that serves as boats and boxes may be a stream, so is read once."""
    tables: dict[str, UnitTable] = {}
    for name, source in layout.sources.items():
        if name == "fish" or name in tables:
            continue
        served = ["boxes", "boats"] if name == "boats" and _boats_serve(layout.sources) else [name]
        keys = list(dict.fromkeys(column for table in served for column in layout.labels[table]))
        numbers = list(dict.fromkeys(column for table in served for column in layout.numbers(table)))
        tables |= dict.fromkeys(served, read_units(source, f"the {name} table", keys, numbers))
    return tables


def check_merge(merge: object, keys: UnitKeys) -> dict[str, list[list[object]]]:
    """Return {column: groups of labels}. One flat list of labels is one group."""
    if not isinstance(merge, Mapping) or not all(
        isinstance(groups, list | tuple) for groups in merge.values()
    ):
        raise InputError("merge must map a column to lists of its labels, such as {'quarter': [[1, 2]]}.")
    known = keys.strata + keys.category
    for column in merge:
        if column not in known:
            raise InputError(f"merge names {column!r}. Only these can be merged: {listing(known) or 'none'}.")
    nested = {}
    for column, groups in merge.items():
        is_nested = all(isinstance(labels, list | tuple) for labels in groups)
        nested[column] = [list(labels) for labels in groups] if is_nested else [list(groups)]
    return nested


class LandingsAggregation(NamedTuple):
    """How landings that are finer than the strata are summed.

    Attributes
    ----------
    columns : dict of str to Labels
        Those that differ among the rows of a stratum, by the table's names for them. With none, the
        rows are not finer, and two for one stratum are a mistake.
    remarks, warnings : list of str
    """

    columns: dict[str, Labels]
    remarks: list[str]
    warnings: list[str]


def find_aggregation(
    source: Source, table: UnitTable, weight: str, strata_named: bool
) -> LandingsAggregation:
    """Find the columns that the landings are summed over."""
    keys = list(table.codes)
    ids, examples = table.group(keys)
    if len(examples) == table.n_rows:
        return LandingsAggregation({}, [], [])
    used = {source.resolve(name) for name in (*keys, *table.numbers) if source.matches(name)}
    others = _labels(source, [name for name in source.columns if name not in used], table.n_rows)
    codes = {name: _codes(labels) for name, labels in others.items()}
    differing = {
        name: others[name]
        for name, column in codes.items()
        if (column.values != column.values[examples][ids]).any()
    }
    if not differing:
        return LandingsAggregation({}, [], [])
    remark = (
        f"The {table.n_rows:,} rows of landings were summed over {listing(differing)}, "
        f"to {len(examples):,} by {' and '.join(keys) or 'nothing'}."
    )
    warnings = [
        warning for name, labels in differing.items() for warning in _warnings(name, labels, strata_named)
    ]
    weights = table.numbers[weight]
    whole = [Codes(ids.astype(np.int32), len(examples)), encode_fixed_width(np.nan_to_num(weights))[0]]
    same = group([*whole, *(codes[name] for name in differing)], table.n_rows)[0]
    if (twice := (np.bincount(same)[same] > 1) & (weights > 0)).any():
        warnings.append(
            f"{twice.sum():,} rows of landings are the same as another in every column, such as one for "
            f"{table.describe(int(twice.argmax()), keys)}. All were added: remove any that were entered "
            "twice."
        )
    return LandingsAggregation(differing, [remark], warnings)


def _labels(source: Source, columns: Sequence[str], n_rows: int) -> dict[str, Labels]:
    """Read what can be read as labels. No number comes from these columns, so none may stop the run."""
    try:
        rows = source.read(columns, []) if columns else None
    except InputError:
        if len(columns) == 1:
            return {}
        return {
            name: labels for column in columns for name, labels in _labels(source, [column], n_rows).items()
        }
    return dict(rows.labels) if rows and rows.n_rows == n_rows else {}


def _codes(labels: Labels) -> Codes:
    codes = labels.codes.levels()
    size = len(labels.levels)
    known = codes if labels.missing is None else np.where(labels.missing, size, codes)
    return Codes(known.astype(np.int32), size + 1)


def _warnings(column: str, labels: Labels, strata_named: bool) -> list[str]:
    name = column.casefold().strip()
    levels = labels.levels.tolist()
    summed = f"The landings were summed over column {column!r}"
    if name in _SPECIES:
        return [f"{summed} ({listing(levels)}). If the samples are of one of these, keep only its rows."]
    if totals := [level for level in levels if isinstance(level, str) and level.casefold() in _TOTALS]:
        return [f"{summed}, which holds {totals[0]!r}. If those rows are sums of the others, remove them."]
    if name in USUAL_STRATA and not strata_named:
        return [f"{summed}, which the samples lack. Add it to them, or name the strata to confirm this."]
    return []


def conversions_of(given: Mapping[str, LengthRelation], calibration: Source | None) -> dict[str, Relations]:
    """Return the relations by measure: those given, by the names of RELATIONS, and those that can be fitted.

    A ventral length goes through the dorsal one where it can.
    """
    relations = dict(given)
    if calibration is not None:
        calibration.resolve("total")
        dorsal = calibration.has("dorsal")
        ventral = calibration.has("ventral")
        wanted = ["dorsal_to_total"] if dorsal or not ventral else []
        if ventral and "ventral_to_total" not in relations:
            wanted.append("ventral_to_dorsal" if dorsal else "ventral_to_total")
        for name in wanted:
            x, _, y = name.split("_")
            relations[name] = relations.get(name) or fit_length_relation(calibration, x=x, y=y)
    to_total, to_dorsal, direct = (relations.get(name) for name in RELATIONS)
    if to_dorsal and (direct or not to_total):
        raise InputError(
            "Convert ventral lengths by --ventral-to-dorsal with --dorsal-to-total, or by --ventral-to-total."
        )
    ventral_chain: Relations | None = [to_dorsal, to_total] if to_dorsal and to_total else direct
    return {measure: chain for measure, chain in (("dorsal", to_total), ("ventral", ventral_chain)) if chain}
