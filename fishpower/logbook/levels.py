"""The labels of a factor's levels, and sums over levels that differ from batch to batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fishpower._arrays import Array, Ints
from fishpower.linear.codes import Codes, cross
from fishpower.tables.values.labels import find_levels, join_levels, sorted_distinct


class Levels(NamedTuple):
    """The labels of a factor's levels.

    Attributes
    ----------
    parts : tuple of ndarray, (size,)
        One array for each of the columns that the factor crosses.
    """

    parts: tuple[Array, ...]

    @property
    def size(self) -> int:
        return len(self.parts[0])

    def take(self, indices: Ints) -> Levels:
        return Levels(tuple(part[indices] for part in self.parts))

    def map(self, convert: Callable[[Array], Array]) -> Levels:
        """Return the labels with each column converted. Two levels may then be alike: see `distinct`."""
        return Levels(tuple(convert(part) for part in self.parts))

    def distinct(self) -> tuple[Levels, Ints]:
        """Return the distinct levels in order, and the index among them of each of these."""
        levels, (indices,) = unite([self])
        return levels, indices

    def shown(self) -> Array:
        """Return the labels as given, or as text joined by ':' where columns are crossed."""
        if len(self.parts) == 1:
            return self.parts[0]
        return np.array([":".join(map(str, level)) for level in zip(*self.parts, strict=True)], object)

    def equals(self, other: Levels) -> bool:
        pairs = zip(self.parts, other.parts, strict=True)
        return all(mine.dtype == theirs.dtype and np.array_equal(mine, theirs) for mine, theirs in pairs)

    def find(self, wanted: Levels) -> Ints:
        """Return the index of each wanted level among these, or -1."""
        if self.equals(wanted):
            return np.arange(self.size)
        if len(self.parts) == 1:
            return _indices_in(self.parts[0], wanted.parts[0])
        factors = []
        for mine, theirs in zip(self.parts, wanted.parts, strict=True):
            distinct, my_codes = sorted_distinct(mine)
            others, their_codes = sorted_distinct(theirs)
            both = np.concatenate([my_codes, _indices_in(distinct, others)[their_codes]])
            factors.append(Codes(both.astype(np.int32), len(distinct) + 1, -1))
        crossed, _ = cross(factors, 1)
        indices = np.full(crossed.size, -1)
        indices[crossed.levels()[: self.size]] = np.arange(self.size)
        return indices[crossed.levels()[self.size :]]


ONE_LEVEL = Levels((np.array(["all"], object),))


def _indices_in(levels: Array, wanted: Array) -> Ints:
    """Labels that are spelled alike are found by bisection, and only the rest one by one."""
    if levels.dtype != wanted.dtype or not len(levels):
        return find_levels(levels, wanted)
    indices = levels.searchsorted(wanted).clip(max=len(levels) - 1)
    if (missed := levels[indices] != wanted).any():
        indices[missed] = find_levels(levels, wanted[missed])
    return indices


def unite(levels: Sequence[Levels]) -> tuple[Levels, list[Ints]]:
    """Return all the distinct levels in order, and the index among them of each level of each argument."""
    by_column = zip(*(given.parts for given in levels), strict=True)
    columns = [sorted_distinct(join_levels(list(parts))) for parts in by_column]
    crossed, parents = cross([Codes(codes.astype(np.int32), len(labels)) for labels, codes in columns], 1)
    used, indices = np.unique(crossed.levels(), return_inverse=True)
    united = tuple(labels[parent[used]] for (labels, _), parent in zip(columns, parents, strict=True))
    return Levels(united), np.split(indices, np.cumsum([given.size for given in levels])[:-1])


class ByLevel(Protocol):
    """Any sums by level of each factor, which can be moved to a new numbering of one factor's levels."""

    def renamed(self, factor: int, renamed: Ints, size: int) -> Self: ...


_Sums = TypeVar("_Sums", bound=ByLevel)


def align(
    my_levels: list[Levels], mine: _Sums, their_levels: list[Levels], theirs: _Sums
) -> tuple[list[Levels], _Sums, _Sums]:
    """Return the levels that either of two sums has, and both sums over those."""
    levels = list(my_levels)
    for factor, (my_labels, their_labels) in enumerate(zip(my_levels, their_levels, strict=True)):
        if not my_labels.equals(their_labels):
            levels[factor], (my_indices, their_indices) = unite([my_labels, their_labels])
            mine = mine.renamed(factor, my_indices, levels[factor].size)
            theirs = theirs.renamed(factor, their_indices, levels[factor].size)
    return levels, mine, theirs


def relabel(
    levels: list[Levels], sums: _Sums, final_type: Callable[[Array], Array]
) -> tuple[list[Levels], _Sums]:
    """Return the levels in their final type and order, known at a source's end, and the sums over them."""
    levels = list(levels)
    for factor, as_read in enumerate(levels):
        typed = as_read.map(final_type)
        if any(after is not before for after, before in zip(typed.parts, as_read.parts, strict=True)):
            levels[factor], indices = typed.distinct()
            sums = sums.renamed(factor, indices, levels[factor].size)
    return levels, sums
