"""Sums with their labels, or tallies. Each batch, file or partition gives one, and they merge with +."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fishpower._passes import Batches
from fishpower.linear.crossproducts import CrossProducts
from fishpower.logbook.clean import CleanBatch, Dropped, nothing_to_fit
from fishpower.logbook.levels import Levels, align, relabel
from fishpower.tables.source import Source


@dataclass(frozen=True)
class LabelledCrossProducts:
    """The cross-products of some rows, with the labels of their levels.

    Attributes
    ----------
    sums : CrossProducts or None
        None until a row is kept. After that every level has rows.
    levels : list of Levels
        Of each factor, in ascending order of the labels as they were read.
    dropped : Dropped
        The rows that were not summed.
    """

    sums: CrossProducts | None
    levels: list[Levels]
    dropped: Dropped

    @classmethod
    def of(cls, hauls: CleanBatch, threads: int) -> LabelledCrossProducts:
        if len(hauls.rows.y) == 0:
            return cls(None, [], hauls.dropped)
        sums, used = CrossProducts.of(hauls.rows, threads).compacted()
        return cls(
            sums,
            [levels.take(kept) for levels, kept in zip(hauls.levels, used, strict=True)],
            hauls.dropped,
        )

    @property
    def n_cells(self) -> int:
        return 0 if self.sums is None else self.sums.n_cells

    def __add__(self, other: LabelledCrossProducts) -> LabelledCrossProducts:
        dropped = self.dropped + other.dropped
        if self.sums is None or other.sums is None:
            return replace(other if self.sums is None else self, dropped=dropped)
        levels, mine, theirs = align(self.levels, self.sums, other.levels, other.sums)
        return LabelledCrossProducts(mine + theirs, levels, dropped)

    def finish(self, source: Source) -> tuple[CrossProducts, list[Levels]]:
        """Return the sums and levels of a whole source, with the labels in their final type and order."""
        if self.sums is None:
            raise nothing_to_fit(source, self.dropped)
        levels, sums = relabel(self.levels, self.sums, source.final_labels)
        return sums, levels


def _add_tallies(of_batches: Iterable[LabelledCrossProducts]) -> LabelledCrossProducts:
    """Merge tallies of like size first, so that the work stays near linear while the cells keep growing."""
    stack: list[LabelledCrossProducts] = []
    for labelled in of_batches:
        while stack and 4 * labelled.n_cells >= stack[-1].n_cells:
            labelled = stack.pop() + labelled
        stack.append(labelled)
    total = LabelledCrossProducts(None, [], Dropped())
    while stack:
        total = stack.pop() + total
    return total


def cross_products_of(hauls: Batches[CleanBatch]) -> LabelledCrossProducts:
    """Return the sums of all the batches, in one pass."""
    return hauls.map_reduce(partial(LabelledCrossProducts.of, threads=hauls.threads), _add_tallies)


def cross_products_with_log_weights(hauls: Batches[CleanBatch]) -> tuple[LabelledCrossProducts, float]:
    """Also add up ln weight, which a likelihood from the sums alone needs."""
    return hauls.map_reduce(partial(_with_log_weights, hauls.threads), _add_both)


def _with_log_weights(threads: int, hauls: CleanBatch) -> tuple[LabelledCrossProducts, float]:
    return LabelledCrossProducts.of(hauls, threads), float(np.log(np.asarray(hauls.rows.weights)).sum())


def _add_both(pairs: Iterable[tuple[LabelledCrossProducts, float]]) -> tuple[LabelledCrossProducts, float]:
    logs: list[float] = []

    def of_batches() -> Iterator[LabelledCrossProducts]:
        for labelled, log_weights in pairs:
            logs.append(log_weights)
            yield labelled

    return _add_tallies(of_batches()), sum(logs)
