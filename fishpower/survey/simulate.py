"""A stratified trawl survey whose true abundance is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from fishpower._arrays import Table
from fishpower._random import Seed, generator
from fishpower._validation import check_integer, check_number
from fishpower.tables.output import make_table

_FIRST_YEAR = 2001


class SimulatedSurvey(NamedTuple):
    """tows (year, stratum, catch), areas (stratum, area) and truth (year, abundance: the mean per tow)."""

    tows: Table
    areas: Table
    truth: Table


def simulate_survey(
    *,
    strata: int = 18,
    years: int = 10,
    tows: int = 528,
    sigma2: float = 1.88,
    zeros: float = 0.0,
    interaction: float = 0.0,
    rng: Seed = None,
) -> SimulatedSurvey:
    """Simulate ln(catch) = stratum + year + N(0, sigma2). The defaults are the size of the paper's survey.

    zeros is the expected share of empty tows, which fall mostly in poor strata and years. interaction is the
    standard deviation of a further effect of each cell. Each cell gets two tows where there are enough, and
    the rest go by area.

    >>> survey = simulate_survey(zeros=0.3, rng=1)
    >>> len(survey.tows), survey.truth.columns
    (528, ['year', 'abundance'])
    """
    strata = check_integer("strata", strata)
    years = check_integer("years", years)
    tows = check_integer("tows", tows)
    sigma2 = check_number("sigma2", sigma2, at_least=0, below=100)
    zeros = check_number("zeros", zeros, at_least=0, below=1)
    interaction = check_number("interaction", interaction, at_least=0, below=10)
    rng = generator(rng)
    areas = np.round(rng.lognormal(6.5, 0.5, strata))
    weights = areas / areas.sum()
    effects = rng.normal(0, 0.75, (strata, 1)) + rng.normal(0, 0.4, years)
    eta = 2 + effects + rng.normal(0, interaction, (strata, years))
    presence = np.ones((strata, years))
    if zeros:
        presence = expit(effects + brentq(lambda a: weights @ expit(-effects - a).mean(1) - zeros, -800, 800))

    least = min(2, tows // eta.size)
    counts = least + rng.multinomial(tows - least * eta.size, np.tile(weights / years, years))
    year, stratum = np.divmod(np.repeat(np.arange(eta.size), counts), strata)
    catch = rng.lognormal(eta[stratum, year], np.sqrt(sigma2)) * (rng.random(tows) < presence[stratum, year])
    truth = weights @ (presence * np.exp(eta + sigma2 / 2))
    return SimulatedSurvey(
        make_table({"year": _FIRST_YEAR + year, "stratum": stratum + 1, "catch": catch}, False),
        make_table({"stratum": np.arange(1, strata + 1), "area": areas}, False),
        make_table({"year": _FIRST_YEAR + np.arange(years), "abundance": truth}, False),
    )
