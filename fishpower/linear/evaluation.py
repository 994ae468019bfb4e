"""The passes that Newton's method makes over the rows: at a point, and for its first guess."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._core.linear import rows as row_kernels
from fishpower._machine import thread_count
from fishpower._passes import Batches, Greatest
from fishpower.linear.cells import NO_WEIGHTS
from fishpower.linear.codes import for_kernel
from fishpower.linear.design import sums_about
from fishpower.linear.families import POISSON, Family
from fishpower.linear.solved import block_slices, design_matrix, product
from fishpower.linear.sums import Rows, Sums

_LEAST_SHARE = 1e-12


class Point(NamedTuple):
    """Parameters, and the shift of the covariates that they go with."""

    coefficients: Floats
    shift: Floats

    def predictor(self, rows: Rows, threads: int) -> Floats:
        eta = product(rows, self.shift, self.coefficients, threads)
        return eta if rows.offset is None else np.add(eta, rows.offset, out=eta)


class Direction(NamedTuple):
    """A move of the parameters. A row runs away if that takes it more than `least` towards its bound."""

    move: Point
    least: float

    def takes(self, rows: Rows, family: Family) -> Flags:
        return product(rows, self.move.shift, self.move.coefficients, 1) * bounds(rows.y, family) > self.least


class Evaluation(NamedTuple):
    by_parameter: Floats  # (size, 2): the gradient, and each level's curvature
    loss: float  # the deviance up to a constant
    pearson: float
    move: Greatest  # of a predictor, under the step that led here
    worst: Greatest  # the greatest row of Pearson's chi-square

    @property
    def is_whole(self) -> bool:
        """Or else it has only the gradient and the move, which cost a third less."""
        return self.by_parameter.shape[1] > 1


def evaluate(
    family: Family,
    point: Point,
    threads: int,
    rows: Rows,
    *,
    step: Floats = NO_WEIGHTS,
    weights: Floats = NO_WEIGHTS,
    scores: Floats = NO_WEIGHTS,
    expected: bool = False,
    whole: bool = True,
) -> Evaluation:
    """Evaluate one batch. weights and scores, if given, are filled with each row's curvature and slope."""
    given = (point.coefficients, step, rows.y, rows.weights, rows.offset)
    x, step, y, prior, offset = (NO_WEIGHTS if own is None else for_kernel(own, np.float64) for own in given)
    sums, loss, pearson, move, worst = design_matrix(rows, point.shift).work(
        x,
        step,
        y,
        prior,
        offset,
        family.link == "logit",
        family.power,
        family.theta,
        expected,
        weights,
        scores,
        not whole,
        thread_count(threads),
    )
    return Evaluation(sums, loss, pearson, Greatest(move), Greatest(worst))


def with_curvature(
    family: Family, point: Point, threads: int, expected: bool, rows: Rows
) -> tuple[Evaluation, Sums]:
    weights = row_kernels.empty(len(rows.y), float)
    own = evaluate(family, point, threads, rows, weights=weights, expected=expected)
    return own, sums_about(rows.pattern(weights), point.shift, thread_count(threads))


def prior(rows: Rows) -> Floats:
    return np.ones(len(rows.y)) if rows.weights is None else rows.weights


def bounds(y: Floats, family: Family) -> Floats:
    """Return the direction in which each row's predictor can run for ever and fit better: -1, 1 or 0."""
    return 2 * y - 1 if family.link == "logit" else (y != 0) - 1.0


def _overview(rows: Rows) -> tuple[list[tuple[list[int], Floats]], float, float]:
    """Return the layout, and sums of y and of what it would be with no effect, over a sample of the rows."""
    some = rows.keep(slice(None, None, len(rows.y) // 4096 + 1))
    shift = np.array([np.sort(covariate)[len(covariate) // 2] for covariate in some.covariates])
    weights = prior(some)
    exposure = weights if some.offset is None else weights * np.exp(some.offset)
    return [([factor.size for factor in rows.factors], shift)], (weights * some.y).sum(), exposure.sum()


def first_guess(rows: Batches[Rows], family: Family) -> Point:
    """Make one round of proportional fitting: each factor in turn is moved to match its levels' totals.

    The factor with most levels goes last. Its levels have the fewest rows, so the others upset them most.
    """
    ((sizes, shift), *_), observed, exposure = rows.total(_overview)
    *blocks, slopes = block_slices([*sizes, len(shift)])
    point, mean = Point(np.zeros(slopes.stop), shift), observed / exposure or 1e-4
    is_share = family.link == "logit"
    mean = min(mean, 1 - 1e-4) if is_share else mean
    point.coefficients[blocks[0]] = np.log(mean / (1 - mean) if is_share else mean)

    def by_level(whole: bool) -> Floats:
        function = partial(evaluate, family if is_share else POISSON, point, rows.threads, whole=whole)
        return rows.total(function).by_parameter[: slopes.start].T

    excess, curvature = by_level(whole=True)
    fitted = curvature / (1 - mean) if is_share else curvature
    caught, most = np.maximum(excess + fitted, _LEAST_SHARE * fitted), fitted / mean

    def link(totals: Floats) -> Floats:
        return np.log(totals / np.maximum(most - totals, _LEAST_SHARE * most) if is_share else totals)

    for turn, f in enumerate(np.argsort(sizes, kind="stable")):
        if turn:
            fitted = np.maximum(caught - by_level(whole=False)[0], _LEAST_SHARE * caught)
        point.coefficients[blocks[f]] += (link(caught) - link(fitted))[blocks[f]]
    return point
