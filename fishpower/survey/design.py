"""The design methods: an estimate in each sampled cell, weighted by area. Years are independent."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import listing
from fishpower.survey.delta import INFLATED, delta_cells, inflated
from fishpower.survey.tows import Estimates, Moments, Tows

ONE_TOW_RULES = {
    "zero": "adds nothing to the variance, so the errors are too small",
    "pooled": "takes the relative variance of the cells with more tows",
    "average": "adds the average of what the year's other strata add to the variance",
    "square": "takes the square of its catch as its variance, so the errors are on the large side",
    "unavailable": "leaves its year without an error",
}
OWN_RULE = {"stratified": "zero", "delta": "square"}


def design_estimates(tows: Tows, method: str, one_tow: str) -> Estimates:
    n, doubts = tows.moments.n, []
    if method == "stratified":
        means, variances = tows.moments.mean, tows.moments.variance / np.maximum(n, 1)
    else:
        positive = tows.catch > 0
        logs = Moments.of(tows.cell[positive], np.log(tows.catch[positive]), tows.shape)
        means, variances = delta_cells(n, logs)
        doubts += _inflated_doubts(tows, means)
    weights = tows.areas[:, None] * (n > 0)
    weights /= weights.sum(axis=0)
    shares = np.where(n > 1, weights**2 * variances, 0)
    by_year = shares.sum(axis=0)
    if (n == 0).any():
        doubts.append(
            f"Strata were missed ({tows.name_cells(n == 0)}). The weights of those years are renormalised "
            "over the strata sampled, so they describe a smaller area. The method 'delta-gamma' fills such "
            "cells."
        )
    if (n == 1).any():
        by_year += np.where(n == 1, _one_tow_shares(one_tow, tows.moments, weights, by_year), 0).sum(axis=0)
        doubts.append(
            f"Strata have one tow ({tows.name_cells(n == 1)}). By the one-tow rule {one_tow!r}, each "
            f"{ONE_TOW_RULES[one_tow]}."
        )
    df = np.maximum(n - 1, 0).sum(axis=0)
    return Estimates(np.where(n > 0, means, np.nan), weights, by_year, np.where(df > 0, df, np.inf), doubts)


def _inflated_doubts(tows: Tows, means: Floats) -> list[str]:
    largest, plain = np.zeros(means.size), tows.moments.mean
    np.maximum.at(largest, tows.cell, tows.catch)
    largest = largest.reshape(tows.shape)
    if not (doubted := inflated(means, plain, largest)).any():
        return []
    worst = np.unravel_index(np.where(doubted, tows.areas[:, None] * (means - plain), 0).argmax(), tows.shape)
    return [
        f"Pennington's mean is above the largest tow, or twice the tows' mean, in some cells "
        f"({tows.name_cells(doubted)}). In stratum {listing([tows.strata[worst[0]]])} in "
        f"{listing([tows.years[worst[1]]])} it is {means[worst]:,.5g}, where the tows average "
        f"{plain[worst]:,.5g} and the largest is {largest[worst]:,.5g}. {INFLATED} Use the method "
        "'stratified' or 'delta-gamma'."
    ]


def _one_tow_shares(rule: str, cells: Moments, weights: Floats, of_others: Floats) -> Floats | float:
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
