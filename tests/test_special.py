"""0F1 against arbitrary precision, on every route and at the joins between them."""

import json

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from fishpower._special import hyp0f1, t_quantile, unbiased_exp


def exact(b, z):
    with mpmath.workdps(30):
        return float(mpmath.hyp0f1(b, z, maxprec=40_000, maxterms=100_000))


@pytest.mark.parametrize("df", [3, 99_999, 100_000, 1e7, np.inf, np.array([5.0, 1e6])])
def test_the_quantile_of_t_is_scipys_on_either_route(df):
    for probability in (1e-6, 0.3, 0.75, 0.975, 0.9995, 1 - 1e-6, 1 - 1e-12):
        assert_allclose(t_quantile(df, probability), stats.t.ppf(probability, df), rtol=1e-13)


def test_reference_values(reference):
    cases = json.loads((reference / "expected/hyp0f1.json").read_text())["cases"]
    found = [hyp0f1(case["b"], case["z"]) for case in cases]
    assert_allclose(found, [case["value"] for case in cases], rtol=1e-12)


@pytest.mark.parametrize("b", [0.5, 1, 2.5, 13, 14, 27, 172, 250.5, 2839, 4400, 1e6, 1e9])
def test_against_arbitrary_precision(b):
    z = b * np.array([-600, -100, -20, -5, -2.001, -1.999, -0.3, 0, 1e-9, 0.7, 20, 500])
    if b < 5000:
        z = np.append(z, b * b * np.array([-0.1499, -0.1501, -0.24]))
    assert_allclose(hyp0f1(b, z), [exact(b, own) for own in z], rtol=2e-11, atol=1e-305)


def test_one_half_gives_the_cosine():
    x = np.linspace(0, 300, 2001)
    assert_allclose(hyp0f1(0.5, -x * x / 4), np.cos(x), rtol=0, atol=1e-12)


def test_shapes_and_extremes():
    b, z = np.array([[1.0], [40.0], [500.0]]), np.array([-2000.0, -150.0, 3.0])
    assert_allclose(hyp0f1(b, z), np.vectorize(exact)(b, z), rtol=1e-11)
    assert hyp0f1(3, []).shape == (0,)
    assert_allclose(hyp0f1(3, [np.nan, np.inf, 1e300, 0]), [np.nan, np.inf, np.inf, 1])
    assert hyp0f1(1e6, -1e12) == 0


@pytest.mark.parametrize(("a", "df"), [(0.5, 3), (-1.5, 8), (-3.0, 501)])
def test_exponential_is_unbiased(a, df):
    s2 = stats.chi2(df, scale=1.3 / df)
    mean, _ = integrate.fixed_quad(
        lambda s: unbiased_exp(a, s * s, df) * s2.pdf(s * s) * 2 * s, 0, np.sqrt(s2.isf(1e-25)), n=200
    )
    assert mean == pytest.approx(np.exp(a * 1.3), rel=1e-9)
