"""The log-likelihood as a function of the dispersion and the shape: ln theta, or Tweedie's power."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.glm.families import Family, LogLikelihood
from fishpower.linear.glm.irls import Newton

# Newton's steps in ln(dispersion).
_MAX_STEPS = 60
_LONGEST_STEP = 1.5
_LAST_STEP = 1e-7


class ProfileLikelihood(NamedTuple):
    """A log-likelihood at the dispersion that makes it greatest.

    Attributes
    ----------
    value, dispersion : float
    information : float
        Minus its second derivative in ln(dispersion).
    """

    value: float
    dispersion: float
    information: float


def likelihood_of(newton: Newton, family: Family) -> Callable[[float], LogLikelihood]:
    """Return the pass that gives a family's log-likelihood at newton's point, by dispersion."""
    threads = newton.rows.threads
    return lambda dispersion: newton.map_reduce(
        lambda rows, eta: family.log_likelihood(rows.y, eta, rows.weights, dispersion, threads)
    )


def greatest(
    likelihood: Callable[[float], LogLikelihood], start: float, penalty: float = 0.0, n_integrated: int = 0
) -> ProfileLikelihood:
    """Maximise likelihood(phi) - penalty / (2 phi) + n_integrated ln(phi) / 2. NaN with no maximum."""
    dispersion = start
    for _ in range(_MAX_STEPS if start > 0 else 0):
        half = penalty / dispersion / 2
        with np.errstate(all="ignore"):
            added = np.array([n_integrated * np.log(dispersion) / 2 - half, half + n_integrated / 2, -half])
            value, slope, second = likelihood(dispersion)[:3] + added
        if not np.isfinite(value):
            break
        step = -slope / second if second < 0 else np.sign(slope) * np.inf
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        dispersion *= np.exp(step)
        if abs(step) < _LAST_STEP:
            return ProfileLikelihood(float(value + slope * step / 2), float(dispersion), float(-second))
    return ProfileLikelihood(np.nan, np.nan, np.nan)


def shape_of(family: Family) -> float:
    """Return the shape as it is searched for: ln theta, or Tweedie's power."""
    return float(np.log(family.theta)) if family.theta else family.power


def with_shape(family: Family, shape: float) -> Family:
    if family.theta:
        return family._replace(theta=float(np.exp(shape)))
    return family._replace(power=float(shape))


def shape_derivatives(newton: Newton, dispersion: float) -> Floats:
    """Return the log-likelihood's derivatives in the shape, with the rows' predictors held.

    They are the first, the second, and that of its slope in ln(dispersion).
    """
    return np.array(likelihood_of(newton, newton.family)(dispersion)[3:])
