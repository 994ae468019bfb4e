"""A likelihood at the dispersion that makes it greatest."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.evaluation import prior
from fishpower.linear.families import Family
from fishpower.linear.newton import Newton

_MOST_STEPS, _LONGEST_STEP, _LAST_STEP = 60, 1.5, 1e-7


class Likelihood(NamedTuple):
    value: float
    dispersion: float
    bend: float  # minus its second derivative in ln(dispersion)


def likelihood_of(newton: Newton, family: Family) -> Callable[[float], Floats]:
    """Return the pass that gives a family's log-likelihood at newton's point, by dispersion."""
    threads = newton.rows.threads
    return lambda dispersion: newton.total(
        lambda rows, eta: family.log_likelihood(rows.y, eta, prior(rows), dispersion, threads)
    )


def greatest(
    likelihood: Callable[[float], Floats], start: float, penalty: float = 0.0, free: int = 0
) -> Likelihood:
    """Maximise likelihood(phi) - penalty / (2 phi) + free ln(phi) / 2. NaN where there is no maximum."""
    dispersion = start
    for _ in range(_MOST_STEPS if start > 0 else 0):
        half = penalty / dispersion / 2
        with np.errstate(all="ignore"):
            value, slope, bend = likelihood(dispersion) + np.array(
                [free * np.log(dispersion) / 2 - half, half + free / 2, -half]
            )
        if not np.isfinite(value):
            break
        step = np.clip(-slope / bend if bend < 0 else np.sign(slope) * np.inf, -_LONGEST_STEP, _LONGEST_STEP)
        dispersion *= np.exp(step)
        if abs(step) < _LAST_STEP:
            return Likelihood(float(value + slope * step / 2), float(dispersion), float(-bend))
    return Likelihood(np.nan, np.nan, np.nan)
