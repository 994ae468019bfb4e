"""A logbook drawn from the multiplicative model, with the truth that a fit should recover."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import polars as pl

from fishpower._errors import InputError
from fishpower._random import Seed, generator

# A vessel's hauls spread this far, as a share of the period, around its own era. That is wide enough for
# successive generations to overlap, which is what lets a fit tell a better fleet from a larger stock.
_ERA_SPREAD = 0.2
_TYPICAL_CPUE = 100.0


@dataclass(frozen=True)
class SimulatedFleet:
    """A logbook and the effects it was drawn from.

    Attributes
    ----------
    logbook
        One row a haul: vessel, year, month, area, season, stratum (area by season), depth, catch, effort.
    powers, index
        The truth by vessel and by year, in level order: level, log_effect, estimate (geometric mean 1).
    """

    logbook: pl.DataFrame
    powers: pl.DataFrame
    index: pl.DataFrame


def simulate_fleet(
    *,
    vessels: int = 40,
    years: int = 12,
    areas: int = 6,
    seasons: int = 4,
    hauls: int = 20_000,
    sigma: float = 0.6,
    zero_share: float = 0.0,
    power_drift: float = 1.4,
    stock_trend: float = -0.7,
    depth_slope: float = 0.0,
    first_year: int = 2001,
    rng: Seed = None,
) -> SimulatedFleet:
    """Simulate a fleet whose newer vessels fish better, so that nominal CPUE hides the stock's decline.

        ln(catch / effort) = power[vessel] + index[year] + a[stratum] + depth_slope * depth + N(0, sigma^2)

    Parameters
    ----------
    vessels, years, areas, seasons, hauls
        Sizes. Every vessel and every year gets a haul; a small logbook may miss strata or be disconnected.
    sigma
        Standard deviation of the noise in log CPUE.
    zero_share
        Chance that a haul catches nothing, the same for every haul.
    power_drift
        Expected log power of the newest vessel minus that of the oldest.
    stock_trend
        Expected log abundance in the last year minus that in the first.
    depth_slope
        Change in log CPUE for each metre of depth.
    first_year
        Label of the first year.
    rng
        A seed or a numpy Generator.

    Examples
    --------
    >>> fleet = simulate_fleet(vessels=10, years=5, hauls=1000, rng=1)
    >>> fleet.logbook.height, fleet.powers.height, fleet.index.height
    (1000, 10, 5)
    """
    _check_counts(vessels=vessels, years=years, areas=areas, seasons=seasons, hauls=hauls)
    _check_counts(first_year=first_year)
    _check_finite(sigma=sigma, zero_share=zero_share)
    _check_finite(power_drift=power_drift, stock_trend=stock_trend, depth_slope=depth_slope)
    if seasons > 12:
        raise InputError(f"seasons={seasons} must be at most 12: a season is made of whole months.")
    if hauls < max(vessels, years):
        raise InputError(f"hauls={hauls} must be at least {max(vessels, years)}: one a vessel and a year.")
    if sigma < 0:
        raise InputError(f"sigma={sigma} must be 0 or more.")
    if not 0 <= zero_share < 1:
        raise InputError(f"zero_share={zero_share} must be at least 0 and below 1, such as 0.3.")
    random = generator(rng)

    era = np.linspace(0, 1, vessels)
    log_power = power_drift * era + random.normal(0, 0.2, vessels)
    log_index = stock_trend * np.linspace(0, 1, years) + random.normal(0, 0.06, years)
    log_power -= log_power.mean()
    log_index -= log_index.mean()
    log_density = random.normal(0, 0.4, (areas, 1)) + random.normal(0, 0.2, (areas, seasons))

    vessel, year = _vessels_and_years(era, years, hauls, random)
    month = random.integers(12, size=hauls)
    season = month * seasons // 12
    home_area = random.integers(areas, size=vessels)
    area = np.where(random.random(hauls) < 0.4, home_area[vessel], random.integers(areas, size=hauls))
    depth = np.round(random.uniform(60, 300, areas)[area] * random.lognormal(0, 0.2, hauls))
    effort = np.round(0.5 + random.gamma(4, 0.75, hauls), 2)
    log_cpue = log_power[vessel] + log_index[year] + log_density[area, season]
    log_cpue += depth_slope * (depth - depth.mean()) + random.normal(0, sigma, hauls)
    catch = np.where(random.random(hauls) < zero_share, 0.0, _TYPICAL_CPUE * effort * np.exp(log_cpue))

    vessel_names, area_names = _names("V", vessels), _names("A", areas)
    logbook = pl.DataFrame(
        {
            "vessel": vessel_names.gather(vessel),
            "year": first_year + year,
            "month": month + 1,
            "area": area_names.gather(area),
            "season": season + 1,
            "stratum": area_names.gather(area) + "-" + _names("S", seasons).gather(season),
            "depth": depth,
            "catch": catch,
            "effort": effort,
        }
    )
    return SimulatedFleet(
        logbook=logbook.sort("year", "month", maintain_order=True),
        powers=_truth(vessel_names, log_power),
        index=_truth(pl.Series(first_year + np.arange(years)), log_index),
    )


def _vessels_and_years(
    era: np.ndarray, years: int, hauls: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    activity = random.gamma(6, size=era.size)
    vessel = random.choice(era.size, size=hauls, p=activity / activity.sum())
    vessel[: era.size] = np.arange(era.size)
    # Folding at both ends, where clipping would pile hauls up, keeps the years about equally fished.
    time = 1 - np.abs(1 - random.normal(era[vessel], _ERA_SPREAD) % 2)
    year = np.minimum((time * years).astype(np.int64), years - 1)
    year[-years:] = np.arange(years)
    return vessel, year


def _names(prefix: str, count: int) -> pl.Series:
    """Number with leading zeros, so that the order of the text is the order of the numbers."""
    return prefix + pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))


def _truth(levels: pl.Series, log_effect: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame({"level": levels, "log_effect": log_effect, "estimate": np.exp(log_effect)})


def _check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise InputError(f"{name}={count!r} must be a whole number of 1 or more.")


def _check_finite(**numbers: object) -> None:
    for name, number in numbers.items():
        if not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(f"{name}={number!r} must be a finite number.")
