"""Where random numbers come from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from fishpower._errors import InputError
from fishpower._validation import as_integer, plain

# What users may pass as rng.
Seed: TypeAlias = (
    "int | Sequence[int] | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None"
)


def plain_seed(rng: Any) -> Any:
    """Return a seed with its whole numbers as ints, such as 1 for 1.0. Anything else stays as it is."""
    rng = plain(rng)
    if isinstance(rng, list | tuple) or (isinstance(rng, np.ndarray) and rng.dtype.kind == "f"):
        return [plain_seed(part) for part in rng]
    integer = as_integer(rng)
    return rng if integer is None else integer


def generator(rng: Seed) -> np.random.Generator:
    """Return numpy's generator for a user's rng, or raise InputError."""
    try:
        return np.random.default_rng(plain_seed(rng))
    except (TypeError, ValueError):
        raise InputError(
            f"rng={rng!r} must be a seed, a whole number from 0 up, a numpy Generator or None."
        ) from None
