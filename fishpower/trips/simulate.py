"""Trips that span strata, with the truth that a fit should recover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from fishpower._errors import InputError
from fishpower._random import Seed, generator
from fishpower._validation import check_integer, check_number
from fishpower.logbook.simulate import numbered_labels, truth_table


@dataclass(frozen=True)
class SimulatedTrips:
    """A logbook of trips and the effects it was drawn from.

    Attributes
    ----------
    logbook : polars.DataFrame
        One row a trip and stratum: trip, vessel, year, stratum, time and catch (the trip's total).
    powers, strata, index : polars.DataFrame
        The truth in level order: level, log_effect, estimate (geometric mean 1).
    """

    logbook: pl.DataFrame
    powers: pl.DataFrame
    strata: pl.DataFrame
    index: pl.DataFrame


def simulate_trips(
    *,
    vessels: int = 30,
    strata: int = 12,
    years: int = 10,
    trips: int = 3000,
    most_strata: int = 4,
    sigma: float = 0.3,
    rng: Seed = None,
) -> SimulatedTrips:
    """Simulate catch = P[vessel] D[year] sum_j A_j time[j] exp(N(0, sigma^2)).

    A trip fishes a run of 1 to most_strata neighbouring strata, mostly near its vessel's home. Later years
    have better vessels and less fish, so nominal catch rates hide the decline.

    Parameters
    ----------
    vessels : int, default 30
        Number of vessels.
    strata : int, default 12
        Number of strata.
    years : int, default 10
        Number of years.
    trips : int, default 3000
        Number of trips. It must be enough to give one to every level.
    most_strata : int, default 4
        The greatest number of strata in one trip.
    sigma : float, default 0.3
        Standard deviation of the noise in a trip's log catch.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator to draw from.

    Returns
    -------
    SimulatedTrips
        The logbook, and the true powers, densities and index.

    Examples
    --------
    >>> simulate_trips(trips=100, rng=1).logbook["trip"].n_unique()
    100
    """
    vessels = check_integer("vessels", vessels)
    strata = check_integer("strata", strata)
    years = check_integer("years", years)
    trips = check_integer("trips", trips)
    most_strata = check_integer("most_strata", most_strata)
    if trips < max(vessels, strata, years):
        raise InputError(f"trips={trips} must be at least {max(vessels, strata, years)}: one for each level.")
    sigma = check_number("sigma", sigma, at_least=0)
    random = generator(rng)

    era = np.linspace(0, 1, vessels)
    log_power = era + random.normal(0, 0.2, vessels)
    log_index = -0.7 * np.linspace(0, 1, years) + random.normal(0, 0.06, years)
    log_density = random.normal(0, 0.5, strata)

    vessel = random.integers(vessels, size=trips)
    vessel[:vessels] = np.arange(vessels)
    # Folded at both ends, so that the years are about equally fished.
    date = 1 - np.abs(1 - random.normal(era[vessel], 0.25) % 2)
    year = np.minimum((date * years).astype(np.int64), years - 1)
    year[-years:] = np.arange(years)
    start = np.round(random.normal(random.uniform(0, strata, vessels)[vessel], strata / 6)).astype(np.int64)
    start[:strata] = np.arange(strata)

    lengths = random.integers(1, min(most_strata, strata) + 1, size=trips)
    trip = np.repeat(np.arange(trips), lengths)
    stratum = (start[trip] + np.arange(len(trip)) - (np.cumsum(lengths) - lengths)[trip]) % strata
    time = np.round(1 + random.gamma(2, 12, len(trip)), 1)
    catch = 20 * np.bincount(trip, time * np.exp(log_density)[stratum])
    catch *= np.exp(log_power[vessel] + log_index[year] + random.normal(0, sigma, trips))

    vessel_names = numbered_labels("V", vessels)
    stratum_names = numbered_labels("S", strata)
    year_names = pl.Series(2001 + np.arange(years))
    columns = {
        "trip": trip + 1,
        "vessel": vessel_names.gather(vessel[trip]),
        "year": year_names.gather(year[trip]),
        "stratum": stratum_names.gather(stratum),
        "time": time,
        "catch": catch[trip],
    }
    return SimulatedTrips(
        logbook=pl.DataFrame(columns),
        powers=truth_table(vessel_names, log_power),
        strata=truth_table(stratum_names, log_density),
        index=truth_table(year_names, log_index),
    )
