"""Small fleets over a stock with banks and drifting patches, which is no Markov field."""

import warnings

import numpy as np
import polars as pl
from scipy.special import expit

import fishpower as fp
from tests.checks import assert_close

MODEL = {"year": "year", "coordinates": ("lon", "lat"), "cell": 1.0}


def fleet(seed=0, *, rows=500, years=range(2001, 2005), shape=(5, 4), vessels=5, spatial=0.6, yearly=0.5):
    """Hauls east of 2 E and north of 54 N. `catch` has no zero; `kg` and `count` have some."""
    rng = np.random.default_rng(seed)
    years = np.array(years)
    t, vessel = rng.integers(len(years), size=rows), rng.integers(vessels, size=rows)
    x, y = rng.uniform(0.01, 0.99, (2, rows)) + [rng.integers(side, size=rows) for side in shape]

    def waves(phases):
        east, north = rng.normal(0, 0.8, (2, 12, 1))
        return np.cos(east * x + north * y + phases).sum(axis=0) / np.sqrt(6)

    drifting = rng.uniform(0, 7, (12, 1)) + rng.normal(0, 1, (12, len(years))).cumsum(axis=1)
    depth, ground = rng.uniform(20, 120, rows), rng.integers(3, size=rows)
    trip = (vessel * len(years) + t) * 3 + rng.integers(3, size=rows)
    log_mean = spatial * waves(rng.uniform(0, 7, (12, 1))) + yearly * waves(drifting[:, t])
    log_mean += rng.normal(0, 0.3, len(years))[t] + rng.normal(0, 0.4, vessels)[vessel]
    log_mean += 0.2 * ground - ((depth - 60) / 60) ** 2 + rng.normal(0, 0.2, trip.max() + 1)[trip]
    catch = np.exp(log_mean) * rng.gamma(4, 1 / 4, rows)
    hours = rng.uniform(1, 3, rows)
    columns = {"year": years[t], "vessel": vessel, "trip": trip, "lon": 2 + x, "lat": 54 + y, "depth": depth}
    columns |= {"ground": np.array(["mud", "rock", "sand"])[ground], "effort": 1.0, "hours": hours}
    columns |= {"catch": catch, "kg": catch * (rng.random(rows) < expit(0.3 + 1.5 * log_mean))}
    return pl.DataFrame(columns | {"count": rng.poisson(2 * hours * catch)})


def domain(shape=(6, 4), places=1):
    """It reaches a column east of the fleet, and has so many places in each cell."""
    rng = np.random.default_rng(1)
    x, y = np.repeat(np.indices(shape).reshape(2, -1), places, axis=1)
    columns = {"lon": 2.5 + x, "lat": 54.5 + y, "area": rng.uniform(100, 900, len(x))}
    habitat = {"depth": rng.uniform(25, 115, len(x)), "ground": rng.choice(["mud", "rock", "sand"], len(x))}
    return pl.DataFrame(columns | (habitat if places > 1 else {}))


def fit_and_warnings(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FishpowerWarning)
        fit = fp.fit(data, **MODEL | options)
    return fit, "\n".join(str(warning.message) for warning in caught)


def fitted(data, **options):
    return fit_and_warnings(data, **options)[0]


def assert_same_fields(actual, expected, tolerance=1e-4):
    assert_close(actual.log_likelihood, expected.log_likelihood, 1e-7)
    for column in ("log_effect", "se"):
        assert_close(actual.index()[column], expected.index()[column], tolerance)
    for column in ("x_se", "y", "y_se"):
        assert_close(actual.centre_of_gravity()[column], expected.centre_of_gravity()[column], tolerance)
    for column in ("estimate", "se", "n"):
        assert_close(np.sort(actual.density()[column]), np.sort(expected.density()[column]), tolerance)
