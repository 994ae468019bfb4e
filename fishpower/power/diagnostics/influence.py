"""How far each term moves the index from the nominal series (Bentley and others, 2012)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._machine import require_memory
from fishpower.linear.crossproducts import NO_WEIGHTS, Cells, CrossProducts, sum_margins
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.curves import Spread
from fishpower.model.logbook_fit import LogbookModel
from fishpower.power.diagnostics.delta_influence import slopes_influence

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


class ByYear(NamedTuple):
    """The rows of each year, unweighted: by the levels of each other factor, and their sums of covariates."""

    rows: Ints
    cells: dict[int, Cells]
    covariates: Floats  # (years, slopes)

    @classmethod
    def of(cls, fit: LogbookModel, year: int) -> ByYear:
        sums = fit.sample.known_sums
        if sums is None or not sums.pairs or fit.design.weights is not None:
            sums = fit.sample.batches("This diagnostic").map_reduce(partial(_unweighted, year))
        counts, _, totals = sums.margins[year]
        cells = {f: sums.cells(year, f) for f in range(len(fit.levels)) if f != year}
        return cls(counts, cells, (totals + np.outer(counts, sums.shift))[:, :-1])


def _unweighted(year: int, fitted: CodedBatch) -> CrossProducts | None:
    if not len(fitted):
        return None
    rows = fitted.rows.pattern(None)
    margins, shift, gram = sum_margins(rows, 1)
    others = [f for f in range(len(margins)) if f != year]
    pairs = {(year, f): Cells.of_rows(rows.factors[year], rows.factors[f], NO_WEIGHTS, 1) for f in others}
    return CrossProducts(margins, pairs, shift, gram)


def influence_of(fit: LogbookModel, term: int, by_year: ByYear) -> Influence:
    shares, cut_off = fit.shares(term), 0
    if fit.is_factor(term):
        known = np.isfinite(shares)
        totals, rows = by_year.cells[term].times(np.column_stack([np.where(known, shares, 0), known]), 1).T
        cut_off = fit.sample.margins[term].counts[fit.groups(term) > 1].sum()
    else:
        totals = by_year.covariates[:, fit.design.slopes_of(term)] @ shares
        rows = by_year.rows * np.isfinite(shares).all()
    if not rows.any() or cut_off > _MOST_CUT_OFF * fit.n_obs:
        return Influence(np.full(len(rows), np.nan), 0)
    if fit.is_delta and not fit.is_factor(term):
        return Influence(slopes_influence(fit, term), int(rows.sum()))
    with np.errstate(invalid="ignore"):
        return Influence(totals / rows - totals.sum() / rows.sum(), int(rows.sum()))


class Layout(NamedTuple):
    """A term's levels, or a covariate's classes, with their effects and their rows in each year."""

    levels: Array
    log_effect: Floats
    counts: Ints  # years by levels


def layout_of(fit: LogbookModel, term: int, year: int, by_year: ByYear) -> Layout:
    """A covariate's class stands at the mean of its rows."""
    shares, n_years = fit.shares(term), len(by_year.rows)
    if fit.is_factor(term):
        require_memory(
            16.0 * n_years * len(shares), "The table of rows by year and level", "Use fewer levels."
        )
        return Layout(fit.labels(term), shares, by_year.cells[term].dense().astype(np.int64))
    curve, slopes = fit.design.curve_at(term), fit.design.slopes_of(term)
    batches = fit.sample.batches("This diagnostic", (), [curve.column] if curve else ())

    def values_of(fitted: CodedBatch) -> Floats:
        return fitted.numbers[curve.column] if curve else fitted.rows.covariates[slopes[0]]

    cuts = np.unique(
        batches.map_reduce(lambda fitted: Spread.of(values_of(fitted))).cuts(_COVARIATE_CLASSES)[0]
    )

    def by_class(fitted: CodedBatch) -> tuple[Ints, Floats]:
        values, size = values_of(fitted), len(cuts) + 1
        codes, years = cuts.searchsorted(values), fitted.rows.factors[year].levels()
        columns = [values, *(fitted.rows.covariates[k] for k in slopes)]
        counts = np.bincount(years * size + codes, minlength=n_years * size).reshape(n_years, size)
        return counts, np.array([np.bincount(codes, own, size) for own in columns])

    counts, sums = batches.map_reduce(by_class)
    used = counts.any(axis=0)
    rows, totals = counts.sum(axis=0)[used], shares @ sums[1:, used]
    return Layout(sums[0, used] / rows, totals / rows - totals.sum() / rows.sum(), counts[:, used])
