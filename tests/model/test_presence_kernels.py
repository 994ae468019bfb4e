"""The passes behind a mean presence, against dense arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from fishpower._core.linear import presence


@pytest.mark.parametrize(("n", "n_shifts"), [(0, 3), (1, 1), (131, 0), (131, 8), (70_001, 11)])
def test_shifted_chances_and_their_gradient(n, n_shifts):
    rng = np.random.default_rng(n)
    one, other, groups = (rng.integers(0, size, n, np.int32) for size in (3, 4, 5))
    x, eta = rng.normal(0, 3, (2, n))
    eta[5::7] = np.resize([np.nan, np.inf, -np.inf], len(eta[5::7]))
    shifts = rng.normal(0, 2, n_shifts)
    arguments = [one, other + 10], [0, -7], [x], np.array([0.5]), 8, eta, shifts
    found = presence.shifted_chances(*arguments, groups, 5, 1)
    chances = np.where(np.isfinite(eta)[:, None], expit(eta[:, None] + shifts), 0)
    slopes = chances * (1 - chances)
    design = np.column_stack([np.eye(3)[one], np.eye(4)[other], x - 0.5])
    expected = np.eye(5)[groups].T @ chances, design.T @ slopes, slopes.sum(axis=0)
    on_two = presence.shifted_chances(*arguments, groups, 5, 2)
    for ours, threaded, theirs in zip(found, on_two, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
        assert_array_equal(ours, threaded)
    assert_allclose(presence.shifted_chances(*arguments, None, 1, 1)[0], [chances.sum(axis=0)], rtol=1e-10)


@pytest.mark.parametrize("n", [1, 131, 70_001])
def test_weighted_presences(n):
    rng = np.random.default_rng(n)
    one, other, levels = (rng.integers(0, size, n, np.int32) for size in (3, 4, 5))
    effects, inflations = rng.uniform(-1, 1, 7), rng.uniform(0, 9, 7)
    eta, y = rng.normal(0, 3, n), rng.integers(0, 2, n).astype(float)
    sums, below, (curvature, slope, lower, upper) = presence.weighted_presences(
        [one, other], [0, 3], effects, inflations, eta, y, levels, 5, -2.0, 0.25, 17, 2
    )
    a, p = 1 / (1 + inflations[one] + inflations[3 + other]), expit(eta)
    w = p * (1 - p)
    terms = [np.ones(n), a, y - p, a * (y - p), a * w, a * a * w]
    assert_allclose(sums, [np.bincount(levels, term, 5) for term in terms], rtol=1e-9, atol=1e-12)
    assert_allclose([curvature, slope, lower + upper], [w, a * w, a], rtol=1e-9)
    assert min(lower.min(), upper.min()) >= 0
    assert_allclose(-2 + 0.25 * (below + upper / a), effects[one] + effects[3 + other], atol=1e-12)
