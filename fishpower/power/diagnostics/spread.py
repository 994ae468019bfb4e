"""The residuals that the diagnostics use, their distribution and their variance by level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.logbook import LogbookModel
from fishpower.model.residuals import residuals_of

_MOST_QUANTILES = 2000


class Residuals(NamedTuple):
    values: Floats
    used: Flags | slice  # among the fitted rows


def telling_residuals(fit: LogbookModel, fitted: FittedRows) -> Residuals:
    """Return deviance residuals, of the positive part of a delta fit, without the rows fitted exactly.

    A row that is separated or alone in its level has a residual of 0 whatever was caught.
    """
    part = fit.parts[-1]
    if not part.df_residual or not part.deviance > 0:
        raise InputError("The model fits every row exactly, so there are no residuals to examine.")
    is_plain = fit.family.name == "lognormal" and fitted.rows.weights is None
    values = residuals_of([part], fitted, "response" if is_plain else "deviance")
    used = np.ones(len(values), bool) if part.used is None else part.used.copy()
    for factor, places, margin in zip(fitted.rows.factors, part.places, part.model.sums.margins, strict=True):
        if (margin.counts == 1).any():
            shared = np.ones(factor.size, bool)
            shared[places[margin.counts == 1]] = False
            used &= shared.take(factor.levels())
    return Residuals(values, slice(None)) if used.all() else Residuals(values[used], used)


def histogram_columns(values: Floats, bins: int) -> dict[str, Array]:
    counts, edges = np.histogram(values, bins)
    return {
        "lower": edges[:-1],
        "upper": edges[1:],
        "n": counts,
        "density": counts / (len(values) * np.diff(edges)),
        "expected": len(values) * np.diff(ndtr((edges - values.mean()) / values.std())),
    }


def qq_columns(values: Floats) -> dict[str, Array]:
    n = len(values)
    ranks = np.arange(min(n, _MOST_QUANTILES))
    if n > _MOST_QUANTILES:
        lower_half = np.unique(np.geomspace(1, n // 2, _MOST_QUANTILES // 2).astype(np.int64)) - 1
        ranks = np.concatenate([lower_half, n - 1 - lower_half[::-1]])
    return {"rank": ranks + 1, "normal": ndtri((ranks + 0.5) / n), "residual": np.sort(values)[ranks]}


def variance_columns(
    values: Floats, codes: Ints, levels: Array, df_residual: int, confidence: float
) -> dict[str, Array]:
    """Share the residual degrees of freedom among the levels in proportion to n - 1."""
    n = np.bincount(codes, minlength=len(levels))
    free = np.where(n > 1, n - 1, np.nan)
    df = free * df_residual / np.nansum(free)
    squares = np.bincount(codes, values * values, len(levels))
    ratio = squares / df / (squares.sum() / df_residual)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        lower, upper = (ratio * df / chdtri(df, 0.5 + side * confidence / 2) for side in (-1, 1))
    return {
        "level": levels,
        "n": n,
        "df": df,
        "variance": squares / df,
        "ratio": ratio,
        "lower": lower,
        "upper": upper,
    }
