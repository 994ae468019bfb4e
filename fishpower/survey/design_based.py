"""The design methods: an estimate in each sampled cell, weighted by area. Years are independent.

A cell's estimate is the mean of its tows, or Pennington's delta-lognormal mean, which is also offered for a
single sample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, listing, warn
from fishpower._special import unbiased_exp
from fishpower._validation import check_array
from fishpower.survey.tows import CellMoments, MethodEstimates, Tows

INFLATED = "A few very small catches widen the logarithms' variance, and so raise the estimate."
ONE_TOW_RULES = {
    "zero": "adds nothing to the variance, so the errors are too small",
    "pooled": "takes the relative variance of the cells with more tows",
    "average": "adds the average of what the year's other strata add to the variance",
    "square": "takes the square of its catch as its variance, so the errors are on the large side",
    "unavailable": "leaves its year without an error",
}
DEFAULT_ONE_TOW_RULE = {"stratified": "zero", "delta": "square"}


class DeltaLognormal(NamedTuple):
    """Pennington's estimate of the mean of one sample.

    Attributes
    ----------
    mean, variance, se : float
        The estimate, its variance and its standard error.
    n, n_positive : int
        The numbers of values, and of positive ones.
    """

    mean: float
    variance: float
    n: int
    n_positive: int

    @property
    def se(self) -> float:
        return float(np.sqrt(self.variance))


def delta_lognormal(values: ArrayLike) -> DeltaLognormal:
    """Estimate the mean of values that are either zero or lognormal, and its variance, both without bias.

    With m positive values among n, whose logarithms have the mean y and the variance s2::

        mean     = (m / n) exp(y) U((1 - 1 / m) / 2)
        variance = mean^2 - m (m - 1) / (n (n - 1)) exp(2 y) U(1 - 2 / m)

    where U(a) = 0F1(; (m - 1) / 2; (m - 1) a s2 / 2). This is Pennington's estimator.

    Parameters
    ----------
    values : array_like of float, shape (n,)
        Finite, and neither negative nor missing.

    Returns
    -------
    DeltaLognormal
        The mean, its variance and standard error, and the counts.

    Examples
    --------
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
    moments = CellMoments.of(np.zeros(len(logs), int), logs, (1,))
    mean, variance = delta_cells(np.array([len(sample)]), moments)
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


def delta_cells(n: Ints, logs: CellMoments) -> tuple[Floats, Floats]:
    """Return each cell's mean and its variance, from its tows and the moments of its positive logarithms."""
    m = logs.n
    median = np.exp(logs.mean)
    inverse = 1 / np.maximum(m, 1)
    df = np.maximum(m - 1, 1)
    mean = m / np.maximum(n, 1) * median * unbiased_exp((1 - inverse) / 2, logs.variance, df)
    pairs = m * (m - 1) / np.maximum(n * (n - 1), 1)
    square = pairs * median**2 * unbiased_exp(1 - 2 * inverse, logs.variance, df)
    return mean, np.maximum(mean**2 - square, 0)


def design_estimates(tows: Tows, method: str, one_tow: str) -> MethodEstimates:
    """Return the estimates of the method "stratified" or "delta", under this rule for cells with one tow."""
    n = tows.moments.n
    warnings = []
    if method == "stratified":
        means = tows.moments.mean
        variances = tows.moments.variance / np.maximum(n, 1)
    else:
        positive = tows.catch > 0
        logs = CellMoments.of(tows.cell[positive], np.log(tows.catch[positive]), tows.shape)
        means, variances = delta_cells(n, logs)
        warnings += _inflated_warnings(tows, means)
    weights = tows.areas[:, None] * (n > 0)
    weights /= weights.sum(axis=0)
    shares = np.where(n > 1, weights**2 * variances, 0)
    by_year = shares.sum(axis=0)
    if (n == 0).any():
        warnings.append(
            f"Strata were missed ({tows.name_cells(n == 0)}). The weights of those years are renormalised "
            "over the strata sampled, so they describe a smaller area. The method 'delta-gamma' fills such "
            "cells."
        )
    if (n == 1).any():
        by_year += np.where(n == 1, _one_tow_shares(one_tow, tows.moments, weights, by_year), 0).sum(axis=0)
        warnings.append(
            f"Strata have one tow ({tows.name_cells(n == 1)}). By the one-tow rule {one_tow!r}, each "
            f"{ONE_TOW_RULES[one_tow]}."
        )
    df = np.maximum(n - 1, 0).sum(axis=0)
    df = np.where(df > 0, df, np.inf)
    return MethodEstimates(np.where(n > 0, means, np.nan), weights, by_year, df=df, warnings=warnings)


def _inflated_warnings(tows: Tows, means: Floats) -> list[str]:
    largest = np.zeros(means.size)
    plain = tows.moments.mean
    np.maximum.at(largest, tows.cell, tows.catch)
    largest = largest.reshape(tows.shape)
    if not (suspect := inflated(means, plain, largest)).any():
        return []
    worst = np.unravel_index(np.where(suspect, tows.areas[:, None] * (means - plain), 0).argmax(), tows.shape)
    return [
        f"Pennington's mean is above the largest tow, or twice the tows' mean, in some cells "
        f"({tows.name_cells(suspect)}). In stratum {listing([tows.strata[worst[0]]])} in "
        f"{listing([tows.years[worst[1]]])} it is {means[worst]:,.5g}, where the tows average "
        f"{plain[worst]:,.5g} and the largest is {largest[worst]:,.5g}. {INFLATED} Use the method "
        "'stratified' or 'delta-gamma'."
    ]


def _one_tow_shares(rule: str, cells: CellMoments, weights: Floats, of_others: Floats) -> Floats | float:
    """Return what a cell with one tow adds to its year's variance, or NaN where the rule cannot tell."""
    several = cells.n > 1
    others = several.sum(axis=0)
    if rule == "zero":
        return np.where(others > 0, 0, np.nan)
    if rule == "average":
        return of_others / np.where(others > 0, others, np.nan)
    if rule == "unavailable":
        return np.nan
    squares = (weights * cells.mean) ** 2
    if rule == "square":
        return squares
    # Under a common CV, variance / E[catch^2] is the same in every cell, and catch^2 estimates E[catch^2].
    second_moments = (cells.mean[several] ** 2 + cells.squares[several] / cells.n[several]).sum()
    return squares * (cells.variance[several].sum() / second_moments if second_moments else np.nan)
