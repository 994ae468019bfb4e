"""The model of `assess`: a stock with Beverton-Holt recruitment, its equilibria, and the priors.

With c = (1 - h) / 4h and p(u) the equilibrium biomass per recruit at a harvest rate u::

    R[t] = R0 E[t-k] / (c B0 + (1 - c) E[t-k]),   R0 = B0 / p(0)
    B(u) / B0 = (p(u) / p(0) - c / (1 - u)) / (1 - c)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.biomass.checks import SMALLEST, check_count, check_range
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.priors import Beta, InverseGamma, LogNormal, Share, Variance
from fishpower.biomass.reading import Fishery, by_index

# A float, or an array with one value for each draw.
PerDraw: TypeAlias = Any

MIN_STEEPNESS = 0.2
_MAX_RECRUIT_AGE = 50
# This share of B0 outlives any crash, which keeps ratios defined.
MIN_DEPLETION = 1e-12
# A catch this many of the prior's standard deviations above its median B0 is where we call it impossible.
_MAX_PRIOR_SDS = 4.0
_FLAT = "flat in the logarithm"


def checked_age(recruit_age: int) -> int:
    advice = f"Give the age in years at which fish join the fishery, from 1 to {_MAX_RECRUIT_AGE}."
    check_range("recruit_age", recruit_age, 1, _MAX_RECRUIT_AGE, advice=advice)
    return check_count("recruit_age", recruit_age, 1)


def checked_steepness(steepness: object) -> float:
    advice = "Steepness is the share of recruitment left at 20% of B0: above 0.2, and at most 1."
    return check_range("steepness", steepness, MIN_STEEPNESS + 1e-4, 1, advice=advice)


def checked_depletion(depletion: object) -> float:
    advice = "It is a share of B0: above 0, and at most 1."
    return check_range("start_depletion", depletion, 1e-3, 1, advice=advice)


def _rate_where(is_too_low: Callable[[PerDraw], PerDraw]) -> PerDraw:
    """Bisect for a harvest rate between 0 and 1."""
    rate = 0.5
    for halving in range(2, 46):
        direction = 2.0 * is_too_low(rate) - 1
        rate = rate + direction * 0.5**halving
    return rate


@dataclass(frozen=True)
class Stock:
    """A stock's recursion and equilibria, for one draw or for many.

    Attributes
    ----------
    dynamics : Dynamics
    recruit_age : int
    B0, h, start_depletion : float or ndarray of shape (n_draws,)
        The unfished biomass, the steepness, and the first year's expected biomass over B0.
    """

    dynamics: Dynamics
    recruit_age: int
    B0: PerDraw
    h: PerDraw
    start_depletion: PerDraw = 1.0

    @lazy
    def _c(self) -> PerDraw:
        return (1 - self.h) / (4 * self.h)

    @lazy
    def _unfished_per_recruit(self) -> float:
        return self.dynamics.per_recruit(0.0)

    @property
    def can_start(self) -> bool:
        """Whether some harvest rate holds the stock at its starting depletion."""
        return self.h < 1 or self.start_depletion >= min(1, (1 + 1e-6) / self._unfished_per_recruit)

    def refuse_impossible_start(self) -> None:
        if not self.can_start:
            raise InputError(
                f"No harvest rate holds the stock at start_depletion={self.start_depletion:g}: with "
                f"steepness=1, each year's recruits alone are {1 / self._unfished_per_recruit:.2f} of B0. "
                "Raise the first or lower the second."
            )

    def recruits(self, spawners: PerDraw) -> PerDraw:
        c = self._c
        return self.B0 / self._unfished_per_recruit * (spawners / (c * self.B0 + (1 - c) * spawners))

    def depletion_at(self, rate: PerDraw) -> PerDraw:
        """Return the equilibrium over B0. Below 0 it stands for extinction."""
        c = self._c
        return (self.dynamics.per_recruit(rate) / self._unfished_per_recruit - c / (1 - rate)) / (1 - c)

    @lazy
    def start_rate(self) -> PerDraw:
        """The harvest rate that held the stock at its starting depletion."""
        if np.all(self.start_depletion == 1):
            return 0.0
        return _rate_where(lambda rate: self.depletion_at(rate) > self.start_depletion)

    @lazy
    def u_MSY(self) -> PerDraw:
        s = self.dynamics.survival
        rho = self.dynamics.rho
        loss = rho * self.dynamics.omega
        threshold = self._c * self._unfished_per_recruit

        def yield_rises(rate: PerDraw) -> PerDraw:
            S = s * (1 - rate)
            fall = s * (1 / (1 - S) + rho / (1 - rho * S) - loss / (1 - loss * S))
            return self.dynamics.per_recruit(rate) * (1 - rate * fall) * (1 - rate) ** 2 > threshold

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
        return np.maximum(expected * np.exp(error), MIN_DEPLETION * self.B0)

    def process_errors(self, biomass: Floats, catches: Floats) -> Floats:
        """Return log B - log F for paths of shape (draws, years)."""
        escaped, spared = self.before()
        errors = []
        for now, catch in zip(biomass.T, catches, strict=True):
            errors.append(np.log(now / self.expected(escaped, spared)))
            escaped = [*escaped[1:], now - catch]
            spared = 1 - catch / now
        return np.array(errors).T


@dataclass(frozen=True)
class BevertonHoltModel:
    """Everything that defines an assessment's posterior.

    Attributes
    ----------
    data : Fishery
    dynamics : Dynamics
    recruit_age : int
    B0 : LogNormal
    h, process_variance, start_depletion : float or prior
        A float is a known value.
    timing, observation_variance : dict
        By index.
    q : dict of str to LogNormal
        For the indices whose q has a prior. The others are flat in log q.
    start_is_given : bool
        False where the stock is only assumed to start unfished.
    """

    data: Fishery
    dynamics: Dynamics
    recruit_age: int
    B0: LogNormal
    h: float | Share
    process_variance: Variance
    start_depletion: float | Share
    timing: dict[str, float]
    observation_variance: dict[str, Variance]
    q: dict[str, LogNormal]
    start_is_given: bool

    @property
    def theta(self) -> dict[str, float | LogNormal | Share | InverseGamma]:
        """The prior or the known value of each part of theta, in the kernel's order."""
        return {name: getattr(self, name) for name in ("B0", "h", "process_variance", "start_depletion")}

    @property
    def _priors_or_values(self) -> dict[str, float | LogNormal | Share | InverseGamma]:
        return self.theta | {variance_of(name): self.observation_variance[name] for name in self.data.indices}

    @property
    def priors(self) -> dict[str, LogNormal | Share | InverseGamma]:
        """The prior of each parameter that is estimated, but for any q that is flat in the logarithm."""
        proper = {
            name: prior
            for name, prior in self._priors_or_values.items()
            if not isinstance(prior, int | float)
        }
        return proper | {f"q[{name}]": prior for name, prior in self.q.items()}

    def prior_texts(self) -> dict[str, str]:
        alike = set(self.observation_variance.values())
        shown = (
            self.theta | {"observation_variance": alike.pop()} if len(alike) == 1 else self._priors_or_values
        )
        texts = {
            name: f"known, {prior:g}" if isinstance(prior, float) else str(prior)
            for name, prior in shown.items()
        }
        if not self.start_is_given:
            texts["start_depletion"] = "assumed, 1"
        if not self.q:
            return texts | {"q": _FLAT}
        return texts | {f"q[{name}]": str(self.q.get(name, _FLAT)) for name in self.data.indices}

    def first(self, years: int) -> BevertonHoltModel:
        data = self.data.first(years)
        return replace(self, data=data, q={name: self.q[name] for name in data.indices if name in self.q})

    def can_start_at(self, depletion: float) -> bool:
        """Tell whether the stock can be in equilibrium at this share of B0."""
        if not isinstance(self.h, float):
            return True
        return Stock(self.dynamics, self.recruit_age, B0=1.0, h=self.h, start_depletion=depletion).can_start

    def refuse_impossible_catches(self) -> None:
        largest = self.data.catch.max()
        if largest > (max_B0 := self.B0.median * math.exp(_MAX_PRIOR_SDS * self.B0.log_sd)):
            raise InputError(
                f"The catches are impossible under the prior of B0: {largest:g} was caught in "
                f"{self.data.years[self.data.catch.argmax()]}, and the prior all but rules out a B0 above "
                f"{max_B0:.4g}. Check that it is in the unit of the catches, or leave B0 out."
            )
        for name, prior in self.q.items():
            index = self.data.indices[name]
            max_biomass = index.index[index.observed] / prior.median * math.exp(_MAX_PRIOR_SDS * prior.log_sd)
            if np.mean(max_biomass < index.catch[index.observed]) > 0.5:
                raise InputError(
                    f"The catches are impossible under the prior of q for {name!r}: in most years the index "
                    "over q is less than the catch. q is the index over the biomass, in the unit of the "
                    "catches. Check both units."
                )
        if isinstance(self.h, float) and isinstance(self.start_depletion, float):
            stock = Stock(
                self.dynamics, self.recruit_age, B0=1.0, h=self.h, start_depletion=self.start_depletion
            )
            stock.refuse_impossible_start()


def variance_of(index: str) -> str:
    return f"observation_variance[{index}]"


def size_prior(given: object, data: Fishery, dynamics: Dynamics) -> LogNormal:
    """Return the prior of B0. The default's median makes the MSY, at h = 0.75, half the largest catch."""
    if isinstance(given, LogNormal):
        return given
    if given is not None:
        raise InputError(
            f"B0={given!r} is not a prior. Give fp.biomass.LogNormal(median, log_sd), or leave it out."
        )
    if data.catch.max() < SMALLEST:
        raise InputError(
            "Nothing was caught in any year, so nothing tells the stock's size. Check the catches, or give "
            "B0=fp.biomass.LogNormal(median, log_sd)."
        )
    return LogNormal(float(data.catch.max() / 2 / Stock(dynamics, 1, 1.0, 0.75).MSY), 1.0)


def catchability_priors(given: object, data: Fishery) -> dict[str, LogNormal]:
    """Return the priors of q by index, from {name: prior} for some indices or one prior for a lone index."""
    names = list(data.indices)
    example = f"q={{{names[-1]!r}: fp.biomass.LogNormal(1, 0.2)}}"
    if isinstance(given, LogNormal) and len(names) > 1:
        raise InputError(f"There are {len(names)} indices. Name the one whose q is known, as in {example}.")
    priors = {}
    for name, prior in by_index("q", given, names, default=None, aliases=data.aliases).items():
        if isinstance(prior, LogNormal):
            priors[name] = prior
        elif prior is not None:
            raise InputError(f"The q of {name!r} is {prior!r}, which is no lognormal prior. Give {example}.")
    return priors


def process_prior(dynamics: Dynamics) -> InverseGamma:
    """Return the prior under which an unfished stock wanders by about 25%, however long its fish live.

    The recursion multiplies the variance of a year's error by the gain of an autoregression with roots s and
    rho s.
    """
    s = dynamics.survival
    rho = dynamics.rho
    gain = (1 + rho * s * s) / ((1 - rho * s * s) * (1 - s * s) * (1 - (rho * s) ** 2))
    return InverseGamma(2, max(0.1 / gain, 1e-12))


def steepness_prior(given: object) -> float | Share:
    return Share(given, MIN_STEEPNESS) if isinstance(given, Beta) else checked_steepness(given)


def depletion_prior(given: object) -> float | Share:
    return Share(given, 0.0) if isinstance(given, Beta) else checked_depletion(given)
