"""Sums by key, where few of the possible keys occur."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Array, Floats, Ints


def occupied(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, which are not negative, and each key's place among them."""
    if keys.max() > max(2 * len(keys), 1 << 16):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return present.nonzero()[0], (np.cumsum(present) - 1).take(keys)


@dataclass(frozen=True)
class KeyedSums:
    keys: Array  # distinct and ascending
    sums: Floats  # (quantities, keys)

    @classmethod
    def of(cls, keys: Ints, *values: Floats) -> KeyedSums | None:
        """Count the rows of each key, which is not negative, and add up their values."""
        if not len(keys):
            return None
        distinct, places = occupied(keys)
        return cls(distinct, np.array([np.bincount(places, own) for own in (None, *values)], float))

    def __add__(self, other: KeyedSums) -> KeyedSums:
        keys, places = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        return KeyedSums(
            keys,
            np.array([np.bincount(places, own, len(keys)) for own in np.hstack([self.sums, other.sums])]),
        )
