"""Rows whose fitted value goes to 0 or 1, and the fit of all the others.

Let s be -1 for a zero, 1 for a presence, and 0 for a positive amount. A row is separated if some direction d
has s X d > 0 there, s X d >= 0 in every row, and X d = 0 wherever s = 0. All such rows are found:

1. A level whose rows all have the same s, other than 0, is separated. Removing it may expose others.
2. Newton's method either proves that what is left has no separation, or shows which rows to suspect.
3. Suspects are set aside until the rest is proved free. Every d then lies in the null space of the rest,
   which is small, and a linear programme on that space decides for each suspect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import require_memory, thread_count
from fishpower.linear.design import compacted_rows, normal_times, stacked
from fishpower.linear.families import Family
from fishpower.linear.model import LinearModel, block_slices
from fishpower.linear.newton import Newton, bounds
from fishpower.linear.sums import Rows, Sums, sum_margins

# On directions of length about 1: below the first is rounding, and above the second is a separated row.
_ROUNDING, _SEPARATED = 1e-9, 1e-6


class Maximum(NamedTuple):
    newton: Newton | None  # over the rows that are not separated; None if there is none
    places: list[Ints]  # the levels that those rows have
    separated: Flags | None
    # For each level separated by itself, the sign of its infinite effect. The size says which of two wins.
    limits: list[Floats]


def maximise(rows: Rows, family: Family, threads: int) -> Maximum:
    """Fit rows in which every level occurs."""
    everything = np.arange(len(rows.y))
    candidates, limits = _peel(rows, everything, family, threads)
    free = candidates
    while True:
        newton, places = _start(rows, free, family, threads)
        suspects = None if newton is None else newton.converge(suspicious=True)
        if suspects is None:
            break
        free, _ = _peel(rows, free[~suspects], family, threads)
    if len(free) < len(candidates):
        doubted = np.setdiff1d(candidates, free, assume_unique=True)
        cleared = doubted[~_separable(rows, free, doubted, family, threads)]
        if len(cleared):
            free = np.union1d(free, cleared)
            newton, places = _start(rows, free, family, threads)
            assert newton is not None
            newton.converge()
    if len(free) == len(everything):
        return Maximum(newton, places, None, limits)
    separated = np.ones(len(everything), bool)
    separated[free] = False
    return Maximum(newton, places, separated, limits)


def _start(rows: Rows, kept: Ints, family: Family, threads: int) -> tuple[Newton | None, list[Ints]]:
    if len(kept) == len(rows.y):
        return Newton(rows, family, threads), [np.arange(factor.size) for factor in rows.factors]
    own, places = compacted_rows(rows.keep(kept))
    return Newton(own, family, threads) if len(kept) else None, places


def _peel(rows: Rows, kept: Ints, family: Family, threads: int) -> tuple[Ints, list[Floats]]:
    """Return those of the rows kept that no level separates by itself, and the levels' limits."""
    limits = [np.zeros(factor.size) for factor in rows.factors]
    if family.link == "log" and rows.y.min() > 0:
        return kept, limits
    left, strength = Rows(rows.factors, bounds(rows.y, family)), 1.0
    if len(kept) < len(rows.y):
        left = left.keep(kept)
    while len(kept):
        margins, shift, _ = sum_margins(left, thread_count(threads))
        gone = np.zeros(len(kept), bool)
        for factor, margin, limit in zip(left.factors, margins, limits, strict=True):
            totals = margin.totals[:, 0] + shift[0] * margin.counts
            alike = (np.abs(totals) == margin.counts) & (margin.counts > 0)
            if alike.any():
                limit[alike] = np.copysign(strength, totals[alike])
                gone |= alike.take(factor.levels())
        if not gone.any():
            break
        left, kept, strength = left.keep(~gone), kept[~gone], max(strength / 16, 1e-300)
    return kept, limits


def _null_space(rows: Rows, free: Ints, most: int, threads: int) -> tuple[Floats, Flags, Floats]:
    """Return vectors that span the free rows' null space, the parameters that they lack, and their shift."""
    sizes = [factor.size for factor in rows.factors]
    *blocks, slopes = block_slices([*sizes, len(rows.covariates)])
    absent = np.arange(slopes.stop) < slopes.start
    spreads = np.array([np.std(covariate) or 1.0 for covariate in rows.covariates])
    if len(free) == 0:
        vectors = np.eye(slopes.stop, len(spreads), -slopes.start) / spreads
        return vectors, absent, np.array([covariate.mean() for covariate in rows.covariates])
    own, places = compacted_rows(rows.keep(free))
    sums = Sums.of(own._replace(y=np.zeros(len(free)), weights=None), threads)
    model = LinearModel(sums, threads)
    width = min(model.size - model.rank, most)
    require_memory(
        32 * width * (slopes.stop + most), "The search for separation", "Merge levels that have few catches."
    )
    # A random vector less its projection is a random null vector, and enough of those span the space.
    generic = np.random.default_rng(1987).standard_normal((model.size, width + 2))
    generic[model.slopes] /= spreads[:, None]
    for _ in range(2):
        generic -= model.inverse_times(normal_times(sums, generic, threads))
    present = [block.start + own_places for block, own_places in zip(blocks, places, strict=True)]
    parameters = np.concatenate([*present, np.arange(slopes.start, slopes.stop)])
    vectors = np.zeros((slopes.stop, width + 2))
    vectors[parameters], absent[parameters] = generic, False
    return vectors, absent, sums.shift


def _separable(rows: Rows, free: Ints, doubted: Ints, family: Family, threads: int) -> Flags:
    """Tell which doubted rows are separated, given that no free row is."""
    from scipy import sparse
    from scipy.optimize import linprog

    vectors, absent, shift = _null_space(rows, free, len(doubted), thread_count(threads))
    own = rows.keep(doubted)
    places, numbers = stacked(own, shift)
    table = np.column_stack([bounds(own.y, family), places.T, numbers.T])
    table, first, pattern = np.unique(table, axis=0, return_index=True, return_inverse=True)
    signs, places, numbers = table[:, :1], places[:, first], numbers[:, first]
    moves = numbers.T @ vectors[len(vectors) - len(numbers) :] + sum(vectors[place] for place in places)
    moves[np.abs(moves) < _ROUNDING] = 0
    factor, row = absent[places].nonzero()
    alone = sparse.csr_array((signs[row, 0], (row, places[factor, row])), shape=(len(table), len(absent)))
    gains = sparse.hstack([sparse.csr_array(signs * moves), alone], format="csr")

    # Rows that one direction separates constrain no later one, since a multiple of the first outweighs it.
    found = np.zeros(len(table), bool)
    while len(left := (~found).nonzero()[0]):
        gain = gains[left]
        options = {"primal_feasibility_tolerance": _ROUNDING}
        best = linprog(-gain.sum(axis=0), -gain, np.zeros(len(left)), bounds=(-1, 1), options=options)
        if not best.success:
            raise InputError(
                "Some fitted values run towards 0 or 1, and the search for them failed. Merge levels that "
                "have few catches, or leave out a covariate."
            )
        gained = gain @ best.x > _SEPARATED
        if not gained.any():
            break
        found[left[gained]] = True
    return found[pattern.ravel()]
