"""The model-based indices: every cell, sampled or not, from stratum + year, weighted by area.

A cell is p t: the probability of a positive tow, from PresenceModel, times the mean of positive tows. That
mean comes from the logarithms in AdditiveIndex, and from a gamma model in GammaIndex.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from fishpower._arrays import Floats
from fishpower._passes import Batches
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import BINOMIAL, GAMMA
from fishpower.linear.glm.separation import maximise
from fishpower.survey.log_model import FULL_LEVERAGE, THREADS, BackTransform, LogFit, linked_groups
from fishpower.survey.messages import (
    gamma_warnings,
    gap_warnings,
    level_warnings,
    model_warnings,
    require_connected,
)
from fishpower.survey.tows import CellMoments, MethodEstimates, Tows

_NOT_LOGNORMAL = (
    "The catches may not be lognormal with one variance, which can bend the trend as well as the level and "
    "which the method 'delta-gamma' does not assume"
)


class PresenceModel:
    """The probability of a positive tow in every cell: logit(p) = stratum + year, by maximum likelihood.

    Where all or none of a stratum's or a year's tows are positive, the maximum is at p = 1 or 0. Those cells
    take that value and, as in Pennington's estimator, add no variance of presence; the others are fitted
    without them.

    Attributes
    ----------
    shares : ndarray of float, shape (strata, years)
        p.
    warnings : list of str
    """

    def __init__(self, tows: Tows) -> None:
        n = tows.moments.n
        positives = tows.positives
        strata = len(tows.strata)
        counts = np.stack([n - positives, positives])
        outcome, stratum, year = counts.nonzero()
        factors = [Codes(stratum.astype(np.int32), strata), Codes(year.astype(np.int32), len(tows.years))]
        rows = Rows(factors, 1.0 * outcome, 1.0 * counts[counts > 0])
        maximum = maximise(Batches.held([rows], THREADS), BINOMIAL, THREADS)

        self._newton = maximum.newton
        self._indices = np.concatenate([maximum.level_indices[0], strata + maximum.level_indices[1]])
        effects = np.zeros(sum(tows.shape))
        groups = -1 - np.arange(sum(tows.shape))  # a level with no finite fit is linked to no other
        if self._newton is not None:
            effects[self._indices] = self._newton.coefficients
            groups[self._indices] = linked_groups(self._newton.information)
        fitted = groups[:strata, None] == groups[strata:]
        self.shares = np.where(
            fitted, expit(effects[:strata, None] + effects[strata:]), 1.0 * (positives > 0)
        )
        self._slopes = self.shares * (1 - self.shares)

        # A missed cell with no finite fit takes the limit of its stratum or year, or else its usual share.
        # No tow bears that out, so its variance is how far off it would be if the stratum were as usual.
        unsure = ~fitted & (n == 0) & positives.any(axis=1, keepdims=True) & positives.any(axis=0)
        usual = (positives.sum(axis=1) / n.sum(axis=1))[:, None]
        limit = maximum.limits[0][:, None] + maximum.limits[1]
        self.shares = np.where(unsure, np.where(limit == 0, usual, limit > 0), self.shares)
        self._guessed = unsure * np.where(limit == 0, usual * (1 - usual), (self.shares - usual) ** 2)
        self.warnings = []
        if self._guessed.any():
            self.warnings.append(
                f"Presence has no finite fit in some missed cells ({tows.name_cells(self._guessed > 0)}). "
                "They take its limit, or their stratum's share of positive tows, with a wider error."
            )

    def covariance(self, values: Floats) -> Floats:
        """Return the covariance between years of the sums over strata of values x shares."""
        covariance = np.diag((self._guessed * values**2).sum(axis=0))
        if self._newton is not None:
            by_cell = values * self._slopes
            gradient = np.vstack([by_cell, np.diag(by_cell.sum(axis=0))])[self._indices]
            covariance += gradient.T @ self._newton.information.inverse_times(gradient)
        return (covariance + covariance.T) / 2


class AdditiveIndex:
    """The index of the method "model", from the unbiased back-transform of the logarithms.

    Given which tows are positive, t is unbiased, so the covariance of the years is that of the sums of
    (weight p) t at fixed p, plus that of the sums of (weight t) p at fixed t. The second is by the delta
    method.

    Attributes
    ----------
    estimates : MethodEstimates
    sigma2 : float
        The residual variance of the logarithms, NaN if `df` is 0.
    df : int
    level : float
        The catch that the model expects of the tows, over what they took.
    """

    def __init__(self, tows: Tows, fit: LogFit, constant: float | None, residual_variance: str) -> None:
        require_connected(tows, fit)
        weights = tows.area_weights
        rss = fit.rss if residual_variance == "additive" else fit.rss_within
        self.df = fit.df if residual_variance == "additive" else fit.df_within
        self.sigma2 = rss / self.df if self.df else np.nan
        presence = None if fit.used.all() else PresenceModel(tows)
        shares = np.ones(tows.shape) if presence is None else presence.shares
        s2 = self.sigma2 if self.df else 0.0
        self._back_transform = BackTransform(fit, weights * shares, s2, max(self.df, 1))
        years = np.arange(len(tows.years))
        self._of_presence = np.zeros((len(years), len(years)))
        if presence is not None:
            self._of_presence = presence.covariance(weights * self._back_transform.cells)
        variances = self._back_transform.covariances(years, years) + self._of_presence.diagonal()
        cells = shares * self._back_transform.cells - (constant or 0)
        self.level = tows.expected_over_observed(cells)
        warnings = model_warnings(tows, fit, self.df)
        warnings += level_warnings(tows, cells, self.level, _NOT_LOGNORMAL)
        if presence is not None:
            warnings += presence.warnings
        if not self.df:
            variances = np.full(len(years), np.nan)
        df = np.full(len(years), self.df or np.inf)
        self.estimates = MethodEstimates(cells, weights, variances, df=df, warnings=warnings)

    def covariance(self) -> Floats:
        """Return the covariance between years, which costs years / 2 times as much as their variances."""
        first, second = np.triu_indices(len(self._of_presence))
        matrix = np.empty_like(self._of_presence)
        matrix[first, second] = matrix[second, first] = self._back_transform.covariances(first, second)
        return matrix + self._of_presence


class GammaIndex:
    """The index of the method "delta-gamma": ln(mean of positive tows) = stratum + year.

    A gamma fit estimates means directly, so nothing is back-transformed and tows may be patchier in some
    years than in others. The fit to the same tows' logarithms lends its design. With m positive tows in a
    cell and G = (X'X)^-1 over them, a tow of relative residual r moves the index of year y by a r, where
    a = x' G (the gradient of that index). The covariance has three parts:

    - the positive tows': the sum of a a' r^2 / (1 - h)^2, which assumes no distribution for the catches;
    - that of presence, by the delta method;
    - the misfit. If each cell's true mean departs from the model's by a share of variance tau^2, the index
      moves by m a times that share and the truth by the cell's own part of it. Filled cells count in full.

    Attributes
    ----------
    estimates : MethodEstimates
    dispersion : float
        Pearson's, of the positive tows.
    misfit : float
        tau^2.
    level : float
        The catch that the model expects of the tows, over what they took.
    """

    def __init__(self, tows: Tows, logs: LogFit) -> None:
        require_connected(tows, logs)
        weights = tows.area_weights
        positive = CellMoments.of(logs.cell, tows.catch[logs.used], tows.shape)
        means = _fitted_means(positive, logs)
        presence = None if logs.used.all() else PresenceModel(tows)
        cells = means if presence is None else presence.shares * means
        parts = weights * cells
        self.level = tows.expected_over_observed(cells)
        self.misfit = _misfit(tows.moments, weights, cells)

        squares = positive.squares / means**2 + positive.n * (positive.mean / means - 1) ** 2
        self.dispersion = float(squares.sum() / logs.df) if logs.df else np.nan
        # A tow that is alone in its year or stratum is fitted exactly, so it takes the others' variance.
        free = logs.leverage < FULL_LEVERAGE
        spread = np.where(
            free, squares / np.where(free, 1 - logs.leverage, 1) ** 2, positive.n * self.dispersion
        )
        influence = _Influence(logs.inverse, parts)
        covariance = influence.products(spread) + self.misfit * influence.gaps(positive.n)
        if presence is not None:
            covariance += presence.covariance(weights * means)
        self._covariance = (covariance + covariance.T) / 2

        caught = parts.any(axis=0)
        self._covariance[~caught] = 0
        self._covariance[:, ~caught] = 0
        warnings = [
            *gamma_warnings(tows, logs),
            *gap_warnings(tows, logs),
            *level_warnings(tows, cells, self.level, "The strata may not rise and fall together"),
            *(presence.warnings if presence else []),
        ]
        df = np.maximum(tows.moments.n.sum(axis=0) - 1.0, 1).clip(max=logs.df or np.inf)
        self.estimates = MethodEstimates(
            cells, weights, self._covariance.diagonal(), df=df, warnings=warnings
        )

    def covariance(self) -> Floats:
        return self._covariance


def _fitted_means(positive: CellMoments, logs: LogFit) -> Floats:
    """Fit the cells' means, weighted by their tows: that is the fit to the tows themselves."""
    caught = positive.n > 0
    coded = [np.unique(indices, return_inverse=True) for indices in caught.nonzero()]
    factors = [Codes(codes.astype(np.int32), len(levels)) for levels, codes in coded]
    rows = Rows(factors, positive.mean[caught], 1.0 * positive.n[caught])
    newton = maximise(Batches.held([rows], THREADS), GAMMA, THREADS).newton
    assert newton is not None  # only zeros are ever separated
    return np.exp(logs.predictor(newton.coefficients))


def _misfit(observed: CellMoments, weights: Floats, cells: Floats) -> float:
    """Return tau^2 by moments: how far the cells' means lie from the fit, beyond what their tows explain.

    A cell counts by its share of its year's index, as it does in the error.
    """
    totals = (weights * np.maximum(cells, observed.mean)).sum(axis=0)
    scale = np.where(observed.n > 1, weights / np.where(totals > 0, totals, np.inf), 0) ** 2
    excess = (observed.mean - cells) ** 2 - observed.variance / np.maximum(observed.n, 1)
    size = (scale * cells**2).sum()
    return max(float((scale * excess).sum() / size), 0.0) if size else 0.0


class _Influence:
    """The influence a of every cell on every year's index, as in GammaIndex.

    It is a stratum's term, of shape (strata, years), plus a year's, of shape (years, years), so the array of
    cells by years is never built. `parts`, of shape (strata, years), is each cell's part of its year's index.
    """

    def __init__(self, inverse: Floats, parts: Floats) -> None:
        self._parts = parts
        both = inverse @ np.vstack([parts, np.diag(parts.sum(axis=0))])
        self._of_strata, self._of_years = np.split(both, [len(parts)])

    def products(self, weights: Floats) -> Floats:
        """Return the sum over cells of weight a a'."""
        strata = self._of_strata
        years = self._of_years
        cross = strata.T @ weights @ years
        squares = (strata.T * weights.sum(axis=1)) @ strata + (years.T * weights.sum(axis=0)) @ years
        return squares + cross + cross.T

    def gaps(self, counts: Floats) -> Floats:
        """Return the sum over cells of d d', where d is count x a, less the cell's part in its own year."""
        both = counts * self._parts
        cross = both.T @ self._of_strata + both.sum(axis=0)[:, None] * self._of_years
        return self.products(counts**2) - cross - cross.T + np.diag((self._parts**2).sum(axis=0))
