"""Tables of cells, against dense arrays."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from fishpower._core.linear import encode
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Cells

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("seed", range(40))
def test_sums_and_transposes_are_those_of_the_dense_tables(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, 2)
    left, right = (rng.random(shape) * (rng.random(shape) < rng.choice([0, 0.2, 1])) for _ in range(2))
    mine, theirs = (Cells.of_sparse(csr_array(table)) for table in (left, right))
    for found, table in [(mine.plus(theirs), left + right), (mine.transposed(), left.T)]:
        for part, expected in zip(found, Cells.of_sparse(csr_array(table)), strict=True):
            np.testing.assert_array_equal(part, expected)


def test_a_weighted_table_shared_between_threads_adds_every_row_once():
    rng = np.random.default_rng(1)
    boat, column = (rng.integers(0, size, 140_001, np.int32) for size in (601, 333))
    weights, expected = rng.gamma(2, size=len(boat)), np.zeros((601, 333))
    np.add.at(expected, (boat, column), weights)
    for threads in (1, 2, 3):
        found = Cells.of_rows(Codes(boat + 7, 601, 7), Codes(column, 333), weights, threads)
        np.testing.assert_array_equal(found.dense(), expected)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("strays", "in_windows"), [(0, True), (0.02, True), (0.3, False), ("unseen", False)])
def test_levels_that_keep_to_few_columns_are_counted_in_windows(strays, in_windows, threads):
    rng = np.random.default_rng(4)
    n, height, width = 70_003, 400, 5000
    activity = rng.lognormal(0, 2.5, height)  # from levels with no row to cells with over 255
    level = rng.choice(height, n, p=activity / activity.sum())
    home = rng.integers(-5, width + 5, height)
    home[activity.argsort()[-2:]] = 0, width - 1
    column = (home[level] + rng.integers(-9, 10, n)).clip(0, width - 1)
    # The sample that places the windows is the start of every 1,024 rows.
    far = np.arange(n) % 1024 > 500 if strays == "unseen" else rng.random(n) < strays
    column[far] = rng.integers(0, width, far.sum())
    one = Codes((level + 7).astype(np.int32), height, 7)
    other = Codes((column - 3).astype(np.int32), width, -3)
    assert (Cells._in_windows(one, other, threads) is not None) == in_windows
    cells = Cells.of_rows(one, other, np.empty(0), threads)
    places, counts = np.unique(level * width + column, return_counts=True)
    assert np.array_equal(cells.row_of_cell() * width + cells.columns, places)
    assert np.array_equal(cells.weights, counts)


def test_a_share_of_each_levels_rows_is_drawn_whatever_their_order():
    shares = np.array([0, 0.02, 0.5, 3.0])
    for codes in (np.arange(200_000) % 4, np.arange(200_000) // 50_000):
        drawn = encode.drawn_rows((codes + 1990).astype(np.int32), 1990, shares)
        expected = 50_000 * shares.clip(0, 1)
        spread = np.sqrt(expected * (1 - shares.clip(0, 1)))
        assert (np.abs(np.bincount(codes[drawn]) - expected) <= 4 * spread).all()
        assert (np.diff(drawn) > 0).all()
