"""One number for each key, such as the area of each stratum, from a mapping or the rows of a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints


class KeyedValues(NamedTuple):
    """The outcome of `look_up`. The caller words the errors, since it knows what the keys are.

    Attributes
    ----------
    values : ndarray of float, shape (wanted,)
        NaN where a key has no row.
    lacking : ndarray of bool, shape (wanted,)
        The keys that have no usable value.
    repeated : ndarray of bool, shape (n_keys,)
        The keys that have several rows. The last row gives the value.
    """

    values: Floats
    lacking: Flags
    repeated: Flags


def is_keyed(data: object) -> bool:
    """Tell a series or a mapping of keys to single values from a table, which may be a mapping of columns."""
    if isinstance(data, Mapping):
        return all(not isinstance(value, list | tuple) and np.ndim(value) == 0 for value in data.values())
    return getattr(data, "ndim", 0) == 1 and hasattr(data, "items")


def look_up(
    codes: Ints, values: Floats, n_keys: int, *, allow_zero: bool, wanted: Ints | None = None
) -> KeyedValues:
    """Return the values of the wanted keys, by default all, from the code and the value of each row.

    A row with the code -1 is ignored, and a wanted code of -1 has no value.
    """
    by_key = np.full(n_keys + 1, np.nan)
    by_key[codes] = values
    by_key[-1] = np.nan
    found = by_key[:-1] if wanted is None else by_key[wanted]
    usable = found >= 0 if allow_zero else found > 0
    return KeyedValues(found, ~usable, np.bincount(codes[codes >= 0], minlength=n_keys) > 1)
