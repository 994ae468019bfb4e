"""How far each term moves the index from the nominal series (Bentley and others, 2012)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import Impact, InputError, listing, warn
from fishpower._machine import require_memory
from fishpower.linear.crossproducts import NO_WEIGHTS, Cells, CrossProducts, sum_margins
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.curves import Spread
from fishpower.model.logbook_fit import LogbookModel
from fishpower.power.diagnostics.delta_influence import slopes_influence
from fishpower.power.diagnostics.field_influence import fields_influence

# With more of its rows than this outside the main component, a term's influence describes another fleet.
_MAX_CUT_OFF = 0.05
_COVARIATE_CLASSES = 15


class Influence(NamedTuple):
    """The influence of one term.

    Attributes
    ----------
    delta : ndarray, shape (years,)
        Its logarithm. All NaN where the term's effects cannot be compared.
    n : int
        The rows that have a finite, comparable effect.
    """

    delta: Floats
    n: int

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


class RowsByYear(NamedTuple):
    """Unweighted sums over the rows of each year.

    Attributes
    ----------
    rows : ndarray of int, shape (years,)
    cells : dict of int to Cells
        For each other factor, the rows by year and level.
    covariates : ndarray, shape (years, slopes)
    """

    rows: Ints
    cells: dict[int, Cells]
    covariates: Floats

    @classmethod
    def of(cls, fit: LogbookModel, year: int) -> RowsByYear:
        sums = fit.frame.known_sums
        if sums is None or not sums.pairs or fit.spec.weights is not None:
            sums = fit.frame.batches("This diagnostic").map_reduce(partial(_unweighted, year))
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


def influences_of(fit: LogbookModel, year: int, by_year: RowsByYear) -> dict[int, Influence]:
    """Return the influence of every term but the year, by the term's position."""
    names = fit.spec.term_names
    of_fields = _of_fields(fit, by_year)
    others = (term for term in range(len(names)) if term != year)
    found = {term: of_fields.get(term) or _influence_of(fit, term, by_year) for term in others}
    rows_used = [(names[term], influence.n) for term, influence in found.items()]
    lost = listing(name for name, n in rows_used if not n)
    reason = "cannot all be compared: the design is disconnected, or terms are nested or aliased."
    if not any(n for _, n in rows_used):
        raise InputError(f"There is no influence to give. The effects of {lost} {reason}")
    if lost:
        warn(f"The influence of {lost} is NaN. The effects {reason}", Impact.OTHER_RESULTS)
    if cut := [f"{fit.n_obs - n:,} for {name}" for name, n in rows_used if 0 < n < fit.n_obs]:
        text = f"Influence leaves out rows whose level has no finite, comparable effect: {listing(cut)}."
        warn(text, Impact.NONE)
    return found


def _of_fields(fit: LogbookModel, by_year: RowsByYear) -> dict[int, Influence]:
    """Beside a yearly field, the spatial one has an ordinary factor's influence, and the yearly the rest."""
    if fit.spec.fields is None:
        return {}
    spatial, *yearly = fit.spec.field_terms
    both = fields_influence(fit, by_year.cells[spatial].dense())
    n_rows = int(by_year.rows[np.isfinite(both)].sum())
    if not yearly:
        return {spatial: Influence(both, n_rows)}
    lasting = _influence_of(fit, spatial, by_year)
    return {spatial: lasting, yearly[0]: Influence(both - np.nan_to_num(lasting.delta), n_rows)}


def _influence_of(fit: LogbookModel, term: int, by_year: RowsByYear) -> Influence:
    shares = fit.shares(term)
    cut_off = 0
    if fit.is_factor(term):
        known = np.isfinite(shares)
        totals, rows = by_year.cells[term].times(np.column_stack([np.where(known, shares, 0), known]), 1).T
        cut_off = fit.frame.margins[term].counts[fit.groups(term) > 1].sum()
    else:
        totals = by_year.covariates[:, fit.spec.slopes_of(term)] @ shares
        rows = by_year.rows * np.isfinite(shares).all()
    if not rows.any() or cut_off > _MAX_CUT_OFF * fit.n_obs:
        return Influence(np.full(len(rows), np.nan), 0)
    if fit.is_delta and not fit.is_factor(term):
        return Influence(slopes_influence(fit, term), int(rows.sum()))
    with np.errstate(invalid="ignore"):
        return Influence(totals / rows - totals.sum() / rows.sum(), int(rows.sum()))


class TermLayout(NamedTuple):
    """A term's levels, or a covariate's classes, with their effects and their rows in each year.

    Attributes
    ----------
    levels, log_effect : ndarray, shape (levels,)
    counts : ndarray of int, shape (years, levels)
    """

    levels: Array
    log_effect: Floats
    counts: Ints


def layout_of(fit: LogbookModel, term: int, year: int, by_year: RowsByYear) -> TermLayout:
    """A covariate's class stands at the mean of its rows."""
    shares = fit.shares(term)
    n_years = len(by_year.rows)
    if fit.is_factor(term):
        require_memory(
            16.0 * n_years * len(shares), "The table of rows by year and level", "Use fewer levels."
        )
        return TermLayout(fit.labels(term), shares, by_year.cells[term].dense().astype(np.int64))
    curve = fit.spec.curve_at(term)
    slopes = fit.spec.slopes_of(term)
    batches = fit.frame.batches("This diagnostic", (), [curve.column] if curve else ())

    def values_of(fitted: CodedBatch) -> Floats:
        return fitted.numbers[curve.column] if curve else fitted.rows.covariates[slopes[0]]

    cuts = np.unique(
        batches.map_reduce(lambda fitted: Spread.of(values_of(fitted))).cuts(_COVARIATE_CLASSES)[0]
    )

    def by_class(fitted: CodedBatch) -> tuple[Ints, Floats]:
        values = values_of(fitted)
        size = len(cuts) + 1
        codes = cuts.searchsorted(values)
        years = fitted.rows.factors[year].levels()
        columns = [values, *(fitted.rows.covariates[k] for k in slopes)]
        counts = np.bincount(years * size + codes, minlength=n_years * size).reshape(n_years, size)
        return counts, np.array([np.bincount(codes, column, size) for column in columns])

    counts, sums = batches.map_reduce(by_class)
    used = counts.any(axis=0)
    rows = counts.sum(axis=0)[used]
    totals = shares @ sums[1:, used]
    return TermLayout(sums[0, used] / rows, totals / rows - totals.sum() / rows.sum(), counts[:, used])
