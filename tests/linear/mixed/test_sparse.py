"""The sparse Cholesky kernel against dense algebra."""

import numpy as np
import pytest

from fishpower._core.linear import sparse
from tests.checks import assert_close

pytestmark = pytest.mark.kernels


def matrix(rng):
    """Return one with thin columns, a band and a dense corner, each of a random size."""
    thin, band, corner = rng.integers([0, 1, 0], [150, 250, 130])
    place = np.arange(n := thin + band + corner)
    row, column = np.meshgrid(place, place, indexing="ij")
    linked = (column >= thin) & ((row - column < rng.integers(1, 90)) | (row >= thin + band))
    linked |= (rng.random((n, n)) < rng.choice([0.002, 0.02])) & (row >= thin)
    lower = np.tril(linked * rng.normal(size=(n, n)), -1)
    whole = lower + lower.T
    return whole + np.diag(np.abs(whole).sum(axis=0) + rng.uniform(0.1, 1, n))


@pytest.mark.parametrize("seed", range(25))
def test_the_factor_solves_and_inverts(seed):
    whole = matrix(rng := np.random.default_rng(seed))
    rows, columns = rng.permutation(np.argwhere(np.tril(whole))).T.astype(np.int32).copy()
    structure = sparse.Structure(len(whole), columns, rows)
    values = np.zeros(structure.size)
    values[structure.places] = whole[rows, columns]
    assert structure.factorise(values)
    assert_close(2 * np.log(values[structure.diagonal]).sum(), np.linalg.slogdet(whole)[1])
    right = rng.normal(size=(len(whole), rng.integers(1, 5)))
    structure.solve(values, solved := right.copy())
    assert_close(whole @ solved, right)
    structure.invert(values)
    assert_close(values[structure.places], np.linalg.inv(whole)[rows, columns], 1e-11)


def test_bad_arguments_are_refused():
    ints = lambda *values: np.array(values, np.int32)  # noqa: E731
    for columns, rows in [(ints(1), ints(0)), (ints(0), ints(2)), (ints(-1), ints(0))]:
        with pytest.raises(IndexError):
            sparse.Structure(2, columns, rows)
    structure = sparse.Structure(2, ints(0, 0, 1), ints(0, 1, 1))
    values = np.zeros(structure.size)
    with pytest.raises(ValueError, match="do not match"):
        structure.factorise(values[1:])
    with pytest.raises(ValueError, match="one row"):
        structure.solve(values, np.zeros((3, 1)))
    values[structure.places] = [1, 2, 1]
    assert not structure.factorise(values)
