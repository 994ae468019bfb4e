"""The function that turns an estimate on the log scale back without bias."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats


def hyp0f1(b: float, z: ArrayLike) -> Floats:
    """Return 0F1(; b; z) by its series, or NaN where the terms cancel too far to leave eight digits."""
    z = np.asarray(z, dtype=float)
    term, total, size = np.ones_like(z), np.ones_like(z), np.ones_like(z)
    with np.errstate(over="ignore", invalid="ignore"):
        step = 0
        while np.any(np.abs(term) > 1e-17 * size):
            step += 1
            term = term * z / (step * (b + step - 1))
            total, size = total + term, size + np.abs(term)
    return np.where(size <= 1e8 * np.abs(total), total, np.nan)


def unbiased_exp(a: ArrayLike, variance: float, df: float) -> Floats:
    """Return the unbiased estimate of exp(a sigma^2) from an estimate of sigma^2 on df degrees of freedom."""
    return hyp0f1(df / 2, df * np.asarray(a, dtype=float) * variance / 2)
