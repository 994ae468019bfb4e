"""One variable: the kernels against plain numpy and mpmath, and the anamorphosis against known numbers."""

import json
import math
import pickle
import warnings

import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermeval, hermevander
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import fishpower as fp
from fishpower._core.hermite import series as kernels
from fishpower.hermite import anamorphosis, evaluate_series

pytestmark = pytest.mark.kernels


def root_factorials(degree):
    return np.sqrt([float(math.factorial(n)) for n in range(degree + 1)])


def dense_coefficients(values, degree):
    distinct, counts = np.unique(values, return_counts=True)
    y = stats.norm.ppf(np.cumsum(counts)[:-1] / len(values))
    basis = hermevander(y, degree - 1) / root_factorials(degree - 1)
    sums = (np.diff(distinct) * stats.norm.pdf(y)) @ basis
    return np.append(np.mean(values), sums / np.sqrt(np.arange(1, degree + 1)))


def expected(reference, name):
    return json.loads((reference / "expected" / f"hermite_{name}.json").read_text())


@pytest.mark.parametrize("total", [2, 7, 1000, 10**10])
def test_cuts_match_scipy_in_the_centre_and_both_tails(total):
    lower = np.unique(np.geomspace(1, total // 2, 3000).round())
    below = np.unique(np.concatenate([lower, total - lower]))
    y, g = kernels.cuts(below, total, 1)
    exact = np.where(
        2 * below < total, stats.norm.ppf(below / total), stats.norm.isf((total - below) / total)
    )
    assert_allclose(y, exact, rtol=3e-15, atol=3e-16)
    assert_allclose(g, stats.norm.pdf(y), rtol=1e-14)


@pytest.mark.parametrize("n", [2, 33, 1025, 1026, 16385, 16386, 40000])
@pytest.mark.parametrize("degree", [1, 2, 31])
def test_coefficients_match_a_dense_sum_around_every_block_size(n, degree):
    values = np.random.default_rng(n).gamma(2, 2, n)
    for sample in (values, np.append(values.round(2), 50)):
        assert_allclose(
            anamorphosis(sample, degree).coefficients, dense_coefficients(sample, degree), atol=1e-12
        )


def test_coefficients_are_the_integrals_of_the_step_function():
    edges = [-12.0, 0.0, stats.norm.ppf(0.8), 12.0]
    fitted = anamorphosis([0] * 5 + [1] * 3 + [4] * 2, 6)
    for n, unit in enumerate(np.eye(7) / root_factorials(6)):
        parts = [
            z * integrate.quad(lambda y, c: hermeval(y, c) * math.exp(-y * y / 2), low, high, args=(unit,))[0]
            for z, low, high in zip([0, 1, 4], edges, edges[1:], strict=False)
        ]
        assert fitted.coefficients[n] == pytest.approx(sum(parts) / math.sqrt(2 * math.pi), abs=1e-10)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 30, 31])
@pytest.mark.parametrize("shape", [(), (0,), (63,), (65,), (3, 64), (16385,)])
def test_series_matches_hermeval_in_any_shape(degree, shape):
    rng = np.random.default_rng(degree)
    c, y = rng.normal(size=degree + 1), rng.normal(size=shape).T
    values = evaluate_series(c, y)
    assert np.shape(values) == y.shape
    assert_allclose(values, hermeval(y, c / root_factorials(degree)), rtol=1e-11, atol=1e-11)
    assert np.isnan(evaluate_series(c, np.nan))


@pytest.mark.parametrize("degree", [100, 200])
def test_high_degrees_are_stable(degree):
    with mpmath.workdps(60):

        def h(n, y):
            return mpmath.hermite(n, y / mpmath.sqrt(2)) / mpmath.sqrt(2**n * mpmath.factorial(n))

        y = [-6.0, -1.3, 0.2, 5.0]
        exact = [float(h(degree, point)) for point in y]
        assert_allclose(evaluate_series(np.eye(degree + 1)[degree], y), exact, rtol=1e-12)
        cut = mpmath.sqrt(2) * mpmath.erfinv(mpmath.mpf("0.998"))
        exact = [float(h(n - 1, cut) * mpmath.npdf(cut) / mpmath.sqrt(n)) for n in range(1, degree + 1)]
    assert_allclose(anamorphosis([0] * 999 + [1], degree).coefficients[1:], exact, atol=1e-16)


def test_threads_change_no_bit():
    rng = np.random.default_rng(0)
    values, y = rng.lognormal(size=200_000), rng.normal(size=200_000)
    one, three = (anamorphosis(values, threads=threads) for threads in (1, 3))
    assert_array_equal(one.coefficients, three.coefficients)
    assert_array_equal(one.scores, three.scores)
    assert_array_equal(one.to_raw(y), three.to_raw(y))


def test_lognormal_closed_form(reference):
    case = expected(reference, "lognormal")
    y = (np.log(case["catch"]) - case["mu_C"]) / case["s_C"]
    means = evaluate_series(case["c_effort"], y, rho=case["rho"])
    assert_allclose(means, case["effort_given_catch"], rtol=case["rtol"])
    quantiles = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    fitted = anamorphosis(np.exp(case["mu_E"] + case["s_E"] * quantiles), 29)
    # The sample stops at y = 4.4, and the higher degrees feel the tail that it lacks.
    assert_allclose(fitted.coefficients[:3], case["c_effort"][:3], atol=2e-4)
    assert_allclose(fitted.coefficients, case["c_effort"], atol=3e-3)
    assert_allclose(fitted.conditional_expectation(y, rho=case["rho"]), means, rtol=1e-4)


def test_bretagne_from_the_papers_table(reference):
    case = expected(reference, "table2")
    table = pl.read_csv(reference / "data" / "table2_hermite.csv")

    def effort(vessel, y):
        rows = table.filter(pl.col("vessel") == vessel)
        c = rows["Phi_effort_h"].to_numpy() * (-1.0) ** np.arange(10) / root_factorials(9)
        return evaluate_series(c, np.array(y, float), rho=rows["rho"][0])

    bretagne = case["bretagne"]
    assert_allclose(effort("Bretagne", bretagne["y"]), bretagne["effort_given_y"], rtol=case["rtol"])
    assert_allclose(
        evaluate_series(bretagne["c_catch"], bretagne["y_of_catch"]), bretagne["catch_kg"], rtol=1e-9
    )
    ends = effort("Bretagne", [bretagne["y_of_zero_catch"], bretagne["y_of_catch"][-1]])
    assert_allclose(ends, [2.46, 4.0], atol=0.006)
    vessels = case["fishing_power"]["vessels"]
    for name, vessel in vessels.items():
        power = effort("Bretagne", vessels["Bretagne"]["y"]) / effort(name, vessel["y"])
        assert_allclose(power, np.array(vessel["power_vs_Bretagne"], float), rtol=case["rtol"])


@pytest.mark.parametrize(("name", "column"), [("catch", "catch_kg"), ("effort", "effort_h")])
def test_tied_tows(reference, name, column):
    case = expected(reference, "ties")[name]
    fitted = anamorphosis(pl.read_csv(reference / "data" / "tows_tied_synthetic.csv")[column], 29)
    for field in ("values", "cuts", "scores", "variance"):
        assert_allclose(getattr(fitted, field), case[field], rtol=1e-10)
    assert_allclose(fitted.coefficients, case["c"], rtol=1e-10)
    signed = fitted.coefficients * (-1.0) ** np.arange(30)
    assert_allclose(signed, case["gstlearn_1_11_1_psi"], atol=1e-5 * case["variance"] ** 0.5)


@given(st.lists(st.integers(0, 30), min_size=2).filter(lambda values: len(set(values)) > 1))
def test_properties(values):
    fitted = anamorphosis(values)
    assert fitted.variance_share[-1] < 1
    assert np.all(np.diff(fitted.to_normal(np.linspace(min(values), max(values), 50))) > 0)
    assert fitted.to_normal(values).mean() == pytest.approx(0, abs=1e-13)
    assert_allclose(fitted.to_raw(fitted.to_normal(values), monotone=True), values, atol=1e-12)
    assert np.isnan(fitted.to_normal(max(values) + 0.1))
    assert np.isnan(fitted.to_raw([-9, 9], monotone=True)).all()
    assert_allclose(anamorphosis(values[::-1] * 3).coefficients, fitted.coefficients, atol=1e-12)
    assert_allclose(anamorphosis(1000 * np.array(values)).coefficients, 1000 * fitted.coefficients, atol=1e-9)


def test_degree_follows_the_share_of_variance():
    # For a lognormal with s = 0.5, degrees 1 to 3 hold 88.0%, 99.0% and 99.9% of the variance.
    values = np.exp(0.5 * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    fitted = anamorphosis(values)
    assert_allclose(
        fitted.variance_share[:4], np.cumsum([0, 1 / 4, 1 / 32, 1 / 384]) / np.expm1(0.25), atol=1e-3
    )
    assert [fitted.degree_for(share) for share in (0.8, 0.95, 0.995)] == [1, 2, 3]
    assert_array_equal(anamorphosis(values, share=0.95).coefficients, fitted.coefficients[:3])
    with pytest.warns(fp.FishpowerWarning, match="short of 99.00%"):
        assert anamorphosis([0, 1], 5, share=0.99).degree == 5


def test_polynomial_inverse_is_least_squares_and_warns_where_it_falls():
    values = np.random.default_rng(1).lognormal(0, 1.2, 500).round(1)
    with pytest.warns(fp.FishpowerWarning, match="not monotone: it falls from") as caught:
        fitted = anamorphosis(values, inverse="polynomial")
    least_squares = np.polynomial.Polynomial.fit(values, anamorphosis(values).to_normal(values), 6)
    assert_allclose(fitted.to_normal(values), least_squares(values), atol=1e-8)
    low, _, high = str(caught[0].message).split("from ")[1].split()[:3]
    assert fitted.to_normal(float(low)) > fitted.to_normal(float(high.rstrip(",")))
    assert np.isnan(fitted.to_normal(values.max() + 1))
    with warnings.catch_warnings(action="error"):
        anamorphosis(np.arange(100), inverse="polynomial")


def test_kinds_of_input():
    plain = np.array([3.0, 0, 1, 1])
    fitted = anamorphosis(plain)
    assert_array_equal(plain, [3, 0, 1, 1])
    gappy = [3, None, 0, 1, 1]
    masked = np.ma.masked_equal([3, -9, 0, 1, 1], -9)
    for values in (gappy, pl.Series(gappy), pd.Series(gappy, dtype="Int64"), np.array(gappy, float), masked):
        other = anamorphosis(values)
        assert_array_equal(other.coefficients, fitted.coefficients)
        assert other.dropped == {"missing value": 1}
        assert "1: missing value" in other.summary()
    assert isinstance(anamorphosis(pd.Series(plain)).table(), pd.DataFrame)
    shifted = anamorphosis(plain - 2, allow_negative=True)
    assert pickle.loads(pickle.dumps(shifted)).to_normal(-2) == fitted.to_normal(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: anamorphosis([1, -2, 3]), "-2 at position 1"),
        (lambda: anamorphosis([1, np.nan, np.inf]), "inf at position 2"),
        (lambda: anamorphosis([-np.inf, 1], allow_negative=True), "-inf at position 0"),
        (lambda: anamorphosis([]), "no values"),
        (lambda: anamorphosis([2, 2]), "All the values are 2"),
        (lambda: anamorphosis([np.nan]), "are missing"),
        (lambda: anamorphosis(np.eye(2)), "shape"),
        (lambda: anamorphosis(["a", "b"]), "text"),
        (lambda: anamorphosis([1, 2], 201), "degree=201"),
        (lambda: anamorphosis([1, 2], 2.5), "degree=2.5"),
        (lambda: anamorphosis([1, 2], share=99), "share=99"),
        (lambda: anamorphosis([1, 2], inverse="spline"), "inverse"),
        (lambda: anamorphosis([1, 2]).to_raw([0, np.inf]), "inf at position 1"),
        (lambda: anamorphosis([1, 2]).to_normal(-1), "not negative"),
        (lambda: evaluate_series([], 0), "coefficients"),
        (lambda: evaluate_series([1], "a"), "array of numbers"),
        (lambda: evaluate_series([1], 0, rho=1.1), "rho=1.1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()
