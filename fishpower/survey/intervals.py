"""From a method's estimates to the yearly table: errors, intervals, and the years that have none."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtrit

from fishpower._arrays import Array
from fishpower._errors import listing
from fishpower.survey.options import IndexSettings
from fishpower.survey.tows import MethodEstimates, Tows


def yearly_columns(
    tows: Tows, estimates: MethodEstimates, settings: IndexSettings, scale: float
) -> tuple[dict[str, Array], list[str]]:
    """Return the columns of the yearly table, and warnings. `scale` is the area for totals, or else 1."""
    constant = settings.constant or 0
    tail = (1 - settings.confidence) / 2
    n = tows.moments.n.sum(axis=0)
    positives = tows.positives.sum(axis=0)
    mean = estimates.means
    warnings = []
    empty = (positives == 0) & (mean == 0)
    # Unbiased estimates are not bound to be positive.
    lost = ~empty & ~((mean + constant > 0) & np.isfinite(mean))
    mean = np.where(lost, np.nan, mean)
    known = ~lost & (estimates.variances >= 0) & np.isfinite(estimates.variances)
    se = np.sqrt(np.where(known, estimates.variances, np.nan))
    quantile = -np.where(np.isinf(estimates.df), ndtri(tail), stdtrit(estimates.df, tail))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        relative = (se / (mean + constant)) ** 2
        # A year that misses the rare large tow has both a low mean and a low error. The other years show it.
        if settings.interval == "cautious" and (usable := np.isfinite(relative) & ~empty).any():
            relative = np.maximum(relative, relative[usable].mean())
        factor = np.exp(quantile * np.sqrt(np.log1p(relative)))
        lower = np.maximum((mean + constant) * (1 / factor) - constant, 0)
        upper = np.maximum((mean + constant) * factor - constant, 0)

    if empty.any():
        typical = tows.catch.sum() / positives.sum() if positives.any() else np.nan
        lower[empty] = 0
        upper[empty] = (1 - tail ** (1 / n[empty])) * typical
        warnings.append(
            f"No tow is positive in {listing(tows.years[empty])}: the index is 0 and has no CV. Its upper "
            "limit is that of the share of positive tows, times the mean positive catch of the other years."
        )
    if (below := mean < 0).any():
        mean = np.maximum(mean, 0)
        warnings.append(
            f"With the constant taken off, the index is below 0 in {listing(tows.years[below])}, and is set "
            "to 0. Leave the constant out to use the presence part."
        )
    if lost.any():
        warnings.append(
            f"The tows are too few or too scattered to give an index in {listing(tows.years[lost])}. Use the "
            "stratified method."
        )
    if (unknown := ~known & ~lost).any():
        warnings.append(f"The tows give no variance in {listing(tows.years[unknown])}, so the error is NaN.")
    columns = {
        "year": tows.years,
        "estimate": scale * mean,
        "se": scale * se,
        "cv": se / np.where(mean > 0, mean, np.nan),
        "lower": scale * lower,
        "upper": scale * upper,
        "n_tows": n,
        "n_zero": n - positives,
        "n_missed": (tows.moments.n == 0).sum(axis=0),
        "n_one_tow": (tows.moments.n == 1).sum(axis=0),
        "area_sampled": tows.areas @ (tows.moments.n > 0),
    }
    return columns, warnings
