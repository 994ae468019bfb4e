"""A stock with Beverton-Holt recruitment: its recursion and its equilibria, for one draw or for many.

With c = (1 - h) / 4h and p(u) the equilibrium biomass per recruit at a harvest rate u,

    R[t] = R0 E[t-k] / (c B0 + (1 - c) E[t-k]),   R0 = B0 / p(0)
    B(u) / B0 = (p(u) / p(0) - c / (1 - u)) / (1 - c)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.biomass.checks import number, whole
from fishpower.biomass.dynamics import Dynamics

# A float, or an array with one value for each draw.
PerDraw: TypeAlias = Any

LEAST_STEEPNESS = 0.2
_OLDEST_RECRUITS = 50
# This share of B0 outlives any crash, which keeps ratios defined.
TRACE = 1e-12


def checked_age(recruit_age: int) -> int:
    advice = f"Give the age in years at which fish join the fishery, from 1 to {_OLDEST_RECRUITS}."
    number("recruit_age", recruit_age, 1, _OLDEST_RECRUITS, advice)
    return whole("recruit_age", recruit_age, 1)


def checked_steepness(steepness: object) -> float:
    advice = "Steepness is the share of recruitment left at 20% of B0: above 0.2, and at most 1."
    return number("steepness", steepness, LEAST_STEEPNESS + 1e-4, 1, advice)


def checked_depletion(depletion: object) -> float:
    return number("start_depletion", depletion, 1e-3, 1, "It is a share of B0: above 0, and at most 1.")


def _rate_where(is_too_low: Callable[[PerDraw], PerDraw]) -> PerDraw:
    """Bisect for a harvest rate between 0 and 1."""
    rate = 0.5
    for halving in range(2, 46):
        rate = rate + (2.0 * is_too_low(rate) - 1) * 0.5**halving
    return rate


@dataclass(frozen=True)
class Stock:
    dynamics: Dynamics
    recruit_age: int
    B0: PerDraw
    h: PerDraw
    start_depletion: PerDraw = 1.0

    @lazy
    def _curve(self) -> tuple[PerDraw, float]:
        return (1 - self.h) / (4 * self.h), self.dynamics.per_recruit(0.0)

    @property
    def can_start(self) -> bool:
        """Whether some harvest rate holds the stock at its starting depletion."""
        return self.h < 1 or self.start_depletion >= min(1, (1 + 1e-6) / self._curve[1])

    def refuse_impossible_start(self) -> None:
        least = 1 / self._curve[1]
        if not self.can_start:
            raise InputError(
                f"No harvest rate holds the stock at start_depletion={self.start_depletion:g}: with "
                f"steepness=1, each year's recruits alone are {least:.2f} of B0. Raise the first or lower "
                "the second."
            )

    def recruits(self, spawners: PerDraw) -> PerDraw:
        c, unfished = self._curve
        return self.B0 / unfished * (spawners / (c * self.B0 + (1 - c) * spawners))

    def depletion_at(self, rate: PerDraw) -> PerDraw:
        """Return the equilibrium over B0. Below 0 it stands for extinction."""
        c, unfished = self._curve
        return (self.dynamics.per_recruit(rate) / unfished - c / (1 - rate)) / (1 - c)

    @lazy
    def start_rate(self) -> PerDraw:
        """The harvest rate that held the stock at its starting depletion."""
        if np.all(self.start_depletion == 1):
            return 0.0
        return _rate_where(lambda rate: self.depletion_at(rate) > self.start_depletion)

    @lazy
    def u_MSY(self) -> PerDraw:
        (c, unfished), dynamics = self._curve, self.dynamics
        s, rho, loss = dynamics.survival, dynamics.rho, dynamics.rho * dynamics.omega

        def yield_rises(rate: PerDraw) -> PerDraw:
            S = s * (1 - rate)
            fall = s * (1 / (1 - S) + rho / (1 - rho * S) - loss / (1 - loss * S))
            return dynamics.per_recruit(rate) * (1 - rate * fall) * (1 - rate) ** 2 > c * unfished

        return _rate_where(yield_rises)

    @lazy
    def B_MSY(self) -> PerDraw:
        return self.B0 * self.depletion_at(self.u_MSY)

    @property
    def MSY(self) -> PerDraw:
        return self.u_MSY * self.B_MSY

    def before(self) -> tuple[list[PerDraw], PerDraw]:
        """Return the escapement of the years before the first, and the share that the fishery spared."""
        spared = 1 - self.start_rate
        return [self.start_depletion * self.B0 * spared] * (self.recruit_age + 1), spared

    def expected(self, escaped: Sequence[PerDraw], spared: PerDraw) -> PerDraw:
        """Return F of the year that follows these escapements, the last of which was this share of B."""
        growth, delay, loss = self.dynamics.coefficients
        carried = delay * escaped[-2] + loss * self.recruits(escaped[-self.recruit_age - 1])
        return growth * escaped[-1] - spared * carried + self.recruits(escaped[-self.recruit_age])

    def following(self, escaped: Sequence[PerDraw], spared: PerDraw, error: PerDraw) -> PerDraw:
        """Return a simulated stock's next biomass. After a crash only recruits remain."""
        expected = np.maximum(self.expected(escaped, spared), self.recruits(escaped[-self.recruit_age]))
        return np.maximum(expected * np.exp(error), TRACE * self.B0)

    def process_errors(self, biomass: Floats, catches: Floats) -> Floats:
        """Return log B - log F for paths of shape (draws, years)."""
        (escaped, spared), errors = self.before(), []
        for now, catch in zip(biomass.T, catches, strict=True):
            errors.append(np.log(now / self.expected(escaped, spared)))
            escaped, spared = [*escaped[1:], now - catch], 1 - catch / now
        return np.array(errors).T
