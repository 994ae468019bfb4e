"""The area-weighted index: the sum over strata of area x the density of each year x stratum cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._machine import require_memory
from fishpower.linear.codes import Codes, cross
from fishpower.linear.design import compacted
from fishpower.power.area_totals import EMPTY_RULES, imputed, summed
from fishpower.power.creep import log_creep
from fishpower.power.effects import convention, interval_columns
from fishpower.power.fitted import Fitted
from fishpower.power.sample import FittedRows, Reader, Sample
from fishpower.power.terms import Columns, Levels, Term, unite
from fishpower.power.uncertainty import Options, replicates_lost

# Shares of a year's total above which imputed cells, or cells whose noise is not seen, get a warning.
_MUCH_IMPUTED, _MUCH_UNSEEN = 0.2, 0.05


class Crossed(NamedTuple):
    """A fit in which one factor has a level for each cell that was fished."""

    fit: Fitted
    term: int
    years: Levels
    strata: Levels
    year_of: Ints  # of each cell
    stratum_of: Ints


def area_columns(fit: Fitted, stratum: Columns | None) -> tuple[str, ...]:
    """Return the columns whose levels have an area."""
    design = fit._design
    year, own = design.with_role("year"), design.with_role("stratum")
    if fit.family == "binomial":
        raise InputError("A chance of presence is no density. Ask the delta fit for its area-weighted index.")
    if year is None or (own is None and stratum is None):
        raise InputError("An area-weighted index needs a year and a stratum. Fit the model with both.")
    named = design.terms[own or 0].columns if stratum is None else stratum
    columns = [named] if isinstance(named, str) else named
    if not (columns := tuple(column for column in columns if column not in design.terms[year].columns)):
        raise InputError("An area-weighted index needs a stratum other than the year.")
    return columns


def crossed(fit: Fitted, columns: tuple[str, ...]) -> Crossed:
    """Return the model with year x stratum in place of all the terms that this contains."""
    design = fit._design
    cell = Term("stratum", (*design.terms[design.with_role("year") or 0].columns, *columns))
    nested = [k for k, term in enumerate(design.terms) if set(term.columns) <= set(cell.columns)]
    others = [k for k in range(len(design.terms)) if k not in nested]
    for name in cell.columns:
        if sharing := [design.terms[k].name for k in others if name in design.terms[k].columns]:
            raise InputError(
                f"The term {sharing[0]!r} makes the density of a cell of {cell.name} depend on more than the "
                "cell. Leave it out, or give an area to each level of all its columns."
            )
        if name not in design.label_columns:
            raise InputError(
                f"{name!r} is no factor of the model, so it has no density. Fit it as the stratum."
            )
    if whole := [k for k in nested if set(design.terms[k].columns) == set(cell.columns)]:
        kept = [k for k in range(len(design.term_names)) if k == whole[0] or k not in nested]
        cells, term = fit._refit(kept), kept.index(whole[0])
    else:
        cells, term = _with_cells(fit, cell, nested, others), len(others)
    labels = dict(zip(cells._design.terms[term].columns, cells._levels[term].parts, strict=True))
    years, (year_of,) = unite([Levels((labels[cell.columns[0]],))])
    strata, (stratum_of,) = unite([Levels(tuple(labels[name] for name in columns))])
    return Crossed(cells, term, years, strata, year_of, stratum_of)


def _with_cells(fit: Fitted, cell: Term, nested: list[int], others: list[int]) -> Fitted:
    sample, design = fit._sample, fit._design
    fitted = fit._rows("An area-weighted index")
    codes, parents = cross([fitted.rows.factors[k] for k in nested], sample.threads)
    codes, used = compacted(codes)
    labels = {
        name: part[parent[used]]
        for k, parent in zip(nested, parents, strict=True)
        for name, part in zip(design.terms[k].columns, sample.levels[k].parts, strict=True)
    }
    sample = Sample(
        sample.source,
        replace(design, terms=(*(design.terms[k] for k in others), cell)),
        [*(sample.levels[k] for k in others), Levels(tuple(labels[name] for name in cell.columns))],
        sample.threads,
        partial(_read_cells, sample.read, _in_cells(fitted, others, codes), others),
    )
    return fit._of(fit._family, fit._family.fit(sample), fit.dropped)


def _in_cells(fitted: FittedRows, others: list[int], cells: Codes) -> FittedRows:
    return replace(
        fitted, rows=fitted.rows._replace(factors=[*(fitted.rows.factors[k] for k in others), cells])
    )


def _read_cells(
    read: Reader,
    held: FittedRows,
    others: list[int],
    purpose: str,
    labels: Sequence[str],
    numbers: Sequence[str],
) -> FittedRows:
    return (
        _in_cells(read(purpose, labels, numbers), others, held.rows.factors[-1])
        if labels or numbers
        else held
    )


def _densities(cells: Crossed) -> tuple[Floats, Flags]:
    """Return each cell's relative density, and whether it has one. A cell with no fish has 0."""
    fit, (estimates, chosen, labels) = cells.fit, cells.fit._inference.term(cells.term, None)
    if not chosen.estimable.any():
        raise InputError("No year x stratum cell has a finite density. Use larger strata.")
    density = np.where(chosen.estimable, np.exp(chosen.relative(estimates.log_effect)), 0)
    known = chosen.estimable.copy()
    if fit._family.keeps_zeros:
        rows = fit._rows("An area-weighted index").rows
        known |= np.bincount(rows.factors[cells.term].levels(), rows.y > -np.inf, len(known)) == 0
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} year x stratum cells ({listing(labels[~known], 4)}) cannot be "
            "compared with the others, as when their vessels fished nowhere else. They count as empty."
        )
    return density, known


def index_columns(
    cells: Crossed,
    areas: tuple[Floats, float],
    empty: str,
    reference: Any,
    options: Options,
    confidence: float,
) -> dict[str, Array]:
    check_choice("empty", empty, tuple(EMPTY_RULES))
    check_confidence(confidence)
    options, (sizes, whole_area), years = options.checked(), areas, cells.years.shown()
    where, shape = (cells.year_of, cells.stratum_of), (cells.years.size, cells.strata.size)
    require_memory(40 * shape[0] * len(cells.year_of), "The area-weighted index", "Use larger strata.")
    amounts, known = np.zeros(shape), np.zeros(shape, bool)
    amounts[where], known[where] = _densities(cells)
    gaps = ~known & (sizes > 0)
    sizes = _counted_areas(cells, sizes, gaps, empty)
    amounts *= sizes
    totals, filled, by_year, by_stratum = imputed(amounts, known) if empty == "impute" else summed(amounts)
    estimable = totals > 0
    if not estimable.all():
        warn(f"No counted stratum has any fish in {listing(years[~estimable], 12)}: the index is NaN there.")
    safe = np.where(estimable, totals, 1)
    if (much := filled / safe > _MUCH_IMPUTED).any():
        warn(
            f"Over {_MUCH_IMPUTED:.0%} of the area-weighted index is imputed in {listing(years[much], 12)}. "
            "Its errors take the rule for empty cells as true: compare it with the rule 'common'."
        )
    chosen = convention(reference, "year", cells.years, 1 * estimable)
    log_index = chosen.relative(np.log(safe) - log_creep(cells.fit._design.creep, years, years))
    se, df = None, np.inf
    if options.se:
        slopes = (
            (by_year[:, cells.year_of] + by_stratum[:, cells.stratum_of]) * amounts[where] / safe[:, None]
        )
        shares = amounts[where] / safe[cells.year_of]
        se, df = _errors(cells, slopes - chosen.lambdas @ slopes, shares, options)
    return {
        "level": years,
        "n": np.bincount(cells.year_of, cells.fit._sample.margins[cells.term].counts).astype(np.int64),
        **interval_columns(log_index, se, chosen.estimable, df, confidence),
        "empty_cells": gaps.sum(axis=1),
        "area_fished": (known * sizes).sum(axis=1) / whole_area,
        "imputed": np.where(estimable, filled / safe, np.nan),
    }


def _counted_areas(cells: Crossed, sizes: Floats, gaps: Flags, empty: str) -> Floats:
    if empty == "refuse" and gaps.any():
        years, strata = cells.years.shown(), cells.strata.shown()
        named = [f"{years[y]}:{strata[s]}" for y, s in np.argwhere(gaps)]
        raise InputError(
            f"{len(named):,} year x stratum cells are empty: {listing(named)}. Use larger strata, or one of "
            "the rules 'impute', 'common' and 'zero' for them."
        )
    if empty == "common" and not (sizes := sizes * ~gaps.any(axis=0)).any():
        raise InputError("No stratum was fished in every year. Use larger strata, or the rule 'impute'.")
    return sizes


def _errors(cells: Crossed, slopes: Floats, shares: Floats, options: Options) -> tuple[Floats, float]:
    """Return the errors of combinations of the cells' log densities, and their degrees of freedom."""
    inference = cells.fit._inference
    errors = inference.errors_for(cells.term, options)
    estimates, chosen, _ = inference.term(cells.term, None)
    if options.se != "classical":
        lost = replicates_lost(errors, estimates.gradients, chosen.lambdas)
        unseen = np.bincount(cells.year_of, shares * np.maximum(inference.lone(cells.term, options), lost))
        if (much := unseen > _MUCH_UNSEEN).any():
            years = listing(cells.years.shown()[much], 12)
            warn(
                f"Over {_MUCH_UNSEEN:.0%} of the area-weighted index in {years} comes from cells with too "
                "few rows or clusters to show their own noise, so the errors may be too small. "
                "Classical errors do not have this fault."
            )
    return np.sqrt(errors.combined_variances(estimates.gradients, chosen.lambdas, slopes)), errors.df
