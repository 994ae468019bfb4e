"""Small seeded fleets that push the search for variances to its bounds."""

import numpy as np
from scipy.special import expit

FAMILIES = ["lognormal", "gamma", "delta-lognormal", "delta-gamma", "poisson", "negative-binomial", "tweedie"]


def small_fleet(seed):
    """Return a logbook and the options of its fit. Each family and criterion comes once in 14 seeds."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    n_trips = rng.choice([30, 60, 150])
    trip = np.repeat(np.arange(n_trips), rng.choice([2, 3, 5]))
    vessel = rng.integers(0, rng.choice([6, 20]), n_trips)[trip]
    year = trip % 5
    stratum = rng.integers(0, 4, len(trip))
    sd_vessel, sd_trip = rng.choice([0, 0.1, 0.7, 2.5], 2)

    def predictor():
        by_vessel = rng.normal(0, sd_vessel, 20)[vessel]
        by_trip = rng.normal(0, sd_trip, n_trips)[trip]
        return by_vessel + by_trip + 0.2 * (2 - year) + 0.2 * stratum

    level = rng.choice([-3, -1, 0, 2, 5])  # from rare catches to nearly certain ones
    if family == "poisson":
        catch = rng.poisson(np.exp(level + predictor()))
    elif family == "negative-binomial":
        theta = rng.choice([0.3, 2, 1e4])
        catch = rng.poisson(np.exp(level + predictor()) * rng.gamma(theta, 1 / theta, len(trip)))
    elif family == "tweedie":
        mean = np.exp(level + predictor())
        shoals = rng.poisson(np.sqrt(mean))
        catch = rng.gamma(shoals, np.sqrt(mean))
    else:
        noise = rng.gamma(2, 0.5, len(trip)) if "gamma" in family else rng.lognormal(0, 0.6, len(trip))
        catch = np.exp(predictor()) * noise
        if "delta" in family:
            catch *= rng.random(len(trip)) < expit(level + predictor())
    logbook = {"trip": trip, "vessel": vessel, "year": 2000 + year, "stratum": stratum, "catch": catch}
    options = {"effort": None, "year": "year", "random": ["vessel", "trip"], "threads": 1}
    return logbook, options | {"family": family, "reml": seed % 14 < 7}
