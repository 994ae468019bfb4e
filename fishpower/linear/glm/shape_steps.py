"""Cheap steps towards a family's best shape, which leave the exact search little to do but confirm it.

A sample of the rows gives the first shape, with their predictors held. Then the shape and the coefficients
take Newton's steps together, neither waiting for the other to converge. With c the slope of the coefficients'
gradient in the shape and H their curvature, they follow the shape by H^-1 c, and the profile likelihood is
flatter than that of held predictors by c' H^-1 c.

The steps stop wherever the likelihood is not plainly concave or a bound is near. Those cases are the exact
search's.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._passes import Batches
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import Newton, Point, evaluate, prior_weights
from fishpower.linear.glm.profile import ProfileLikelihood, greatest, likelihood_of, shape_of, with_shape

# The coefficients are near enough for a step of the shape after a step of theirs this short.
ROUGH_MOVE = 0.05
_SAMPLE_ROWS = 32768
_MAX_STEPS = 8
# Steps of the shape, as shares of the longest: one that ends those on the sample, one that leaves about its
# square to the exact search, and one after which a factorisation still serves.
_LAST_SAMPLE_STEP = 0.02
_LAST_STEP = 2e-4
_NEAR_STEP = 0.04
_ROUGH_LOG_DISPERSION = 0.03
_DIFFERENCE_STEP = 1e-5


class ShapeLimits(NamedTuple):
    """The bounds of ln theta or of Tweedie's power, and the longest step."""

    low: float
    high: float
    reach: float

    def step(self, family: Family, slope: float, second: float) -> float | None:
        """Return Newton's step, or None if it leads to no maximum within the bounds."""
        if not (second < 0 and np.isfinite(slope)):
            return None
        step = float(np.clip(-slope / second, -self.reach, self.reach))
        return step if self.low < shape_of(family) + step < self.high else None


class Sample(NamedTuple):
    """Evenly spaced rows, whose number does not grow with the logbook.

    Attributes
    ----------
    y, eta, weights : ndarray, shape (rows,)
    """

    y: Floats
    eta: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: Batches[Rows], point: Point, n: int) -> Sample:
        """Draw from about n rows."""
        return cls(*np.hstack(rows.map_reduce(partial(_sampled, point, n // _SAMPLE_ROWS + 1))))

    def profile(self, family: Family, dispersion: float | None = None) -> ProfileLikelihood:
        """Return the likelihood at about its best dispersion, which is sought from the one given."""
        if dispersion is None:
            dispersion = float((self.weights * family.deviances(self.y, self.eta)).mean())
        likelihood = partial(family.log_likelihood, self.y, self.eta, self.weights, threads=1)
        return greatest(family, likelihood, dispersion, last_step=_ROUGH_LOG_DISPERSION)

    def best_shape(self, family: Family, limits: ShapeLimits) -> Family:
        """Return the family at about its best shape, which is sought from its present one."""
        dispersion = None
        for _ in range(_MAX_STEPS):
            best = self.profile(family, dispersion)
            if (step := limits.step(family, best.d_shape, best.d2_shape)) is None:
                break
            family = with_shape(family, shape_of(family) + step)
            dispersion = best.dispersion * np.exp(best.d_log_dispersion * step)
            if abs(step) < _LAST_SAMPLE_STEP * limits.reach:
                break
        return family


def _sampled(point: Point, spacing: int, rows: Rows) -> list[Floats]:
    some = rows.keep(slice(None, None, spacing))
    return [np.array([some.y, point.predictor(some, 1), prior_weights(some)])]


def approach(newton: Newton, limits: ShapeLimits) -> float:
    """Move newton and its family from a rough fit to near the best shape. Return the dispersion there."""
    dispersion = _first_dispersion(newton)
    pull = None
    for _ in range(_MAX_STEPS):
        family = newton.family
        best = greatest(family, likelihood_of(newton, family), dispersion, last_step=_ROUGH_LOG_DISPERSION)
        if pull is None:
            pull = _gradient_by_shape(newton)
            following = newton.model.step_for(pull)
        slope = best.d_shape + (following * newton.gradient).sum() / best.dispersion
        second = best.d2_shape + (following * pull).sum() / best.dispersion
        if (step := limits.step(family, slope, second)) is None:
            break
        family = with_shape(family, shape_of(family) + step)
        dispersion = best.dispersion * np.exp(best.d_log_dispersion * step)
        if abs(step) < _NEAR_STEP * limits.reach:
            newton.nudge(
                family, None, np.zeros_like, newton.model.step_for(newton.gradient) + step * following
            )
        else:
            newton.change(family)
            newton.converge(tolerance=ROUGH_MOVE)
            pull = None
        if abs(step) < _LAST_STEP * limits.reach:
            break
    return dispersion


def _first_dispersion(newton: Newton) -> float:
    if not newton.family.has_dispersion:
        return 1.0
    of_sample = Sample.of(newton.rows, newton.point, newton.model.n).profile(newton.family).dispersion
    return of_sample if np.isfinite(of_sample) else newton.deviance() / newton.model.df_residual


def _gradient_by_shape(newton: Newton) -> Floats:
    """Return c, by a difference."""
    nearby = with_shape(newton.family, shape_of(newton.family) + _DIFFERENCE_STEP)
    there = newton.rows.map_reduce(partial(evaluate, nearby, newton.point, newton.rows.threads, whole=False))
    return (there.by_parameter[:, 0] - newton.gradient) / _DIFFERENCE_STEP
