"""The model index: every cell, sampled or not, from stratum + year, weighted by area.

With zeros, a cell is p t: the probability of a positive tow times the mean of positive tows. Given which tows
are positive, t is unbiased, so the covariance of the years is that of the sums of (weight p) t at fixed p,
plus that of the sums of (weight t) p at fixed t. The second is by the delta method.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.survey.backtransform import BackTransform
from fishpower.survey.checks import SIGNIFICANCE, describe_interaction, interaction_test
from fishpower.survey.logs import LogFit, linked_groups, two_way
from fishpower.survey.presence import Presence
from fishpower.survey.tows import Estimates, Tows

RESIDUAL_VARIANCES = ("additive", "within")
_GROUPS_NAMED = 4
# Where the model holds, a survey of a few hundred tows seldom misses its own total catch by this factor.
_DOUBTFUL_LEVEL = 4 / 3


class AdditiveIndex:
    """The estimates, and on request the covariance between years, which costs years / 2 times as much."""

    def __init__(self, tows: Tows, fit: LogFit, constant: float | None, residual_variance: str) -> None:
        if fit.groups.max() > 0:
            _require_connected(tows)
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
        self.level = float((tows.moments.n * cells).sum() / (tows.catch.sum() or np.nan))
        self.estimates = Estimates(
            cells,
            weights,
            variances if self.df else np.full(len(years), np.nan),
            np.full(len(years), self.df or np.inf),
            [
                *_doubts(tows, fit, self.df),
                *_level_doubts(tows, cells, self.level),
                *(presence.doubts if presence else []),
            ],
        )

    def covariance(self) -> Floats:
        first, second = np.triu_indices(len(self._of_presence))
        matrix = np.empty_like(self._of_presence)
        matrix[first, second] = matrix[second, first] = self._back.covariances(first, second)
        return matrix + self._of_presence


def _name_groups(tows: Tows, groups: Ints) -> str:
    of_strata, of_years = np.split(groups, [len(tows.strata)])
    named = [
        f"strata {listing(tows.strata[of_strata == k], 4)} in {listing(tows.years[of_years == k], 4)}"
        for k in range(min(groups.max() + 1, _GROUPS_NAMED))
    ]
    return "; ".join(named) + ("; and more" if groups.max() >= _GROUPS_NAMED else "")


def _require_connected(tows: Tows) -> None:
    groups = linked_groups(two_way(tows.stratum, tows.year, np.zeros(len(tows.catch)), tows.shape)[0])
    if groups.max() > 0:
        raise InputError(
            f"The survey is disconnected: its groups share no stratum and no year, so the model cannot "
            f"compare them ({_name_groups(tows, groups)}). Fit each alone, or use the stratified method."
        )


def _doubts(tows: Tows, fit: LogFit, df: int) -> list[str]:
    doubts = []
    if (test := interaction_test(fit))["p"] < SIGNIFICANCE:
        doubts.append(
            f"The stratum x year interaction is significant: {describe_interaction(test)}. The model leaves "
            "it out, so it smooths real shifts of the stock and its errors omit that bias. Compare with the "
            "stratified mean."
        )
    if (missed := tows.moments.n == 0).any():
        doubts.append(f"Strata were missed ({tows.name_cells(missed)}). The model fills those cells.")
    if fit.groups.max() > 0:
        doubts.append(
            f"The positive tows fall into unlinked groups ({_name_groups(tows, fit.groups)}). The index "
            "assumes that, in any one year, positive catches are on average as large in each group's strata."
        )
    if not df:
        doubts.append(
            "Too few tows are fitted to leave a residual variance, so the index is not corrected for bias "
            "and has no errors. Use the stratified method."
        )
    return doubts


def _level_doubts(tows: Tows, cells: Floats, level: float) -> list[str]:
    """Doubt a model that misses the total catch by much, and by more than a few large tows explain."""
    errors = tows.catch - cells.take(tows.cell)
    if (
        not (level > _DOUBTFUL_LEVEL or level < 1 / _DOUBTFUL_LEVEL)
        or errors.sum() ** 2 < 4 * errors @ errors
    ):
        return []
    return [
        f"The model expects {level:.2f} times the catch that the tows took. The catches may not be lognormal "
        "with one variance: read the index as relative, and see the probit plot."
    ]
