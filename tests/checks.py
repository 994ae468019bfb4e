"""Comparisons that several test files share."""

import numpy as np


def assert_close(actual, expected, tolerance=1e-8):
    """NaN equals NaN here, so a number where none is due fails too."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def assert_same_fit(actual, expected):
    """Two fits with a year give the same relative results, level for level."""
    assert (actual.n_obs, actual.rank) == (expected.n_obs, expected.rank)
    assert actual.n_components == expected.n_components
    for table in ("powers", "index"):
        ours, theirs = getattr(actual, table)(), getattr(expected, table)()
        for column in ("n", "log_effect", "se", "lower", "upper"):
            assert_close(ours[column], theirs[column])
