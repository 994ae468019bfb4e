"""What is derived from a mixed fit, held to known truths and to the same model spelt another way."""

import re

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import fishpower as fp
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

PLAIN = {"effort": None, "vessel": None, "stratum": None, "year": "year", "threads": 1}
DELTA = PLAIN | {"family": "delta-lognormal"}
YEAR_LOG_ODDS = np.linspace(1, -3, 4)
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def mean_chance(log_odds, sd):
    return expit(np.add.outer(log_odds, sd * NODES)) @ NODE_WEIGHTS / NODE_WEIGHTS.sum()


def trips(seed, n_trips=400, sizes=4, sd=2.0):
    """Trips of a stock whose presence falls. Each trip's hauls are spread over two strata that are alike."""
    rng = np.random.default_rng(seed)
    trip = np.repeat(np.arange(n_trips), rng.choice(np.atleast_1d(sizes), n_trips))
    caught = rng.random(len(trip)) < expit(YEAR_LOG_ODDS[trip % 4] + rng.normal(0, sd, n_trips)[trip])
    size = np.exp(rng.normal(0, 0.5, len(trip)) + rng.normal(0, 0.3, n_trips)[trip])
    columns = {
        "trip": trip,
        "year": 2000 + trip % 4,
        "area": np.arange(len(trip)) % 2,
        "catch": caught * size,
    }
    return pl.DataFrame(columns)


def observed_presence(logbook):
    return logbook.group_by("year").agg((pl.col("catch") > 0).mean()).sort("year")["catch"]


@pytest.mark.parametrize("reml", [True, False])
def test_a_balanced_fleet_has_its_observed_presence_however_the_trip_is_spelt(reml):
    logbook = trips(0).with_columns(number=pl.col("trip") // 4)
    spellings = ("trip", [["year", "trip"]], [["number", "year"]])
    first, *others = (fp.fit(logbook, **DELTA, random=random, reml=reml).index() for random in spellings)
    assert_close(first["presence"], observed_presence(logbook), 1e-5)
    for other in others:
        for column in ("estimate", "se", "upper"):
            assert_close(other[column], first[column], 1e-5)


def test_a_few_trips_that_span_the_new_year_change_little():
    logbook = trips(1)
    spanning = (pl.int_range(pl.len()) % 200 == 0) & (pl.col("year") < 2003)
    logbook = logbook.with_columns(year=pl.col("year") + spanning)
    index = fp.fit(logbook, **DELTA, random="trip").index()
    assert_close(index["presence"], observed_presence(logbook), 2e-3)


def test_presence_is_the_mean_over_the_rows_and_the_years_own_trips():
    logbook = trips(2, n_trips=120).with_columns(depth=np.random.default_rng(0).normal(size=480))
    logbook = logbook.with_columns(catch=pl.col("catch") * (pl.col("depth") < 1.2))
    fit = fp.fit(logbook, **DELTA, covariates="depth", random="trip")
    parameters = fit.parameters().filter(part="presence")
    years, by_trip, (slope,) = (
        parameters.filter(term=term)["coefficient"].to_numpy() for term in ("year", "trip", "depth")
    )
    of_rows = slope * logbook["depth"].to_numpy()
    expected = [expit(years[k] + np.add.outer(by_trip[k::4], of_rows)).mean() for k in range(4)]
    assert_close(fit.index()["presence"], expected, 1e-5)


@pytest.mark.parametrize(("reml", "n_fleets"), [(True, 20), pytest.param(False, 100, marks=pytest.mark.slow)])
def test_uneven_trips_give_the_true_fall_and_honest_errors(reml, n_fleets):
    chances = mean_chance(YEAR_LOG_ODDS, 2.0)
    errors, se = [], []
    for seed in range(n_fleets):
        fit = fp.fit(trips(seed, sizes=[1, 2, 4, 16]), **DELTA, random="trip", reml=reml)
        last = fit.index(2000).row(-1, named=True)
        errors.append(last["log_effect"] - np.log(chances[-1] / chances[0]))
        se.append(last["se"])
    assert abs(np.mean(errors)) < 2.5 * np.std(errors) / np.sqrt(n_fleets)
    assert np.mean(np.abs(errors) < 2 * np.array(se)) >= 0.9
    assert np.mean(se) == pytest.approx(np.std(errors), rel=2 / np.sqrt(n_fleets))


def test_a_fleet_that_follows_the_fish_does_not_carry_presence_with_it():
    rng = np.random.default_rng(0)
    cell_effects = np.array([[1, -1, 1, -1, 1, -1], [-1, 1, -1, 1, -1, 1], [1, 1, 1, -1, -1, -1]]) * 1.2
    n_rows = np.where(cell_effects > 0, [[1000], [1000], [3000]], [[1000], [1000], [300]])
    cell = np.repeat(np.arange(18), n_rows.ravel())
    catch = (rng.random(len(cell)) < expit(cell_effects.ravel()[cell] - 1)) * rng.lognormal(0, 0.2, len(cell))
    logbook = {"year": cell // 6, "cell": cell, "catch": catch}
    index = fp.fit(logbook, **DELTA, random="cell").index(0)
    assert index["nominal"][2] > 1.5
    assert_close(index["estimate"], 1, 0.08)


@pytest.mark.parametrize("reml", [True, False])
def test_the_area_index_and_predictions_agree_with_the_index(reml):
    logbook = trips(3)
    options = DELTA | {"stratum": "area", "reml": reml}
    fit = fp.fit(logbook, **options, random="trip")
    index = fit.index()
    new_trips = logbook.select("year", "area").unique().sort("year", "area").with_columns(trip=-1)
    predicted = fit.predict(new_trips).reshape(4, 2).mean(axis=1)
    assert_close(np.diff(np.log(predicted)), np.diff(index["log_effect"]), 0.01)
    assert predicted.mean() == pytest.approx(logbook["catch"].mean(), rel=0.05)
    assert fit.predict(logbook).mean() == pytest.approx(logbook["catch"].mean(), rel=0.02)
    with_cells = fp.fit(logbook, **options, random=["trip", ["year", "area"]])
    for area_index in (fit.area_index({0: 1, 1: 1}), with_cells.area_index({0: 1, 1: 1})):
        assert_close(area_index["log_effect"], index["log_effect"], 0.03)
        np.testing.assert_allclose(area_index["se"], index["se"], rtol=0.2)


def test_the_area_index_knows_its_cells_under_another_name():
    fleet = fp.simulate_fleet(
        vessels=8, years=4, areas=5, seasons=1, hauls=900, year_area_sd=0.5, zero_share=0.4, rng=0
    )
    areas = dict.fromkeys(fleet.logbook["area"].unique().sort(), 1)
    logbook = fleet.logbook.filter((pl.col("year") < 2004) | (pl.col("area") != next(iter(areas))))
    logbook = logbook.with_columns(cell=pl.concat_str("area", "year"))
    crossed, named = (
        fp.fit(logbook, year="year", stratum="area", family="delta-lognormal", random=random).area_index(
            areas
        )
        for random in ([["year", "area"]], "cell")
    )
    for column in ("estimate", "se", "imputed"):
        assert_close(named[column], crossed[column], 1e-5)


def test_the_covariance_of_a_delta_index_has_its_errors_on_the_diagonal():
    fit = fp.fit(trips(4, sizes=[1, 8]), **DELTA, random="trip", reml=False)
    for reference in (None, 2001):
        covariance = fit.covariance("year", reference=reference)
        assert_close(covariance.diagonal(), fit.index(reference)["se"] ** 2)


def test_a_vessels_power_takes_the_mean_over_its_own_trips():
    logbook = trips(5).rename({"year": "vessel"})
    fit = fp.fit(logbook, **DELTA | {"year": None, "vessel": "vessel"}, random="trip")
    assert_close(fit.powers()["presence"], observed_presence(logbook.rename({"vessel": "year"})), 1e-5)


@pytest.mark.parametrize(
    "family", ["lognormal", "gamma", "poisson", "negative-binomial", "tweedie", "delta-gamma"]
)
def test_the_mean_for_a_new_level_is_the_mean_of_the_hauls(family):
    rng = np.random.default_rng(1)
    vessel = np.repeat(np.arange(500), 4)
    mean = 0.5 * rng.lognormal(0, 0.8, 500)[vessel]
    catch = {
        "lognormal": mean * rng.lognormal(0, 0.5, 2000),
        "gamma": mean * rng.gamma(2, 0.5, 2000),
        "poisson": rng.poisson(mean),
        "negative-binomial": rng.negative_binomial(3, 3 / (3 + mean)),
    }.get(family, rng.gamma(rng.poisson(2 * mean)))
    logbook = {"vessel": vessel, "year": np.arange(2000) % 2, "catch": catch}
    fit = fp.fit(logbook, **PLAIN | {"vessel": "vessel"}, family=family, random="vessel")
    predicted = fit.predict({"vessel": [-1, -1], "year": [0, 1]}, scale="mean")
    assert predicted.mean() == pytest.approx(catch.mean(), rel=0.12 if family == "delta-gamma" else 0.04)


@pytest.mark.parametrize("family", ["poisson", "delta-lognormal", "tweedie"])
def test_a_random_year_of_zeros_leaves_the_nominal_series_finite(family):
    rng = np.random.default_rng(1)
    year = np.arange(300) % 6
    catch = rng.poisson(0.6, 300) * (year != 3)
    shape = {"tweedie_power": 1.3} if family == "tweedie" else {}
    fit = fp.fit({"year": year, "catch": catch}, **PLAIN, family=family, random="year", **shape)
    means = np.bincount(year, catch)
    assert_close(fit.index()["nominal"], means / np.exp(np.log(means[means > 0]).mean()))
    assert fit.index(3)["nominal"].is_nan().all()


@pytest.mark.parametrize("family", ["delta-lognormal", "poisson", "negative-binomial"])
def test_weights_do_not_reach_a_presence_or_a_count_beside_random_terms(family):
    rng = np.random.default_rng(1)
    weight = rng.choice([1, 1, 1, 10], 1500)
    counts = rng.negative_binomial(2, 0.5, 1500)
    catch = (counts > 0) * rng.lognormal(0, 1 / np.sqrt(weight)) if "delta" in family else counts
    trip = np.arange(1500) // 5
    logbook = {"trip": trip, "year": trip % 5, "w": weight, "catch": catch}
    plain, weighted = (fp.fit(logbook, **PLAIN, family=family, random="trip", weights=w) for w in (None, "w"))
    assert_close(weighted.variances()["variance"][0], plain.variances()["variance"][0])
    if "delta" in family:
        assert weighted.sigma2 == pytest.approx(1, rel=0.1)  # the variance at weight 1
    else:
        assert_close(weighted.index()["se"], plain.index()["se"])
        assert "'w' are not used" in weighted.summary()


def test_year_effects_that_laplace_biases_are_warned_of():
    rng = np.random.default_rng(0)
    trip = np.repeat(np.arange(1200), 4)
    counts = rng.poisson(2 * 0.2 ** (trip % 2) * rng.lognormal(-0.5, 1, 1200)[trip])
    logbook = {"trip": trip, "year": trip % 2, "catch": counts}
    by_reml, by_ml = (
        fp.fit(logbook, **PLAIN, family="poisson", random="trip", reml=r) for r in (True, False)
    )
    bias = by_reml.index(0)["estimate"][1] / by_ml.index(0)["estimate"][1] - 1
    told = re.search(r"best year and the worst by about (\d+)%", " ".join(by_reml.summary().split()))
    assert int(told[1]) / 100 == pytest.approx(bias, abs=0.04)
    assert "Laplace's approximation may" not in by_ml.summary()
