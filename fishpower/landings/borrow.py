"""Landings with no sample, raised with the fish of strata that the user names.

A borrower of weight D gets D / sum(D') of its lenders' numbers, D' being their landed weights. That is a
fixed multiple of each lender, so it brings the lender's error with it, and no error of its own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.design import Design, labels_of, merged_key, name_of
from fishpower.landings.units import Units
from fishpower.tables.labels import find_levels

ANY = "*"
Borrow = Mapping[str, Mapping[object, object]]
# By merged column: the codes that lend to each code, with None for any other.
_Rules = dict[str, dict[int | None, list[int]]]


class Loans(NamedTuple):
    borrowers: Units  # one row a domain, with its weight under the name 'value'
    shares: sparse.csr_array  # borrowers x sampled domains
    lenders: list[str]
    left: Units  # the domains that still have no fish

    @property
    def weights(self) -> Floats:
        return self.borrowers.numbers["value"]

    @property
    def reach(self) -> Floats:
        """The multiple of each sampled domain that is in the total."""
        return 1 + self.shares.sum(axis=0)

    def table(self, design: Design, by_domain: Floats) -> dict[str, Array]:
        return labels_of(self.borrowers, design.domain_keys) | {
            "landed_weight": self.weights,
            "raised_from": np.array(self.lenders, object),
            "estimate": self.shares @ by_domain,
        }


def lend(design: Design, borrow: Borrow) -> Loans:
    """Find each unsampled domain's lenders: by one column's rule, in their order, and then by several."""
    rules, left = _rules(design, borrow), design.unsampled
    domains, keys = design.boxes.take(design.domain.example), design.domain_keys
    found: dict[int, Ints] = {}
    for row in range(left.n_rows if rules else 0):
        same = {key: domains.codes[key] == left.codes[key][row] for key in keys}
        named = {
            key: np.isin(domains.codes[key], lenders)
            for key, rule in rules.items()
            if (lenders := rule.get(int(left.codes[key][row]), rule.get(None)))
        }
        if (lenders_of_row := _first_found(same, named)) is not None:
            found[row] = np.flatnonzero(lenders_of_row)
    borrowers = left.take(np.array(list(found), int))
    starts = np.cumsum([0, *map(len, found.values())])
    parts = borrowers.numbers["value"] / [design.domain_weight[own].sum() for own in found.values()]
    entries = (np.repeat(parts, np.diff(starts)), np.concatenate([np.zeros(0, int), *found.values()]), starts)
    return Loans(
        borrowers,
        sparse.csr_array(entries, shape=(len(found), domains.n_rows)),
        ["; ".join(name_of(domains, domain, keys) for domain in own) for own in found.values()],
        left.take(np.setdiff1d(np.arange(left.n_rows), np.array(list(found), int))),
    )


def _first_found(same: dict[str, Flags], named: dict[str, Flags]) -> Flags | None:
    for size in range(1, len(named) + 1):
        for changed in combinations(named, size):
            lenders = np.all([named[key] if key in changed else same[key] for key in same], axis=0)
            if lenders.any():
                return lenders
    return None


def _rules(design: Design, borrow: Borrow) -> _Rules:
    if not (isinstance(borrow, Mapping) and all(isinstance(own, Mapping) for own in borrow.values())):
        raise InputError(
            "borrow must map a column to {label with no sample: label or labels that lend to it}, such as "
            "{'gear': {'net': 'trawl'}}."
        )
    known = list(labels_of(design.unsampled, design.domain_keys))
    rules: _Rules = {}
    for column, given in borrow.items():
        if column not in known:
            raise InputError(f"borrow names {column!r}. Only these can be used: {listing(known) or 'none'}.")
        rule = rules[merged_key(design.boxes, column)] = {}
        for label, lenders in given.items():
            is_any = isinstance(label, str) and label == ANY
            borrower = None if is_any else _codes(design, column, [label])[0]
            rule.setdefault(borrower, []).extend(_codes(design, column, lenders))
    return rules


def _codes(design: Design, column: str, labels: object) -> list[int]:
    """Return the codes, after merging, of one label or several."""
    wanted = list(labels) if isinstance(labels, list | tuple | set | range) else [labels]
    levels, key = design.boxes.levels[column], merged_key(design.boxes, column)
    places = find_levels(levels, wanted)
    if not wanted or (places < 0).any():
        raise InputError(f"borrow gives {labels!r} for {column!r}. Use labels from {listing(levels, 20)}.")
    merged = np.arange(len(levels))
    for table in (design.boxes, design.landings):
        if key in table.codes:
            merged[table.codes[column]] = table.codes[key]
    return merged[places].tolist()


def layers_of(design: Design, loans: Loans) -> Ints:
    """Return the layer of each domain. Categories need their own once they are lent in different shares."""
    categories = design.domain_keys[len(design.keys.strata) :]
    if not (loans.borrowers.n_rows and categories):
        return np.zeros(design.domain.size, np.intp)
    return design.boxes.take(design.domain.example).group(categories)[0]


def reported_strata(design: Design, loans: Loans, layers: Ints) -> tuple[Units, sparse.csr_array, Floats]:
    """Return the strata that have numbers, as multiples of the sampled strata's layers; and weights."""
    keys, n_layers = design.domain_keys[: len(design.keys.strata)], int(layers.max()) + 1
    sampled = design.boxes.take(design.domain.example)
    codes = {key: np.concatenate([sampled.codes[key], loans.borrowers.codes[key]]) for key in keys}
    domains = replace(sampled, n_rows=sampled.n_rows + loans.borrowers.n_rows, codes=codes, numbers={})
    stratum, examples = domains.group(keys)
    place = design.domain.within(design.stratum) * n_layers + layers
    # Where nothing is lent, a stratum's domains are all in one layer, which counts once.
    first = np.unique(place, return_index=True)[1]
    lent = loans.shares.tocoo()
    rows = np.concatenate([stratum[first], stratum[sampled.n_rows + lent.row]])
    entries = np.concatenate([np.ones(len(first)), lent.data])
    shape = (len(examples), design.stratum.size * n_layers)
    shares = sparse.csr_array((entries, (rows, np.concatenate([place[first], place[lent.col]]))), shape=shape)
    return (
        domains.take(examples),
        shares,
        np.bincount(stratum, np.append(design.domain_weight, loans.weights)),
    )
