"""The start and the bounds of a family's shape: the negative binomial's theta, or Tweedie's power."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import Newton
from fishpower.linear.glm.profile import shape_of
from fishpower.linear.glm.shape_steps import Sample, ShapeLimits
from fishpower.linear.mixed.optimiser import (
    ShapeRange,
    VarianceComponents,
)

_POWER_LIMITS = ShapeLimits(1.01, 1.99, reach=0.15)
# Below this power the likelihood of rounded catches has many maxima, and only the exact search is trusted.
_QUICK_POWER_LIMITS = _POWER_LIMITS._replace(low=1.1)
# A sample with fewer catches says too little of the shape.
_FEW_CATCHES = 50
# A theta this many times the mean count adds a thousandth to Poisson's variance, and stands for infinity.
_RUNAWAY = 1000.0
# A few large counts that are fitted closely can make a false maximum at a high theta, so others are tried.
_THETA_PROBES = tuple(np.log([0.1, 1, 10, 100, 1e3, 1e4]))
_SUSPECT_THETA = 10.0


def has_run_to_poisson(newton: Newton, found: VarianceComponents | None) -> bool:
    """Tell whether theta has run to its upper bound."""
    return found is not None and found.shape_at_bound and newton.family.theta > 1


def first_shape(family: Family, sample: Sample) -> Family:
    """Return the family at the shape that suits a sample of the rows."""
    if np.count_nonzero(sample.y) < _FEW_CATCHES:
        return family
    if not family.theta:
        return sample.best_shape(family, _QUICK_POWER_LIMITS)
    # The estimate by moments is the start, and stands where the likelihood's steps fail.
    mean = family.mean(sample.eta)
    excess = (sample.weights * ((sample.y - mean) ** 2 - sample.y)).sum()
    theta = (sample.weights * mean**2).sum() / excess if excess > 0 else np.inf
    greatest = _max_theta(_count_sums(sample))
    family = family._replace(theta=float(np.clip(theta, 0.05, greatest)))
    return sample.best_shape(family, _theta_limits(greatest))


def _count_sums(rows: Rows | Sample) -> Floats:
    return np.array([rows.y.sum(), np.einsum("i,i", rows.y, rows.y)])


def _max_theta(count_sums: Floats) -> float:
    return float(_RUNAWAY * count_sums[1] / count_sums[0])


def max_theta(newton: Newton) -> float:
    return _max_theta(newton.rows.map_reduce(_count_sums))


def _theta_limits(greatest: float) -> ShapeLimits:
    return ShapeLimits(np.log(1e-6), np.log(greatest), reach=1.5)


def quick_limits(newton: Newton) -> ShapeLimits:
    """Return the limits of the cheap steps that come before the exact search."""
    return _theta_limits(max_theta(newton)) if newton.family.theta else _QUICK_POWER_LIMITS


def shape_range(newton: Newton, drift: float) -> ShapeRange:
    start = shape_of(newton.family)
    if not newton.family.theta:
        return ShapeRange(start, *_POWER_LIMITS, drift=drift)
    limits = _theta_limits(max_theta(newton))
    return ShapeRange(start, *limits, probes=_THETA_PROBES, suspect_above=np.log(_SUSPECT_THETA))


def rounding_of_criterion(n_obs: int) -> float:
    return 1e-7 + 1e-9 * n_obs
