"""The distribution of a column over any number of batches, for its quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Floats

_MOST_DISTINCT = 1 << 20


@dataclass(frozen=True)
class Spread:
    """The distinct values of a column with their counts, whatever the batches and their order.

    Past a million of them, their last bits are dropped until they fit, which moves a quantile by very little.
    """

    values: Floats
    counts: Floats
    low: float
    high: float
    lost_bits: int = 0

    @classmethod
    def of(cls, x: Floats) -> Spread:
        values, counts = np.unique(x, return_counts=True)
        return cls(values, 1.0 * counts, x.min(initial=np.inf), x.max(initial=-np.inf)).thinned()

    def __add__(self, other: Spread) -> Spread:
        values = np.concatenate([self.values, other.values])
        order = values.argsort(kind="stable")
        return Spread(
            values[order],
            np.concatenate([self.counts, other.counts])[order],
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.lost_bits, other.lost_bits),
        ).thinned()

    def thinned(self) -> Spread:
        values, lost_bits = self.values, self.lost_bits
        while len(values):
            values = (values.view(np.int64) >> lost_bits << lost_bits).view(np.float64)
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            if len(starts) <= _MOST_DISTINCT:
                return Spread(
                    values[starts], np.add.reduceat(self.counts, starts), self.low, self.high, lost_bits
                )
            lost_bits += 4
        return self

    def cuts(self, classes: int) -> tuple[Floats, Floats]:
        """Return the quantiles between classes of equal rows: rounded down to a value, and interpolated."""
        ends = np.cumsum(self.counts)
        ranks = (ends[-1] - 1) * np.arange(1, classes) / classes
        below, above = (self.values[ends.searchsorted(to(ranks), "right")] for to in (np.floor, np.ceil))
        return below, below + (above - below) * (ranks % 1)
