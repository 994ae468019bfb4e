"""Where random numbers come from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fishpower._errors import InputError

# What users may pass as rng.
Seed: TypeAlias = (
    "int | Sequence[int] | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None"
)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng={rng!r} must be a seed, a whole number from 0 up, a numpy Generator or None."
        ) from None
