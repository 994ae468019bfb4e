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
    """The polars tables of a simulated survey.

    Attributes
    ----------
    tows : DataFrame
        One row a tow: year, stratum, catch.
    areas : DataFrame
        One row a stratum: stratum, area.
    truth : DataFrame
        One row a year: year, and abundance, the true mean per tow.
    """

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

    Parameters
    ----------
    strata : int, default 18
        The number of strata.
    years : int, default 10
        The number of years.
    tows : int, default 528
        The number of tows in all. Each cell gets two where there are enough, and the rest go by area.
    sigma2 : float, default 1.88
        The variance of the logarithms of positive catches within a cell.
    zeros : float, default 0.0
        The expected share of empty tows, which fall mostly in poor strata and years.
    interaction : float, default 0.0
        The standard deviation of a further effect of each cell.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    SimulatedSurvey
        The tables tows (year, stratum, catch), areas (stratum, area) and truth (year, abundance).

    Examples
    --------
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

    min_tows = min(2, tows // eta.size)
    counts = min_tows + rng.multinomial(tows - min_tows * eta.size, np.tile(weights / years, years))
    year, stratum = np.divmod(np.repeat(np.arange(eta.size), counts), strata)
    catch = rng.lognormal(eta[stratum, year], np.sqrt(sigma2)) * (rng.random(tows) < presence[stratum, year])
    truth = weights @ (presence * np.exp(eta + sigma2 / 2))
    return SimulatedSurvey(
        make_table({"year": _FIRST_YEAR + year, "stratum": stratum + 1, "catch": catch}, False),
        make_table({"stratum": np.arange(1, strata + 1), "area": areas}, False),
        make_table({"year": _FIRST_YEAR + np.arange(years), "abundance": truth}, False),
    )
