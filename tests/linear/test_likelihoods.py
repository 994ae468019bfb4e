"""The kernels of the deviances and likelihoods, against scipy, sums in high precision, and differences."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import special, stats

from fishpower.linear.glm.families import BINOMIAL, GAMMA, POISSON, POISSON_COUNTS, Family
from fishpower.linear.glm.profile import greatest, shape_of, with_shape

COUNTS = [Family("log", 1.0, theta) for theta in (0.02, 2.0, 300.0)]
TWEEDIES = [Family("log", power) for power in (1.03, 1.4, 1.95)]


def rows_for(family, n, level=0.0, seed=0):
    rng = np.random.default_rng(seed)
    eta = rng.normal(level, 1, n)
    y = np.exp(eta) * rng.gamma(2, 0.5, n) * ((rng.random(n) < 0.6) | family.is_positive)
    y = np.rint(y) if family.theta else 1.0 * (y > 0) if family == BINOMIAL else y
    return y, eta, rng.uniform(0.2, 5, n)


def exact_deviance(family, y, eta):
    with localcontext() as context:
        context.prec = 60
        y, mean, k, theta = Decimal(y), Decimal(eta).exp(), Decimal(family.power), Decimal(family.theta)
        of_count = y * (y / mean).ln() if y else 0
        if family == BINOMIAL:
            return 2 * (1 + (1 / mean if y else mean)).ln()
        if 0 < family.theta < np.inf:
            return 2 * (of_count - (y + theta) * ((y + theta) / (mean + theta)).ln())
        if k == 1:
            return 2 * (of_count - y + mean)
        if k == 2:
            return 2 * ((mean / y).ln() + y / mean - 1)
        return 2 * (
            y ** (2 - k) / (1 - k) / (2 - k) - y * mean ** (1 - k) / (1 - k) + mean ** (2 - k) / (2 - k)
        )


@pytest.mark.parametrize("family", [BINOMIAL, POISSON, GAMMA, *COUNTS, *TWEEDIES])
@pytest.mark.parametrize("level", [-25, 0, 25])
def test_deviances_keep_their_digits(family, level):
    y, eta, _ = rows_for(family, 21, level)
    if family != BINOMIAL:
        eta[:8] = np.log(np.where(y > 0, y, 1))[:8] + 1e-4
    exact = [float(exact_deviance(family, *row)) for row in zip(y, eta, strict=True)]
    np.testing.assert_allclose(family.deviances(y, eta), exact, rtol=1e-9)


@pytest.mark.parametrize("family", [*COUNTS, POISSON_COUNTS])
def test_counts_within_and_beyond_the_tally_are_scipys(family):
    y, eta, weights = rows_for(family, 700, level=6.5)
    y[:3] = 1023, 1024, 1025
    theta = family.theta
    law = (
        stats.poisson(np.exp(eta)) if np.isinf(theta) else stats.nbinom(theta, theta / (theta + np.exp(eta)))
    )
    assert family.log_likelihood(y, eta, weights, 1, 1).value == pytest.approx(weights @ law.logpmf(y), 1e-12)
    assert family.log_likelihood(y, eta, None, 1, 1).value == pytest.approx(law.logpmf(y).sum(), 1e-12)


@pytest.mark.parametrize("dispersion", [1e-3, 0.1, 50])
def test_the_gamma_is_scipys(dispersion):
    y, eta, weights = rows_for(GAMMA, 300)
    for given, shape in ((weights, weights / dispersion), (None, 1 / dispersion)):
        exact = stats.gamma(shape, scale=np.exp(eta) / shape).logpdf(y).sum()
        assert GAMMA.log_likelihood(y, eta, given, dispersion, 1).value == pytest.approx(exact, 1e-12)


@pytest.mark.parametrize("family", TWEEDIES)
def test_tweedie_is_a_poisson_sum_of_gammas(family):
    y, eta, weights = rows_for(family, 40)
    k = family.power
    rate = weights * np.exp((2 - k) * eta) / (2 - k)
    scale = (k - 1) * np.exp((k - 1) * eta) / weights
    number = np.arange(1, 600)[:, None]
    amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), number * (2 - k) / (k - 1), scale=scale)
    exact = np.where(y > 0, special.logsumexp(stats.poisson.logpmf(number, rate) + amounts, axis=0), -rate)
    assert family.log_likelihood(y, eta, weights, 1, 1).value == pytest.approx(exact.sum(), 1e-12)


@pytest.mark.parametrize("family", TWEEDIES)
@pytest.mark.parametrize("dispersion", [1e-3, 1, 100])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_interpolated_series_is_the_summed_one(family, dispersion, is_weighted):
    """Twelve rows are too few for polynomials, and many copies of them are not."""
    y, eta, weights = rows_for(family, 12)
    few = family.log_likelihood(y, eta, weights if is_weighted else None, dispersion, 1)
    y, eta, weights = (np.tile(column, 2001) for column in (y, eta, weights))
    many = family.log_likelihood(y, eta, weights if is_weighted else None, dispersion, 1)
    assert many.value / 2001 == pytest.approx(few.value, 1e-11)
    np.testing.assert_allclose(np.array(many) / 2001, few, rtol=1e-8)


@pytest.mark.parametrize("family", [GAMMA, *COUNTS, *TWEEDIES])
@pytest.mark.parametrize("level", [0, 7])
def test_derivatives_are_the_differences(family, level):
    y, eta, weights = rows_for(family, 200, level)
    step = 1e-4 if family.theta else 1e-6

    def at(by_dispersion=0.0, by_shape=0.0):
        moved = with_shape(family, shape_of(family) + by_shape)
        return np.array(moved.log_likelihood(y, eta, weights, 2 * np.exp(by_dispersion), 1))

    np.testing.assert_allclose(at()[1:3], (at(step) - at(-step))[:2] / (2 * step), rtol=1e-5)
    if family != GAMMA:
        by_shape = (at(0, step) - at(0, -step)) / (2 * step)
        np.testing.assert_allclose(at()[3:], by_shape[[0, 3, 1]], rtol=1e-5)


@pytest.mark.parametrize("family", [BINOMIAL, POISSON_COUNTS, GAMMA, COUNTS[1], TWEEDIES[1]])
def test_threads_change_no_bit(family):
    y, eta, weights = rows_for(family, 100_003)
    assert family.log_likelihood(y, eta, weights, 1, 1) == family.log_likelihood(y, eta, weights, 1, 3)
    np.testing.assert_array_equal(family.deviances(y, eta, 1), family.deviances(y, eta, 3))


@pytest.mark.parametrize("family", [GAMMA, COUNTS[1], TWEEDIES[1]])
def test_lengths_are_checked_and_no_rows_add_nothing(family):
    y, eta, weights = rows_for(family, 5)
    assert not any(family.log_likelihood(y[:0], eta[:0], None, 1, 1))
    with pytest.raises(ValueError, match="each row needs"):
        family.log_likelihood(y, eta, weights[:4], 1, 1)
    with pytest.raises(ValueError, match="each row needs"):
        family.deviances(y, eta[:4])


@pytest.mark.parametrize("start", np.geomspace(0.05, 5, 12))
def test_a_dispersion_is_found_among_the_ripples_of_rounded_catches(start):
    family = Family("log", 1.01)
    y = np.random.default_rng(0).poisson(3, 40) * 1.0

    def likelihood(dispersion):
        return family.log_likelihood(y, np.full(40, np.log(3)), None, dispersion, 1)

    best = greatest(family, likelihood, start)
    for factor in (0.999, 1.001):
        assert likelihood(best.dispersion * factor).value < best.value
