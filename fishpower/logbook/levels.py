"""The labels of a factor's levels, and sums over levels that differ from batch to batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fishpower._arrays import Array, Ints
from fishpower.linear.codes import Codes, cross
from fishpower.tables.values.labels import find_levels, join_levels, sorted_distinct


class Levels(NamedTuple):
    """The labels of a factor's levels: one array for each of its columns, all of one length."""

    parts: tuple[Array, ...]

    @property
    def size(self) -> int:
        return len(self.parts[0])

    def take(self, places: Ints) -> Levels:
        return Levels(tuple(part[places] for part in self.parts))

    def shown(self) -> Array:
        """Return the labels as given, or as text joined by ':' where columns are crossed."""
        if len(self.parts) == 1:
            return self.parts[0]
        return np.array([":".join(map(str, level)) for level in zip(*self.parts, strict=True)], object)

    def equals(self, other: Levels) -> bool:
        pairs = zip(self.parts, other.parts, strict=True)
        return all(mine.dtype == theirs.dtype and np.array_equal(mine, theirs) for mine, theirs in pairs)

    def find(self, wanted: Levels) -> Ints:
        """Return the place of each wanted level among these, or -1."""
        if self.equals(wanted):
            return np.arange(self.size)
        if len(self.parts) == 1:
            return _places(self.parts[0], wanted.parts[0])
        factors = []
        for mine, theirs in zip(self.parts, wanted.parts, strict=True):
            distinct, own = sorted_distinct(mine)
            others, place = sorted_distinct(theirs)
            both = np.concatenate([own, _places(distinct, others)[place]])
            factors.append(Codes(both.astype(np.int32), len(distinct) + 1, -1))
        crossed, _ = cross(factors, 1)
        places = np.full(crossed.size, -1)
        places[crossed.levels()[: self.size]] = np.arange(self.size)
        return places[crossed.levels()[self.size :]]


ONE_LEVEL = Levels((np.array(["all"], object),))


def _places(levels: Array, wanted: Array) -> Ints:
    """Labels that are spelled alike are found by bisection, and only the rest one by one."""
    if levels.dtype != wanted.dtype or not len(levels):
        return find_levels(levels, wanted)
    places = levels.searchsorted(wanted).clip(max=len(levels) - 1)
    if (missed := levels[places] != wanted).any():
        places[missed] = find_levels(levels, wanted[missed])
    return places


def unite(levels: Sequence[Levels]) -> tuple[Levels, list[Ints]]:
    """Return all the distinct levels in order, and the place among them of each level of each argument."""
    columns = [
        sorted_distinct(join_levels(list(parts)))
        for parts in zip(*(own.parts for own in levels), strict=True)
    ]
    crossed, parents = cross([Codes(place.astype(np.int32), len(distinct)) for distinct, place in columns], 1)
    used, place = np.unique(crossed.levels(), return_inverse=True)
    united = Levels(
        tuple(distinct[parent[used]] for (distinct, _), parent in zip(columns, parents, strict=True))
    )
    return united, np.split(place, np.cumsum([own.size for own in levels])[:-1])


class ByLevel(Protocol):
    def renamed(self, factor: int, renamed: Ints, size: int) -> Self: ...


_Sums = TypeVar("_Sums", bound=ByLevel)


def align(
    my_levels: list[Levels], mine: _Sums, their_levels: list[Levels], theirs: _Sums
) -> tuple[list[Levels], _Sums, _Sums]:
    """Return the levels that either of two sums has, and both sums over those."""
    levels = list(my_levels)
    for factor, (own, other) in enumerate(zip(my_levels, their_levels, strict=True)):
        if not own.equals(other):
            levels[factor], (my_places, their_places) = unite([own, other])
            mine = mine.renamed(factor, my_places, levels[factor].size)
            theirs = theirs.renamed(factor, their_places, levels[factor].size)
    return levels, mine, theirs


def relabel(
    levels: list[Levels], sums: _Sums, final_type: Callable[[Array], Array]
) -> tuple[list[Levels], _Sums]:
    """Return the levels in their final type and order, known at a source's end, and the sums over them."""
    levels = list(levels)
    for factor, own in enumerate(levels):
        typed = Levels(tuple(final_type(part) for part in own.parts))
        if any(after is not before for after, before in zip(typed.parts, own.parts, strict=True)):
            levels[factor], (places,) = unite([typed])
            sums = sums.renamed(factor, places, levels[factor].size)
    return levels, sums
