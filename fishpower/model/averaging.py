"""Means over the levels of random terms, for a part whose link is not the identity.

The mean of a chance is not the chance at the mean, so random effects cannot be set to zero inside it. Nor can
they be integrated over their normal distribution: REML's fixed effects are attenuated towards zero, and
Laplace's variance is poor where levels have few rows. But at the joint mode of all the effects, the fitted
presences of each fixed level add up to its observed ones. So the mean is taken over the *predicted* effects.
This rule is the project's, and rests on simulation (benches/coverage_of_delta_index.py).

A row counts for 1 / (1 + w sum_k g_k n_k), the inverse of its design effect. Here n_k is the number of rows
in its level of term k, g_k that term's variance and w the mean curvature of a row. So the hauls of short
trips count alike, while a few large cells count alike however much each was fished, and a fleet that follows
the fish does not carry the mean with it. Those weights upset the balance of fitted and observed presences,
which one Newton step on the log odds restores.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.polynomial import chebyshev, hermite_e

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import presence
from fishpower._machine import serial_blas, thread_count
from fishpower.linear.base import codes_and_origins, product
from fishpower.linear.codes import Codes, for_kernel
from fishpower.linear.crossproducts import Cells, Rows
from fishpower.linear.glm.irls import prior_weights
from fishpower.linear.mixed.optimiser import VarianceComponents
from fishpower.logbook.levels import Levels, unite
from fishpower.model.component import ComponentFit
from fishpower.model.predictor import Predictor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A term is nested in a factor if this share of the rows is in levels that lie within one of the factor's.
# It is under 1 for the sake of the few trips that span the new year.
_NESTED_SHARE = 0.9
# Sums of effects are shared between the two nearest points of a grid, which moves a mean by under 1e-5.
_GRID_STEP = 1 / 128
_NORMAL_NODES = 15


class Interpolation:
    """Points at which to work out a mean of chances, so that it is known to rounding at some shifts.

    Attributes
    ----------
    points : ndarray, shape (points,)
        Chebyshev's points over the range of the shifts.
    """

    def __init__(self, least: float, most: float) -> None:
        self._middle = (most + least) / 2
        self._reach = max((most - least) / 2, 1e-3)
        # The poles of expit lie pi off the axis, and that sets the rate at which the error falls.
        count = int((25 + self._reach) / np.arcsinh(np.pi / self._reach)) + 2
        nodes = chebyshev.chebpts1(count)
        self.points = self._middle + self._reach * nodes
        with serial_blas:
            self._to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))

    def weights(self, shifts: Floats) -> Floats:
        """Return each shift's weights on the points, as (shifts, points)."""
        basis = chebyshev.chebvander((shifts - self._middle) / self._reach, len(self.points) - 1)
        with serial_blas:
            return basis @ self._to_series


class EffectDistributions(NamedTuple):
    """Distributions of what random effects add to the log odds, as rules of quadrature on shared points.

    Attributes
    ----------
    points : ndarray, shape (points,)
    weights : ndarray, shape (distributions, points)
        Each row sums to 1. They interpolate between the points, so some may be negative.
    """

    points: Floats
    weights: Floats

    @classmethod
    def zero(cls, count: int) -> EffectDistributions:
        return cls(np.zeros(1), np.ones((count, 1)))

    @classmethod
    def normal(cls, variances: Floats) -> EffectDistributions:
        nodes, shares = hermite_e.hermegauss(_NORMAL_NODES)
        weights = np.kron(np.eye(len(variances)), shares / shares.sum())
        return cls(np.outer(np.sqrt(variances), nodes).ravel(), weights)

    def plus(self, other: EffectDistributions) -> EffectDistributions:
        """Return the distributions of the sums with independent offsets: all of these for each other one."""
        sums = np.add.outer(self.points, other.points)
        interpolation = Interpolation(sums.min(), sums.max())
        moved = np.stack([other.weights @ interpolation.weights(row) for row in sums], axis=1)
        return EffectDistributions(interpolation.points, np.vstack(self.weights @ moved))


class PredictedEffects(NamedTuple):
    """What some random terms add to the log odds, among the rows of each level of a factor.

    Attributes
    ----------
    distributions : EffectDistributions
        One distribution a level. A level with no row has all its weight at zero.
    corrections : ndarray, shape (levels,)
        To be added to the log odds, so that the weighted rows have the presences that were observed.
    variances : ndarray, shape (levels,)
        What the uncertainty of a level's distribution adds to the variance of its log odds.
    """

    distributions: EffectDistributions
    corrections: Floats
    variances: Floats

    @classmethod
    def none(cls, n_levels: int) -> PredictedEffects:
        return cls(EffectDistributions.zero(n_levels), np.zeros(n_levels), np.zeros(n_levels))


def nested_terms(part: ComponentFit, factor: int, *, among: Sequence[int] | None = None) -> list[int]:
    """Return the random terms that are nested in a factor, or in one of the columns that it crosses.

    It is told from the rows, so that a trip is nested in the year whether or not its name says so.
    """
    spec = part.frame.spec
    # A cell that one vessel alone has fished is still no trait of that vessel.
    of_place = () if factor == spec.with_role("year") else spec.field_terms
    random = [term for term in spec.random if term not in of_place] if part.has_model else []
    candidates = [term for term in random if term != factor and (among is None or term in among)]
    if not candidates:
        return []
    level_indices = part.level_indices[factor]
    partitions = [level_indices]
    if len(columns := part.frame.levels[factor].parts) > 1:
        partitions += [unite([Levels((labels,))])[1][0][level_indices] for labels in columns]
    return [
        term for term in candidates if any(_is_nested(part, term, factor, groups) for groups in partitions)
    ]


def _is_nested(part: ComponentFit, term: int, factor: int, groups: Ints) -> bool:
    sums = part.equations.sums
    cells = sums.cells(term, factor)
    levels = cells.row_of_cell()
    group_of_cell = groups[cells.columns]
    strays = group_of_cell != group_of_cell[cells.starts[levels]]
    spans = np.bincount(levels, strays, cells.height) > 0
    return bool(sums.margins[term].counts[~spans].sum() >= _NESTED_SHARE * sums.n)


class _RandomTerms(NamedTuple):
    """Some random terms of a part, as a pass over the rows needs them. Each list has an entry a term.

    Attributes
    ----------
    factors : list of int
    effects : list of ndarray, shape (levels,)
        The predicted effects.
    ratios : list of float
        The variances over the dispersion.
    inflations : list of ndarray, shape (levels,)
        What each level adds to the design effect of its rows.
    """

    factors: list[int]
    effects: list[Floats]
    ratios: list[float]
    inflations: list[Floats]

    @classmethod
    def of(cls, part: ComponentFit, factors: list[int]) -> _RandomTerms:
        sums = part.equations.sums
        mean_curvature = sums.margins[0].weights.sum() / sums.n
        ratio_of = dict(
            zip(part.frame.spec.random, cast(VarianceComponents, part.estimates).ratios, strict=True)
        )
        ratios = [ratio_of[f] for f in factors]
        inflations = [ratio_of[f] * mean_curvature * sums.margins[f].counts for f in factors]
        return cls(factors, [part.effects(f) for f in factors], ratios, inflations)

    def by_row(self, by_level: list[Floats], rows: Rows, threads: int) -> Floats:
        terms = Rows([rows.factors[factor] for factor in self.factors], rows.y)
        return product(terms, np.empty(0), np.concatenate(by_level), threads)


def predicted_effects(part: ComponentFit, terms: list[int], by: int | None) -> PredictedEffects:
    """Return the effects of some random terms on presence, by the levels of a factor or over all the rows."""
    n_levels = 1 if by is None else part.frame.levels[by].size
    if not terms:
        return PredictedEffects.none(n_levels)
    random = _RandomTerms.of(part, terms)
    least = sum(min(effects.min(), 0) for effects in random.effects)
    most = sum(max(effects.max(), 0) for effects in random.effects)
    grid = _GRID_STEP * np.arange(np.floor(least / _GRID_STEP) - 1, np.ceil(most / _GRID_STEP) + 2)
    level_indices = np.zeros(1, np.intp) if by is None else part.level_indices[by]
    sums = part.map_reduce("Presence", partial(_sum_by_level, random, grid, by, level_indices, n_levels))

    occupied = sums.histogram.indices
    interpolation = Interpolation(min(grid[occupied.min()], 0), max(grid[occupied.max()], 0))
    used = np.arange(occupied.min(), occupied.max() + 1)
    weights = sums.histogram[:, used] @ interpolation.weights(grid[used])
    has_rows = sums.n > 0
    weights[has_rows] /= sums.weight[has_rows, None]
    weights[~has_rows] = interpolation.weights(np.zeros(1))

    # At the mode, a fixed level's residuals add up to zero, and a random level's to its shrinkage.
    imbalance = sums.weighted_residual - sums.residual * sums.weight / np.maximum(sums.n, 1)
    slope = np.where(has_rows, sums.slope, np.inf)
    # The covariance of the coefficients gives the variance of a level's best (GLS) mean. Ours weights its
    # rows by a w instead. With S and W the sums of a w and of w over a level j of the random term,
    #     Var(ours) = (sum a^2 w + g sum_j S_j^2) / (sum a w)^2,    Var(best) = 1 / sum_j W_j / (1 + g W_j),
    # and the excess is added. Each term's excess counts the same noise of the rows, so the largest is taken.
    variances = np.zeros(n_levels)
    for ratio, (curvatures, slopes) in zip(random.ratios, sums.by_term, strict=True):
        of_weighted_mean = (sums.noise + ratio * slopes.power(2).sum(axis=1)) / slope**2
        curvatures.data /= 1 + ratio * curvatures.data
        of_best_mean = 1 / np.where(has_rows, curvatures.sum(axis=1), np.inf)
        variances = np.maximum(variances, of_weighted_mean - of_best_mean)
    return PredictedEffects(EffectDistributions(interpolation.points, weights), imbalance / slope, variances)


class _LevelSums(NamedTuple):
    """Sums over the rows of each level of a factor. A row has a weight a and a curvature w = p (1 - p).

    Attributes
    ----------
    n, weight, residual, weighted_residual, slope, noise : ndarray, shape (levels,)
        Of 1, a, y - p, a (y - p), a w and a^2 w.
    histogram : sparse array, shape (levels, grid)
        Of a, by the sum of the row's random effects.
    by_term : tuple of pairs of sparse arrays, shape (levels, the term's levels)
        Of w and of a w, for each random term.
    """

    n: Floats
    weight: Floats
    residual: Floats
    weighted_residual: Floats
    slope: Floats
    noise: Floats
    histogram: csr_array
    by_term: tuple[tuple[csr_array, csr_array], ...]


def _sum_by_level(
    random: _RandomTerms,
    grid: Floats,
    by: int | None,
    level_indices: Ints,
    n_levels: int,
    predictor: Predictor,
    rows: Rows,
) -> _LevelSums:
    threads = thread_count(predictor.threads)
    indices = np.zeros(len(rows.y), np.int32) if by is None else rows.factors[by].looked_up(level_indices)
    levels = Codes(indices, n_levels)
    terms = [rows.factors[factor] for factor in random.factors]
    sums, below, (curvature, slope, lower_share, upper_share) = presence.weighted_presences(
        *codes_and_origins(terms),
        effects=np.concatenate(random.effects),
        inflations=np.concatenate(random.inflations),
        eta=predictor.eta(rows),
        y=for_kernel(rows.y, np.float64),
        levels=indices,
        n_levels=n_levels,
        grid_start=grid[0],
        grid_step=_GRID_STEP,
        grid_points=len(grid),
        threads=threads,
    )

    def table(values: Floats, columns: Codes) -> csr_array:
        return Cells.of_rows(levels, columns, values, threads).sparse()

    points_below = Codes(below, len(grid))
    histogram = table(lower_share, points_below) + table(upper_share, points_below._replace(first=-1))
    by_term = tuple((table(curvature, term), table(slope, term)) for term in terms)
    n, weight, residual, weighted_residual, total_slope, noise = sums
    return _LevelSums(n, weight, residual, weighted_residual, total_slope, noise, histogram, by_term)


def log_mean_effect(part: ComponentFit, terms: list[int]) -> float:
    """Return ln of the mean of exp(the effects of some random terms), for the identity or the log link.

    For least squares that is half their variance. Laplace's fixed effects hold a part of it already, by an
    amount that depends on the rows, so there it is the catch over what is fitted without these terms.
    """
    if part.newton is None:
        return sum(part.variances[term] for term in terms) / 2
    caught, fitted = part.map_reduce("Prediction", partial(_caught_and_fitted, _RandomTerms.of(part, terms)))
    return float(np.log(caught / fitted))


def _caught_and_fitted(random: _RandomTerms, predictor: Predictor, rows: Rows) -> tuple[float, float]:
    eta = predictor.eta(rows) - random.by_row(random.effects, rows, predictor.threads)
    design_effects = 1 + random.by_row(random.inflations, rows, predictor.threads)
    fitted = predictor.family.mean(eta)
    # A row counts by its information, so that the levels with the largest catches do not decide alone.
    weight = prior_weights(rows) * predictor.family.information(eta) / (design_effects * fitted)
    return (weight * rows.y).sum(), (weight * fitted).sum()
