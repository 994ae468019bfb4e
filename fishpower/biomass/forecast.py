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


def planned(catch: ArrayLike, years: int, draws: int) -> Floats:
    """Return the catch of each coming year, if so many draws of them fit in memory."""
    years = whole("years", years, 1)
    require_memory(40 * draws * years, "The projection", "Ask for fewer years.")
    return yearly("catch", catch, years, LARGEST)


def next_biomass(
    dynamics: Dynamics, biomass: Any, catch: Any, escaped_before: Any, R: Any, errors: Any
) -> Floats:
    """Return next year's biomass. Where a crash would make its expectation negative, only recruits remain."""
    a, b = dynamics.terms(biomass, catch, escaped_before)
    return np.where(a + b * R > 0, a + b * R, b * R) * np.exp(errors)


def project(
    dynamics: Dynamics,
    history: Floats,
    past_catches: Floats,
    R: Floats,
    variance: Floats,
    catches: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return the biomass at the start of each coming year and the catch taken, both (draws, years)."""
    biomass, taken = np.empty((2, len(catches), len(R)))
    last, caught, escaped = history[:, -1], past_catches[-1], history[:, -2] - past_catches[-2]
    for t, wanted in enumerate(catches):
        biomass[t] = next_biomass(dynamics, last, caught, escaped, R, rng.normal(0, np.sqrt(variance)))
        taken[t] = np.minimum(wanted, HIGHEST_HARVEST * biomass[t])
        last, caught, escaped = biomass[t], taken[t], last - caught
    return biomass.T, taken.T
