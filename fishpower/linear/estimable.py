"""Which levels of a factor can be compared with each other."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Ints

# Null probes have entries of order 1. Rounding moves them by far less than this, a dependency by far more.
PROBE_TOLERANCE = 1e-6


def comparable_groups(probes: Floats, counts: Ints) -> Ints:
    """Group the levels on which the null probes agree: the difference of two is estimable just then."""
    if np.abs(probes - probes[0]).max() <= PROBE_TOLERANCE:
        return np.ones(len(counts), np.int64)
    group = np.zeros(len(counts), np.int64)
    for probe in probes.T:
        order = np.lexsort((probe, group))
        parted = (np.diff(probe[order]) > PROBE_TOLERANCE) | (np.diff(group[order]) != 0)
        group[order] = np.concatenate([[0], np.cumsum(parted)])
    return number_by_rows(group, counts)


def number_by_rows(group: Ints, counts: Ints) -> Ints:
    """Renumber groups from 1 by falling number of rows; among equals, by their first level."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    number = np.empty(len(first), np.int64)
    number[np.lexsort((first, -np.bincount(group, counts)))] = np.arange(1, len(first) + 1)
    return number[group]
