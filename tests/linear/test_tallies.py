"""The kernels that count residuals, against numpy."""

import numpy as np
import pytest

from fishpower._core.linear import tallies


@pytest.mark.parametrize("count", [1, 7, 30])
def test_a_histogram_is_numpys_even_on_the_edges(count):
    edges = np.linspace(-0.3, 2.7, count + 1)
    near = [edges, np.nextafter(edges[1:], -np.inf), np.nextafter(edges[:-1], np.inf)]
    values = np.concatenate([np.random.default_rng(0).uniform(-0.3, 2.7, 500), *near])
    assert tallies.histogram(values, edges).tolist() == np.histogram(values, edges)[0].tolist()


def test_classes_and_grids_are_numpys():
    up, across = np.random.default_rng(1).normal(size=(2, 2000))
    spans = np.array([[up.min(), up.max()], [across.min(), across.max()]])
    expected, edges, _ = np.histogram2d(up, across, (5, 9))
    np.testing.assert_array_equal(tallies.grid_counts(up, across, spans, (5, 9)), expected)
    np.testing.assert_array_equal(tallies.class_counts(up, spans[0], 5), expected.sum(axis=1))
    ends = tallies.in_classes(up, spans[0], np.array([1, 0, 0, 0, 1], np.uint8))
    np.testing.assert_array_equal(ends, up[(up < edges[1]) | (up >= edges[4])])


def test_no_value_falls_outside_the_classes():
    values = np.array([np.nan, -np.inf, -5, np.inf, 1e300])
    assert tallies.class_counts(values, np.array([0.0, 1.0]), 3).tolist() == [3, 0, 2]


def test_moments_by_cell():
    first, second = np.array([[0, 1, 1], [2, 0, 0]], np.int32)
    values = np.array([2.0, 3.0, -1.0])
    sums = tallies.cell_moments(values, first, second, (2, 3))
    assert sums[0, 2].tolist() == [1, 2, 4] and sums[1, 0].tolist() == [2, 2, 10] and sums[..., 0].sum() == 3
    with pytest.raises(ValueError, match="out of range"):
        tallies.cell_moments(values, first, second, (2, 2))
