"""The bases of curves against scipy's and numpy's, and the quantiles that place the knots."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from fishpower.logbook.curves import Curve, Spread


@pytest.mark.parametrize("df", [1, 2, 3, 4, 5, 9, 100])
def test_a_spline_is_the_natural_one_and_straight_beyond_its_knots(df):
    rng = np.random.default_rng(df)
    knots = 1e4 + np.cumsum(rng.lognormal(0, 2, df + 1))
    span = np.ptp(knots)
    x = np.concatenate([knots, rng.uniform(knots[0] - span, knots[-1] + span, 70_001), [np.nan]])
    spline = CubicSpline(knots, np.eye(df + 1)[:, 1:], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    curve = Curve("depth", "spline", df, tuple(knots))
    basis = curve.basis(x)
    assert_array_equal(basis, curve.basis(x, threads=2))
    some = np.r_[:300, -300:0]
    expected = spline(inside[some]) + spline(inside[some], 1) * (x - inside)[some, None]
    assert_allclose(basis.T[some], expected, rtol=1e-8, atol=1e-8)
    assert curve.basis(x[:0]).shape == (df, 0)


@pytest.mark.parametrize("degree", [1, 2, 3, 12])
def test_a_polynomial_is_legendres(degree):
    x = np.linspace(0, 50, 301)
    basis = Curve("depth", "polynomial", degree, (10.0, 30.0)).basis(x)
    assert_allclose(basis.T, legendre.legvander((x - 20) / 10, degree)[:, 1:], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("digits", [0, 1, 15])
def test_quantiles_are_exact_whatever_the_batches(digits):
    x = np.random.default_rng(digits).normal(size=1003).round(digits)
    spread = reduce(add, map(Spread.of, np.split(x, [0, 1, 400, 400, 950])))
    below, interpolated = spread.cuts(7)
    assert_array_equal(spread.values, np.unique(x))
    assert_array_equal(below, np.quantile(x, np.arange(1, 7) / 7, method="lower"))
    assert_allclose(interpolated, np.quantile(x, np.arange(1, 7) / 7), atol=1e-14)
    assert (spread.low, spread.high) == (x.min(), x.max())
