"""A logbook drawn from the multiplicative model, with the truth that a fit should recover."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.random import Generator

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError
from fishpower._random import Seed, generator
from fishpower._validation import as_number, check_integer, check_number

# A vessel's hauls spread this far, as a share of the period, around its own era. That is wide enough for
# successive generations to overlap, which is what lets a fit tell a better fleet from a larger stock.
_ERA_SPREAD = 0.2
_TYPICAL_CPUE = 100.0
_PRESENCE_SD = 0.3  # of the vessels' and of the strata's log odds


@dataclass(frozen=True)
class SimulatedFleet:
    """A logbook and the effects it was drawn from.

    Attributes
    ----------
    logbook : polars.DataFrame
        One row a haul: vessel, year, month, area, season, stratum (area by season), depth, catch, effort.
    powers, index : polars.DataFrame
        The truth by vessel and by year, in level order: level, log_effect, estimate (geometric mean 1).
    areas, area_index : polars.DataFrame
        Each stratum's size, and the true sum over strata of size x density, in the form of index.
    """

    logbook: pl.DataFrame
    powers: pl.DataFrame
    index: pl.DataFrame
    areas: pl.DataFrame = field(default_factory=pl.DataFrame)
    area_index: pl.DataFrame = field(default_factory=pl.DataFrame)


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
    career: float | None = None,
    activity_sd: float = 0.0,
    presence: tuple[float, float] | None = None,
    vessel_year_sd: float = 0.0,
    year_area_sd: float = 0.0,
    mistyped: int = 0,
    rng: Seed = None,
) -> SimulatedFleet:
    """Simulate a fleet whose newer vessels fish better, so that nominal CPUE hides the stock's decline.

        ln(catch / effort) = power[vessel] + index[year] + a[stratum] + depth_slope * depth + N(0, sigma^2)

    Parameters
    ----------
    vessels : int, default 40
        Number of vessels. Each gets a haul.
    years : int, default 12
        Number of years. Each gets a haul.
    areas : int, default 6
        Number of areas.
    seasons : int, default 4
        Seasons in a year, at most 12. A stratum is an area in a season.
    hauls : int, default 20000
        Number of rows. A small logbook may miss strata or be disconnected.
    sigma : float, default 0.6
        Standard deviation of the noise in log CPUE.
    zero_share : float, default 0
        Chance that a haul catches nothing, the same for every haul.
    power_drift : float, default 1.4
        Expected log power of the newest vessel minus that of the oldest.
    stock_trend : float, default -0.7
        Expected log abundance in the last year minus that in the first.
    depth_slope : float, default 0
        Change in log CPUE for each metre of depth.
    first_year : int, default 2001
        Label of the first year.
    career : float, optional
        Years for which each vessel fishes, for a fast turnover. By default generations overlap widely.
    activity_sd : float, default 0
        Further spread in the log of the vessels' numbers of hauls. At 1.5, many have only a few.
    presence : tuple of two floats, optional
        The chance of a catch in the first and in the last year, such as (0.99, 0.2). Its log odds move
        evenly between them, and differ by vessel and stratum. The truths then include it.
    vessel_year_sd, year_area_sd : float, default 0
        Standard deviations of effects that the hauls of one vessel, or in one area, share within a year.
        They are noise to `index`; `area_index` includes the second as it was drawn.
    mistyped : int, default 0
        Number of catches that are written a thousand times too large.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator to draw from.

    Returns
    -------
    SimulatedFleet
        The logbook, and the true powers and index.

    Examples
    --------
    >>> fleet = simulate_fleet(vessels=10, years=5, hauls=1000, rng=1)
    >>> fleet.logbook.height, fleet.powers.height, fleet.index.height
    (1000, 10, 5)
    """
    vessels = check_integer("vessels", vessels)
    years = check_integer("years", years)
    areas = check_integer("areas", areas)
    hauls = check_integer("hauls", hauls)
    first_year = check_integer("first_year", first_year)
    seasons = check_integer("seasons", seasons, at_most=12, advice="A season is made of whole months.")
    if hauls < max(vessels, years):
        raise InputError(f"hauls={hauls} must be at least {max(vessels, years)}: one a vessel and a year.")
    mistyped = check_integer("mistyped", mistyped, at_least=0, at_most=hauls)
    zero_share = check_number("zero_share", zero_share, at_least=0, below=1)
    power_drift = check_number("power_drift", power_drift)
    stock_trend = check_number("stock_trend", stock_trend)
    depth_slope = check_number("depth_slope", depth_slope)
    sigma = check_number("sigma", sigma, at_least=0)
    activity_sd = check_number("activity_sd", activity_sd, at_least=0)
    vessel_year_sd = check_number("vessel_year_sd", vessel_year_sd, at_least=0)
    year_area_sd = check_number("year_area_sd", year_area_sd, at_least=0)
    if career is not None:
        career = check_number("career", career, above=1, advice="Careers must link the years.")
    if presence is not None:
        presence = _checked_presence(presence)
    random = generator(rng)

    era = np.linspace(0, 1, vessels)
    log_power = power_drift * era + random.normal(0, 0.2, vessels)
    log_index = stock_trend * np.linspace(0, 1, years) + random.normal(0, 0.06, years)
    log_power -= log_power.mean()
    log_index -= log_index.mean()
    log_density = random.normal(0, 0.4, (areas, 1)) + random.normal(0, 0.2, (areas, seasons))

    vessel, year = _vessels_and_years(era, years, hauls, random, career=career, activity_sd=activity_sd)
    month = random.integers(12, size=hauls)
    season = month * seasons // 12
    home_area = random.integers(areas, size=vessels)
    area = np.where(random.random(hauls) < 0.4, home_area[vessel], random.integers(areas, size=hauls))
    depth = np.round(random.uniform(60, 300, areas)[area] * random.lognormal(0, 0.2, hauls))
    effort = np.round(0.5 + random.gamma(4, 0.75, hauls), 2)
    log_cpue = log_power[vessel] + log_index[year] + log_density[area, season]
    log_cpue += depth_slope * (depth - depth.mean()) + random.normal(0, sigma, hauls)
    caught = random.random(hauls) >= zero_share

    # Drawn last, so that a seed gives the same plain fleet whatever is added to it.
    log_cells = log_index[:, None, None] + log_density
    if vessel_year_sd:
        log_cpue += random.normal(0, vessel_year_sd, (vessels, years))[vessel, year]
    if year_area_sd:
        by_area = random.normal(0, year_area_sd, (years, areas))
        log_cpue = log_cpue + by_area[year, area]
        log_cells = log_cells + by_area[..., None]
    if presence is not None:
        first, last = np.log(np.divide(presence, np.subtract(1, presence)))
        by_vessel = random.normal(0, _PRESENCE_SD, vessels)
        by_stratum = random.normal(0, _PRESENCE_SD, (areas, seasons))
        by_cell = np.linspace(first, last, years)[:, None, None] + by_stratum
        in_cell = by_cell[year, area, season]
        log_odds = by_vessel[vessel] + in_cell
        caught &= random.random(hauls) < _chance(log_odds)
        log_power = log_power + _log_mean_chance(by_vessel, in_cell)
        log_index = log_index + _log_mean_chance(by_cell[:, 0, 0], log_odds - by_cell[year, 0, 0])
        log_cells += _log_mean_chance(by_cell, by_vessel[vessel])
    catch = np.where(caught, _TYPICAL_CPUE * effort * np.exp(log_cpue), 0.0)
    if mistyped:
        catch[random.choice(caught.nonzero()[0], min(mistyped, caught.sum()), replace=False)] *= 1000
    sizes = np.repeat(np.arange(1.0, areas + 1), seasons)

    vessel_names = numbered_labels("V", vessels)
    area_names = numbered_labels("A", areas)
    stratum_codes = np.arange(areas * seasons)
    year_names = pl.Series(first_year + np.arange(years))
    strata = (
        area_names.gather(stratum_codes // seasons)
        + "-"
        + numbered_labels("S", seasons).gather(stratum_codes % seasons)
    )
    logbook = pl.DataFrame(
        {
            "vessel": vessel_names.gather(vessel),
            "year": first_year + year,
            "month": month + 1,
            "area": area_names.gather(area),
            "season": season + 1,
            "stratum": strata.gather(area * seasons + season),
            "depth": depth,
            "catch": catch,
            "effort": effort,
        }
    )
    return SimulatedFleet(
        logbook=logbook.sort("year", "month", maintain_order=True),
        powers=truth_table(vessel_names, log_power),
        index=truth_table(year_names, log_index),
        areas=pl.DataFrame({"stratum": strata, "size": sizes}),
        area_index=truth_table(year_names, np.log(np.exp(log_cells).reshape(years, -1) @ sizes)),
    )


def _vessels_and_years(
    era: Floats, years: int, hauls: int, random: Generator, *, career: float | None, activity_sd: float
) -> tuple[Ints, Ints]:
    """Draw each haul's vessel and year. era runs from 0 for the oldest vessel to 1 for the newest."""
    activity = random.gamma(6, size=era.size)
    if activity_sd:
        activity *= random.lognormal(0, activity_sd, era.size)
    vessel = random.choice(era.size, size=hauls, p=activity / activity.sum())
    vessel[: era.size] = np.arange(era.size)
    # Folding at both ends, where clipping would pile hauls up, keeps the years about equally fished.
    time = 1 - np.abs(1 - random.normal(era[vessel], _ERA_SPREAD) % 2)
    if career is not None:
        # The first vessels are already fishing when the logbook starts, and the last still are when it ends.
        start = era * (years + career - 2) + 1 - career
        time = random.uniform(np.maximum(start, 0)[vessel], np.minimum(start + career, years)[vessel]) / years
        if hauls >= era.size + years:
            vessel[-years:] = np.abs(np.arange(years)[:, None] + (1 - career) / 2 - start).argmin(axis=1)
    year = np.minimum((time * years).astype(np.int64), years - 1)
    year[-years:] = np.arange(years)
    return vessel, year


def _chance(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(-log_odds))


def _log_mean_chance(shifts: Floats, rows: Floats) -> Floats:
    """Return ln mean expit(shift + row). It is smooth in the shift, so a fine grid stands for many."""
    distinct, counts = np.unique(rows.round(3), return_counts=True)
    grid = np.linspace(shifts.min(), shifts.max(), 400)
    return np.interp(shifts, grid, np.log(_chance(grid[:, None] + distinct) @ counts / len(rows)))


def numbered_labels(prefix: str, count: int) -> pl.Series:
    """Number with leading zeros, so that the order of the text is the order of the numbers."""
    return prefix + pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))


def truth_table(levels: pl.Series, log_effect: Floats) -> pl.DataFrame:
    """Return true effects as level, log_effect and estimate, with a geometric mean of 1."""
    log_effect = log_effect - log_effect.mean()
    return pl.DataFrame({"level": levels, "log_effect": log_effect, "estimate": np.exp(log_effect)})


def _checked_presence(presence: object) -> tuple[float, float]:
    ends = list(map(as_number, presence)) if isinstance(presence, tuple | list) else []
    if len(ends) != 2 or not all(0 < end < 1 for end in ends):
        raise InputError(f"presence={presence!r} must be two chances between 0 and 1, such as (0.99, 0.2).")
    return ends[0], ends[1]
