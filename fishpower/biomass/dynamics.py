"""The Deriso-Schnute recursion and its equilibria.

With s = exp(-M) and phi = 1 - C / B, next year's expected biomass is F = a + b R, where

    a = s phi ((1 + rho) B - rho s E),   b = 1 - rho s omega phi

and E is what escaped the fishery the year before. In the first year E is that year's own B.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeVar

from scipy.optimize import brentq

from fishpower._arrays import Floats
from fishpower.biomass.checks import number

Values = TypeVar("Values", float, Floats)


@dataclass(frozen=True)
class Dynamics:
    M: float
    rho: float
    omega: float

    @classmethod
    def checked(cls, M: float, rho: float, omega: float) -> Dynamics:
        return cls(
            number("M", M, 1e-6, 10, "Natural mortality is a yearly rate above 0 and up to 10, such as 0.2."),
            number("rho", rho, 0, 1, "The growth coefficient, exp(-k), lies between 0 and 1."),
            number(
                "omega",
                omega,
                0,
                1,
                "A fish's weight a year before recruiting, over its weight as a recruit, is between 0 and 1.",
            ),
        )

    @property
    def survival(self) -> float:
        return math.exp(-self.M)

    @property
    def coefficients(self) -> tuple[float, float, float]:
        s = self.survival
        return (1 + self.rho) * s, self.rho * s * s, self.rho * s * self.omega

    def terms(self, biomass: Any, catch: Any, escaped_before: Any) -> tuple[Any, Any]:
        """Return a and b, of the shape of the arguments."""
        growth, delay, loss = self.coefficients
        spared = 1 - catch / biomass
        return spared * (growth * biomass - delay * escaped_before), 1 - loss * spared

    def per_recruit(self, harvest_rate: Values) -> Values:
        """Return the equilibrium biomass over R."""
        S = self.survival * (1 - harvest_rate)
        return (1 - self.rho * self.omega * S) / ((1 - S) * (1 - self.rho * S))

    @property
    def recruit_gain(self) -> float:
        """Survival times growth over a recruit's first year. At 1 or less, waiting never pays."""
        return self.survival * (1 + self.rho - self.rho * self.omega)

    def harvest_rate_for(self, depletion: float) -> float | None:
        """Return the rate that holds the stock at this share of B0; None where recruits alone exceed it."""
        target = depletion * self.per_recruit(0)
        return None if target <= 1 else brentq(lambda rate: self.per_recruit(rate) - target, 0, 1, xtol=1e-14)

    def best_harvest_rate(self) -> float | None:
        """Return the rate of greatest equilibrium yield, or None where that is to catch every fish."""
        if self.recruit_gain <= 1 + 1e-9:
            return None
        s, rho, k = self.survival, self.rho, self.rho * self.omega
        square, linear = (1 + k * s) * rho - k * (1 + rho), 2 * (k - rho * s)
        constant = s * (1 + rho) - 1 - k * s
        # The quadratic's root in (0, s), in the form that holds when its first coefficient vanishes.
        S = 2 * constant / (math.sqrt(linear * linear - 4 * square * constant) - linear)
        return 1 - S / s
