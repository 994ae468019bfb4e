"""The probability of a positive tow in every cell: logit(p) = stratum + year, by maximum likelihood.

Where all or none of a stratum's or a year's tows are positive, the maximum is at p = 1 or 0. Those cells take
that value and, as in Pennington's estimator, add no variance of presence; the others are fitted without them.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from fishpower._arrays import Floats
from fishpower._passes import Batches
from fishpower.linear.codes import Codes
from fishpower.linear.families import BINOMIAL
from fishpower.linear.separation import maximise
from fishpower.linear.sums import Rows
from fishpower.survey.logs import THREADS, linked_groups
from fishpower.survey.tows import Tows


class Presence:
    def __init__(self, tows: Tows) -> None:
        n, positives, strata = tows.moments.n, tows.positives, len(tows.strata)
        counts = np.stack([n - positives, positives])
        outcome, *cell = counts.nonzero()
        factors = [Codes(own.astype(np.int32), size) for own, size in zip(cell, tows.shape, strict=True)]
        maximum = maximise(
            Batches.held([Rows(factors, 1.0 * outcome, 1.0 * counts[counts > 0])], THREADS), BINOMIAL, THREADS
        )

        self._newton = maximum.newton
        self._places = np.concatenate([maximum.places[0], strata + maximum.places[1]])
        effects, groups = np.zeros(sum(tows.shape)), -1 - np.arange(sum(tows.shape))
        if self._newton is not None:
            effects[self._places] = self._newton.coefficients
            groups[self._places] = linked_groups(self._newton.information)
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
        self.doubts = []
        if self._guessed.any():
            self.doubts.append(
                f"Presence has no finite fit in some missed cells ({tows.name_cells(self._guessed > 0)}). "
                "They take its limit, or their stratum's share of positive tows, with a wider error."
            )

    def covariance(self, values: Floats) -> Floats:
        """Return the covariance between years of the sums over strata of values x shares."""
        covariance = np.diag((self._guessed * values**2).sum(axis=0))
        if self._newton is not None:
            by_cell = values * self._slopes
            gradient = np.vstack([by_cell, np.diag(by_cell.sum(axis=0))])[self._places]
            covariance += gradient.T @ self._newton.information.inverse_times(gradient)
        return (covariance + covariance.T) / 2
