"""A stock's status against its MSY, as fitted and under other assumptions, and the runs test of an index."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError, listing
from fishpower.biomass.beverton_holt.model import (
    BevertonHoltModel,
    Stock,
    checked_depletion,
    checked_steepness,
)
from fishpower.biomass.posterior import column_medians, describe

# The quadrants of the Kobe plot: whether the stock is overfished, and whether overfishing goes on.
QUADRANTS = {"green": (False, False), "yellow": (True, False), "orange": (False, True), "red": (True, True)}
# The ratios of a status, as they are written for a reader.
RATIOS = {"depletion": "B/B0", "B_over_BMSY": "B/B_MSY", "u_over_uMSY": "u/u_MSY"}
# A stock below this share of B0 counts as collapsed.
COLLAPSE = 0.1
# The columns of a projection that a terminal or a page can fit.
MAIN_PROJECTED = ["year", "catch", "estimate", "lower", "upper", "depletion", "B_over_BMSY", "u_over_uMSY"]
MAIN_PROJECTED += ["green", "p_collapse", "p_shortfall"]


@dataclass(frozen=True)
class Status:
    """A stock's status in each draw.

    Attributes
    ----------
    depletion, B_over_BMSY, u_over_uMSY : ndarray of shape (n_draws, n_years)
        Depletion is the biomass over B0, and u the catch over the biomass.
    """

    depletion: Floats
    B_over_BMSY: Floats
    u_over_uMSY: Floats

    @classmethod
    def of(cls, stock: Stock, biomass: Floats, catches: Floats) -> Status:
        B0, B_MSY, u_MSY = (np.reshape(draws, (-1, 1)) for draws in (stock.B0, stock.B_MSY, stock.u_MSY))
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
        low = self.B_over_BMSY < 1
        heavy = self.u_over_uMSY > 1
        shares = {name: ((low == a) & (heavy == b)).mean(axis=0) for name, (a, b) in QUADRANTS.items()}
        return shares | {"p_overfished": low.mean(axis=0), "p_overfishing": heavy.mean(axis=0)}


class RunsTest(NamedTuple):
    """The runs test of one index: a row of `Assessment.runs_test`.

    Attributes
    ----------
    n, runs : int
        The numbers of residuals, and of their runs of one sign.
    rmse : float
        Of the log residuals.
    expected_runs, p : float
        The mean number of runs in a random order, and the chance of so few.
    """

    n: int
    rmse: float
    runs: int
    expected_runs: float
    p: float


def runs_test(residuals: Floats) -> RunsTest:
    """Count the runs of one sign. p is the exact chance of so few, were the same signs in a random order."""
    n = len(residuals)
    signs = residuals > 0
    above = int(signs.sum())
    below = n - above
    runs = 1 + int(np.count_nonzero(signs[1:] != signs[:-1]))

    def ways(items: int, groups: int) -> int:
        return math.comb(items - 1, groups - 1) if items and groups else int(items == groups)

    orders = sum(
        ways(above, r // 2) * ways(below, r - r // 2) + ways(below, r // 2) * ways(above, r - r // 2)
        for r in range(1, runs + 1)
    )
    rmse = float(np.sqrt(np.mean(residuals**2)))
    return RunsTest(n, rmse, runs, expected_runs=1 + 2 * above * below / n, p=orders / math.comb(n, above))


@dataclass(frozen=True)
class Assumption:
    """A parameter at several fixed values of which every summary and report gives the status.

    Attributes
    ----------
    column : str
        Its name in tables, and that of its argument.
    parameter : str
        Its name in BevertonHoltModel.
    defaults : tuple of float
        The values of a summary.
    check : callable
        Returns one value as a float, or refuses it.
    """

    column: str
    parameter: str
    defaults: tuple[float, ...]
    check: Callable[[object], float]

    def checked(self, values: ArrayLike) -> list[float]:
        """Return one value or several as a list, if they are in range."""
        found = [self.check(value) for value in np.asarray(values, object).ravel()]
        if not found:
            raise InputError(f"{self.column} is empty. Give values such as [0.5, 0.7, 0.9].")
        return found

    def defaults_for(self, model: BevertonHoltModel) -> list[float]:
        """Return the default values, less any start at which a stock of steepness 1 cannot be held."""
        if self.parameter == "start_depletion":
            return list(filter(model.can_start_at, self.defaults))
        return list(self.defaults)

    def fixed_at(self, value: float, model: BevertonHoltModel) -> BevertonHoltModel:
        """Return the same data and priors, with this parameter known."""
        change: dict[str, Any] = {self.parameter: value}
        fixed = replace(model, **change)
        fixed.refuse_impossible_catches()
        return fixed

    def convergence_warning(self, columns: Mapping[str, Array]) -> str | None:
        """Return a warning if any of a table's fits has not converged."""
        if columns["converged"].all():
            return None
        values = listing(f"{value:g}" for value in columns[self.column][~columns["converged"]])
        return f"The fits at {self.column} {values} have not converged. Raise warmup, and draws or thin."


STEEPNESS = Assumption("steepness", "h", (0.4, 0.6, 0.8, 0.95), checked_steepness)
START = Assumption("start_depletion", "start_depletion", (0.25, 0.5, 0.75, 1.0), checked_depletion)


class SensitivityFit(NamedTuple):
    """What is kept of a fit at one value.

    Attributes
    ----------
    last : Status
        The draws of the last year's ratios, (draws, 1).
    B0, MSY : float
        Posterior medians.
    converged : bool
    """

    last: Status
    B0: float
    MSY: float
    converged: bool

    def columns(self, confidence: float) -> dict[str, Array]:
        """Return its row of a table."""
        return {
            "B0": np.array([self.B0]),
            "MSY": np.array([self.MSY]),
            **self.last.intervals(confidence),
            **self.last.chances(),
            "converged": np.array([self.converged]),
        }
