"""The delta-gamma index: presence times the mean of positive tows, ln(mean) = stratum + year, by area.

A gamma fit estimates means directly, so nothing is turned back and tows may be patchier in some years than
in others. With m positive tows in a cell and G = (X'X)^-1 over them, a tow whose relative residual is r
moves the index of year y by a r, where a = x' G (the gradient of that index). The covariance has three parts:

- the positive tows': the sum of a a' r^2 / (1 - h)^2, which assumes no law for the catches;
- that of presence, by the delta method;
- the misfit. If each cell's true mean departs from the model's by a share of variance tau^2, the index
  moves by m a times that share and the truth by the cell's own part of it. Filled cells count in full.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower._passes import Batches
from fishpower.linear.codes import Codes
from fishpower.linear.families import GAMMA
from fishpower.linear.separation import maximise
from fishpower.linear.sums import Rows
from fishpower.survey.doubts import gamma_doubts, gap_doubts, level_doubts, require_connected
from fishpower.survey.logs import FULL_LEVERAGE, THREADS, LogFit
from fishpower.survey.presence import Presence
from fishpower.survey.tows import Estimates, Moments, Tows


class GammaIndex:
    """The estimates and their covariance. logs, the fit to the same tows' logarithms, lends its design."""

    def __init__(self, tows: Tows, logs: LogFit) -> None:
        require_connected(tows, logs)
        weights = np.broadcast_to((tows.areas / tows.areas.sum())[:, None], tows.shape)
        positive = Moments.of(logs.cell, tows.catch[logs.used], tows.shape)
        means = _fitted_means(positive, logs)
        presence = None if logs.used.all() else Presence(tows)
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
        self._covariance[~caught], self._covariance[:, ~caught] = 0, 0
        doubts = [
            *gamma_doubts(tows, logs),
            *gap_doubts(tows, logs),
            *level_doubts(tows, cells, self.level, "The strata may not rise and fall together"),
            *(presence.doubts if presence else []),
        ]
        df = np.maximum(tows.moments.n.sum(axis=0) - 1.0, 1).clip(max=logs.df or np.inf)
        self.estimates = Estimates(cells, weights, self._covariance.diagonal(), df, doubts)

    def covariance(self) -> Floats:
        return self._covariance


def _fitted_means(positive: Moments, logs: LogFit) -> Floats:
    """Fit the cells' means, weighted by their tows: that is the fit to the tows themselves."""
    caught = positive.n > 0
    coded = [np.unique(own, return_inverse=True) for own in caught.nonzero()]
    factors = [Codes(codes.astype(np.int32), len(levels)) for levels, codes in coded]
    newton = maximise(
        Batches.held([Rows(factors, positive.mean[caught], 1.0 * positive.n[caught])], THREADS),
        GAMMA,
        THREADS,
    ).newton
    assert newton is not None  # only zeros are ever separated
    return np.exp(logs.predictor(newton.coefficients))


def _misfit(observed: Moments, weights: Floats, cells: Floats) -> float:
    """Return tau^2 by moments: how far the cells' means lie from the fit, beyond what their tows explain.

    A cell counts by its share of its year's index, as it does in the error.
    """
    totals = (weights * np.maximum(cells, observed.mean)).sum(axis=0)
    scale = np.where(observed.n > 1, weights / np.where(totals > 0, totals, np.inf), 0) ** 2
    excess = (observed.mean - cells) ** 2 - observed.variance / np.maximum(observed.n, 1)
    size = (scale * cells**2).sum()
    return max(float((scale * excess).sum() / size), 0.0) if size else 0.0


class _Influence:
    """a of every cell on every year. It is a stratum's term plus a year's, so no such array is ever built."""

    def __init__(self, inverse: Floats, parts: Floats) -> None:
        self._parts = parts
        both = inverse @ np.vstack([parts, np.diag(parts.sum(axis=0))])
        self._of_strata, self._of_years = np.split(both, [len(parts)])

    def products(self, weights: Floats) -> Floats:
        """Return the sum over cells of weight a a'."""
        strata, years = self._of_strata, self._of_years
        cross = strata.T @ weights @ years
        own = (strata.T * weights.sum(axis=1)) @ strata + (years.T * weights.sum(axis=0)) @ years
        return own + cross + cross.T

    def gaps(self, counts: Floats) -> Floats:
        """Return the sum over cells of d d', where d is count x a, less the cell's part in its own year."""
        both = counts * self._parts
        cross = both.T @ self._of_strata + both.sum(axis=0)[:, None] * self._of_years
        return self.products(counts**2) - cross - cross.T + np.diag((self._parts**2).sum(axis=0))
