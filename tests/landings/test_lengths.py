import doctest
import importlib
import json

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import fishpower as fp
from fishpower.landings import (
    Growth,
    LengthRelation,
    convert_lengths,
    fit_length_relation,
    shift_lengths,
    spread_lengths,
)


def test_matches_r(reference):
    expected = json.loads((reference / "expected/length_conversion.json").read_text())
    dorsal, ventral = (LengthRelation(**expected[name]) for name in ("dorsal_to_total", "ventral_to_dorsal"))
    growth = Growth(Linf=140, K=0.1, Linf_se=5, K_se=0.01, correlation=-0.8)
    for case in expected["cases"]:
        for name, chain in (("if_ventral", [ventral, dorsal]), ("if_dorsal", dorsal)):
            total = convert_lengths(case["measured_cm"], chain)
            assert_allclose(total, [case[name]["total"], case[name]["variance"]], rtol=1e-11)
        for shifted in case["if_dorsal"]["shifted"]:
            found = shift_lengths(
                total.length, round(6.5 - 12 * shifted["dt"]), growth, variance=total.variance
            )
            assert_allclose(found, [shifted[name] for name in found._fields], rtol=1e-11)


def test_fit_and_prediction_match_statsmodels():
    rng = np.random.default_rng(1)
    x = rng.uniform(10, 50, 40)
    y = 2 * x**0.9 * rng.lognormal(0, 0.05, 40)
    with pytest.warns(fp.FishpowerWarning, match="1 of 41"):
        relation = fit_length_relation({"x": [*x, 3], "y": [*y, None]}, x="x", y="y")
    assert relation == fit_length_relation(x=x, y=y)
    predicted = sm.OLS(np.log(y), sm.add_constant(np.log(x))).fit().get_prediction([[1, np.log(70)]])
    length, variance = convert_lengths([70], relation)
    assert_allclose(
        [np.log(length), np.sqrt(variance) / length], [predicted.predicted_mean, predicted.se_obs]
    )


def test_spread_is_lognormal_and_exact_lengths_stay_put():
    below = lognorm(0.1, scale=50).cdf([45, 52])
    assert_allclose(spread_lengths(50, 25, [40, 45, 52], counts=3), 3 * np.diff([0, *below, 1]))
    assert_allclose(spread_lengths([45, 51.9, 52], 0, [40, 45, 52]), [0, 2, 1])


@given(st.lists(st.tuples(st.floats(0.01, 500), st.floats(0, 1e4), st.integers(0, 99)), min_size=1))
def test_spread_conserves_the_fish(fish):
    lengths, variance, counts = np.transpose(fish)
    numbers = spread_lengths(lengths, variance, [0, 20, 21, 90], counts=counts)
    assert (numbers >= 0).all()
    assert_allclose(numbers.sum(), counts.sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_length_relation(x=[1, 2], y=[1, 2]), "at least 3"),
        (lambda: fit_length_relation(x=[1, 2, 0], y=[1, 2, 3]), "is 0 at row 2"),
        (lambda: LengthRelation(2, 1, 0.1, Sxx=3), "mean_log_x"),
        (lambda: convert_lengths([1, np.nan], LengthRelation(2, 1)), "position 1"),
        (lambda: convert_lengths([1], (2, 1)), "LengthRelation"),
        (lambda: shift_lengths([1], 0, Growth(Linf=9, K=1)), "1 to 12"),
        (lambda: Growth(Linf=9, K=1, correlation=2), "correlation"),
        (lambda: spread_lengths([1, 2], [1, 2, 3], [0, 1]), "shapes differ"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()


@pytest.mark.parametrize("module", ["lengths", "raising.raise_samples", "cohort.analysis", "simulate"])
def test_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"fishpower.landings.{module}"))
    assert attempted > 0
    assert failed == 0
