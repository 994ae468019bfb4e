"""A fished stock with a known history and several indices, to try `assess` on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._random import Seed, generator
from fishpower.biomass.beverton_holt.model import Stock, checked_age, checked_depletion, checked_steepness
from fishpower.biomass.beverton_holt.status import Status
from fishpower.biomass.checks import check_count, check_positive, check_range
from fishpower.biomass.dynamics import MAX_HARVEST, Dynamics
from fishpower.biomass.reading import by_index, timings
from fishpower.biomass.simulate import checked_catch, fishing_plan, standard_deviation
from fishpower.tables.output import make_table, stacked


@dataclass(frozen=True)
class SimulatedFishery:
    """What `simulate_fishery` returns.

    Attributes
    ----------
    catch : polars.DataFrame
        year and catch.
    index : polars.DataFrame
        A long table of series, year, index and log_se.
    truth : polars.DataFrame
        year, biomass, depletion, B_over_BMSY and u_over_uMSY.
    MSY : float
        The stock's true maximum sustainable yield.
    """

    catch: Table
    index: Table
    truth: Table
    MSY: float


def simulate_fishery(
    *,
    years: int = 50,
    first_year: int = 1975,
    M: float = 0.3,
    rho: float = 0.8,
    omega: float = 0.5,
    recruit_age: int = 3,
    B0: float = 1000.0,
    steepness: float = 0.7,
    start_depletion: float = 1.0,
    q: Mapping[str, float] | None = None,
    index_years: ArrayLike | Mapping[str, ArrayLike] | None = None,
    timing: float | Mapping[str, float] = 0.0,
    index_se: float | Mapping[str, float] = 0.1,
    process_variance: float = 0.0025,
    observation_variance: float | Mapping[str, float] = 0.005,
    catch: ArrayLike | None = None,
    harvest_rate: ArrayLike | None = None,
    rng: Seed = None,
) -> SimulatedFishery:
    """Simulate the model of `assess`.

    Parameters
    ----------
    years : int, default 50
        How many years to simulate, unless catch or harvest_rate has a value for each.
    first_year : int, default 1975
        The label of the first.
    M, rho, omega : float, default 0.3, 0.8 and 0.5
        Natural mortality; exp(-k) of the growth curve in weight; and a fish's weight a year before it
        recruits, over its weight as a recruit.
    recruit_age : int, default 3
        The age at which fish join the fishery and spawn.
    B0 : float, default 1000
        The unfished biomass.
    steepness : float, default 0.7
        The share of unfished recruitment that a stock at 20% of B0 produces.
    start_depletion : float, default 1
        The first year's expected biomass over B0.
    q : mapping of str to float, optional
        Each index's name and catchability. By default {"cpue": 0.002, "survey": 0.5}.
    index_years : array or mapping of str to array, optional
        The years in which the indices are seen. By default the first begins a fifth of the way in, and the
        others up to half way.
    timing : float or mapping of str to float, default 0
        The share of a year's catch that is taken before the index.
    index_se : float or mapping of str to float, default 0.1
        The known standard error of the log index.
    process_variance : float, default 0.0025
        The variance of the log biomass about its expectation.
    observation_variance : float or mapping of str to float, default 0.005
        The variance of the log index, besides index_se.
    catch, harvest_rate : float or array, optional
        One of the two, as one number for all `years` or as one value a year. With neither, the harvest rate
        climbs to 1.8 times u_MSY and then eases.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    SimulatedFishery
        The catches, the indices and the truth.

    Raises
    ------
    InputError
        If the stock cannot supply a catch.

    Examples
    --------
    >>> simulate_fishery(rng=1).index.columns
    ['series', 'year', 'index', 'log_se']
    """
    rng = generator(rng)
    B0 = check_positive("B0", B0)
    start_depletion = checked_depletion(start_depletion)
    dynamics = Dynamics.checked(M, rho, omega)
    steepness = checked_steepness(steepness)
    stock = Stock(dynamics, checked_age(recruit_age), B0=B0, h=steepness, start_depletion=start_depletion)
    stock.refuse_impossible_start()
    q = {"cpue": 0.002, "survey": 0.5} if q is None else q
    if not isinstance(q, Mapping) or not q:
        raise InputError(f"q={q!r} must name each index with its catchability, as in {{'survey': 0.5}}.")
    elapsed = np.linspace(0, 1, check_count("years", years, 1))
    effort = np.interp(elapsed, [0, 0.5, 0.65, 0.75, 1], [0.05, 1.8, 1.8, 0.6, 0.6])
    plan = fishing_plan(catch, harvest_rate, np.minimum(effort * stock.u_MSY, MAX_HARVEST))
    span = check_count("first_year", first_year, 0) + np.arange(len(plan))

    errors = rng.normal(0, standard_deviation("process_variance", process_variance), len(plan))
    escaped, spared = stock.before()
    biomass, caught = np.empty((2, len(plan)))
    for t, year in enumerate(span.tolist()):
        biomass[t] = stock.following(escaped, spared, errors[t])
        wanted = plan[t] * biomass[t] if catch is None else plan[t]
        caught[t] = checked_catch(wanted, biomass[t], year, "B0")
        escaped = [*escaped[1:], biomass[t] - caught[t]]
        spared = 1 - caught[t] / biomass[t]

    names = list(map(str, q))
    shares = timings(timing, names)
    seen_in = by_index("index_years", index_years, names, default=None)
    known_errors = by_index("index_se", index_se, names, default=0.1)
    variances = by_index("observation_variance", observation_variance, names, default=0.005)
    advice = "Give the standard error of the logarithm, such as 0.1."
    tables = []
    for name, catchability, delay in zip(names, q.values(), np.linspace(0.2, 0.5, len(q)), strict=True):
        given_years = seen_in[name]
        seen = np.isin(span, span[int(delay * len(span)) :] if given_years is None else given_years)
        se = check_range("index_se", known_errors[name], 0, 5, advice=advice)
        sd = np.hypot(se, standard_deviation("observation_variance", variances[name]))
        expected = check_positive("q", catchability) * (biomass - shares[name] * caught)
        index = expected * np.exp(rng.normal(0, sd, len(span)))
        series = np.full(seen.sum(), name, object)
        log_se = np.full(seen.sum(), se)
        tables.append({"series": series, "year": span[seen], "index": index[seen], "log_se": log_se})
    truth = {"year": span, "biomass": biomass, **Status.of(stock, biomass[None], caught).medians()}
    return SimulatedFishery(
        make_table({"year": span, "catch": caught}, as_pandas=False),
        make_table(stacked(tables), as_pandas=False),
        make_table(truth, as_pandas=False),
        float(stock.MSY),
    )
