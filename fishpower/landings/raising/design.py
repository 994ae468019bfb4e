"""The sampling design: the sampled boxes, the units above them, their weights, and the strata that borrow.

A lot is what one vessel landed of one category, a cell what one day landed of one group of categories, and a
domain what one stratum landed of one group. Ordering 1 has a group for each category, ordering 2 one in all.

A domain with no sample may borrow the fish of domains that the user names. A borrower of weight D gets
D / sum(D') of its lenders' numbers, D' being their landed weights. That is a fixed multiple of each lender,
so it brings the lender's error with it, and no error of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.raising.reading import UnitKeys
from fishpower.landings.raising.units import UnitTable
from fishpower.tables.values.labels import find_levels

# Sums of weights that agree on paper may differ in the last bits.
SLACK = 1e-9
# Starts the name of a column of merged labels, which no table can then have.
MERGED = "\0"


class Stage(NamedTuple):
    """One kind of sampled unit, such as the day, as a grouping of the boxes.

    Attributes
    ----------
    keys : list of str
        The columns that name a unit.
    of_box : ndarray of int, shape (n_boxes,)
        The unit that each box belongs to.
    example : ndarray of int, shape (n_units,)
        One box of each unit.
    """

    keys: list[str]
    of_box: Ints
    example: Ints

    @classmethod
    def of(cls, boxes: UnitTable, keys: list[str]) -> Stage:
        return cls(keys, *boxes.group(keys))

    @property
    def size(self) -> int:
        return len(self.example)

    def within(self, parent: Stage) -> Ints:
        """Return the parent of each unit."""
        return parent.of_box[self.example]

    def total(self, by_box: Floats) -> Floats:
        """Return the sum over each unit's boxes."""
        return np.bincount(self.of_box, by_box, self.size)

    def children(self, child: Stage) -> Ints:
        """Return how many sampled children each unit has."""
        return np.bincount(child.within(self), minlength=self.size)


@dataclass(frozen=True, kw_only=True)
class SamplingDesign:
    """The sampled boxes, the units above them, and the weight of each.

    Attributes
    ----------
    boxes : UnitTable
        One row a box that holds measured fish.
    keys : UnitKeys
    box, lot, boat, cell, day, domain, stratum : Stage
        The units, from the smallest. `day` is the trip where the data have no days.
    box_weight, measured_weight : ndarray, shape (n_boxes,)
        Of each box, and of the fish measured in it.
    lot_weight, cell_weight, domain_weight : ndarray, shape (n_lots,), (n_cells,), (n_domains,)
        The weights landed.
    boxes_total, boats_total, days_total : ndarray, shape (n_lots,), (n_days,), (n_strata,), or None
        The units that exist, sampled or not, if they were counted.
    unweighed : ndarray of bool, shape (n_boxes,)
        The boxes whose measured weight comes from a length-weight relation.
    landings, unsampled : UnitTable
        The rows that gave the landed weights, and one row a domain with no sample. The weight is under
        the name 'value'.
    remarks, warnings : list of str
        What reading and joining the tables found.
    """

    boxes: UnitTable
    keys: UnitKeys
    box: Stage
    lot: Stage
    boat: Stage
    cell: Stage
    day: Stage
    domain: Stage
    stratum: Stage
    box_weight: Floats
    measured_weight: Floats
    lot_weight: Floats
    cell_weight: Floats
    domain_weight: Floats
    boxes_total: Floats | None
    boats_total: Floats | None
    days_total: Floats | None
    unweighed: Flags
    landings: UnitTable
    unsampled: UnitTable
    remarks: list[str]
    warnings: list[str]

    @property
    def domains(self) -> UnitTable:
        """One row a sampled domain."""
        return self.boxes.take(self.domain.example)

    @property
    def category_keys(self) -> list[str]:
        """The column that divides a stratum into domains, or none."""
        return self.domain.keys[len(self.stratum.keys) :]


def merged_key(units: UnitTable, key: str) -> str:
    """Return the column that holds a key's labels after merging."""
    return MERGED + key if MERGED + key in units.codes else key


def labels_of(units: UnitTable, keys: Sequence[str]) -> dict[str, Array]:
    return {key.removeprefix(MERGED): units.labels(key) for key in keys}


def name_of(units: UnitTable, row: int, keys: Sequence[str]) -> str:
    return units.describe(row, keys).replace(r"\x00", "")


def add_merged(tables: dict[str, UnitTable], merge: Mapping[str, list[list[object]]]) -> dict[str, UnitTable]:
    """Give each table, beside every column that is merged, a column of the merged labels."""
    levels = next(iter(tables.values())).levels
    for column, groups in merge.items():
        names = [str(level) for level in levels[column]]
        merged = np.arange(len(levels[column]))
        members = [find_levels(levels[column], labels) for labels in groups if labels]
        every = np.concatenate([np.zeros(0, int), *members])
        if (every < 0).any() or len(set(every.tolist())) < len(every):
            raise InputError(
                f"merge gives {groups!r} for {column!r}. Use each label at most once, from "
                f"{listing(names, 20)}."
            )
        for codes in members:
            merged[codes] = codes.min()
            names[codes.min()] = "+".join(names[code] for code in codes)
        levels[MERGED + column] = np.array(names, object)
        for table in tables.values():
            if column in table.codes:
                table.codes[MERGED + column] = merged[table.codes[column]]
    return tables


ANY = "*"
Borrow = Mapping[str, Mapping[object, object]]
# By merged column: the codes that lend to each code, with None for any other.
_Rules = dict[str, dict[int | None, list[int]]]


class BorrowedStrata(NamedTuple):
    """The domains with no sample, and the sampled ones that raise them.

    Attributes
    ----------
    borrowers : UnitTable
        One row a domain that found lenders, with its weight under the name 'value'.
    shares : sparse array, shape (n_borrowers, n_domains)
        The multiple of each sampled domain's numbers that a borrower gets.
    lenders : list of str
        The names of each borrower's lenders.
    unsampled : UnitTable
        The domains that still have no fish, in the form of `borrowers`.
    """

    borrowers: UnitTable
    shares: sparse.csr_array
    lenders: list[str]
    unsampled: UnitTable

    @property
    def weights(self) -> Floats:
        return self.borrowers.numbers["value"]

    @property
    def multiples(self) -> Floats:
        """The multiple of each sampled domain that is in the total."""
        return 1 + self.shares.sum(axis=0)

    def table(self, design: SamplingDesign, by_domain: Floats) -> dict[str, Array]:
        return labels_of(self.borrowers, design.domain.keys) | {
            "landed_weight": self.weights,
            "raised_from": np.array(self.lenders, object),
            "estimate": self.shares @ by_domain,
        }


def borrow_strata(design: SamplingDesign, borrow: Borrow) -> BorrowedStrata:
    """Find each unsampled domain's lenders: by one column's rule, in their order, and then by several."""
    rules = _rules(design, borrow)
    unsampled = design.unsampled
    domains = design.domains
    keys = design.domain.keys
    found: dict[int, Ints] = {}  # the lenders, by row of `unsampled`
    for row in range(unsampled.n_rows if rules else 0):
        same = {key: domains.codes[key] == unsampled.codes[key][row] for key in keys}
        named = {
            key: np.isin(domains.codes[key], codes)
            for key, rule in rules.items()
            if (codes := rule.get(int(unsampled.codes[key][row]), rule.get(None)))
        }
        if (is_lender := _first_found(same, named)) is not None:
            found[row] = np.flatnonzero(is_lender)
    rows = np.array(list(found), int)
    lenders = list(found.values())
    multiples = unsampled.numbers["value"][rows] / [design.domain_weight[group].sum() for group in lenders]
    starts = np.cumsum([0, *map(len, lenders)])
    entries = (np.repeat(multiples, np.diff(starts)), np.concatenate([np.zeros(0, int), *lenders]), starts)
    return BorrowedStrata(
        unsampled.take(rows),
        sparse.csr_array(entries, shape=(len(rows), domains.n_rows)),
        ["; ".join(name_of(domains, domain, keys) for domain in group) for group in lenders],
        unsampled.take(np.setdiff1d(np.arange(unsampled.n_rows), rows)),
    )


def _first_found(same: dict[str, Flags], named: dict[str, Flags]) -> Flags | None:
    """Flag the domains that are `named` in as few columns as will find any, and the `same` in the rest."""
    for size in range(1, len(named) + 1):
        for changed in combinations(named, size):
            lenders = np.all([named[key] if key in changed else same[key] for key in same], axis=0)
            if lenders.any():
                return lenders
    return None


def _rules(design: SamplingDesign, borrow: Borrow) -> _Rules:
    if not (isinstance(borrow, Mapping) and all(isinstance(rule, Mapping) for rule in borrow.values())):
        raise InputError(
            "borrow must map a column to {label with no sample: label or labels that lend to it}, such as "
            "{'gear': {'net': 'trawl'}}."
        )
    known = list(labels_of(design.unsampled, design.domain.keys))
    rules: _Rules = {}
    for column, given in borrow.items():
        if column not in known:
            raise InputError(f"borrow names {column!r}. Only these can be used: {listing(known) or 'none'}.")
        rule = rules.setdefault(merged_key(design.boxes, column), {})
        for label, lenders in given.items():
            is_any = isinstance(label, str) and label == ANY
            borrower = None if is_any else _codes(design, column, [label])[0]
            rule.setdefault(borrower, []).extend(_codes(design, column, lenders))
    return rules


def _codes(design: SamplingDesign, column: str, labels: object) -> list[int]:
    """Return the codes, after merging, of one label or several."""
    wanted = list(labels) if isinstance(labels, list | tuple | set | range) else [labels]
    levels = design.boxes.levels[column]
    key = merged_key(design.boxes, column)
    codes = find_levels(levels, wanted)
    if not wanted or (codes < 0).any():
        raise InputError(f"borrow gives {labels!r} for {column!r}. Use labels from {listing(levels, 20)}.")
    merged = np.arange(len(levels))
    for table in (design.boxes, design.landings):
        if key in table.codes:
            merged[table.codes[column]] = table.codes[key]
    return merged[codes].tolist()


def layers_of(design: SamplingDesign, borrowed: BorrowedStrata) -> Ints:
    """Return the layer of each domain. Categories need their own once they are lent in different shares."""
    if not (borrowed.borrowers.n_rows and design.category_keys):
        return np.zeros(design.domain.size, np.intp)
    return design.domains.group(design.category_keys)[0]


def reported_strata(
    design: SamplingDesign, borrowed: BorrowedStrata, layers: Ints
) -> tuple[UnitTable, sparse.csr_array, Floats]:
    """Return the strata that have numbers, as multiples of the sampled strata's layers; and weights."""
    keys = design.stratum.keys
    n_layers = int(layers.max()) + 1
    sampled = design.domains
    codes = {key: np.concatenate([sampled.codes[key], borrowed.borrowers.codes[key]]) for key in keys}
    domains = replace(sampled, n_rows=sampled.n_rows + borrowed.borrowers.n_rows, codes=codes, numbers={})
    stratum, examples = domains.group(keys)
    column = design.domain.within(design.stratum) * n_layers + layers
    # Where nothing is lent, a stratum's domains are all in one layer, which counts once.
    first = np.unique(column, return_index=True)[1]
    lent = borrowed.shares.tocoo()
    rows = np.concatenate([stratum[first], stratum[sampled.n_rows + lent.row]])
    columns = np.concatenate([column[first], column[lent.col]])
    entries = np.concatenate([np.ones(len(first)), lent.data])
    shape = (len(examples), design.stratum.size * n_layers)
    shares = sparse.csr_array((entries, (rows, columns)), shape=shape)
    weights = np.bincount(stratum, np.append(design.domain_weight, borrowed.weights))
    return domains.take(examples), shares, weights
