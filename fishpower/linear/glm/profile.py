"""The log-likelihood as a function of the dispersion and the shape: ln theta, or Tweedie's power."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fishpower.linear.glm.families import Family, LogLikelihood
from fishpower.linear.glm.irls import Newton

# Newton's steps in ln(dispersion).
_MAX_STEPS = 60
_LONGEST_STEP = 1.5
_LAST_STEP = 1e-6


class ProfileLikelihood(NamedTuple):
    """A log-likelihood at the dispersion that makes it greatest.

    Attributes
    ----------
    value, dispersion : float
    information : float
        Minus its second derivative in ln(dispersion). Infinite where the dispersion is known.
    d_shape, d2_shape : float
        Its first and second derivatives in the shape, with the rows' predictors held.
    d_log_dispersion : float
        The slope of the best ln(dispersion) in the shape.
    """

    value: float
    dispersion: float
    information: float
    d_shape: float
    d2_shape: float
    d_log_dispersion: float


def likelihood_of(newton: Newton, family: Family) -> Callable[[float], LogLikelihood]:
    """Return the pass that gives a family's log-likelihood at newton's point, by dispersion."""
    threads = newton.rows.threads
    return lambda dispersion: newton.map_reduce(
        lambda rows, eta: family.log_likelihood(rows.y, eta, rows.weights, dispersion, threads)
    )


def greatest(
    family: Family,
    likelihood: Callable[[float], LogLikelihood],
    start: float,
    *,
    penalty: float = 0.0,
    n_integrated: int = 0,
    last_step: float = _LAST_STEP,
) -> ProfileLikelihood:
    """Maximise likelihood(phi) - penalty / (2 phi) + n_integrated ln(phi) / 2. NaN with no maximum.

    phi is 1 in a family that has no dispersion. What is left after the last step is about its square.
    """
    if not family.has_dispersion:
        here = likelihood(1.0)
        return ProfileLikelihood(
            float(here.value - penalty / 2), 1.0, np.inf, here.d_shape, here.d2_shape, 0.0
        )
    dispersion = start
    # Near a power of 1, Tweedie's likelihood has ripples on which Newton's steps could go round for ever. So
    # they are kept within the room, in ln(phi), that the slopes seen so far leave on either side.
    room = np.array([-np.inf, np.inf])
    for _ in range(_MAX_STEPS if start > 0 else 0):
        half = penalty / dispersion / 2
        with np.errstate(all="ignore"):
            here = likelihood(dispersion)
            added = np.array([n_integrated * np.log(dispersion) / 2 - half, half + n_integrated / 2, -half])
            value, slope, second = here[:3] + added
        if not np.isfinite(value):
            break
        step = -slope / second if second < 0 else np.sign(slope) * np.inf
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        room[int(slope < 0)] = 0
        if abs(step) >= last_step and abs(step) > 0.9 * np.abs(room).max():
            step = room.sum() / 2
        room -= step
        dispersion *= np.exp(step)
        if abs(step) < last_step and second < 0:
            return ProfileLikelihood(
                value=float(value + slope * step / 2),
                dispersion=float(dispersion),
                information=float(-second),
                d_shape=float(here.d_shape + here.crossed * step),
                d2_shape=float(here.d2_shape - here.crossed**2 / second),
                d_log_dispersion=float(-here.crossed / second),
            )
    return ProfileLikelihood._make([np.nan] * len(ProfileLikelihood._fields))


def shape_of(family: Family) -> float:
    """Return the shape as it is searched for: ln theta, or Tweedie's power."""
    return float(np.log(family.theta)) if family.theta else family.power


def with_shape(family: Family, shape: float) -> Family:
    if family.theta:
        return family._replace(theta=float(np.exp(shape)))
    return family._replace(power=float(shape))
