"""Sums by level and by cell against numpy's, for every order of rows and size of table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fishpower.linear import crossproducts
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Cells, CrossProducts, Rows

pytestmark = pytest.mark.kernels

# A table that is copied, one that the threads share, and rows gathered by boat over few columns or many.
SHAPES = [(40, 30, 30), (900, 130, 130), (9_000, 400, 5), (9_000, 5_000, 5_000)]


def some_rows(seed, boats, strata, reach, order="date"):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(200_000, 200_300))
    boat = rng.integers(0, boats, n)
    stratum = (boat * 7 + rng.integers(0, reach, n)) % strata
    year = rng.choice([0, 1, 3, 4], n)
    if order != "none":
        year.sort()
    if order == "two files":
        year = np.concatenate([year[::2], year[1::2]])
    codes = [(boat, boats, -3), (stratum, strata, 0), (year, 5, 1990)]
    factors = [Codes(np.int32(values + first), size, first) for values, size, first in codes]
    covariates = list(rng.normal(50, 1, (seed % 4, n)))
    return Rows(factors, rng.normal(size=n), rng.gamma(2, size=n) if seed % 2 else None, covariates)


def assert_sums_of(found, rows):
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    numbers = np.column_stack([*rows.covariates, rows.y]) - found.shift
    assert_allclose(found.gram, numbers.T @ (numbers * weights[:, None]), rtol=1e-9, atol=1e-7)
    for margin, factor in zip(found.margins, rows.factors, strict=True):
        assert_array_equal(margin.counts, np.bincount(factor.levels(), minlength=factor.size))
        for ours, values in zip([margin.weights, *margin.totals.T], [1, *numbers.T], strict=True):
            assert_allclose(ours, np.bincount(factor.levels(), weights * values, factor.size), atol=1e-7)
    for (f, g), cells in found.pairs.items():
        places = rows.factors[f].levels().astype(int) * cells.width + rows.factors[g].levels()
        occupied, cell = np.unique(places, return_inverse=True)
        assert_array_equal(cells.row_of_cell().astype(int) * cells.width + cells.columns, occupied)
        assert_allclose(cells.weights, np.bincount(cell, weights), rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    ("seed", "order"), [(0, "date"), (1, "two files"), (2, "none"), (3, "none"), (7, "date")]
)
def test_sums_are_numpys_on_any_number_of_threads(shape, seed, order, force_route):
    force_route("short runs")
    rows = some_rows(seed, *shape, order)
    assert (crossproducts._steady_factor(rows)[0] == 2) == (order != "none")
    one, three = CrossProducts.of(rows, 1), CrossProducts.of(rows, 3)
    assert_sums_of(one, rows)
    for mine, theirs in zip(
        [*one.margins, *one.pairs.values()], [*three.margins, *three.pairs.values()], strict=True
    ):
        assert all(map(np.array_equal, mine, theirs))


@pytest.mark.parametrize("seed", range(4))
def test_a_pattern_has_a_response_of_zero(seed):
    rows = some_rows(seed, *SHAPES[0])
    assert_sums_of(CrossProducts.of(rows.pattern(rows.weights), 2), rows._replace(y=0 * rows.y))


@pytest.mark.parametrize("boats", [3, 5_000])
def test_scores_that_cancel_leave_the_other_cells_alone(boats):
    boat, column = Codes(np.int32([1, 1, 1, 2]), boats), Codes(np.int32([4, 4, 5, 4]), 6)
    cells = Cells.of_rows(boat, column, np.array([2.0, -2, 3, -1]), 1)
    assert cells.dense()[:3, 4:].tolist() == [[0, 0], [0, 3], [-1, 0]]


@pytest.mark.parametrize("n", [0, 1, 5, 1024, 1027, 300_001])
def test_codes_are_looked_up_and_found(n):
    rng = np.random.default_rng(n)
    levels, table = np.sort(rng.integers(0, 40, n)) * 2, np.int32(rng.permutation(80))
    for own in (levels, rng.permutation(levels)):
        codes = Codes(np.int32(own - 7), 80, -7)
        assert_array_equal(codes.looked_up(table, 2), table[own])
        assert_array_equal(codes.occurring(), np.isin(range(80), own))
    for outside in (-1, 80):
        with pytest.raises(IndexError):
            Codes(np.int32([*levels, outside]), 80).looked_up(table, 2)
