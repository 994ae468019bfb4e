"""With many levels the search takes short cuts. They must save factorisations, and change no answer."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

import fishpower as fp
from fishpower.linear.mixed import henderson, optimiser
from fishpower.model import mixed
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

PLAIN = {"effort": None, "vessel": None, "stratum": None, "year": "year", "threads": 1}


def logbook_of(family, n_trips, hauls, sd):
    rng = np.random.default_rng(n_trips)
    trip = np.repeat(np.arange(n_trips), hauls)
    eta = rng.normal(0, sd, n_trips)[trip] + 0.2 * (trip % 4)
    catch = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(trip)))
    if family == "delta-gamma":
        catch = (rng.random(len(trip)) < expit(eta)) * np.exp(eta) * rng.gamma(2, 0.5, len(trip))
    if family == "tweedie":
        catch = rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))
    return {"trip": trip, "year": trip % 4, "catch": catch}


@pytest.mark.parametrize(
    ("family", "n_trips", "hauls", "sd", "reml"),
    [
        ("negative-binomial", 200, 30, 0.4, True),
        ("negative-binomial", 200, 30, 0.0, True),
        pytest.param("negative-binomial", 200, 4, 1.5, False, marks=pytest.mark.slow),
        ("delta-gamma", 500, 2, 2.0, True),
        ("tweedie", 200, 5, 0.7, True),
    ],
)
def test_the_answers_are_those_of_the_plain_search(family, n_trips, hauls, sd, reml, monkeypatch):
    logbook = logbook_of(family, n_trips, hauls, sd)
    quick = fp.fit(logbook, **PLAIN, family=family, random="trip", reml=reml)
    monkeypatch.setattr(mixed, "_MANY_LEVELS", np.inf)
    monkeypatch.setattr(optimiser, "_MANY_EFFECTIVE", np.inf)
    monkeypatch.setattr(optimiser, "_LAST_STEP", 1e-7)
    plain = fp.fit(logbook, **PLAIN, family=family, random="trip", reml=reml)
    assert quick.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(quick.index()["log_effect"], plain.index()["log_effect"], atol=1e-5)
    np.testing.assert_allclose(quick.index()["se"], plain.index()["se"], rtol=3e-5)
    np.testing.assert_allclose(quick.variances()["variance"], plain.variances()["variance"], rtol=2e-4)
    np.testing.assert_allclose(quick.variances()["se"], plain.variances()["se"], rtol=0.02)


def test_a_well_filled_term_needs_few_factorisations(monkeypatch):
    made = []
    factorise = henderson.SparseCholesky.__init__

    def counted(*arguments, **keywords):
        made.append(1)
        factorise(*arguments, **keywords)

    monkeypatch.setattr(henderson.SparseCholesky, "__init__", counted)
    logbook = logbook_of("negative-binomial", 300, 100, 0.3)
    fp.fit(logbook, **PLAIN, family="negative-binomial", random="trip").index()
    assert 2 <= len(made) <= 4


@pytest.mark.parametrize("spread", [1.0, 2.0, 2.6, 3.5])
def test_the_higher_of_two_maxima_is_found_among_many_levels(spread):
    """Large levels agree exactly and single rows do not, so zero is always a local maximum."""
    sizes = np.array([200] * 100 + [1] * 240)
    means = np.append(np.zeros(100), np.tile([spread, -spread], 120))
    level = np.repeat(np.arange(340), sizes)
    y = means[level] + np.append(np.tile([1.0, -1.0], 10_000), np.zeros(240))

    def deviance(ratio):
        squares = 20_000 + (sizes * means**2 / (1 + ratio * sizes)).sum()
        return np.log1p(ratio * sizes).sum() + len(y) * (1 + np.log(2 * np.pi * squares / len(y)))

    inside = optimize.minimize_scalar(deviance, bounds=(0.3, 30), method="bounded", options={"xatol": 1e-9})
    fit = fp.fit({"level": level, "catch": np.exp(y)}, **PLAIN | {"year": None}, random="level", reml=False)
    assert_close(-2 * fit.log_likelihood, min(deviance(0), inside.fun), 1e-8)
