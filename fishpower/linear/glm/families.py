"""Error distributions: a link, a variance, a deviance and a likelihood. eta is the linear predictor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.linear import tweedie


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

    def curvature(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return minus the second and third derivatives in eta of a row's log-likelihood, at weight 1."""
        expected = self.information(eta)
        k = self.power
        if self.link == "identity":
            return expected, np.zeros(len(eta))
        if self.link == "logit":
            return expected, expected * -np.tanh(eta / 2)
        if self._is_negative_binomial:
            damping = self._damping(eta)
            observed = expected * damping * (1 + y / self.theta)
            return observed, observed * (2 * damping - 1)
        ratio = y * _clipped_exp((1 - k) * eta)
        return (2 - k) * expected + (k - 1) * ratio, (2 - k) ** 2 * expected - (k - 1) ** 2 * ratio

    def score(self, y: Floats, eta: Floats) -> Floats:
        """Return the slope in eta of a row's log-likelihood, at weight and dispersion 1."""
        if self.link == "identity":
            return y - eta
        if self.link == "log":
            return y * _clipped_exp((1 - self.power) * eta) * self._damping(eta) - self.information(eta)
        sign = 2 * y - 1
        return sign / (1 + _clipped_exp(sign * eta))

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's deviance at weight 1."""
        if self.link == "identity":
            return (y - eta) ** 2
        if self.link == "logit":
            return 2 * np.logaddexp(0, (1 - 2 * y) * eta)
        k = self.power
        caught = y > 0
        if self._is_negative_binomial:
            mean = _clipped_exp(eta)
            # Written so that neither term grows with the count, and nothing cancels.
            theta = self.theta
            of_count = y * _log_ratio(y * (mean + theta), mean * (y + theta), theta * (y - mean))
            of_theta = theta * _log_ratio(y + theta, mean + theta, y - mean)
            return 2 * np.maximum(of_count - of_theta, 0)
        gap = np.where(caught, eta - np.log(np.where(caught, y, 1)), 0)
        half = y ** (2 - k) * (_growth(2 - k, gap) - _growth(1 - k, gap))
        if k < 2:
            half = np.where(caught, half, self.information(eta) / (2 - k))
        return 2 * np.maximum(half, 0)

    def log_likelihood(
        self, y: Floats, eta: Floats, weights: Floats, dispersion: float, threads: int
    ) -> Floats:
        """Return the log density of y and its first two derivatives in ln(dispersion).

        A row's dispersion is dispersion / weight. In a family that has none, weights multiply the logarithms.
        """
        if self.link == "logit":
            return np.array([-weights @ self.deviances(y, eta) / 2, 0, 0])
        if self.theta:
            return np.array([weights @ self._log_probabilities(y, eta), 0, 0])
        k = self.power
        shape = weights / dispersion
        if self.link == "identity":
            half = shape @ (y - eta) ** 2 / 2
            return np.array([np.log(shape / (2 * np.pi)).sum() / 2 - half, half - len(y) / 2, -half])
        if k == 2:
            half = shape @ self.deviances(y, eta) / 2
            alike = shape.min() == shape.max()
            at_mean = len(y) * _gamma_at_its_mean(shape[:1]) if alike else _gamma_at_its_mean(shape)
            return at_mean + np.array([-half - np.log(y).sum(), half, -half])
        # A Poisson number of gamma amounts.
        main = shape @ (y * _clipped_exp((1 - k) * eta) / (k - 1) + self.information(eta) / (2 - k))
        log_y = np.log(y[y > 0])
        log_shape = np.log(shape[y > 0])
        alpha = (2 - k) / (k - 1)
        log_x = alpha * (log_y - np.log(k - 1)) + (1 + alpha) * log_shape - np.log(2 - k)
        total, slope, second = tweedie.series(log_x, alpha, threads).sum(axis=1)
        return np.array(
            [total - log_y.sum() - main, main - (1 + alpha) * slope, (1 + alpha) ** 2 * second - main]
        )

    def _log_probabilities(self, y: Floats, eta: Floats) -> Floats:
        """Return the log probabilities of counts, as their value at a mean of y less half the deviance.

        The usual sum of gamma functions loses most of its digits on counts of millions (Loader, 2000).
        """
        counts, which = np.unique(y, return_inverse=True)
        caught = counts[counts > 0]
        at_count = -_stirling_error(caught) - np.log(2 * np.pi * caught) / 2
        if self._is_negative_binomial:
            theta = self.theta
            at_count += _stirling_error(caught + theta) - _stirling_error(np.array(theta))
            at_count -= np.log1p(caught / theta) / 2
        at_count = np.append(np.zeros(len(counts) - len(caught)), at_count)
        return at_count[which] - self.deviances(y, eta) / 2


NORMAL = Family("identity")
BINOMIAL = Family("logit")
POISSON = Family("log", 1.0)
POISSON_COUNTS = Family("log", 1.0, np.inf)
GAMMA = Family("log", 2.0)


def _gamma_at_its_mean(shape: Floats) -> Floats:
    """Return the sum of a ln a - a - ln Gamma(a), and its first two derivatives in -ln a."""
    from scipy.special import digamma, gammaln, polygamma

    gap = shape * (np.log(shape) - digamma(shape))
    second = gap + shape * (1 - shape * polygamma(1, shape))
    direct = shape * (np.log(shape) - 1) - gammaln(shape), -gap, second
    # Those differences cancel where a is large, and Stirling's series takes over.
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape), -0.5 - 1 / (12 * shape), -1 / (12 * shape)
    return np.where(shape > 1e4, stirling, direct).sum(axis=1)


def _stirling_error(x: Floats) -> Floats:
    """Return ln(x!) less Stirling's formula."""
    from scipy.special import gammaln

    direct = gammaln(x + 1) - (x + 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    inverse_square = 1 / x**2
    series = np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], inverse_square) / x
    return np.where(x > 15, series, direct)


def _log_ratio(above: Floats, below: Floats, difference: Floats) -> Floats:
    """Return ln(above / below) to full precision, given their difference. It is 0 where above is."""
    smaller = np.minimum(above, below)
    return np.sign(difference) * np.log1p(np.abs(difference) / np.where(above > 0, smaller, np.inf))


def _clipped_exp(x: Floats) -> Floats:
    return np.exp(np.clip(x, -300, 300))


def _growth(rate: float, x: Floats) -> Floats:
    """Return (exp(rate x) - 1) / rate, or its limit."""
    return np.expm1(rate * x) / rate if rate else x
