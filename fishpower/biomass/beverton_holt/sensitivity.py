"""The assumptions that the data can seldom check, and what is kept of a fit under each value of one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array
from fishpower._errors import InputError, listing
from fishpower.biomass.beverton_holt.model import (
    BevertonHoltModel,
    Stock,
    checked_depletion,
    checked_steepness,
)
from fishpower.biomass.beverton_holt.status import Status


@dataclass(frozen=True)
class Assumption:
    """A parameter at several fixed values of which every summary and report gives the status.

    Attributes
    ----------
    column : str
        Its name in tables, and that of its argument.
    parameter : str
        Its name in BevertonHoltModel.
    usual : tuple of float
        The values of a summary.
    check : callable
        Returns one value as a float, or refuses it.
    """

    column: str
    parameter: str
    usual: tuple[float, ...]
    check: Callable[[object], float]

    def checked(self, values: ArrayLike) -> list[float]:
        """Return one value or several as a list, if they are in range."""
        found = [self.check(value) for value in np.asarray(values, object).ravel()]
        if not found:
            raise InputError(f"{self.column} is empty. Give values such as [0.5, 0.7, 0.9].")
        return found

    def usual_for(self, space: BevertonHoltModel) -> list[float]:
        """Return the usual values, less any start at which a stock of steepness 1 cannot be held."""
        if self.parameter == "start_depletion":
            return list(filter(space.can_start_at, self.usual))
        return list(self.usual)

    def fixed_at(self, value: float, space: BevertonHoltModel) -> BevertonHoltModel:
        """Return the same data and priors, with this parameter known."""
        change: dict[str, Any] = {self.parameter: value}
        fixed = replace(space, **change)
        fixed.refuse_impossible_catches()
        return fixed

    def unmixed(self, columns: Mapping[str, Array]) -> str | None:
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

    @classmethod
    def of(cls, stock: Stock, last: Status, *, converged: bool) -> SensitivityFit:
        return cls(last, float(np.median(stock.B0)), float(np.median(stock.MSY)), converged)

    def columns(self, confidence: float) -> dict[str, Array]:
        """Return its row of a table."""
        return {
            "B0": np.array([self.B0]),
            "MSY": np.array([self.MSY]),
            **self.last.intervals(confidence),
            **self.last.chances(),
            "converged": np.array([self.converged]),
        }
