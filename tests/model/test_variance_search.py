"""The search for variances and shapes, at its bounds and where the likelihood has two maxima."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

import fishpower as fp
from tests.checks import assert_close
from tests.model.small_fleets import small_fleet

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

PLAIN = {"effort": None, "vessel": None, "stratum": None, "year": "year", "threads": 1}
# Fleets on which the average information stalls, ML's fixed effects swing, or a variance runs away.
HARD_SEEDS = [11, 30, 35, 38, 49, 57, 65, 94, 115, 850]


def check_small_fleet(seed):
    logbook, options = small_fleet(seed)
    fit = fp.fit(logbook, **options)
    index = fit.index().filter("estimable")
    assert index["estimate"].is_finite().all()
    assert index["se"].is_finite().all()
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize("seed", [*range(7), *HARD_SEEDS])
def test_small_fleets_are_fitted(seed):
    check_small_fleet(seed)


@pytest.mark.parametrize(("seed", "presence", "positive"), [(5, 0.40397, 0.0556), (12, 0.43119, 0.09263)])
def test_one_variance_at_zero_leaves_the_other_that_of_glmmtmb(seed, presence, positive):
    rng = np.random.default_rng(seed)
    trip = np.repeat(np.arange(60), 5)
    logbook = {"trip": trip, "year": trip % 5, "vessel": rng.integers(0, 20, 60)[trip]}
    logbook["stratum"] = rng.integers(0, 4, 300)
    caught = rng.random(300) < expit(rng.normal(0, 0.7, 60)[trip])
    logbook["catch"] = caught * np.exp(rng.normal(0, 0.5, 300) + rng.normal(0, 0.3, 60)[trip])
    fit = fp.fit(logbook, effort=None, year="year", family="delta-lognormal", random=["vessel", "trip"])
    assert_close(fit.variances().filter(term="trip")["variance"], [presence, positive], 1e-4)
    assert fit.variances()["variance"][0] == 0


def test_one_zero_gives_nearly_the_index_of_the_positive_rows():
    rng = np.random.default_rng(34)
    trip = np.repeat(np.arange(150), 4)
    logbook = {"trip": trip, "year": trip % 5, "vessel": rng.integers(0, 20, 150)[trip]}
    logbook["stratum"] = rng.integers(0, 4, 600)
    caught = rng.random(600) < expit(5 + rng.normal(0, 0.7, 150)[trip])
    logbook["catch"] = caught * np.exp(rng.normal(0, 0.5, 600) + rng.normal(0, 0.3, 150)[trip])
    delta, lognormal = (
        fp.fit(logbook, effort=None, year="year", family=family, random=["vessel", "trip"])
        for family in ("delta-lognormal", "lognormal")
    )
    assert_close(delta.index()["estimate"], lognormal.index()["estimate"], 0.01)
    assert "grows without end" in delta.summary()


def test_ml_on_rare_bycatch_is_glmmtmbs_and_is_warned_of():
    rng = np.random.default_rng(2)
    trip = np.repeat(np.arange(1000), 2)
    counts = rng.poisson(np.exp(-3.7 - 0.2 * (trip % 4) + rng.normal(0, 1.5, 1000)[trip]))
    logbook = {"trip": trip, "year": trip % 4, "catch": counts}
    with pytest.warns(fp.FishpowerWarning, match="too few catches for ML.*many times too large"):
        fit = fp.fit(logbook, **PLAIN, family="poisson", random="trip", reml=False)
    assert fit.variances()["variance"][0] == pytest.approx(15.96043, rel=1e-4)
    assert "too large" not in fp.fit(logbook, **PLAIN, family="poisson", random="trip").summary()


@pytest.mark.parametrize("random", [(), [["year", "stratum"]]])
@pytest.mark.parametrize("size", [2e7, 1e11])
def test_counts_of_millions_have_the_gammas_shape(size, random):
    rng = np.random.default_rng(0)
    year, stratum = rng.integers(0, 6, 1000), rng.integers(0, 5, 1000)
    mean = size * rng.lognormal(0, 0.3, (6, 5))[year, stratum]
    logbook = {"year": year, "stratum": stratum, "catch": rng.negative_binomial(2, 2 / (2 + mean))}
    counts, amounts = (
        fp.fit(logbook, **PLAIN, family=f, random=random) for f in ("negative-binomial", "gamma")
    )
    assert_close(counts.log_likelihood, amounts.log_likelihood, 1e-3)
    assert_close(counts.index()["log_effect"], amounts.index()["log_effect"], 1e-5)


@pytest.mark.parametrize("theta", [0.05, 3.0, 1e4, np.inf])
def test_the_likelihood_of_counts_is_scipys(theta):
    rng = np.random.default_rng(0)
    logbook = {"year": np.arange(90) % 3, "catch": rng.poisson(np.tile([0.5, 14, 900], 30))}
    fit = fp.fit(logbook, **PLAIN, family="negative-binomial", theta=theta)
    mean = fit.predict(logbook)
    law = stats.poisson(mean) if np.isinf(theta) else stats.nbinom(theta, theta / (theta + mean))
    assert_close(fit.log_likelihood, law.logpmf(logbook["catch"]).sum(), 1e-10)


@pytest.mark.parametrize("random", [(), "trip"])
@pytest.mark.parametrize("giants", [[2000], [10**6], [50_000, 50_500]])
def test_large_counts_that_are_fitted_closely_do_not_hide_theta(giants, random):
    rng = np.random.default_rng(1)
    n = 600 + len(giants)
    logbook = {
        "vessel": np.append(rng.integers(0, 10, 600), np.full(len(giants), 99)),
        "year": np.append(np.arange(600) % 5, np.full(len(giants), 2)),
        "trip": np.arange(n) // 20,
        "catch": np.append(rng.negative_binomial(1, 0.4, 600), giants),
    }
    options = PLAIN | {"vessel": "vessel", "family": "negative-binomial", "random": random}
    with_giants = fp.fit(logbook, **options)
    without = fp.fit({name: column[:600] for name, column in logbook.items()}, **options)
    assert with_giants.theta == pytest.approx(without.theta, rel=0.03)
    np.testing.assert_allclose(with_giants.index()["se"], without.index()["se"], rtol=0.03)


@pytest.mark.parametrize("spread", [2.0, 2.6, 3.0, 3.5])
def test_the_higher_of_two_maxima_of_a_variance_is_found(spread):
    """Five large levels agree exactly and twelve single rows do not, so zero is always a local maximum."""
    sizes = np.array([200] * 5 + [1] * 12)
    means = np.append(np.zeros(5), np.tile([spread, -spread], 6))
    level = np.repeat(np.arange(17), sizes)
    y = means[level] + np.append(np.tile([1.0, -1.0], 500), np.zeros(12))

    def deviance(ratio):
        squares = 1000 + (sizes * means**2 / (1 + ratio * sizes)).sum()
        return np.log1p(ratio * sizes).sum() + len(y) * (1 + np.log(2 * np.pi * squares / len(y)))

    inside = optimize.minimize_scalar(deviance, bounds=(0.3, 30), method="bounded", options={"xatol": 1e-9})
    fit = fp.fit({"level": level, "catch": np.exp(y)}, **PLAIN | {"year": None}, random="level", reml=False)
    assert_close(-2 * fit.log_likelihood, min(deviance(0), inside.fun), 1e-8)


def test_a_variance_that_only_the_catches_cannot_tell_is_held_at_zero():
    rng = np.random.default_rng(0)
    trip = np.repeat(np.arange(200), 3)
    caught = (np.arange(600) % 3 == 0) & (rng.random(600) < 0.5)
    logbook = {"trip": trip, "year": trip % 4, "catch": caught * rng.lognormal(0, 1, 600)}
    with pytest.warns(fp.FishpowerWarning, match="cannot tell the variance of 'trip' in the positive part"):
        fit = fp.fit(logbook, **PLAIN, family="delta-lognormal", random="trip")
    assert_close(fit.positive.index()["se"], fp.fit(logbook, **PLAIN).index()["se"], 1e-6)


def test_a_model_may_have_only_random_terms():
    rng = np.random.default_rng(1)
    y = rng.normal(0, 0.5, (20, 1)) + rng.normal(0, 0.5, (20, 5))
    logbook = {"trip": np.arange(100) // 5, "catch": np.exp(y.ravel())}
    within = y.var(axis=1, ddof=1).mean()
    fit = fp.fit(logbook, **PLAIN | {"year": None}, random="trip")
    assert_close(fit.variances()["variance"], [y.mean(axis=1).var(ddof=1) - within / 5, within], 1e-6)
    with pytest.raises(fp.InputError, match="no factor"):
        fp.fit(logbook, **PLAIN | {"year": None})
