"""The area-weighted index: the sum over strata of area x the density of each year x stratum cell.

The densities come from a fit with a fixed effect for each cell (`CellFit`), or from one with a random term
of year and place (`AreaCells`). An array over the cells has the shape (years, strata). `amounts` is area x
density where the density is `known`, and 0 elsewhere.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._machine import require_memory, serial_blas
from fishpower.logbook.coded_batches import CodedBatch, Crossing
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.spec import Columns, ModelSpec, Term
from fishpower.logbook.time_steps import in_time_order, log_creep, time_column
from fishpower.model.contrasts import reference_contrast
from fishpower.model.covariance.estimators import Exact
from fishpower.model.covariance.options import ErrorOptions, refuse_beside_random
from fishpower.model.covariance.resampling import less_reference
from fishpower.model.effects import TableOptions, interval_columns
from fishpower.model.fitting import fit_components
from fishpower.model.logbook_fit import LogbookModel
from fishpower.power.area.grid import AreaCells, cell_names, labels_of, levels_in

EMPTY_RULES = {
    "impute": "an empty cell is filled as year effect x stratum effect, fitted to the other cells",
    "common": "only the strata that have a density in every year are counted",
    "zero": "an empty cell is taken to hold no fish",
    "refuse": "an empty cell is an error",
}
_MAX_ITERATIONS = 20_000
# Shares of a year's total above which imputed cells, or cells whose noise is not seen, get a warning.
_MUCH_IMPUTED = 0.2
_MUCH_UNSEEN = 0.05


class YearlyTotals(NamedTuple):
    """Each year's total of area x density, and its slopes in the amounts of the cells.

    Attributes
    ----------
    totals : ndarray, shape (years,)
    filled : ndarray, shape (years,)
        The part of each total that is imputed.
    by_year : ndarray, shape (years, years)
    by_stratum : ndarray, shape (years, strata)
        The slope of total y in the amount of cell (k, s) is by_year[y, k] + by_stratum[y, s].
    """

    totals: Floats
    filled: Floats
    by_year: Floats
    by_stratum: Floats


def summed(amounts: Floats) -> YearlyTotals:
    years = len(amounts)
    return YearlyTotals(amounts.sum(axis=1), np.zeros(years), np.eye(years), np.zeros(amounts.shape))


def imputed(amounts: Floats, known: Flags) -> YearlyTotals:
    """Fill the empty cells with a_year b_stratum, which over the known cells has the same margins.

    That is a quasi-Poisson fit: unlike one to the logarithms, it takes account of cells with no fish.
    """
    by_years = amounts.sum(axis=1)
    by_strata = amounts.sum(axis=0)
    years = by_years > 0
    strata = by_strata > 0
    plain = summed(amounts)
    if known[years][:, strata].all():
        return plain
    seen = 1.0 * known[years][:, strata]
    with serial_blas:
        fitted = _scaled(seen, by_years[years], by_strata[strata])
        held = fitted * seen
        gaps = fitted * (1 - seen)
        # Differentiating the margins' equations gives a system in both effects; the strata are eliminated.
        shares = held / held.sum(axis=0)
        reduced = np.diag(held.sum(axis=1)) - shares @ held.T
        year_slopes = np.zeros(reduced.shape)
        year_slopes[1:] = np.linalg.solve(reduced[1:, 1:], (np.diag(gaps.sum(axis=1)) - shares @ gaps.T)[1:])
        plain.by_year[np.ix_(years, years)] += year_slopes.T
        plain.by_stratum[np.ix_(years, strata)] = (gaps - year_slopes.T @ held) / held.sum(axis=0)
    plain.filled[years] = gaps.sum(axis=1)
    return plain._replace(totals=plain.totals + plain.filled)


def _scaled(seen: Floats, by_years: Floats, by_strata: Floats) -> Floats:
    """Return a_year b_stratum with these margins over the seen cells, by iterative proportional fitting."""
    from scipy.sparse.csgraph import connected_components

    if connected_components(seen @ seen.T, directed=False)[0] == 1:
        a = by_years
        for _ in range(_MAX_ITERATIONS):
            b = by_strata / (a @ seen)
            before = a
            a = by_years / (seen @ b)
            if np.abs(a / before - 1).max() < 1e-13:
                return np.outer(a, b)
    raise InputError(
        "The empty cells cannot be imputed: some years share too few strata that hold fish with the others. "
        "Use larger strata, or the rule 'zero' for empty cells."
    )


class CellFit(NamedTuple):
    """A fit in which one factor has a level for each cell that was fished.

    Attributes
    ----------
    fit : LogbookModel
    term : int
        That factor's position in the model.
    year : Term
    years, strata : Levels
    year_of, stratum_of : ndarray of int, shape (fished cells,)
    """

    fit: LogbookModel
    term: int
    year: Term
    years: Levels
    strata: Levels
    year_of: Ints
    stratum_of: Ints

    @property
    def fished(self) -> tuple[Ints, Ints]:
        """Where that factor's levels are in an array of years by strata."""
        return self.year_of, self.stratum_of

    @property
    def rows_by_year(self) -> Ints:
        return np.bincount(self.year_of, self.fit.frame.margins[self.term].counts).astype(np.int64)


def rule_in_words(empty: str, spec: ModelSpec) -> str:
    if empty == "impute" and spec.random:
        return f"{EMPTY_RULES[empty]}, or from a random year x stratum term if there is one"
    return EMPTY_RULES[empty]


def area_columns(fit: LogbookModel, stratum: Columns | None) -> tuple[str, ...]:
    """Return the columns whose levels have an area."""
    spec = fit.spec
    year = spec.with_role("year")
    fitted_stratum = spec.with_role("stratum")
    if fit.family.is_presence:
        raise InputError("A chance of presence is no density. Ask the delta fit for its area-weighted index.")
    if year is None or (fitted_stratum is None and stratum is None):
        raise InputError("An area-weighted index needs a year and a stratum. Fit the model with both.")
    named = spec.terms[fitted_stratum or 0].columns if stratum is None else stratum
    columns = [named] if isinstance(named, str) else named
    if not (columns := tuple(column for column in columns if column not in spec.terms[year].columns)):
        raise InputError("An area-weighted index needs a stratum other than the year.")
    return columns


def crossed(fit: LogbookModel, columns: tuple[str, ...]) -> CellFit | AreaCells:
    """Return the model with year x stratum in place of all the terms that this contains.

    A fit in which the years already differ at random from place to place is taken as it is.
    """
    spec = fit.spec
    year = spec.terms[spec.require("year", "area-weighted index")]
    cell = Term("stratum", (*year.columns, *columns))
    nested = [k for k, term in enumerate(spec.terms) if set(term.columns) <= set(cell.columns)]
    others = [k for k in range(len(spec.terms)) if k not in nested]
    fixed = [spec.terms[k] for k in others if k not in spec.random]
    for name in cell.columns:
        if sharing := [term.name for term in fixed if name in term.columns]:
            raise InputError(
                f"The term {sharing[0]!r} makes the density of a cell of {cell.name} depend on more than the "
                "cell. Leave it out, or give an area to each level of all its columns."
            )
        if not any(name in spec.terms[k].columns for k in nested):
            raise InputError(
                f"{name!r} is no factor of the model, so it has no density. Fit it as the stratum."
            )
    if spec.random and (grid := AreaCells.of(fit.with_reml_presence, year, columns, nested)):
        return grid
    whole = [k for k in nested if set(spec.terms[k].columns) == set(cell.columns)]
    if whole and spec.terms[whole[0]].name not in spec.positive_only:
        kept = [k for k in range(len(spec.term_names)) if k == whole[0] or k not in nested]
        cells = fit.refit(kept)
        term = kept.index(whole[0])
    else:
        cells = _with_cells(fit, cell, nested, others)
        term = len(others)
    labels = dict(zip(cells.spec.terms[term].columns, cells.levels[term].parts, strict=True))
    years, (year_of,) = unite([levels_in(labels, year.columns)])
    years, in_time = in_time_order(year, years)
    strata, (stratum_of,) = unite([levels_in(labels, columns)])
    return CellFit(cells.with_reml_presence, term, year, years, strata, in_time[year_of], stratum_of)


def _with_cells(fit: LogbookModel, cell: Term, nested: list[int], others: list[int]) -> LogbookModel:
    """Refit with the factor `cell` in place of the nested factors."""
    frame = fit.frame
    spec = fit.spec
    crossing = Crossing.found_in(frame.batches("An area-weighted index"), nested)
    labels = labels_of(fit, crossing)
    random = tuple(k for k, f in enumerate(others) if f in spec.random)
    positive_only = tuple(name for name in spec.positive_only if name != cell.name)
    if all(spec.terms[k].name in spec.positive_only for k in nested if spec.terms[k].columns):
        positive_only += (cell.name,)
    terms = (*(spec.terms[k] for k in others), cell)
    frame = frame.changed_by(
        partial(_in_cells, crossing, others),
        replace(spec, terms=terms, random=random, positive_only=positive_only),
        [*(frame.levels[k] for k in others), levels_in(labels, cell.columns)],
    )
    return LogbookModel(fit.family, fit_components(frame, fit.family), fit.dropped)


def _in_cells(crossing: Crossing, others: list[int], fitted: CodedBatch) -> CodedBatch:
    factors = [*(fitted.rows.factors[k] for k in others), crossing.codes(fitted)]
    return replace(fitted, rows=fitted.rows._replace(factors=factors))


def _densities(cells: CellFit) -> tuple[Floats, Flags]:
    """Return each cell's relative density, and whether it has one. A cell with no fish has 0."""
    shape = cells.years.size, cells.strata.size
    require_memory(40 * shape[0] * len(cells.year_of), "The area-weighted index", "Use larger strata.")
    effects = cells.fit.effects(cells.term)
    estimable = effects.contrast.estimable
    if not estimable.any():
        raise InputError("No year x stratum cell has a finite density. Use larger strata.")
    lost = ~estimable
    if cells.fit.family.keeps_zeros:
        lost &= cells.fit.parts[0].limits[cells.term] != -1
    if lost.any():
        warn(
            f"{np.count_nonzero(lost):,} year x stratum cells ({listing(effects.labels[lost], 4)}) cannot be "
            "compared with the others, as when their vessels fished nowhere else. They count as empty."
        )
    densities = np.zeros(shape)
    densities[cells.fished] = np.where(estimable, np.exp(effects.relative), 0)
    known = np.zeros(shape, bool)
    known[cells.fished] = ~lost
    return densities, known


def index_columns(
    cells: CellFit | AreaCells, areas: tuple[Floats, float], empty: str, options: TableOptions
) -> dict[str, Array]:
    """Return the columns of `Fit.area_index`. areas holds each stratum's area, and that of all."""
    check_choice("empty", empty, tuple(EMPTY_RULES))
    reference, errors, confidence, _ = options.checked()
    refuse_beside_random(errors, cells.fit.spec.random)
    sizes, whole_area = areas
    densities, known = (cells.densities, cells.known) if isinstance(cells, AreaCells) else _densities(cells)
    gaps = ~known & (sizes > 0)
    sizes = _counted_areas(cells, sizes, gaps, empty)
    amounts = np.where(sizes > 0, densities * sizes, 0)
    if isinstance(cells, AreaCells):
        amounts = cells.counted(amounts, empty)
        yearly = summed(amounts)._replace(filled=(amounts * ~known).sum(axis=1))
    else:
        yearly = imputed(amounts, known) if empty == "impute" else summed(amounts)

    years = cells.years.shown()
    estimable = yearly.totals > 0
    if not estimable.all():
        warn(f"No counted stratum has any fish in {listing(years[~estimable], 12)}: the index is NaN there.")
    totals = np.where(estimable, yearly.totals, 1)
    if (much := yearly.filled / totals > _MUCH_IMPUTED).any():
        warn(
            f"Over {_MUCH_IMPUTED:.0%} of the area-weighted index is imputed in {listing(years[much], 12)}. "
            "Its errors take the rule for empty cells as true: compare it with the rule 'common'."
        )
    contrast = reference_contrast(reference, "year", cells.years, estimable.astype(int))
    log_index = contrast.relative(np.log(totals) - log_creep(cells.fit.spec.creep, cells.year, cells.years))

    se = None
    df: float | Floats = np.inf
    if errors.se and isinstance(cells, AreaCells):
        se, df = cells.errors(amounts / totals[:, None], contrast, errors)
    elif errors.se and isinstance(cells, CellFit):
        fished = amounts[cells.fished]
        in_amounts = yearly.by_year[:, cells.year_of] + yearly.by_stratum[:, cells.stratum_of]
        slopes = in_amounts * fished / totals[:, None]
        shares = fished / totals[cells.year_of]
        exact = partial(
            _of_replicates,
            cells.fished,
            amounts,
            known,
            empty=empty,
            lambdas=contrast.lambdas,
            log_totals=np.log(totals),
        )
        se, df = _errors(cells, slopes - contrast.lambdas @ slopes, shares, exact, errors)
    return {
        "level": years,
        "n": cells.rows_by_year,
        **interval_columns(log_index, se, contrast.estimable, df, confidence),
        "empty_cells": gaps.sum(axis=1),
        "area_fished": (known * sizes).sum(axis=1) / whole_area,
        "imputed": np.where(estimable, yearly.filled / totals, np.nan),
        **({"df": np.where(contrast.estimable, df, np.nan)} if isinstance(df, np.ndarray) else {}),
        **time_column(cells.year, cells.years),
    }


def _of_replicates(
    fished: tuple[Ints, Ints],
    amounts: Floats,
    known: Flags,
    departures: Floats,
    compared: Flags,
    *,
    empty: str,
    lambdas: Floats,
    log_totals: Floats,
) -> tuple[Floats, Flags]:
    """Return how the log index departs in each replicate. A lost cell is imputed, or keeps its amount.

    departures, of the log densities, and compared have the shape (fished cells, replicates).
    """
    logs = np.full((len(amounts), departures.shape[1]), np.nan)
    for replicate, (departure, is_known) in enumerate(zip(departures.T, compared.T, strict=True)):
        drawn = amounts.copy()
        drawn[fished] *= np.exp(departure)
        seen = known.copy()
        seen[fished] &= is_known | (drawn[fished] == 0)
        with suppress(InputError), np.errstate(divide="ignore", invalid="ignore"):
            totals = imputed(drawn * seen, seen).totals if empty == "impute" else drawn.sum(axis=1)
            logs[:, replicate] = np.log(totals) if is_known.any() else np.nan
    usable = np.isfinite(logs)
    return less_reference(lambdas, np.where(usable, logs - log_totals[:, None], 0), usable)


def _counted_areas(cells: CellFit | AreaCells, sizes: Floats, gaps: Flags, empty: str) -> Floats:
    if empty == "refuse" and gaps.any():
        named = cell_names(cells.years, cells.strata, gaps)
        raise InputError(
            f"{len(named):,} year x stratum cells are empty: {listing(named)}. Use larger strata, or one of "
            "the rules 'impute', 'common' and 'zero' for them."
        )
    if empty == "common":
        sizes = np.where(gaps.any(axis=0), 0, sizes)
        if not sizes.any():
            raise InputError("No stratum was fished in every year. Use larger strata, or the rule 'impute'.")
    return sizes


def _errors(
    cells: CellFit, slopes: Floats, shares: Floats, exact: Exact, options: ErrorOptions
) -> tuple[Floats, float | Floats]:
    """Return the errors of combinations of the cells' log densities, and their degrees of freedom."""
    errors = cells.fit.errors.of_term(cells.term, options)
    effects = cells.fit.effects(cells.term)
    if options.se != "classical":
        lost = errors.lost(effects)
        lone = cells.fit.errors.lone(cells.term, options)
        unseen = np.bincount(cells.year_of, shares * np.maximum(lone, lost))
        if (much := unseen > _MUCH_UNSEEN).any():
            years = listing(cells.years.shown()[much], 12)
            warn(
                f"Over {_MUCH_UNSEEN:.0%} of the area-weighted index in {years} comes from cells with too "
                "few rows or clusters to show their own noise, so the errors may be too small. "
                "Classical errors do not have this fault."
            )
    return np.sqrt(errors.combined_variances(effects, slopes, exact)), errors.degrees_of_freedom(
        effects, slopes
    )
