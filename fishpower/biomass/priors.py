"""The priors: ranges for K, R and q, and inverse-gamma laws for the variances."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower.biomass.checks import LARGEST, SMALLEST, number


@dataclass(frozen=True)
class Uniform:
    """What a pair (low, high) stands for."""

    low: float
    high: float

    def density(self, values: Floats) -> Floats:
        return ((self.low <= values) & (values <= self.high)) / (self.high - self.low)

    def __str__(self) -> str:
        return f"uniform from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class LogUniform:
    """A prior for K or q with density proportional to 1 / value between low and high, where 0 < low < high.

    >>> print(LogUniform(1, 100))
    log-uniform from 1 to 100
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        advice = "A log-uniform prior needs finite ends with 0 < low < high."
        if number("low", self.low, SMALLEST, LARGEST, advice) >= number(
            "high", self.high, 0, LARGEST, advice
        ):
            raise InputError(f"{self!r} is empty. {advice}")

    def density(self, values: Floats) -> Floats:
        """Return the prior density at an array of positive values."""
        return ((self.low <= values) & (values <= self.high)) / (values * math.log(self.high / self.low))

    def __str__(self) -> str:
        return f"log-uniform from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class InverseGamma:
    """A prior for a variance v, with density proportional to v^(-shape - 1) exp(-scale / v).

    Its mean is scale / (shape - 1) where shape > 1. It weighs as much as 2 * shape years of data.

    >>> print(InverseGamma(2, 0.01))
    inverse-gamma with shape 2 and scale 0.01
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        for name in ("shape", "scale"):
            number(name, getattr(self, name), 1e-12, 1e12, "An inverse-gamma prior needs a positive number.")

    def density(self, values: Floats) -> Floats:
        """Return the prior density at an array of positive values."""
        ratio = self.scale / values
        return np.exp(self.shape * np.log(ratio) - ratio - math.lgamma(self.shape)) / values

    def __str__(self) -> str:
        return f"inverse-gamma with shape {self.shape:g} and scale {self.scale:g}"


Range = Uniform | LogUniform
Variance = float | InverseGamma


def range_prior(name: str, given: Any) -> Range:
    if isinstance(given, LogUniform):
        if name == "R":
            raise InputError("The prior of R is uniform: give R=(low, high). K and q may be log-uniform.")
        return given
    advice = f"Give {name}=(low, high), finite numbers with 0 <= low < high."
    try:
        low, high = given
    except (TypeError, ValueError):
        raise InputError(f"{name}={given!r} is not a range. {advice}") from None
    low, high = number(f"{name}[0]", low, 0, LARGEST, advice), number(f"{name}[1]", high, 0, LARGEST, advice)
    if not max(low, SMALLEST) * (1 + 1e-9) < high:
        raise InputError(f"{name}=({low:g}, {high:g}) is empty. {advice}")
    return Uniform(low, high)


def variance_prior(name: str, given: object, *, may_be_zero: bool = False) -> Variance:
    if isinstance(given, InverseGamma):
        return given
    advice = (
        "Give the variance of the logarithm, a positive number such as 0.01 (a CV of 10%), or "
        "InverseGamma(shape, scale) to estimate it."
    )
    if name == "observation_variance":
        advice += " It may be 0 only where every year of the index has a positive standard error."
    return number(name, given, 0 if may_be_zero else 1e-12, 100, advice)


def typical(variance: Variance) -> float:
    """Return a known variance, or its prior's median. A vague prior's is absurd, so it stops at 0.25."""
    if not isinstance(variance, InverseGamma):
        return variance
    return variance.scale / max(float(gammaincinv(variance.shape, 0.5)), 4 * variance.scale)


def log_power(prior: Range) -> float:
    """Return the power of the value to which the density of its logarithm is proportional."""
    return 0.0 if isinstance(prior, LogUniform) else 1.0


def log_ends(prior: Range) -> tuple[float, float]:
    return math.log(max(prior.low, SMALLEST)), math.log(prior.high)
