"""How far each term moves the index from the nominal series (Bentley and others, 2012)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._machine import require_memory
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.logbook import LogbookModel

# With more of its rows than this outside the main component, a term's influence describes another fleet.
_MOST_CUT_OFF = 0.05
_COVARIATE_CLASSES = 15


class Influence(NamedTuple):
    delta: Floats  # by year; all NaN where the term's effects cannot be compared
    n: int  # rows that have a finite, comparable effect

    @property
    def overall(self) -> float:
        known = self.delta[np.isfinite(self.delta)]
        return float(np.expm1(np.abs(known).mean())) if len(known) else np.nan

    def trend(self, times: Floats) -> float:
        """Return the change in a unit of time."""
        known = np.isfinite(self.delta)
        if len(np.unique(times[known])) < 2:
            return np.nan
        return float(np.expm1(np.polyfit(times[known] - times.min(), self.delta[known], 1)[0]))


def influence_of(fit: LogbookModel, term: int, year: int, fitted: FittedRows) -> Influence:
    years, size = fitted.rows.factors[year].levels(), fit.levels[year].size
    shares = fit.contribution(term, fitted)
    if not (known := np.isfinite(shares)).all():
        years, shares = years[known], shares[known]
    cut_off = 0
    if term < len(fit.levels):
        cut_off = fit.sample.margins[term].counts[fit.groups(term) > 1].sum()
    if not len(shares) or cut_off > _MOST_CUT_OFF * fit.n_obs:
        return Influence(np.full(size, np.nan), 0)
    with np.errstate(invalid="ignore"):
        means = np.bincount(years, shares, size) / np.bincount(years, minlength=size)
    return Influence(means - shares.mean(), len(shares))


class Layout(NamedTuple):
    """A term's levels, or a covariate's classes, with their effects and their rows in each year."""

    levels: Array
    log_effect: Floats
    counts: Ints  # years by levels


def layout_of(fit: LogbookModel, term: int, year: int, fitted: FittedRows, values: Floats | None) -> Layout:
    """values are a covariate's, and None for a factor. A class stands at the mean of its rows."""
    shares = fit.contribution(term, fitted)
    if values is None:
        codes, levels = fitted.rows.factors[term].levels(), fit.levels[term].shown()
        effects = np.full(len(levels), np.nan)
        effects[codes] = shares
    else:
        cuts = np.quantile(values, np.arange(1, _COVARIATE_CLASSES) / _COVARIATE_CLASSES, method="lower")
        codes = np.searchsorted(np.unique(cuts), values)
        rows = np.bincount(codes)
        levels, effects = np.bincount(codes, values) / rows, np.bincount(codes, shares) / rows - shares.mean()
    shape = fit.levels[year].size, len(levels)
    require_memory(8.0 * shape[0] * shape[1], "The table of rows by year and level", "Use fewer levels.")
    cells = fitted.rows.factors[year].levels().astype(np.int64) * shape[1] + codes
    return Layout(levels, effects, np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape))
