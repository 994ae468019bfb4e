"""The priors: ranges for K, R and q, lognormal for B0 and q, beta for shares, inverse-gamma for variances."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, betaln, gammaincinv, ndtri, xlog1py, xlogy

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import make_fields_plain
from fishpower.biomass.checks import LARGEST, SMALLEST, check_range


def _four_digits(value: float) -> str:
    """Return a prior's constant for reading. A default one is computed, and has digits without end."""
    return f"{float(f'{value:.4g}'):g}"


@dataclass(frozen=True)
class Uniform:
    """The uniform prior that a pair (low, high) stands for.

    Attributes
    ----------
    low, high : float
    """

    low: float
    high: float

    def density(self, values: Floats) -> Floats:
        return ((self.low <= values) & (values <= self.high)) / (self.high - self.low)

    def __str__(self) -> str:
        return f"uniform from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class LogUniform:
    """A prior for K or q with density proportional to 1 / value between low and high, where 0 < low < high.

    Attributes
    ----------
    low, high : float
        The ends of the range.

    Examples
    --------
    >>> print(LogUniform(1, 100))
    log-uniform from 1 to 100
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        make_fields_plain(self)
        advice = "A log-uniform prior needs finite ends with 0 < low < high."
        low = check_range("low", self.low, SMALLEST, LARGEST, advice=advice)
        if low >= check_range("high", self.high, 0, LARGEST, advice=advice):
            raise InputError(f"{self!r} is empty. {advice}")

    def density(self, values: Floats) -> Floats:
        """Return the prior density.

        Parameters
        ----------
        values : ndarray
            Positive values of K or q.

        Returns
        -------
        ndarray
            The density at each value.
        """
        return ((self.low <= values) & (values <= self.high)) / (values * math.log(self.high / self.low))

    def __str__(self) -> str:
        return f"log-uniform from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class InverseGamma:
    """A prior for a variance v, with density proportional to v^(-shape - 1) exp(-scale / v).

    Its mean is scale / (shape - 1) where shape > 1. It weighs as much as 2 * shape years of data.

    Attributes
    ----------
    shape, scale : float
        Both positive.

    Examples
    --------
    >>> print(InverseGamma(2, 0.01))
    inverse-gamma with shape 2 and scale 0.01
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        make_fields_plain(self)
        for name in ("shape", "scale"):
            check_range(
                name,
                getattr(self, name),
                1e-12,
                1e12,
                advice="An inverse-gamma prior needs a positive number.",
            )

    def density(self, values: Floats) -> Floats:
        """Return the prior density.

        Parameters
        ----------
        values : ndarray
            Positive variances.

        Returns
        -------
        ndarray
            The density at each value.
        """
        ratio = self.scale / values
        return np.exp(self.shape * np.log(ratio) - ratio - math.lgamma(self.shape)) / values

    def __str__(self) -> str:
        return f"inverse-gamma with shape {self.shape:g} and scale {_four_digits(self.scale)}"


@dataclass(frozen=True)
class LogNormal:
    """A prior for B0, or for an index's q, whose logarithm is normal.

    95% of it is within 1.5 times the median with log_sd=0.2, and within 7 times with log_sd=1.

    Attributes
    ----------
    median : float
        In the unit of the catches, for B0.
    log_sd : float
        The standard deviation of the logarithm.

    Examples
    --------
    >>> print(LogNormal(5000, 0.5))
    lognormal with median 5000 and log SD 0.5
    """

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        make_fields_plain(self)
        advice = "Give a positive biomass in the unit of the catches, or a positive q."
        check_range("median", self.median, SMALLEST, LARGEST, advice=advice)
        advice = "Give the standard deviation of the logarithm, from 0.0001 to 10, such as 0.5."
        check_range("log_sd", self.log_sd, 1e-4, 10, advice=advice)

    def density(self, values: Floats) -> Floats:
        """Return the prior density.

        Parameters
        ----------
        values : ndarray
            Positive values of B0 or q.

        Returns
        -------
        ndarray
            The density at each value.
        """
        gaps = np.log(values / self.median) / self.log_sd
        return np.exp(-(gaps**2) / 2) / (values * self.log_sd * math.sqrt(2 * math.pi))

    def __str__(self) -> str:
        return f"lognormal with median {_four_digits(self.median)} and log SD {self.log_sd:g}"


@dataclass(frozen=True)
class Beta:
    """A prior for a share v, with density proportional to v^(a - 1) (1 - v)^(b - 1) and mean a / (a + b).

    Starting depletion is v itself. Steepness is 0.2 + 0.8 v, so Beta(4, 2) gives it a mean of 0.73.

    Attributes
    ----------
    a, b : float
        The two shapes, from 0.1 to a million.

    Examples
    --------
    >>> print(Beta(4, 2))
    Beta(4, 2)
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        make_fields_plain(self)
        for name in ("a", "b"):
            check_range(
                name,
                getattr(self, name),
                0.1,
                1e6,
                advice="A beta prior needs numbers from 0.1 to a million.",
            )

    def density(self, values: Floats) -> Floats:
        """Return the prior density.

        Parameters
        ----------
        values : ndarray
            Values of v, between 0 and 1.

        Returns
        -------
        ndarray
            The density at each value.
        """
        return np.exp(xlogy(self.a - 1, values) + xlog1py(self.b - 1, -values) - betaln(self.a, self.b))

    def __str__(self) -> str:
        return f"Beta({self.a:g}, {self.b:g})"


@dataclass(frozen=True)
class Share:
    """A beta prior stretched to run from low to 1.

    Attributes
    ----------
    beta : Beta
    low : float
    """

    beta: Beta
    low: float

    @property
    def sd(self) -> float:
        total = self.beta.a + self.beta.b
        return (1 - self.low) * math.sqrt(self.beta.a * self.beta.b / (total + 1)) / total

    def density(self, values: Floats) -> Floats:
        return self.beta.density((values - self.low) / (1 - self.low)) / (1 - self.low)

    def __str__(self) -> str:
        return f"{self.low:g} + {1 - self.low:g} {self.beta}" if self.low else str(self.beta)


Range = Uniform | LogUniform
Variance = float | InverseGamma
Prior = Range | InverseGamma | LogNormal | Share
WEAK_PRIOR = InverseGamma(2, 0.01)


def quantiles(prior: InverseGamma | LogNormal | Share, shares: Floats) -> Floats:
    if isinstance(prior, InverseGamma):
        # A vague prior's upper quantiles are beyond any float.
        return prior.scale / np.maximum(gammaincinv(prior.shape, 1 - shares), 1e-200)
    if isinstance(prior, LogNormal):
        return prior.median * np.exp(prior.log_sd * ndtri(shares))
    return prior.low + (1 - prior.low) * betaincinv(prior.beta.a, prior.beta.b, shares)


def range_prior(name: str, given: Any) -> Range:
    """Return the prior of K, R or q, from a pair (low, high) or a LogUniform."""
    if isinstance(given, LogUniform):
        if name == "R":
            raise InputError("The prior of R is uniform: give R=(low, high). K and q may be log-uniform.")
        return given
    advice = f"Give {name}=(low, high), finite numbers with 0 <= low < high."
    try:
        low, high = given
    except (TypeError, ValueError):
        raise InputError(f"{name}={given!r} is not a range. {advice}") from None
    low = check_range(f"{name}[0]", low, 0, LARGEST, advice=advice)
    high = check_range(f"{name}[1]", high, 0, LARGEST, advice=advice)
    if not max(low, SMALLEST) * (1 + 1e-9) < high:
        raise InputError(f"{name}=({low:g}, {high:g}) is empty. {advice}")
    return Uniform(low, high)


def variance_prior(name: str, given: object, *, may_be_zero: bool = False) -> Variance:
    """Return a variance's prior, or its known value as a float."""
    if isinstance(given, InverseGamma):
        return given
    advice = (
        "Give the variance of the logarithm, a positive number such as 0.01 (a CV of 10%), or "
        "InverseGamma(shape, scale) to estimate it."
    )
    if name == "observation_variance":
        advice += " It may be 0 only where every year of the index has a positive standard error."
    return check_range(name, given, 0 if may_be_zero else 1e-12, 100, advice=advice)


def typical_variance(variance: Variance) -> float:
    """Return a known variance, or its prior's median. A vague prior's is absurd, so it stops at 0.25."""
    if not isinstance(variance, InverseGamma):
        return variance
    return variance.scale / max(float(gammaincinv(variance.shape, 0.5)), 4 * variance.scale)


def log_power(prior: Range) -> float:
    """Return the power of the value to which the density of its logarithm is proportional."""
    return 0.0 if isinstance(prior, LogUniform) else 1.0


def log_ends(prior: Range) -> tuple[float, float]:
    return math.log(max(prior.low, SMALLEST)), math.log(prior.high)


def starting_variance(prior: Variance, rng: np.random.Generator) -> tuple[float, float, float]:
    """Return a start, and the prior's shape and scale."""
    if not isinstance(prior, InverseGamma):
        return prior, 0.0, 0.0
    # The prior, updated by ten years of moderate errors, and then scattered.
    return (prior.scale + 0.1) / (prior.shape + 5) * math.exp(rng.normal()), prior.shape, prior.scale
