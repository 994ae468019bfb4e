"""A stock's status against its MSY, draw by draw, in the past and under coming catches.

Each index beside the model's account of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower.biomass.beverton_holt.model import TRACE, Stock
from fishpower.biomass.dynamics import MAX_HARVEST, coming_biomass
from fishpower.biomass.posterior import column_medians, describe

# The quadrants of the Kobe plot: whether the stock is overfished, and whether overfishing goes on.
QUADRANTS = {"green": (False, False), "yellow": (True, False), "orange": (False, True), "red": (True, True)}
# The ratios of a status, as they are written for a reader.
RATIOS = {"depletion": "B/B0", "B_over_BMSY": "B/B_MSY", "u_over_uMSY": "u/u_MSY"}
# A stock below this share of B0 counts as collapsed.
COLLAPSE = 0.1
# The columns of a projection that a terminal or a page has room for.
MAIN_PROJECTED = ["year", "catch", "estimate", "lower", "upper", "depletion", "B_over_BMSY", "u_over_uMSY"]
MAIN_PROJECTED += ["green", "p_collapse", "p_shortfall"]


@dataclass(frozen=True)
class Status:
    """Ratios of shape (draws, years)."""

    depletion: Floats
    B_over_BMSY: Floats
    u_over_uMSY: Floats

    @classmethod
    def of(cls, stock: Stock, biomass: Floats, catches: Floats) -> Status:
        B0, B_MSY, u_MSY = (np.reshape(one, (-1, 1)) for one in (stock.B0, stock.B_MSY, stock.u_MSY))
        return cls(biomass / B0, biomass / B_MSY, catches / biomass / u_MSY)

    def medians(self) -> dict[str, Floats]:
        return {name: column_medians(values) for name, values in vars(self).items()}

    def intervals(self, confidence: float) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for name, values in vars(self).items():
            found = describe(values, confidence)
            columns |= {
                name: found["estimate"],
                f"{name}_lower": found["lower"],
                f"{name}_upper": found["upper"],
            }
        return columns

    def chances(self) -> dict[str, Floats]:
        low, heavy = self.B_over_BMSY < 1, self.u_over_uMSY > 1
        shares = {name: ((low == a) & (heavy == b)).mean(axis=0) for name, (a, b) in QUADRANTS.items()}
        return shares | {"p_overfished": low.mean(axis=0), "p_overfishing": heavy.mean(axis=0)}


def project(
    stock: Stock, history: Floats, past_catches: Floats, catches: Floats, variance: Floats, normals: Floats
) -> tuple[Floats, Floats]:
    """Return the biomass at the start of each coming year and the catch taken, both (draws, years).

    normals, (years, draws), are the process errors to come, in standard deviations.
    """
    needed = stock.recruit_age + 1
    escaped = [*stock.before()[0], *(history[:, -needed:] - past_catches[-needed:]).T][-needed:]
    spared = 1 - past_catches[-1] / history[:, -1]
    biomass, taken = np.empty((2, *normals.shape))
    for t, wanted in enumerate(catches):
        expected = stock.expected(escaped, spared)
        recruits = stock.recruits(escaped[-stock.recruit_age])
        survivors = stock.dynamics.survival * escaped[-1]
        coming = coming_biomass(expected, recruits, survivors, variance, normals[t])
        biomass[t] = np.maximum(coming, TRACE * stock.B0)
        taken[t] = np.minimum(wanted, MAX_HARVEST * biomass[t])
        escaped, spared = [*escaped[1:], biomass[t] - taken[t]], 1 - taken[t] / biomass[t]
    return biomass.T, taken.T


class IndexFit(NamedTuple):
    """One index in the years that have it."""

    years: Ints
    observed: Floats
    fitted: Floats  # (draws, years)
    spread: Floats  # the standard deviation of the log index, (draws, years)

    @property
    def log_residuals(self) -> Floats:
        return np.log(self.observed / self.fitted)


class Runs(NamedTuple):
    n: int
    rmse: float
    runs: int
    expected_runs: float
    p: float


def runs_test(residuals: Floats) -> Runs:
    """Count the runs of one sign. p is the exact chance of so few, were the same signs in a random order."""
    signs, n = residuals > 0, len(residuals)
    above, below = int(signs.sum()), int((~signs).sum())
    runs = 1 + int(np.count_nonzero(signs[1:] != signs[:-1]))

    def ways(items: int, groups: int) -> int:
        return math.comb(items - 1, groups - 1) if items and groups else int(items == groups)

    orders = sum(
        ways(above, r // 2) * ways(below, r - r // 2) + ways(below, r // 2) * ways(above, r - r // 2)
        for r in range(1, runs + 1)
    )
    rmse = float(np.sqrt(np.mean(residuals**2)))
    return Runs(n, rmse, runs, 1 + 2 * above * below / n, orders / math.comb(n, above))
