"""Tables that follow from a fit's coefficients: those of its curves, and standardised effort."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import Impact, InputError, listing, suggestion, warn
from fishpower.linear.codes import cross
from fishpower.linear.crossproducts import Rows
from fishpower.logbook.clean import CleanBatch, read_hauls
from fishpower.logbook.curves import Curve
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.sums import cross_products_of
from fishpower.logbook.time_steps import in_time_order, log_creep, time_column
from fishpower.model.component import PART_NAMES
from fishpower.model.effects import TableOptions, interval_columns
from fishpower.model.logbook_fit import LogbookModel
from fishpower.tables.source import Source

_POINTS = 101


def curves_table(fit: LogbookModel, options: TableOptions) -> Table:
    """Return all the curves of a fit that has some, each under its column's name in `term`."""
    by_term = {curve.column: curve_columns(fit, curve.column, None, options) for curve in fit.spec.curves}
    terms = np.repeat(
        np.array(list(by_term), object), [len(columns["value"]) for columns in by_term.values()]
    )
    names = next(iter(by_term.values()))
    return fit.table(
        {"term": terms}
        | {name: np.concatenate([columns[name] for columns in by_term.values()]) for name in names}
    )


def curve_columns(
    fit: LogbookModel, column: str, at: ArrayLike | None, options: TableOptions
) -> dict[str, Array]:
    """Return the columns of `Fit.curve`."""
    reference, error_options, confidence, _ = options.checked()
    curve = _curve_named(fit.spec, column)
    slopes = fit.spec.slopes_of(fit.spec.term_names.index(curve.name))
    x = np.linspace(curve.knots[0], curve.knots[-1], _POINTS) if at is None else _values("at", at)
    curve.warn_beyond(x)
    if reference is None:
        centre = covariate_means(fit)[slopes]
    elif len(origin := _values("reference", reference)) == 1:
        curve.warn_beyond(origin)
        centre = curve.basis(origin)[:, 0]
    else:
        raise InputError(f"The reference of a curve is one value of {curve.column!r}, where it is set to 1.")

    # The effects have a row for each slope of each part, and each part's curve is a combination of its own.
    n_parts = len(fit.parts)
    effects = fit.slope_effects([len(fit.spec.terms) + k for k in slopes])
    part_is_estimable = effects.contrast.estimable.reshape(n_parts, -1).all(axis=1)
    contrasts = np.kron(np.diag(part_is_estimable.astype(float)), curve.basis(x).T - centre)
    se = None
    df: float | Floats = np.inf
    if error_options.se:
        errors = fit.errors.of_term(effects.term, error_options)
        se = np.sqrt(errors.combined_variances(effects, contrasts))
        df = errors.degrees_of_freedom(effects, contrasts)
    log_effect = contrasts @ np.nan_to_num(effects.log_effect)
    part_column = {"part": np.repeat(np.array(PART_NAMES, object), len(x))} if n_parts > 1 else {}
    intervals = interval_columns(log_effect, se, np.repeat(part_is_estimable, len(x)), df, confidence)
    return part_column | {"value": np.tile(x, n_parts)} | intervals


def _curve_named(spec: ModelSpec, column: str) -> Curve:
    for curve in spec.curves:
        if column in (curve.column, curve.name):
            return curve
    curved = [curve.column for curve in spec.curves]
    known = f"Its curves are of {listing(curved)}." if curved else "Fit it with splines= or polynomials=."
    raise InputError(f"The model has no curve of {column!r}.{suggestion(column, curved)} {known}")


def _values(option: str, given: object) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not (len(values) and np.isfinite(values).all()):
        raise InputError(f"{option} must hold finite values of the covariate.")
    return values


def covariate_means(fit: LogbookModel) -> Floats:
    """Return the weighted mean, over the fitted rows, of the column behind each slope."""
    sums = fit.frame.totals
    return (sums.margins[0].totals.sum(axis=0) / sums.margins[0].weights.sum() + sums.shift)[:-1]


def effort_columns(fit: LogbookModel, source: Source, powers: Mapping[str, Array]) -> dict[str, Array]:
    """Return the columns of `Fit.standardised_effort`. powers holds those of `Fit.powers`."""
    spec = fit.spec
    if spec.effort is None or fit.family.is_presence:
        raise InputError("Standardised effort needs a model of catch and effort. Name the effort's column.")
    terms = tuple(term for term in spec.terms if term.role in ("vessel", "year"))
    levels, rows, effort = _totals(source, ModelSpec(spec.effort, None, terms), fit.frame.threads)
    if len(terms) > 1:
        order = np.lexsort([in_time_order(terms[1], levels[1])[1], unite([levels[0]])[1][0]])
        levels = [labels.take(order) for labels in levels]
        rows = rows[order]
        effort = effort[order]
    vessel_indices = fit.levels[0].find(levels[0])
    power, se, lower, upper = (
        np.append(powers[name], np.nan)[vessel_indices] for name in ("estimate", "se", "lower", "upper")
    )
    columns = {term.role: labels.shown() for term, labels in zip(terms, levels, strict=True)}
    creep = np.ones(len(rows))
    if spec.creep:
        creep = np.exp(log_creep(spec.creep, terms[1], levels[1], fit.levels[1]))
    if (unrated := np.isnan(power)).any():
        vessels = list(dict.fromkeys(columns["vessel"][unrated]))
        warn(
            f"Standardised effort is NaN for {effort[unrated].sum() / effort.sum():.1%} of the effort: "
            f"that of the vessels with no fitted power ({listing(vessels, 4)}).",
            Impact.OTHER_RESULTS,
        )
    return columns | {
        "n": rows,
        "effort": effort,
        "power": power,
        "creep": creep,
        "se": se,
        "estimate": effort * creep * power,
        "lower": effort * creep * lower,
        "upper": effort * creep * upper,
        **(time_column(terms[1], levels[1]) if len(terms) > 1 else {}),
    }


def _by_cell(effort: str, threads: int, hauls: CleanBatch) -> CleanBatch:
    """Return the batch with vessel x year as its one factor, and the effort as its response."""
    if not len(hauls.rows.y):
        return hauls
    codes, parents = cross(list(hauls.rows.factors), threads)
    parts = (
        part[indices] for levels, indices in zip(hauls.levels, parents, strict=True) for part in levels.parts
    )
    return replace(hauls, rows=Rows([codes], hauls.numbers(effort)), levels=[Levels(tuple(parts))])


def _totals(source: Source, spec: ModelSpec, threads: int) -> tuple[list[Levels], Array, Floats]:
    """Return the labels, rows and total of design.catch for each vessel and year."""
    hauls = read_hauls(source, spec, threads, zeros=True)
    total = cross_products_of(hauls.map(partial(_by_cell, spec.catch, hauls.threads)))
    sums, (cells,) = total.finish(source)
    if total.dropped:
        reasons = ", ".join(f"{rows:,} for {reason}" for reason, rows in total.dropped.items())
        warn(f"Rows are left out of the standardised effort: {reasons}.", Impact.OTHER_RESULTS)
    counts, _, totals = sums.margins[0]
    split = len(spec.terms[0].columns)
    levels = [Levels(parts) for parts in (cells.parts[:split], cells.parts[split:]) if parts]
    return levels, counts, np.maximum(totals[:, -1] + counts * sums.shift[-1], 0)
