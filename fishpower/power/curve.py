"""The table of a fitted spline or polynomial."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, listing, suggestion
from fishpower.model.effects import TableOptions, interval_columns
from fishpower.model.logbook import LogbookModel
from fishpower.model.part import PART_NAMES

_POINTS = 101


def curves_table(fit: LogbookModel, options: TableOptions) -> Table:
    """Return all the curves of a fit that has some, each under its column's name in `term`."""
    each = {curve.column: curve_columns(fit, curve.column, None, options) for curve in fit.design.curves}
    terms = np.repeat(np.array(list(each), object), [len(own["value"]) for own in each.values()])
    names = next(iter(each.values()))
    return fit.table(
        {"term": terms} | {name: np.concatenate([own[name] for own in each.values()]) for name in names}
    )


def curve_columns(
    fit: LogbookModel, column: str, at: ArrayLike | None, asked: TableOptions
) -> dict[str, Array]:
    (reference, options, confidence, _), design = asked.checked(), fit.design
    curved = [curve.column for curve in design.curves]
    curve = next((own for own in design.curves if column in (own.column, own.name)), None)
    if curve is None:
        known = f"Its curves are of {listing(curved)}." if curved else "Fit it with splines= or polynomials=."
        raise InputError(f"The model has no curve of {column!r}.{suggestion(column, curved)} {known}")
    term = design.term_names.index(curve.name)
    x = np.linspace(curve.knots[0], curve.knots[-1], _POINTS) if at is None else _values("at", at)
    curve.warn_beyond(x)
    if reference is None:
        centre = _mean_basis(fit, design.slopes_of(term))
    elif len(origin := _values("reference", reference)) == 1:
        curve.warn_beyond(origin)
        centre = curve.basis(origin)[:, 0]
    else:
        raise InputError(f"The reference of a curve is one value of {curve.column!r}, where it is set to 1.")
    contrasts = curve.basis(x).T - centre

    # A row for each slope of each part, and the curve of each part as combinations of those.
    parts, effects = fit.parts, fit.slope_effects([len(design.terms) + k for k in design.slopes_of(term)])
    whole = effects.chosen.estimable.reshape(len(parts), -1).all(axis=1)
    matrix, estimable = np.kron(np.diag(1.0 * whole), contrasts), np.repeat(whole, len(x))
    df: float | Floats
    se, df = None, np.inf
    if options.se:
        errors = fit.errors.of_term(effects.term, options)
        se, df = np.sqrt(errors.combined_variances(effects, matrix)), errors.degrees(effects, matrix)
    named = {"part": np.repeat(np.array(PART_NAMES, object), len(x))} if len(parts) > 1 else {}
    values = interval_columns(matrix @ np.nan_to_num(effects.log_effect), se, estimable, df, confidence)
    return named | {"value": np.tile(x, len(parts))} | values


def _values(option: str, given: object) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not (len(values) and np.isfinite(values).all()):
        raise InputError(f"{option} must hold finite values of the covariate.")
    return values


def _mean_basis(fit: LogbookModel, slopes: list[int]) -> Floats:
    sums = fit.sample.totals
    return (sums.margins[0].totals.sum(axis=0) / sums.margins[0].weights.sum() + sums.shift)[slopes]
