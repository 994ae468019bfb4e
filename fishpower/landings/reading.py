"""Which of the sampler's tables holds each column; and the tables of calibration and of catches at length."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError, listing, printable, suggestion, warn
from fishpower.landings.checks import lower_bounds
from fishpower.landings.lengths import LengthRelation, Relations, fit_length_relation
from fishpower.tables.source import Source

LEVELS = ("fish", "boxes", "boats", "days", "landings")
RELATIONS = ("dorsal_to_total", "ventral_to_dorsal", "ventral_to_total")
_USUAL_STRATA = ("year", "quarter", "port", "gear")
# The table in which each number is looked for first. Failing that, the units below it may repeat it.
_LEVEL_OF = {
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
class Keys:
    """The columns that name each kind of unit."""

    strata: list[str]
    day: list[str]  # each of these is one column, or none where the data lack the stage
    boat: list[str]
    category: list[str]
    box: list[str]

    def __post_init__(self) -> None:
        if not (self.day or self.boat):
            raise InputError("day and boat are both None. Name the days, or the trips, that were sampled.")
        if len(set(self.of_box)) < len(self.of_box):
            raise InputError(f"A column is named twice among {listing(self.of_box, 20)}. Give each one role.")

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


def optional(sources: Sequence[Source], role: str, column: str | None) -> str | None:
    """Return the column, or None if it has its default name and no table has it."""
    absent = column == role and not any(source.has(role) for source in sources)
    return None if absent else column


def strata_of(sources: Mapping[str, Source], strata: str | Sequence[str] | None) -> list[str]:
    if strata is None:
        return [name for name in _USUAL_STRATA if any(one.has(name) for one in sources.values())]
    return [strata] if isinstance(strata, str) else list(strata)


def find_homes(
    sources: Mapping[str, Source], columns: Mapping[str, str | None]
) -> dict[str, tuple[str, str]]:
    """Return {role: (table, column)} for the roles that have a column."""
    homes = {}
    for role, column in columns.items():
        if column is None:
            continue
        level = _LEVEL_OF[role]
        tables = [table for table in LEVELS[LEVELS.index(level) :: -1] if table in sources]
        # A table of weights that was given is never passed over in silence.
        if level in sources and role.endswith("_weight") and role != "measured_weight":
            tables = [level]
        elif role == "month":
            tables.reverse()
        home = next((table for table in tables if sources[table].has(column)), None)
        if home is None:
            known = list(dict.fromkeys(name for table in tables for name in sources[table].columns))
            free = [name for name in known if name not in columns.values()]
            own_table = "" if level in sources else f", or give the {level} table"
            raise InputError(
                f"There is no column {column!r} in the {' or '.join(tables)} table."
                f"{suggestion(column, free)} Name the column for {role}{own_table}. "
                f"The columns are {listing(known, 30)}."
            )
        homes[role] = (home, column)
    return homes


def key_columns(table: str, sources: Mapping[str, Source], keys: Keys, pooled: bool) -> list[str]:
    """Return the columns that name the rows of a table. pooled means that categories are within the boat."""
    source = sources[table]
    if table == "fish" and "boxes" in sources:
        shared = [key for key in keys.of_box if source.has(key)]
        if not shared:
            raise InputError(
                f"The fish table has none of {listing(keys.of_box, 20)}, which tie it to its box."
            )
        return shared
    category = [key for key in keys.category if not pooled or source.has(key)]
    by_table = {"boats": keys.of_boat + keys.category, "days": keys.of_day + category}
    wanted = (by_table | {"landings": keys.strata + category}).get(table, keys.of_box)
    for key in wanted:
        if not source.has(key):
            raise InputError(
                f"There is no column {key!r} in the {table} table.{suggestion(key, source.columns)} "
                f"{_remedy(key, table, keys)} Its columns are {listing(source.columns, 30)}."
            )
    return wanted


def _remedy(key: str, table: str, keys: Keys) -> str:
    if key in keys.strata:
        return "Add it, or name other strata."
    if key in keys.category and table in ("days", "landings"):
        return "Add it, or use ordering 2, which needs categories only within the boat."
    role = next(role for role in ("day", "boat", "category", "box") if key in getattr(keys, role))
    return f"Name the column for {role}; if the data have none, give {role}=None (--no-{role})."


def check_merge(merge: object, keys: Keys) -> dict[str, list[list[object]]]:
    """Return {column: groups of labels}. One flat list of labels is one group."""
    if not isinstance(merge, Mapping) or not all(isinstance(own, list | tuple) for own in merge.values()):
        raise InputError("merge must map a column to lists of its labels, such as {'quarter': [[1, 2]]}.")
    known = keys.strata + keys.category
    for column in merge:
        if column not in known:
            raise InputError(f"merge names {column!r}. Only these can be merged: {listing(known) or 'none'}.")
    return {
        column: [list(one) for one in own]
        if all(isinstance(one, list | tuple) for one in own)
        else [list(own)]
        for column, own in merge.items()
    }


def conversions_of(given: Mapping[str, LengthRelation], calibration: Source | None) -> dict[str, Relations]:
    """Return the relations by measure: those given, by the names of RELATIONS, and those that can be fitted.

    A ventral length goes through the dorsal one where it can.
    """
    relations = dict(given)
    if calibration is not None:
        calibration.resolve("total")
        dorsal, ventral = calibration.has("dorsal"), calibration.has("ventral")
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


def read_catches(
    source: Source, length: str, catch: str, catch_se: str | None, gear_column: str
) -> tuple[Floats, Floats | dict[str, Floats], Floats]:
    """Return the classes, catches and covariance. A class that a gear has no row for counts as 0."""
    if not source.has(catch) and source.has("estimate"):
        raise InputError(
            f"There is no column {catch!r} in {source.name}. If `fishpower landings` wrote it, give the "
            "numbers.json beside it, which has the covariance; otherwise add --catch estimate."
        )
    gear = optional([source], "gear", gear_column)
    columns = [length, catch, *([catch_se] if catch_se else [])]
    rows = source.read([gear] if gear else [], columns)
    for column in columns:
        values = rows.numbers[column]
        rows.refuse(~(np.isfinite(values) & (values >= 0)), column, "Give a number of 0 or more.")
    if not catch_se and source.has("se"):
        warn("The column 'se' is not used. Add --catch-se se if it holds the errors of the catches.")
    lengths, gears, names = rows.numbers[length], np.zeros(rows.n_rows, int), [""]
    if gear:
        codes, levels, missing = rows.labels[gear]
        if missing is not None:
            raise InputError(
                f"Column {gear!r} is empty at {rows.where(int(missing.argmax()))}. Name the gear."
            )
        gears, names = codes.levels(), levels.tolist()
    for place, name in enumerate(names):
        lower_bounds(
            f"column {length!r}" + (f" for {printable(name)}" if gear else ""), lengths[gears == place]
        )
    bounds, classes = np.unique(lengths, return_inverse=True)
    catches, se = np.zeros((2, len(names), len(bounds)))
    catches[gears, classes] = rows.numbers[catch]
    se[gears, classes] = rows.numbers[catch_se] if catch_se else 0
    return bounds, dict(zip(names, catches, strict=True)) if gear else catches[0], np.diag(se.ravel() ** 2)
