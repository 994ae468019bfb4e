"""The start and the bounds of a family's shape: the negative binomial's theta, or Tweedie's power."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import POISSON_COUNTS
from fishpower.linear.glm.irls import Newton, prior_weights
from fishpower.linear.glm.profile import shape_of
from fishpower.linear.mixed.optimiser import (
    ShapeRange,
    VarianceComponents,
)
from fishpower.model.component import ComponentFit

_MIN_POWER = 1.01
_MAX_POWER = 1.99
# A theta this many times the mean count adds a thousandth to Poisson's variance, and stands for infinity.
_RUNAWAY = 1000.0
# A few large counts that are fitted closely can make a false maximum at a high theta, so others are tried.
_THETA_PROBES = tuple(np.log([0.1, 1, 10, 100, 1e3, 1e4]))
_SUSPECT_THETA = 10.0


def has_run_to_poisson(newton: Newton, found: VarianceComponents | None) -> bool:
    """Tell whether theta has run to its upper bound."""
    return found is not None and found.shape_at_bound and newton.family.theta > 1


def first_theta(newton: Newton) -> float:
    """Return the estimate by moments from a Poisson fit."""
    excess, squares = newton.map_reduce(_overdispersion)
    return float(np.clip(squares / excess if excess > 0 else np.inf, 0.05, max_theta(newton)))


def _overdispersion(rows: Rows, eta: Floats) -> Floats:
    mean = POISSON_COUNTS.mean(eta)
    return np.array(
        [(prior_weights(rows) * ((rows.y - mean) ** 2 - rows.y)).sum(), (prior_weights(rows) * mean**2).sum()]
    )


def max_theta(newton: Newton) -> float:
    counts, squares = newton.rows.map_reduce(lambda rows: np.array([rows.y.sum(), (rows.y**2).sum()]))
    return _RUNAWAY * squares / counts


def shape_range(newton: Newton, drift: float) -> ShapeRange:
    start = shape_of(newton.family)
    if not newton.family.theta:
        return ShapeRange(start, _MIN_POWER, _MAX_POWER, reach=0.15, drift=drift)
    bounds = np.log(1e-6), np.log(max_theta(newton))
    return ShapeRange(start, *bounds, reach=1.5, probes=_THETA_PROBES, suspect_above=np.log(_SUSPECT_THETA))


def rounding_of_criterion(part: ComponentFit) -> float:
    return 1e-7 + 1e-9 * part.n_obs
