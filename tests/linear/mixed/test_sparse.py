"""The sparse Cholesky kernel against dense algebra."""

import numpy as np
import pytest

from fishpower._core.linear import sparse
from fishpower._machine import serial_blas
from tests.checks import assert_close

pytestmark = pytest.mark.kernels


def matrix(rng, scale=1):
    """Return one with thin columns, a band and a dense corner, each of a random size."""
    thin, band, corner = scale * rng.integers([0, 1, 0], [150, 250, 130])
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


@pytest.mark.parametrize("seed", range(4))
def test_tall_blocks_give_the_same_bits_on_any_threads(seed):
    whole = matrix(rng := np.random.default_rng(seed), scale=4)
    rows, columns = np.argwhere(np.tril(whole)).T.astype(np.int32).copy()
    structure = sparse.Structure(len(whole), columns, rows)
    right = rng.normal(size=(len(whole), 1 + seed))
    inverses = []
    for threads in (1, 2, 7):
        values = np.zeros(structure.size)
        values[structure.places] = whole[rows, columns]
        with serial_blas:
            assert structure.factorise(values, threads)
            structure.solve(values, solved := right.copy())
            structure.invert(values, threads)
        assert_close(whole @ solved, right)
        inverses.append(values[structure.places])
    assert_close(inverses[0], np.linalg.inv(whole)[rows, columns], 1e-11)
    np.testing.assert_array_equal(inverses[1:], [inverses[0]] * 2)


@pytest.mark.parametrize("seed", range(10))
def test_the_leading_columns_can_be_eliminated_apart(seed):
    whole = matrix(rng := np.random.default_rng(seed))
    rows, columns = np.argwhere(np.tril(whole)).T.astype(np.int32).copy()
    boundary = rng.integers(len(whole))
    structure = sparse.Structure(len(whole), columns, rows, boundary)
    values = np.zeros(structure.size)
    values[structure.places] = whole[rows, columns]
    assert structure.factorise(values, stop=boundary)
    ridge = rng.uniform(0, 5, len(whole)) * (np.arange(len(whole)) >= boundary)
    values[structure.diagonal] += ridge
    assert structure.factorise(values, start=boundary)
    ridged = whole + np.diag(ridge)
    assert_close(2 * np.log(values[structure.diagonal]).sum(), np.linalg.slogdet(ridged)[1])
    structure.invert(values, start=boundary)
    late = columns >= boundary
    assert_close(values[structure.places[late]], np.linalg.inv(ridged)[rows[late], columns[late]], 1e-11)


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
    with pytest.raises(ValueError, match="no supernode"):
        structure.invert(values, start=3)
    values[structure.places] = [1, 2, 1]
    assert not structure.factorise(values)
