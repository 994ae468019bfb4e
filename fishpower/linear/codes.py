"""Integer codes whose range is known: the only indices that reach a kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Ints
from fishpower._core.linear import encode, rows

_INT32 = np.iinfo(np.int32)


class Codes(NamedTuple):
    """One factor. Years and vessel numbers serve as they are, with no copy.

    Whoever builds Codes answers for the range.

    Attributes
    ----------
    values : ndarray of int32, shape (n,)
        Contiguous. Row i is at level values[i] - first.
    size : int
        The number of levels. Some may have no row.
    first : int
    """

    values: Ints
    size: int
    first: int = 0

    def levels(self) -> Ints:
        """Return each row's level, counted from 0."""
        return self.values - np.int32(self.first) if self.first else self.values

    def looked_up(self, table: Ints, threads: int = 1) -> Ints:
        """Return the table's entry for each row's level."""
        out = rows.empty(len(self.values), np.int32)
        encode.look_up(
            for_kernel(table, np.int32), for_kernel(self.values, np.int32), self.first, out, threads
        )
        return out

    def occurring(self, threads: int = 1) -> Flags:
        """Tell which levels have a row."""
        return encode.occurring(for_kernel(self.values, np.int32), self.first, self.size, threads)

    def keep(self, kept: Flags | Ints | slice) -> Codes:
        return self._replace(values=np.ascontiguousarray(self.values[kept]))


def for_kernel(values: Array, kind: type) -> Array:
    """Return values contiguous, aligned and of this type, with no copy if they are so already."""
    values = np.ascontiguousarray(values, kind)
    return values if values.flags.aligned else values.copy()


def integer_range(values: Ints, threads: int) -> tuple[int, int]:
    if values.dtype in (np.int32, np.int64) and values.flags.c_contiguous and values.flags.aligned:
        return rows.integer_range(values, threads)
    return int(values.min()), int(values.max())


def encode_integers(values: Ints, threads: int) -> tuple[Codes, Array]:
    """Return the codes of one or more integers, and the integer of each level in ascending order."""
    low, high = integer_range(values, threads)
    # Numbers with wide gaps, such as registration numbers, would make every table by level mostly empty.
    if high - low > min(len(values) // 2 + 1024, 1 << 20) or low < _INT32.min or high > _INT32.max:
        return encode_fixed_width(values)
    narrow = for_kernel(values, np.int32)
    return Codes(narrow, high - low + 1, low), np.arange(low, high + 1, dtype=values.dtype)


def encode_fixed_width(values: Array) -> tuple[Codes, Array]:
    """Return the codes of numbers, dates or numpy text, and the distinct values in ascending order."""
    as_bytes = np.ascontiguousarray(values).view(np.uint8).reshape(len(values), values.dtype.itemsize)
    codes, distinct = encode.distinct_rows(as_bytes)
    levels, position = np.unique(distinct.reshape(-1).view(values.dtype), return_inverse=True)
    return Codes(Codes(codes, len(position)).looked_up(position), len(levels)), levels


def cross(factors: list[Codes], threads: int) -> tuple[Codes, list[Ints]]:
    """Return the codes of the factors crossed and, for each factor, its level at every crossed level."""
    crossed = factors[0]
    parents = [np.arange(factors[0].size)]
    for factor in factors[1:]:
        kind = np.int32 if crossed.size * factor.size <= _INT32.max else np.int64
        joint = np.multiply(crossed.levels(), factor.size, dtype=kind)
        joint += factor.levels()
        crossed, pairs = encode_integers(joint, threads)
        parents = [*(parent[pairs // factor.size] for parent in parents), pairs % factor.size]
    return crossed, parents
