"""Tables of cells, against dense arrays."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from fishpower.linear.cells import Cells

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
