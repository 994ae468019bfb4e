"""The cheap steps towards a shape: how near they come, and that the answer does not rest on them."""

import numpy as np
import pytest
from scipy import optimize

import fishpower as fp
from fishpower.linear.glm import shape_steps

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

SHAPES = {"negative-binomial": "theta", "tweedie": "tweedie_power"}


def logbook(family, n=3000):
    """Neither family is the truth, a covariate matters, and a vessel has only about ten rows."""
    rng = np.random.default_rng(5)
    vessel, depth = rng.integers(0, n // 10, n), rng.normal(0, 1, n)
    mean = np.exp(1 + 0.7 * depth + rng.normal(0, 0.5, n)[vessel])
    catch = mean * rng.lognormal(0, 0.8, n) * (rng.random(n) < 0.7)
    catch = catch if family == "tweedie" else rng.poisson(catch)
    return {"vessel": vessel, "year": np.arange(n) % 4, "depth": depth, "catch": catch}


def fit(rows, family, **options):
    return fp.fit(rows, effort=None, stratum=None, year="year", covariates="depth", family=family, **options)


@pytest.mark.parametrize("family", SHAPES)
def test_the_shape_is_the_best_of_those_that_could_be_given(family):
    rows, name = logbook(family, 600), SHAPES[family]
    best = optimize.minimize_scalar(
        lambda shape: -fit(rows, family, **{name: shape}).log_likelihood,
        bounds=(1.1, 1.9) if family == "tweedie" else (0.1, 5),
        options={"xatol": 1e-6},
    )
    estimated = fit(rows, family)
    assert getattr(estimated, name) == pytest.approx(best.x, abs=1e-5)
    assert estimated.log_likelihood == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("family", SHAPES)
def test_a_sample_that_misleads_changes_no_answer(family, monkeypatch):
    rows = logbook(family)
    rows["catch"][::20] *= 30
    whole = fit(rows, family)
    monkeypatch.setattr(shape_steps, "_SAMPLE_ROWS", 155)  # every twentieth row
    misled = fit(rows, family)
    assert getattr(misled, SHAPES[family]) == pytest.approx(getattr(whole, SHAPES[family]), rel=1e-6)
    np.testing.assert_allclose(misled.index()["se"], whole.index()["se"], rtol=1e-6)


@pytest.mark.parametrize("family", SHAPES)
def test_the_exact_search_has_little_left_to_do(family):
    assert fit(logbook(family), family)._model.parts[0].estimates.evaluations <= 2
