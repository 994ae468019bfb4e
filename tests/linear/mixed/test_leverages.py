"""The pass over the rows' leverages, against differences of a dense determinant."""

import numpy as np
import pytest

from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.linear.glm.families import BINOMIAL, GAMMA, POISSON_COUNTS, Family
from fishpower.linear.glm.irls import Point, with_curvature
from fishpower.linear.glm.profile import shape_of, with_shape
from fishpower.linear.mixed.henderson import MixedModelEquations, RandomEffectsStructure
from fishpower.linear.mixed.prior import PriorParameters

FAMILIES = [BINOMIAL, POISSON_COUNTS, GAMMA, Family("log", 1.4), Family("log", 1.0, 2.5)]
SIZES = [4, 70, 37]
STEP = 1e-5


def some_rows(family, n, rng):
    factors = [Codes(rng.permutation(np.arange(n, dtype=np.int32) % size), size) for size in SIZES]
    y = rng.poisson(1.5, n) + 0.5 * (family == GAMMA)
    y = np.minimum(y, 1) if family == BINOMIAL else y
    return Rows(factors, y, rng.uniform(0.5, 2, n), list(rng.normal(1, 1, (2, n))), rng.normal(0, 0.3, n))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [130, 700])  # the cells are found by bisection, and through an index
def test_the_changes_are_those_of_a_dense_determinant(family, n):
    rng = np.random.default_rng(n)
    rows = some_rows(family, n, rng)
    point = Point(rng.normal(0, 0.3, sum(SIZES) + 2), np.array([0.9, 1.2]))
    sums = with_curvature(family, point, 1, False, rows)[1]
    structure = RandomEffectsStructure(sums, [1, 2], 1)
    prior = structure.prior(PriorParameters(np.array([0.3, 0.8])))
    leverages = MixedModelEquations(sums, structure, prior).factorised.leverages()
    changes = leverages.changes(family, point.coefficients, 1, rows)

    indicators = [np.eye(factor.size)[factor.values] for factor in rows.factors]
    design = np.column_stack([*indicators, np.transpose(rows.covariates) - point.shift])
    eta = design @ point.coefficients + rows.offset

    def scores(family, eta):
        return rows.weights * family.score(rows.y, eta)

    def log_determinant(family, eta):
        weights = (scores(family, eta - 1e-3) - scores(family, eta + 1e-3)) / 2e-3
        return np.linalg.slogdet(design.T * weights @ design + np.diag(prior.ridge))[1]

    for direction in rng.normal(0, 1, (3, design.shape[1])):
        low, high = (log_determinant(family, eta + side * STEP * design @ direction) for side in (-1, 1))
        assert changes.determinant @ direction == pytest.approx((high - low) / (2 * STEP), abs=1e-4)
    if family in FAMILIES[3:]:
        below, above = (with_shape(family, shape_of(family) + side * STEP) for side in (-1, 1))
        rise = log_determinant(above, eta) - log_determinant(below, eta)
        assert changes.determinant_by_shape == pytest.approx(rise / (2 * STEP), abs=1e-4)
        pull = design.T @ (scores(above, eta) - scores(below, eta)) / (2 * STEP)
        np.testing.assert_allclose(changes.gradient_by_shape, pull, rtol=1e-6, atol=1e-7)
