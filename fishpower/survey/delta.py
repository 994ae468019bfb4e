"""Pennington's delta-lognormal estimator, for one sample or for every cell at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, warn
from fishpower._special import unbiased_exp
from fishpower._validation import check_array
from fishpower.survey.tows import Moments

INFLATED = "A few very small catches widen the logarithms' variance, and so raise the estimate."


class DeltaLognormal(NamedTuple):
    """The estimated mean, the variance of that estimate, and the numbers of values and of positive ones."""

    mean: float
    variance: float
    n: int
    n_positive: int

    @property
    def se(self) -> float:
        return float(np.sqrt(self.variance))


def delta_lognormal(values: ArrayLike) -> DeltaLognormal:
    """Estimate the mean of values that are either zero or lognormal, and its variance, both without bias.

    values has the shape (n,). With m positive ones, whose logarithms have the mean y and the variance s2,

        mean     = (m / n) exp(y) U((1 - 1 / m) / 2)
        variance = mean^2 - m (m - 1) / (n (n - 1)) exp(2 y) U(1 - 2 / m)

    where U(a) = 0F1(; (m - 1) / 2; (m - 1) a s2 / 2). This is Pennington's estimator.

    >>> round(delta_lognormal([0, 0, 1.5, 4.0, 22.0]).mean, 3)
    5.246
    """
    sample = check_array("values", values)
    if sample.ndim != 1 or len(sample) == 0:
        raise InputError(f"The values have the shape {sample.shape}. Give one or more, in one column.")
    if (bad := ~(sample >= 0) | np.isinf(sample)).any():
        raise InputError(
            f"The value at position {bad.argmax()} (counting from 0) is {sample[bad][0]:g}. Values must be "
            "finite, and neither negative nor missing."
        )
    logs = np.log(sample[sample > 0])
    mean, variance = delta_cells(np.array([len(sample)]), Moments.of(np.zeros(len(logs), int), logs, (1,)))
    if inflated(mean, sample.mean(keepdims=True), sample.max(keepdims=True))[0]:
        warn(
            f"Pennington's mean is {mean[0]:,.5g}, where the values average {sample.mean():,.5g} and the "
            f"largest is {sample.max():,.5g}. {INFLATED} Use the plain mean."
        )
    return DeltaLognormal(float(mean[0]), float(variance[0]), len(sample), len(logs))


def inflated(delta: Floats, plain: Floats, largest: Floats) -> Flags:
    """Tell which of Pennington's means a lognormal sample would seldom give."""
    # The margin is for equal values, whose logarithms come back a rounding error apart.
    return delta > np.minimum(largest * (1 + 1e-9), 2 * plain)


def delta_cells(n: Ints, logs: Moments) -> tuple[Floats, Floats]:
    """Return each cell's mean and its variance, from its tows and the moments of its positive logarithms."""
    m, median = logs.n, np.exp(logs.mean)
    inverse, df = 1 / np.maximum(m, 1), np.maximum(m - 1, 1)
    mean = m / np.maximum(n, 1) * median * unbiased_exp((1 - inverse) / 2, logs.variance, df)
    pairs = m * (m - 1) / np.maximum(n * (n - 1), 1)
    square = pairs * median**2 * unbiased_exp(1 - 2 * inverse, logs.variance, df)
    return mean, np.maximum(mean**2 - square, 0)
