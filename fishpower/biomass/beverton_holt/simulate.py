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
from fishpower.biomass.checks import LARGEST, SMALLEST, check_count, check_range
from fishpower.biomass.dynamics import MAX_HARVEST, Dynamics
from fishpower.biomass.reading import by_index, timings
from fishpower.biomass.simulate import checked_catch, fishing_plan, standard_deviation
from fishpower.tables.output import make_table


@dataclass(frozen=True)
class SimulatedFishery:
    """What `simulate_fishery` returns. The tables are polars'.

    catch: year and catch.
    index: a long table of series, year, index and log_se.
    truth: year, biomass, depletion, B_over_BMSY and u_over_uMSY.
    MSY: the stock's own.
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
    """Simulate the model of `assess`, whose arguments have the same meaning.

    q is {name: catchability}, by default of a "cpue" and a "survey". index_years are the years in which they
    are seen: by default the first index begins a fifth of the way in, and the others up to half way.
    Give catch or harvest_rate, as one number for all `years` or as one value a year. With neither, the
    harvest rate climbs to 1.8 times u_MSY and then eases. A catch that the stock cannot supply is an
    InputError.

    >>> simulate_fishery(rng=1).index.columns
    ['series', 'year', 'index', 'log_se']
    """
    rng, positive = generator(rng), "Give a positive number."
    B0, start_depletion = (
        check_range("B0", B0, SMALLEST, LARGEST, positive),
        checked_depletion(start_depletion),
    )
    dynamics, steepness = Dynamics.checked(M, rho, omega), checked_steepness(steepness)
    stock = Stock(dynamics, checked_age(recruit_age), B0, steepness, start_depletion)
    stock.refuse_impossible_start()
    q = {"cpue": 0.002, "survey": 0.5} if q is None else q
    if not isinstance(q, Mapping) or not q:
        raise InputError(f"q={q!r} must name each index with its catchability, as in {{'survey': 0.5}}.")
    effort = np.interp(
        np.linspace(0, 1, check_count("years", years, 1)), [0, 0.5, 0.65, 0.75, 1], [0.05, 1.8, 1.8, 0.6, 0.6]
    )
    plan = fishing_plan(catch, harvest_rate, np.minimum(effort * stock.u_MSY, MAX_HARVEST))
    span = check_count("first_year", first_year, 0) + np.arange(len(plan))

    errors = rng.normal(0, standard_deviation("process_variance", process_variance), len(plan))
    (escaped, spared), (biomass, caught) = stock.before(), np.empty((2, len(plan)))
    for t, year in enumerate(span.tolist()):
        biomass[t] = stock.following(escaped, spared, errors[t])
        caught[t] = checked_catch(plan[t] * (biomass[t] if catch is None else 1), biomass[t], year, "B0")
        escaped, spared = [*escaped[1:], biomass[t] - caught[t]], 1 - caught[t] / biomass[t]

    names, parts = list(map(str, q)), []
    shares, seen_in = timings(timing, names), by_index("index_years", index_years, names, None)
    known = by_index("index_se", index_se, names, 0.1)
    extra = by_index("observation_variance", observation_variance, names, 0.005)
    for name, catchability, late in zip(names, q.values(), np.linspace(0.2, 0.5, len(q)), strict=True):
        own_years = seen_in[name]
        seen = np.isin(span, span[int(late * len(span)) :] if own_years is None else own_years)
        se = check_range(
            "index_se", known[name], 0, 5, "Give the standard error of the logarithm, such as 0.1."
        )
        noise = rng.normal(
            0, np.hypot(se, standard_deviation("observation_variance", extra[name])), len(span)
        )
        index = check_range("q", catchability, SMALLEST, LARGEST, positive) * (
            biomass - shares[name] * caught
        )
        parts.append(
            (
                np.full(seen.sum(), name, object),
                span[seen],
                (index * np.exp(noise))[seen],
                np.full(seen.sum(), se),
            )
        )
    long = map(np.concatenate, zip(*parts, strict=True))
    truth = {"year": span, "biomass": biomass, **Status.of(stock, biomass[None], caught).medians()}
    return SimulatedFishery(
        make_table({"year": span, "catch": caught}, as_pandas=False),
        make_table(dict(zip(("series", "year", "index", "log_se"), long, strict=True)), as_pandas=False),
        make_table(truth, as_pandas=False),
        float(stock.MSY),
    )
