"""Tables of cells, against dense arrays."""

import numpy as np
import pytest
from scipy.sparse import csr_array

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
