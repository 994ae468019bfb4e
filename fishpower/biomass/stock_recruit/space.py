"""Data, constants and priors together: the default priors, and whether all can agree."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fishpower._errors import InputError
from fishpower.biomass.checks import SMALLEST
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.priors import Beta, InverseGamma, LogNormal, Share, Variance
from fishpower.biomass.stock_recruit.reading import Fishery
from fishpower.biomass.stock_recruit.stock import LEAST_STEEPNESS, Stock, checked_depletion, checked_steepness

# A catch this many of the prior's standard deviations above its median B0 is where we call it impossible.
_UTMOST_SIZE = 4.0


@dataclass(frozen=True)
class Space:
    data: Fishery
    dynamics: Dynamics
    recruit_age: int
    B0: LogNormal
    h: float | Share
    process_variance: Variance
    start_depletion: float | Share
    timing: dict[str, float]
    observation_variance: dict[str, Variance]

    @property
    def theta(self) -> dict[str, float | LogNormal | Share | InverseGamma]:
        """The prior or the known value of each part of theta, in the kernel's order."""
        return {name: getattr(self, name) for name in ("B0", "h", "process_variance", "start_depletion")}

    @property
    def _choices(self) -> dict[str, float | LogNormal | Share | InverseGamma]:
        return self.theta | {variance_of(name): self.observation_variance[name] for name in self.data.indices}

    @property
    def priors(self) -> dict[str, LogNormal | Share | InverseGamma]:
        """The prior of each parameter that is estimated, but for the q, which are flat in the logarithm."""
        return {name: prior for name, prior in self._choices.items() if not isinstance(prior, int | float)}

    def prior_texts(self) -> dict[str, str]:
        alike = set(self.observation_variance.values())
        choices = self.theta | {"observation_variance": alike.pop()} if len(alike) == 1 else self._choices
        texts = {
            name: f"known, {one:g}" if isinstance(one, float) else str(one) for name, one in choices.items()
        }
        return texts | {"q": "flat in the logarithm"}

    def first(self, years: int) -> Space:
        return replace(self, data=self.data.first(years))

    def refuse_the_impossible(self) -> None:
        largest = self.data.catch.max()
        if largest > (utmost := self.B0.median * math.exp(_UTMOST_SIZE * self.B0.log_sd)):
            raise InputError(
                f"The catches are impossible under the prior of B0: {largest:g} was caught in "
                f"{self.data.years[self.data.catch.argmax()]}, and the prior all but rules out a B0 above "
                f"{utmost:.4g}. Check that it is in the unit of the catches, or leave B0 out."
            )
        if isinstance(self.h, float) and isinstance(self.start_depletion, float):
            Stock(
                self.dynamics, self.recruit_age, 1.0, self.h, self.start_depletion
            ).refuse_impossible_start()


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


def process_prior(dynamics: Dynamics) -> InverseGamma:
    """Return the prior under which an unfished stock wanders by about 25%, however long its fish live.

    The recursion multiplies the variance of a year's error by the gain of an autoregression with roots s and
    rho s.
    """
    s, rho = dynamics.survival, dynamics.rho
    gain = (1 + rho * s * s) / ((1 - rho * s * s) * (1 - s * s) * (1 - (rho * s) ** 2))
    return InverseGamma(2, max(0.1 / gain, 1e-12))


def steepness_prior(given: object) -> float | Share:
    return Share(given, LEAST_STEEPNESS) if isinstance(given, Beta) else checked_steepness(given)


def depletion_prior(given: object) -> float | Share:
    return Share(given, 0.0) if isinstance(given, Beta) else checked_depletion(given)
