"""The sampled boxes, the units above them and their weights.

A lot is what one boat landed of one category, a cell what one day landed of one group of categories, and a
domain what one stratum landed of one group. Ordering 1 has a group for each category, ordering 2 one in all.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.reading import Keys
from fishpower.landings.units import Units
from fishpower.tables.labels import find_levels

# Sums of weights that agree on paper may differ in the last bits.
SLACK = 1e-9
MERGED = "\0"


class Level(NamedTuple):
    """One kind of unit."""

    of_box: Ints
    example: Ints  # a box of each unit

    @property
    def size(self) -> int:
        return len(self.example)

    def within(self, parent: Level) -> Ints:
        return parent.of_box[self.example]

    def total(self, by_box: Floats) -> Floats:
        return np.bincount(self.of_box, by_box, self.size)

    def children(self, child: Level) -> Ints:
        return np.bincount(child.within(self), minlength=self.size)


@dataclass(frozen=True)
class Design:
    boxes: Units
    keys: Keys
    box: Level
    lot: Level
    boat: Level
    cell: Level
    day: Level
    domain: Level
    stratum: Level
    box_weight: Floats
    measured_weight: Floats
    lot_weight: Floats
    cell_weight: Floats
    domain_weight: Floats
    # The units that exist in each lot, day and stratum; None where they were not counted.
    boxes_total: Floats | None
    boats_total: Floats | None
    days_total: Floats | None
    domain_keys: list[str]
    unweighed: Flags  # the boxes whose measured weight comes from a length-weight relation
    landings: Units  # the rows that gave the landed weights, under the name 'value'
    unsampled: Units  # one row a domain with no sample, likewise
    remarks: list[str]
    doubts: list[str]

    def labels(self, level: Level) -> dict[str, Array]:
        return labels_of(self.boxes.take(level.example), self._keys_of(level))

    def name(self, level: Level, unit: int) -> str:
        """Return the name of a stratum or a domain."""
        return name_of(self.boxes, level.example[unit], self._keys_of(level))

    def _keys_of(self, level: Level) -> list[str]:
        return self.domain_keys if level is self.domain else self.domain_keys[: len(self.keys.strata)]


def merged_key(units: Units, key: str) -> str:
    """Return the column that holds a key's labels after merging."""
    return MERGED + key if MERGED + key in units.codes else key


def labels_of(units: Units, keys: Sequence[str]) -> dict[str, Array]:
    return {key.removeprefix(MERGED): units.labels(key) for key in keys}


def name_of(units: Units, row: int, keys: Sequence[str]) -> str:
    return units.describe(row, keys).replace(r"\x00", "")


def add_merged(tables: dict[str, Units], merge: Mapping[str, list[list[object]]]) -> dict[str, Units]:
    """Give each table, beside every column that is merged, a column of the merged labels."""
    levels = next(iter(tables.values())).levels
    for column, groups in merge.items():
        names, places = [str(level) for level in levels[column]], np.arange(len(levels[column]))
        members = [find_levels(levels[column], labels) for labels in groups if labels]
        every = np.concatenate([np.zeros(0, int), *members])
        if (every < 0).any() or len(set(every.tolist())) < len(every):
            raise InputError(
                f"merge gives {groups!r} for {column!r}. Use each label at most once, from "
                f"{listing(names, 20)}."
            )
        for own in members:
            places[own], names[own.min()] = own.min(), "+".join(names[place] for place in own)
        levels[MERGED + column] = np.array(names, object)
        for table in tables.values():
            if column in table.codes:
                table.codes[MERGED + column] = places[table.codes[column]]
    return tables
