"""Error distributions: a link, a variance, a deviance and a likelihood. eta is the linear predictor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.linear import likelihoods, tweedie
from fishpower._machine import thread_count
from fishpower.linear.codes import for_kernel
from fishpower.linear.crossproducts import NO_WEIGHTS


class LogLikelihood(NamedTuple):
    """A log-likelihood and its derivatives, with the rows' predictors held. Those that a family lacks are 0.

    Attributes
    ----------
    value : float
    d_dispersion, d2_dispersion : float
        The first and second derivatives in ln(dispersion).
    d_shape, d2_shape : float
        Those in the shape: ln theta, or Tweedie's power.
    crossed : float
        The derivative in both.
    """

    value: float
    d_dispersion: float = 0.0
    d2_dispersion: float = 0.0
    d_shape: float = 0.0
    d2_shape: float = 0.0
    crossed: float = 0.0


class Family(NamedTuple):
    """A distribution and its link.

    Attributes
    ----------
    link : {"identity", "log", "logit"}
    power : float
        With the log link the variance is mu^power: 1 is the quasi-Poisson, 2 the gamma, and Tweedie between.
    theta : float
        Above 0, the rows are counts of variance mu + mu^2 / theta: the negative binomial or, at infinity, the
        Poisson.
    """

    link: str
    power: float = 0.0
    theta: float = 0.0

    @property
    def has_dispersion(self) -> bool:
        return self.link != "logit" and not self.theta

    @property
    def has_density(self) -> bool:
        return self.power != 1 or self.theta > 0

    @property
    def is_positive(self) -> bool:
        return self.link == "identity" or self.power == 2

    @property
    def is_canonical(self) -> bool:
        """Whether the observed curvature is the expected one."""
        return self.link != "log" or (self.power == 1 and not self._is_negative_binomial)

    @property
    def _is_negative_binomial(self) -> bool:
        return 0 < self.theta < np.inf

    def mean(self, eta: Floats) -> Floats:
        if self.link == "identity":
            return eta
        with np.errstate(over="ignore"):
            return np.exp(eta) if self.link == "log" else 1 / (1 + np.exp(-eta))

    def information(self, eta: Floats) -> Floats:
        """Return (d mu / d eta)^2 / variance, which is kept above zero."""
        if self.link == "identity":
            return np.ones(len(eta))
        if self.link == "log":
            return _clipped_exp((2 - self.power) * eta) * self._damping(eta)
        odds = _clipped_exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def _damping(self, eta: Floats) -> Floats | float:
        return self.theta / (_clipped_exp(eta) + self.theta) if self._is_negative_binomial else 1.0

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        """Return minus the second derivative in eta of a row's log-likelihood, at weight 1."""
        expected = self.information(eta)
        if self.is_canonical:
            return expected
        if self._is_negative_binomial:
            return expected * self._damping(eta) * (1 + y / self.theta)
        return (2 - self.power) * expected + (self.power - 1) * y * _clipped_exp((1 - self.power) * eta)

    def score(self, y: Floats, eta: Floats) -> Floats:
        """Return the slope in eta of a row's log-likelihood, at weight and dispersion 1."""
        if self.link == "identity":
            return y - eta
        if self.link == "log":
            return y * _clipped_exp((1 - self.power) * eta) * self._damping(eta) - self.information(eta)
        sign = 2 * y - 1
        return sign / (1 + _clipped_exp(sign * eta))

    def deviances(self, y: Floats, eta: Floats, threads: int = 1) -> Floats:
        """Return each row's deviance at weight 1."""
        if self.link == "identity":
            return (y - eta) ** 2
        y = for_kernel(y, np.float64)
        eta = for_kernel(eta, np.float64)
        is_logit = self.link == "logit"
        return likelihoods.deviances(y, eta, is_logit, self.power, self.theta, thread_count(threads))

    def log_likelihood(
        self, y: Floats, eta: Floats, weights: Floats | None, dispersion: float, threads: int
    ) -> LogLikelihood:
        """Return the log density of y, for a link other than the identity.

        A row's dispersion is dispersion / weight. In a family that has none, weights multiply the logarithms.
        """
        if self.link == "logit":
            deviances = self.deviances(y, eta, threads)
            return LogLikelihood(-(deviances if weights is None else weights * deviances).sum() / 2)
        y = for_kernel(y, np.float64)
        eta = for_kernel(eta, np.float64)
        prior = NO_WEIGHTS if weights is None else for_kernel(weights, np.float64)
        threads = thread_count(threads)
        if self.theta:
            value, slope, second = likelihoods.of_counts(y, eta, prior, self.theta, threads)
            return LogLikelihood(value, d_shape=slope, d2_shape=second)
        if self.power == 2:
            return LogLikelihood(*likelihoods.of_gammas(y, eta, prior, dispersion, threads))
        return LogLikelihood(*tweedie.log_likelihood(y, eta, prior, self.power, dispersion, threads))


NORMAL = Family("identity")
BINOMIAL = Family("logit")
POISSON = Family("log", 1.0)
POISSON_COUNTS = Family("log", 1.0, np.inf)
GAMMA = Family("log", 2.0)


def _clipped_exp(x: Floats) -> Floats:
    return np.exp(np.clip(x, -300, 300))
