"""ln(catch) = stratum + year, by least squares on the logbook's solver."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes
from fishpower.linear.model import LinearModel
from fishpower.linear.solved import Solved
from fishpower.linear.sums import Rows, Sums
from fishpower.survey.tows import Moments, Tows

# A survey has thousands of tows: waking a second thread would cost more than the fit.
THREADS = 1
FULL_LEVERAGE = 1 - 1e-9


def two_way(stratum: Ints, year: Ints, y: Floats, shape: tuple[int, int]) -> tuple[LinearModel, Ints]:
    """Return the model of y, and the place of each of its parameters among all the strata, then years."""
    factors = [
        Codes(np.ascontiguousarray(codes, np.int32), size)
        for codes, size in zip((stratum, year), shape, strict=True)
    ]
    sums, (strata, years) = Sums.of(Rows(factors, y), thread_count(THREADS)).compacted()
    return LinearModel(sums, THREADS), np.concatenate([strata, shape[0] + years])


def linked_groups(model: Solved) -> Ints:
    """Return for each parameter the group, from 0, of strata and years that rows link together."""
    of_strata, cells = model.groups(0) - 1, model.sums.cells(0, 1)
    of_years = np.empty(cells.width, of_strata.dtype)
    of_years[cells.columns] = of_strata[cells.boat_of_cell()]
    return np.concatenate([of_strata, of_years])


class LogFit:
    """The fit to the positive tows, or with a constant to ln(catch + constant) of all. It needs one such tow.

    Parameters are the strata, then the years, with 0 for a level that has no fitted tow. The stratum effects
    of each linked group of strata and years average 0 over its tows. With one group that changes no fitted
    value; with several it is the assumption that gives a value to the cells between them.
    """

    def __init__(self, tows: Tows, constant: float | None) -> None:
        self.shape = tows.shape
        self.used: Flags = tows.catch + (constant or 0) > 0
        self.cell = tows.cell[self.used]
        self.logs = np.log(tows.catch[self.used] + (constant or 0))
        self.moments = cells = Moments.of(self.cell, self.logs, self.shape)
        model, places = two_way(tows.stratum[self.used], tows.year[self.used], self.logs, self.shape)
        self._model, self._places = model, places
        self.groups = np.full(sum(self.shape), -1)
        self.groups[places] = linked_groups(model)
        self.eta = self.predictor(model.coefficients)

        self.df, self.df_within = model.df_residual, int(np.maximum(cells.n - 1, 0).sum())
        self.rss_within = float(cells.squares.sum())
        lack_of_fit = float((cells.n * (cells.mean - self.eta) ** 2).sum())
        self.rss = self.rss_within + (lack_of_fit if self.df > self.df_within else 0.0)

    def predictor(self, coefficients: Floats) -> Floats:
        """Return stratum + year in every cell, from the effects of the levels that have a fitted tow."""
        effects = np.zeros(sum(self.shape))
        effects[self._places] = coefficients
        effects = self._centred(effects)
        return effects[: self.shape[0], None] + effects[self.shape[0] :]

    def _centred(self, parameters: Floats) -> Floats:
        """Move each group's mean stratum effect into its years, along the last axis."""
        counts, is_stratum = self.moments.n.sum(axis=1), np.arange(len(self.groups)) < self.shape[0]
        member = self.groups[:, None] == np.arange(self.groups.max() + 1)
        shares = member[is_stratum] * counts[:, None]
        means = parameters[..., : self.shape[0]] @ (shares / shares.sum(axis=0))
        return parameters + means @ (member.T * np.where(is_stratum, -1.0, 1.0))

    @lazy
    def inverse(self) -> Floats:
        """G, the covariance of the parameters when sigma is 1."""
        block = self._model.inverse_block(slice(0, self._model.size))
        inverse = np.zeros((len(self.groups), len(self.groups)))
        inverse[np.ix_(self._places, self._places)] = block
        return self._centred(self._centred(inverse).T)

    @lazy
    def leverage(self) -> Floats:
        """h_ii of every cell."""
        strata, diagonal = self.shape[0], self.inverse.diagonal()
        return diagonal[:strata, None] + diagonal[strata:] + 2 * self.inverse[:strata, strata:]
