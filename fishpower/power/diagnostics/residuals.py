"""The residuals that the diagnostics use, their distribution and their variance by level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._core.linear import tallies
from fishpower._errors import InputError
from fishpower._passes import Batches, Greatest
from fishpower.linear.crossproducts import CrossProducts, Rows, sum_margins
from fishpower.linear.glm.families import NORMAL
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.model_frame import Names
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.predictor import Predictor, residuals_of
from fishpower.power.diagnostics.correlation import KeyedSums

_MAX_QUANTILES = 2000
_SORTED_AT_ONCE = 1 << 21
_FINE_CLASSES = 1 << 20


def informative_residuals(fit: LogbookModel, labels: Names = (), numbers: Names = ()) -> Batches[CodedBatch]:
    """Return the rows with their deviance residuals as y, and their predictors as the offset.

    A delta fit gives those of its positive part. A row that is separated or alone in its level has a residual
    of 0 whatever was caught, and is left out.
    """
    return residuals_among(fit, partial(fit.frame.batches, "This diagnostic", labels, numbers))


def residuals_among(fit: LogbookModel, read: Callable[[], Batches[CodedBatch]]) -> Batches[CodedBatch]:
    """Return what `informative_residuals` does, for the rows that `read` gives."""
    part = fit.parts[-1]
    if not part.df_residual or not part.deviance > 0:
        raise InputError("The model fits every row exactly, so there are no residuals to examine.")
    alone = [np.zeros(levels.size, bool) for levels in fit.levels]
    for factor, (indices, margin) in enumerate(
        zip(part.level_indices, part.equations.sums.margins, strict=True)
    ):
        alone[factor][indices[margin.counts == 1]] = factor not in fit.spec.random
    batches = read()
    return (
        batches.map(partial(_informative, part.sent_with(batches), alone))
        .through(partial(filter, len))
        .kept()
    )


def _informative(predictor: Predictor, alone: list[Flags], fitted: CodedBatch) -> CodedBatch:
    used = predictor.used(fitted)
    for factor, flags in zip(fitted.rows.factors, alone, strict=True):
        if flags.any():
            used = ~flags.take(factor.levels()) & (True if used is None else used)
    fitted = fitted if used is None else fitted.keep(used)
    if predictor.family == NORMAL and fitted.rows.offset is None and len(fitted):
        # Here the residual is a difference from the predictor, so that one product gives both.
        rows, _ = predictor.model_rows(fitted)
        eta = predictor.eta(rows)
        values = rows.y - eta
        if rows.weights is not None:
            values *= np.sqrt(rows.weights)
    else:
        eta = predictor.link(fitted.rows)
        values = residuals_of([predictor], fitted, "deviance")
    return replace(fitted, rows=Rows(fitted.rows.factors, values, offset=eta), effort=None)


class ResidualMoments(NamedTuple):
    """What one pass over the residuals finds.

    Attributes
    ----------
    n : int
    mean, deviation : float
    ranges : ndarray, shape (2, 2)
        The least and greatest residual, and below them the least and greatest predictor.
    by_level : list of (ndarray, ndarray), each of shape (levels,)
        For each factor, the number of residuals and their sum of squares.
    """

    n: int
    mean: float
    deviation: float
    ranges: Floats
    by_level: list[tuple[Ints, Floats]]

    @classmethod
    def of(cls, residuals: Batches[CodedBatch]) -> ResidualMoments:
        total, ends, sums = residuals.map_reduce(_moments)
        by_level = [(counts, totals[:, 0] + counts * sums.shift[0]) for counts, _, totals in sums.margins]
        mean = total / sums.n
        square = by_level[0][1].sum() / sums.n
        return cls(sums.n, mean, np.sqrt(max(square - mean**2, 0)), ends.value * [-1, 1], by_level)


def _moments(fitted: CodedBatch) -> tuple[float, Greatest, CrossProducts]:
    y = fitted.rows.y
    eta = np.asarray(fitted.rows.offset)
    margins, shift, gram = sum_margins(Rows(fitted.rows.factors, y * y), 1)
    ends = Greatest(np.array([[-y.min(), y.max()], [-eta.min(), eta.max()]]))
    return y.sum(), ends, CrossProducts(margins, {}, shift, gram)


def histogram_columns(
    residuals: Batches[CodedBatch], moments: ResidualMoments, bins: int
) -> dict[str, Array]:
    edges = np.histogram_bin_edges([], bins, tuple(moments.ranges[0]))
    counts = residuals.map_reduce(lambda batch: tallies.histogram(batch.rows.y, edges))
    return {
        "lower": edges[:-1],
        "upper": edges[1:],
        "n": counts,
        "density": counts / (moments.n * np.diff(edges)),
        "expected": moments.n * np.diff(ndtr((edges - moments.mean) / moments.deviation)),
    }


def counts_on_grid(residuals: Batches[CodedBatch], moments: ResidualMoments, shape: tuple[int, int]) -> Ints:
    """Count the rows in classes of the residual by classes of the predictor, each over its whole range."""

    def count(fitted: CodedBatch) -> Ints:
        return tallies.grid_counts(fitted.rows.y, np.asarray(fitted.rows.offset), moments.ranges, shape)

    return residuals.map_reduce(count)


def qq_columns(residuals: Batches[CodedBatch], moments: ResidualMoments) -> dict[str, Array]:
    n = moments.n
    ranks = np.arange(min(n, _MAX_QUANTILES))
    if n > _MAX_QUANTILES:
        lower_half = np.unique(np.geomspace(1, n // 2, _MAX_QUANTILES // 2).astype(np.int64)) - 1
        ranks = np.concatenate([lower_half, n - 1 - lower_half[::-1]])
    return {
        "rank": ranks + 1,
        "normal": ndtri((ranks + 0.5) / n),
        "residual": _of_ranks(residuals, moments, ranks),
    }


def _of_ranks(residuals: Batches[CodedBatch], moments: ResidualMoments, ranks: Ints) -> Floats:
    """Of many rows, one pass finds the narrow class of each rank, and a second sorts those classes alone."""
    if moments.n <= _SORTED_AT_ONCE:
        return np.sort(np.concatenate(residuals.map_reduce(lambda batch: [batch.rows.y])))[ranks]
    span = moments.ranges[0]
    counts = residuals.map_reduce(lambda batch: tallies.class_counts(batch.rows.y, span, _FINE_CLASSES))
    class_of_rank = np.cumsum(counts).searchsorted(ranks, "right")
    wanted = np.zeros(_FINE_CLASSES, bool)
    wanted[class_of_rank] = True

    def distinct(fitted: CodedBatch) -> KeyedSums:
        values, repeats = np.unique(
            tallies.in_classes(fitted.rows.y, span, wanted.view(np.uint8)), return_counts=True
        )
        return KeyedSums(values, repeats[None])

    found = residuals.map_reduce(distinct)
    passed_over = np.cumsum(counts * ~wanted)[class_of_rank]
    return found.keys[np.cumsum(found.sums[0]).searchsorted(ranks - passed_over, "right")]


def variance_columns(
    fit: LogbookModel, moments: ResidualMoments, factor: int, confidence: float
) -> dict[str, Array]:
    """Share the residual degrees of freedom among the levels in proportion to n - 1."""
    n, squares = moments.by_level[factor]
    df_residual = fit.parts[-1].df_effective
    free = np.where(n > 1, n - 1, np.nan)
    df = free * df_residual / np.nansum(free)
    ratio = squares / df / (squares.sum() / df_residual)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        lower, upper = (ratio * df / chdtri(df, 0.5 + side * confidence / 2) for side in (-1, 1))
    return {
        "level": fit.labels(factor),
        "n": n,
        "df": df,
        "variance": squares / df,
        "ratio": ratio,
        "lower": lower,
        "upper": upper,
    }
