"""The Deriso-Schnute recursion, its equilibria, and the step that both models' projections take.

With s = exp(-M) and phi = 1 - C / B, next year's expected biomass is F = a + b R, where::

    a = s phi ((1 + rho) B - rho s E),   b = 1 - rho s omega phi

and E is what escaped the fishery the year before. In the first year E is that year's own B.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from fishpower._arrays import Floats
from fishpower._machine import require_memory
from fishpower.biomass.checks import LARGEST, check_count, check_range, check_yearly

Values = TypeVar("Values", float, Floats)

# No fishery takes the last fish. A larger catch is cut to this share of the biomass.
MAX_HARVEST = 0.95
# The largest variance of log recruitment in a projection. With more, nearly every year class would fail and
# a few vast ones would hold up the mean, so that most unfished stocks would lie far below B0.
_MAX_RECRUITMENT_VARIANCE = 1.0


@dataclass(frozen=True)
class Dynamics:
    """The constants of survival and growth.

    Attributes
    ----------
    M : float
        Natural mortality, per year.
    rho : float
        exp(-k) of the growth curve in weight.
    omega : float
        A fish's weight a year before it recruits, over its weight as a recruit.
    """

    M: float
    rho: float
    omega: float

    @classmethod
    def checked(cls, M: float, rho: float, omega: float) -> Dynamics:
        advice = "Natural mortality is a yearly rate above 0 and up to 10, such as 0.2."
        M = check_range("M", M, 1e-6, 10, advice=advice)
        rho = check_range("rho", rho, 0, 1, advice="The growth coefficient, exp(-k), lies between 0 and 1.")
        advice = "A fish's weight a year before recruiting, over its weight as a recruit, is between 0 and 1."
        return cls(M, rho, check_range("omega", omega, 0, 1, advice=advice))

    @property
    def survival(self) -> float:
        return math.exp(-self.M)

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """Growth (1 + rho) s, delay rho s^2 and loss rho s omega."""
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
        s = self.survival
        rho = self.rho
        k = rho * self.omega
        square = (1 + k * s) * rho - k * (1 + rho)
        linear = 2 * (k - rho * s)
        constant = s * (1 + rho) - 1 - k * s
        # The quadratic's root in (0, s), in the form that holds when its first coefficient vanishes.
        S = 2 * constant / (math.sqrt(linear * linear - 4 * square * constant) - linear)
        return 1 - S / s


def planned_catches(catch: ArrayLike, years: int, draws: int) -> Floats:
    """Return the catch of each coming year, if so many draws of them fit in memory."""
    years = check_count("years", years, 1)
    require_memory(40 * draws * years, "The projection", "Ask for fewer years.")
    return check_yearly("catch", catch, years, LARGEST)


def coming_biomass(
    expected: Floats, recruits: Floats, min_survivors: Floats, *, variance: Floats, normals: Floats
) -> Floats:
    """Return a projection's next biomass, which has the mean `expected` and the fitted process variance.

    The fit lets an error multiply the whole biomass. Going forward that would kill fish faster than they die,
    and the recursion would take the loss for shrinking and run the stock to nothing. So the error falls on
    the recruits alone, and the older fish weigh at least what natural deaths leave of them. Each argument has
    one value a draw, and normals are standard normal.
    """
    survivors = np.maximum(expected - recruits, min_survivors)
    squared_cv = (1 + survivors / recruits) ** 2 * np.expm1(variance)
    log_variance = np.minimum(np.log1p(squared_cv), _MAX_RECRUITMENT_VARIANCE)
    return survivors + recruits * np.exp(np.sqrt(log_variance) * normals - log_variance / 2)
