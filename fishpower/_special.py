"""The function that turns an estimate on the log scale back without bias, and the quantile of t.

scipy's hyp0f1 overflows for negative z from b = 172, which is 344 degrees of freedom. Here 0F1 comes from

- its series, for z >= -2b, where the terms cancel by a factor of about e^4 at most;
- the series of its logarithm, for negative z well short of the first zero, which lies beyond -b^2 / 4;
- Gamma(b) (-z)^((1 - b) / 2) J_(b-1)(2 sqrt(-z)), in logarithms, for the rest. J underflows there only where
  0F1 does.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats

_SERIES_REACH = 2.0
# The logarithm's terms fall by at least this ratio, so this many of them reach rounding.
_LOG_RATIO = 0.6
_LOG_TERMS = 80
# From so many degrees of freedom, and up to this far into a tail, three terms give t's quantile to rounding.
_MANY_DF = 100_000
_FAR_TAIL = 1e-6


def hyp0f1(b: ArrayLike, z: ArrayLike) -> Floats:
    """Return 0F1(; b; z) for b > 0 and real z, which broadcast together.

    It is good to eleven digits or more; where it oscillates, to eleven digits of its amplitude.
    """
    b = np.asarray(b, dtype=float)
    z = np.asarray(z, dtype=float)
    far = z < -_SERIES_REACH * b
    with np.errstate(all="ignore"):
        if not far.any():
            return _series(b, z)
        values = _series(b, np.where(far, 0, z))
        b, z = np.broadcast_arrays(b, z)
        short_of_zero = far & (-4 * z <= _LOG_RATIO * b * b)
        for one_b in np.unique(b[short_of_zero]):
            with_this_b = short_of_zero & (b == one_b)
            values[with_this_b] = _by_logarithm(one_b, z[with_this_b])
        rest = far & ~short_of_zero
        values[rest] = _by_bessel(b[rest], z[rest])
    return values


def unbiased_exp(a: ArrayLike, variance: ArrayLike, df: ArrayLike) -> Floats:
    """Return the unbiased estimate of exp(a sigma^2) from an estimate of sigma^2 on df degrees of freedom."""
    half = np.asarray(df, dtype=float) / 2
    return hyp0f1(half, half * np.asarray(variance, dtype=float) * np.asarray(a, dtype=float))


def t_quantile(df: float | Floats, probability: float) -> float | Floats:
    """Return the quantile of Student's t.

    On many degrees of freedom it is Fisher's expansion about the normal's. That spares a large fit
    scipy.special, which takes longer to load than a million rows to fit.
    """
    if np.ndim(df) or not df >= _MANY_DF or not _FAR_TAIL <= probability <= 1 - _FAR_TAIL:
        from scipy.special import stdtrit

        return stdtrit(df, probability)
    z = NormalDist().inv_cdf(probability)
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + (first + (second + third / df) / df) / df


def _series(b: Floats, z: Floats) -> Floats:
    term = np.ones(np.broadcast_shapes(b.shape, z.shape))
    total = term.copy()
    step = 0
    # NaN and a sum that has overflowed compare as false, so neither keeps the loop going.
    while step % 4 or (np.abs(term) > 1e-17 * np.abs(total)).any():
        step += 1
        term *= z / (step * (b + (step - 1)))
        total += term
    return total


def _by_logarithm(b: float, z: Floats) -> Floats:
    """g = F' / F solves z g' + z g^2 + b g = 1. In powers of -z / b^2, all of b g's terms are positive."""
    slope = np.ones(_LOG_TERMS)
    for k in range(1, _LOG_TERMS):
        slope[k] = b / (b + k) * (slope[:k] @ slope[k - 1 :: -1])
    integral = slope / np.arange(1, _LOG_TERMS + 1)
    return np.exp(z / b * np.polyval(integral[::-1], -z / b**2))


def _by_bessel(b: Floats, z: Floats) -> Floats:
    from scipy.special import gammaln, jv

    bessel = jv(b - 1, 2 * np.sqrt(-z))
    return np.sign(bessel) * np.exp(gammaln(b) + (1 - b) / 2 * np.log(-z) + np.log(np.abs(bessel)))
