"""Yearly totals of area x density where some cells are empty, with their slopes in the other cells.

Arrays are (years, strata). amounts is area x density where `known`, and 0 elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower._machine import serial_blas

EMPTY_RULES = {
    "impute": "an empty cell is filled as year effect x stratum effect, fitted to the other cells",
    "common": "only the strata that have a density in every year are counted",
    "zero": "an empty cell is taken to hold no fish",
    "refuse": "an empty cell is an error",
}
_MOST_STEPS = 20_000


class Totals(NamedTuple):
    totals: Floats
    filled: Floats  # the part of each total that is imputed
    # The slope of total y in the amount of cell (k, s) is by_year[y, k] + by_stratum[y, s].
    by_year: Floats
    by_stratum: Floats


def summed(amounts: Floats) -> Totals:
    years = len(amounts)
    return Totals(amounts.sum(axis=1), np.zeros(years), np.eye(years), np.zeros(amounts.shape))


def imputed(amounts: Floats, known: Flags) -> Totals:
    """Fill the empty cells with a_year b_stratum, which over the known cells has the same margins.

    That is a quasi-Poisson fit: unlike one to the logarithms, it takes account of cells with no fish.
    """
    by_years, by_strata = amounts.sum(axis=1), amounts.sum(axis=0)
    years, strata = by_years > 0, by_strata > 0
    plain = summed(amounts)
    if known[years][:, strata].all():
        return plain
    seen = 1.0 * known[years][:, strata]
    with serial_blas:
        fitted = _scaled(seen, by_years[years], by_strata[strata])
        held, gaps = fitted * seen, fitted * (1 - seen)
        # Differentiating the margins' equations gives a system in both effects; the strata are eliminated.
        shares = held / held.sum(axis=0)
        reduced = np.diag(held.sum(axis=1)) - shares @ held.T
        own = np.zeros(reduced.shape)
        own[1:] = np.linalg.solve(reduced[1:, 1:], (np.diag(gaps.sum(axis=1)) - shares @ gaps.T)[1:])
        plain.by_year[np.ix_(years, years)] += own.T
        plain.by_stratum[np.ix_(years, strata)] = (gaps - own.T @ held) / held.sum(axis=0)
    plain.filled[years] = gaps.sum(axis=1)
    return plain._replace(totals=plain.totals + plain.filled)


def _scaled(seen: Floats, by_years: Floats, by_strata: Floats) -> Floats:
    from scipy.sparse.csgraph import connected_components

    if connected_components(seen @ seen.T, directed=False)[0] == 1:
        a = by_years
        for _ in range(_MOST_STEPS):
            b = by_strata / (a @ seen)
            a, before = by_years / (seen @ b), a
            if np.abs(a / before - 1).max() < 1e-13:
                return np.outer(a, b)
    raise InputError(
        "The empty cells cannot be imputed: some years share too few strata that hold fish with the others. "
        "Use larger strata, or the rule 'zero' for empty cells."
    )
