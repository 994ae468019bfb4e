"""A stock with a known history, to try `sample` on, and the parts that both simulators use."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower._random import Seed, generator
from fishpower.biomass.checks import LARGEST, check_count, check_positive, check_range, check_yearly
from fishpower.biomass.dynamics import MAX_HARVEST, Dynamics
from fishpower.tables.output import make_table


def simulate_stock(
    *,
    years: int = 30,
    first_year: int = 1995,
    M: float = 0.3,
    rho: float = 0.8,
    omega: float = 0.5,
    K: float = 1000.0,
    R: float | None = None,
    q: float = 0.01,
    process_variance: float = 0.0025,
    observation_variance: float = 0.01,
    catch: ArrayLike | None = None,
    harvest_rate: ArrayLike | None = None,
    rng: Seed = None,
) -> Table:
    """Simulate the model of `sample`.

    Parameters
    ----------
    years : int, default 30
        How many years to simulate, unless catch or harvest_rate has a value for each.
    first_year : int, default 1995
        The label of the first.
    M, rho, omega : float, default 0.3, 0.8 and 0.5
        Natural mortality; exp(-k) of the growth curve in weight; and a fish's weight a year before it
        recruits, over its weight as a recruit.
    K : float, default 1000
        The first year's expected biomass.
    R : float, optional
        Yearly recruitment. By default, that which holds an unfished stock at K.
    q : float, default 0.01
        Catchability, the index over the biomass.
    process_variance, observation_variance : float, default 0.0025 and 0.01
        The variances of the log biomass and of the log index.
    catch, harvest_rate : float or array, optional
        One of the two, as one number for all `years` or as one value a year. With neither, the harvest rate
        climbs to 0.55 and then eases, a contrast that lets the data tell the stock's size.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    polars.DataFrame
        A row a year: year, catch, index and the true biomass.

    Raises
    ------
    InputError
        If the stock cannot supply a catch.

    Examples
    --------
    >>> simulate_stock(years=20, harvest_rate=0.1, rng=1).columns
    ['year', 'catch', 'index', 'biomass']
    """
    dynamics = Dynamics.checked(M, rho, omega)
    rng = generator(rng)
    K = check_positive("K", K)
    q = check_positive("q", q)
    R = K / dynamics.per_recruit(0) if R is None else check_positive("R", R)
    process = standard_deviation("process_variance", process_variance)
    observation = standard_deviation("observation_variance", observation_variance)
    years = check_count("years", years, 1)
    first_year = check_count("first_year", first_year, 0)
    default = np.interp(np.linspace(0, 1, years), [0, 0.3, 0.5, 0.6, 1], [0.02, 0.55, 0.55, 0.08, 0.08])
    plan = fishing_plan(catch, harvest_rate, default)

    errors = rng.normal(0, process, len(plan))
    biomass, caught = np.empty((2, len(plan)))
    biomass[0] = escaped = K * math.exp(errors[0])
    for t in range(len(plan)):
        if t:
            a, b = dynamics.terms(biomass[t - 1], caught[t - 1], escaped)
            # Where the expectation is negative, only recruits remain.
            expected = a + b * R if a + b * R > 0 else b * R
            biomass[t] = expected * np.exp(errors[t])
            escaped = biomass[t - 1] - caught[t - 1]
        wanted = plan[t] * biomass[t] if catch is None else plan[t]
        caught[t] = checked_catch(wanted, biomass[t], first_year + t, "K and R")
    index = q * biomass * np.exp(rng.normal(0, observation, len(plan)))
    columns = {"year": first_year + np.arange(len(plan)), "catch": caught, "index": index, "biomass": biomass}
    return make_table(columns, as_pandas=False)


def standard_deviation(name: str, variance: object) -> float:
    return math.sqrt(
        check_range(name, variance, 0, 100, advice="Give the variance of the logarithm, such as 0.01.")
    )


def fishing_plan(catch: ArrayLike | None, harvest_rate: ArrayLike | None, default: Floats) -> Floats:
    """Return each year's catch if that is given, and otherwise its harvest rate."""
    if catch is not None and harvest_rate is not None:
        raise InputError("Give catch or harvest_rate, not both.")
    if catch is not None:
        return check_yearly("catch", catch, len(default), LARGEST)
    if harvest_rate is not None:
        return check_yearly("harvest_rate", harvest_rate, len(default), MAX_HARVEST)
    return default


def checked_catch(catch: float, biomass: float, year: int, size: str) -> float:
    """Return the catch, if the stock can supply it. size names the arguments that would enlarge the stock."""
    if catch >= biomass:
        raise InputError(
            f"The catch of {year}, {catch:g}, is more than the stock of {biomass:.4g}. "
            f"Lower the catches, or raise {size}."
        )
    return catch
