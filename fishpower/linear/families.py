"""Error distributions: a link, a variance, a deviance and a likelihood. eta is the linear predictor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats


class Family(NamedTuple):
    """With the log link the variance is mu^power: 1 is Poisson, 2 gamma, and Tweedie lies between."""

    link: str  # "identity", "log" or "logit"
    power: float = 0.0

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
            return _held_exp((2 - self.power) * eta)
        odds = _held_exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def score(self, y: Floats, eta: Floats) -> Floats:
        """Return the slope in eta of a row's log-likelihood, at weight and dispersion 1."""
        if self.link == "identity":
            return y - eta
        if self.link == "log":
            return y * _held_exp((1 - self.power) * eta) - self.information(eta)
        sign = 2 * y - 1
        return sign / (1 + _held_exp(sign * eta))

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's deviance at weight 1."""
        if self.link == "identity":
            return (y - eta) ** 2
        if self.link == "logit":
            return 2 * np.logaddexp(0, (1 - 2 * y) * eta)
        k, caught = self.power, y > 0
        gap = np.where(caught, eta - np.log(np.where(caught, y, 1)), 0)
        half = y ** (2 - k) * (_growth(2 - k, gap) - _growth(1 - k, gap))
        if k < 2:
            half = np.where(caught, half, self.information(eta) / (2 - k))
        return 2 * np.maximum(half, 0)

    def log_likelihood(self, y: Floats, eta: Floats, weights: Floats, dispersion: float) -> float:
        """Return the log density of y, where a row's dispersion is dispersion / weight.

        The quasi-Poisson family has no density, and gives NaN.
        """
        from scipy import special

        if self.link == "logit":
            return -float(weights @ self.deviances(y, eta)) / 2
        if self.power == 1 or not dispersion > 0:
            return float("nan")
        k, shape = self.power, weights / dispersion
        if self.link == "identity":
            return float(np.sum(np.log(shape / (2 * np.pi)) - shape * (y - eta) ** 2)) / 2
        if k == 2:
            scaled = shape * y * np.exp(-eta)
            return float(np.sum(shape * np.log(scaled) - scaled - np.log(y) - special.gammaln(shape)))
        # A Poisson number of gamma amounts: the sum over that number is Wright's Bessel function.
        total = -shape @ (y * _held_exp((1 - k) * eta) / (k - 1) + self.information(eta) / (2 - k))
        y, shape, order = y[y > 0], shape[y > 0], (2 - k) / (k - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            argument = (shape * y / (k - 1)) ** order * shape / (2 - k)
            total += np.sum(special.log_wright_bessel(order, 0, argument) - np.log(y))
        return float(total) if np.isfinite(total) else float("nan")


NORMAL = Family("identity")
BINOMIAL = Family("logit")
POISSON = Family("log", 1.0)
GAMMA = Family("log", 2.0)


def _held_exp(x: Floats) -> Floats:
    return np.exp(np.clip(x, -300, 300))


def _growth(rate: float, x: Floats) -> Floats:
    """Return (exp(rate x) - 1) / rate, or its limit."""
    return np.expm1(rate * x) / rate if rate else x
