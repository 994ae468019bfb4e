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
