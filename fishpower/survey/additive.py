"""The model index: every cell, sampled or not, from stratum + year, weighted by area.

With zeros, a cell is p t: the probability of a positive tow times the mean of positive tows. Given which tows
are positive, t is unbiased, so the covariance of the years is that of the sums of (weight p) t at fixed p,
plus that of the sums of (weight t) p at fixed t. The second is by the delta method.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.survey.backtransform import BackTransform
from fishpower.survey.doubts import level_doubts, model_doubts, require_connected
from fishpower.survey.logs import LogFit
from fishpower.survey.presence import Presence
from fishpower.survey.tows import Estimates, Tows

RESIDUAL_VARIANCES = ("additive", "within")
_NOT_LOGNORMAL = (
    "The catches may not be lognormal with one variance, which can bend the trend as well as the level and "
    "which the method 'delta-gamma' does not assume"
)


class AdditiveIndex:
    """The estimates, and on request the covariance between years, which costs years / 2 times as much."""

    def __init__(self, tows: Tows, fit: LogFit, constant: float | None, residual_variance: str) -> None:
        require_connected(tows, fit)
        weights = np.broadcast_to((tows.areas / tows.areas.sum())[:, None], tows.shape)
        rss, self.df = (
            (fit.rss, fit.df) if residual_variance == "additive" else (fit.rss_within, fit.df_within)
        )
        self.sigma2 = rss / self.df if self.df else np.nan
        presence = None if fit.used.all() else Presence(tows)
        shares = np.ones(tows.shape) if presence is None else presence.shares
        self._back = BackTransform(fit, weights * shares, self.sigma2 if self.df else 0.0, max(self.df, 1))
        years = np.arange(len(tows.years))
        self._of_presence = (
            np.zeros((len(years), len(years)))
            if presence is None
            else presence.covariance(weights * self._back.cells)
        )
        variances = self._back.covariances(years, years) + self._of_presence.diagonal()
        cells = shares * self._back.cells - (constant or 0)
        self.level = tows.expected_over_observed(cells)
        self.estimates = Estimates(
            cells,
            weights,
            variances if self.df else np.full(len(years), np.nan),
            np.full(len(years), self.df or np.inf),
            [
                *model_doubts(tows, fit, self.df),
                *level_doubts(tows, cells, self.level, _NOT_LOGNORMAL),
                *(presence.doubts if presence else []),
            ],
        )

    def covariance(self) -> Floats:
        first, second = np.triu_indices(len(self._of_presence))
        matrix = np.empty_like(self._of_presence)
        matrix[first, second] = matrix[second, first] = self._back.covariances(first, second)
        return matrix + self._of_presence
