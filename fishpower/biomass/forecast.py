"""Paths of the stock under given catches, for projections and for the simulator."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._machine import require_memory
from fishpower.biomass.checks import LARGEST, whole, yearly
from fishpower.biomass.dynamics import Dynamics

# No fishery takes the last fish. A larger catch is cut to this share of the biomass.
HIGHEST_HARVEST = 0.95
# The largest variance of log recruitment in a projection. With more, nearly every year class would fail and
# a few vast ones would hold up the mean, so that most unfished stocks would lie far below B0.
_WIDEST_RECRUITMENT = 1.0


def planned(catch: ArrayLike, years: int, draws: int) -> Floats:
    """Return the catch of each coming year, if so many draws of them fit in memory."""
    years = whole("years", years, 1)
    require_memory(40 * draws * years, "The projection", "Ask for fewer years.")
    return yearly("catch", catch, years, LARGEST)


def next_biomass(
    dynamics: Dynamics, biomass: Any, catch: Any, escaped_before: Any, R: Any, errors: Any
) -> Floats:
    """Return a simulated stock's next biomass. Where its expectation is negative, only recruits remain."""
    a, b = dynamics.terms(biomass, catch, escaped_before)
    return np.where(a + b * R > 0, a + b * R, b * R) * np.exp(errors)


def coming_biomass(
    expected: Floats, recruits: Floats, least_survivors: Floats, variance: Floats, normals: Floats
) -> Floats:
    """Return a projection's next biomass, which has the mean `expected` and the fitted process variance.

    The fit lets an error multiply the whole biomass. Going forward that would kill fish faster than they die,
    and the recursion would take the loss for shrinking and run the stock to nothing. So the error falls on
    the recruits alone, and the older fish weigh at least what natural deaths leave of them. Each argument has
    one value a draw, and normals are standard normal.
    """
    survivors = np.maximum(expected - recruits, least_survivors)
    squared_cv = (1 + survivors / recruits) ** 2 * np.expm1(variance)
    log_variance = np.minimum(np.log1p(squared_cv), _WIDEST_RECRUITMENT)
    return survivors + recruits * np.exp(np.sqrt(log_variance) * normals - log_variance / 2)


def project(
    dynamics: Dynamics,
    history: Floats,
    past_catches: Floats,
    R: Floats,
    variance: Floats,
    catches: Floats,
    normals: Floats,
) -> tuple[Floats, Floats]:
    """Return the biomass at the start of each coming year and the catch taken, both (draws, years).

    normals, (years, draws), are the process errors to come, in standard deviations.
    """
    biomass, taken = np.empty((2, len(catches), len(R)))
    last, caught, escaped = history[:, -1], past_catches[-1], history[:, -2] - past_catches[-2]
    for t, wanted in enumerate(catches):
        a, b = dynamics.terms(last, caught, escaped)
        biomass[t] = coming_biomass(a + b * R, R, dynamics.survival * (last - caught), variance, normals[t])
        taken[t] = np.minimum(wanted, HIGHEST_HARVEST * biomass[t])
        last, caught, escaped = biomass[t], taken[t], last - caught
    return biomass.T, taken.T
