"""Where the search for variances starts, found with no factorisation of the random terms.

Take the fixed terms out of the equations, which leaves a matrix S and scores s over the random levels. With
variance v_l for term l, whose columns of S are S_l, and dispersion phi, s has the covariance
phi S + sum v_l S_l S_l'. So a weighted sum of a term's squared scores has a mean that is linear in the
variances, and matching the two gives estimates by moments. With weights 1 / (1 + g w)^2, for a level of
weight w, they are near REML's. The diagonals that the means need come from a few seeded random vectors
(Hutchinson's estimator).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._passes import Batches
from fishpower.linear.base import NormalEquations
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.design_matrix import normal_times
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import Point, evaluate
from fishpower.linear.glm.profile import shape_of, with_shape
from fishpower.linear.mixed.henderson import RandomEffectsStructure

_N_PROBES = 4
_N_REWEIGHTINGS = 8
# The least g w. Moments may give a variance below zero, and the search can go either way from this one.
_MIN_SIGNAL = 0.01
_N_SWEEPS = 2
# A sweep has no check on its steps but this limit.
_MAX_MOVE = 1.0
# With fewer rows for each parameter, the predictors fit too closely to tell theta.
_MANY_ROWS = 20


class MomentRatios(NamedTuple):
    """Estimates of each variance over the dispersion.

    Where light levels vary and heavy ones do not, there are two, as there are two maxima of the likelihood.

    Attributes
    ----------
    from_below, from_above : ndarray, shape (k,)
        Those that the reweighting reaches from next to zero, and from the highest ratio.
    """

    from_below: Floats
    from_above: Floats


def ratios_by_moments(
    sums: CrossProducts,
    structure: RandomEffectsStructure,
    right: Floats,
    *,
    dispersion: float | None,
    highest: float,
) -> MomentRatios:
    """Estimate each variance over the dispersion, up to highest, for equations with this right side.

    With no dispersion given, it too is estimated, from the residuals of least squares on the fixed terms.
    """
    blocks = structure.blocks
    count = len(blocks)
    scores = _less_fixed_terms(sums, structure, right[:, None])[:, 0]
    diagonal, spreads = _probed(sums, structure)
    weights = [sums.margins[factor].weights for factor in structure.random]
    lowest = _MIN_SIGNAL / np.array([of_term[of_term > 0].mean() for of_term in weights])

    # The unknowns are the variances and then the dispersion.
    means = np.zeros((count + 1, count + 1))
    observed = np.zeros(count + 1)
    if dispersion is None:
        means[-1] = [*(diagonal[block].sum() for block in blocks), structure.fixed.df_residual]
        observed[-1] = structure.fixed.rss
    else:
        means[-1, -1] = 1
        observed[-1] = dispersion
    terms = np.column_stack([spreads, diagonal, scores**2])

    def reweighted(ratios: Floats) -> Floats:
        for _ in range(_N_REWEIGHTINGS):
            for k, block in enumerate(blocks):
                importance = 1 / (1 + ratios[k] * weights[k]) ** 2
                *means[k], observed[k] = np.einsum("i,ik->k", importance, terms[block])
            scale = np.maximum(np.abs(means).max(axis=1), 1e-300)
            *variances, phi = np.linalg.lstsq(means / scale[:, None], observed / scale)[0]
            if not phi > 0:
                break
            ratios = np.minimum(np.maximum(np.array(variances) / phi, lowest), highest)
        return ratios

    return MomentRatios(reweighted(lowest), reweighted(np.full(count, highest)))


def _less_fixed_terms(sums: CrossProducts, structure: RandomEffectsStructure, right: Floats) -> Floats:
    """Return what is left of right sides, (parameters, k), once the fixed terms are fitted to them."""
    is_fixed = ~structure.is_random
    fitted = np.zeros(right.shape)
    fitted[is_fixed] = structure.fixed.inverse_times(right[is_fixed])
    return right - normal_times(sums, fitted, structure.threads)


def _probed(sums: CrossProducts, structure: RandomEffectsStructure) -> tuple[Floats, Floats]:
    """Estimate the diagonal of S, and that of S_l S_l' for each term: (parameters,) and (parameters, k)."""
    size = len(structure.is_random)
    rng = np.random.default_rng(1987)
    probes = np.zeros((size, len(structure.blocks), _N_PROBES))
    for k, block in enumerate(structure.blocks):
        probes[block, k] = rng.choice([-1.0, 1.0], (block.stop - block.start, _N_PROBES))
    products = normal_times(sums, probes.reshape(size, -1), structure.threads)
    images = _less_fixed_terms(sums, structure, products).reshape(probes.shape)
    return (probes * images).mean(axis=2).sum(axis=1), (images**2).mean(axis=2)


def backfitted(
    rows: Batches[Rows],
    family: Family,
    point: Point,
    blocks: list[slice],
    *,
    fixed: NormalEquations,
    dispersion: float,
    moves_theta: bool,
) -> tuple[Point, Family]:
    """Move a fit of the fixed terms towards the mode: each random term in turn, and then the fixed ones.

    blocks are the random terms' parameters, and fixed is the curvature of the others. Sweeps are slow to
    share an effect out among terms that overlap, but the rows' predictors, and so their weights, settle fast.
    With moves_theta, theta follows them: it was too low while the random effects counted as noise.
    """
    x = point.coefficients.copy()
    is_fixed = np.ones(len(x), bool)
    for block in blocks:
        is_fixed[block] = False

    def by_parameter(whole: bool) -> Floats:
        at_x = point._replace(coefficients=x.copy())
        return rows.map_reduce(partial(evaluate, family, at_x, rows.threads, whole=whole)).by_parameter.T

    for _ in range(_N_SWEEPS):
        for block in sorted(blocks, key=lambda block: block.stop - block.start):
            scores, weights = by_parameter(whole=True)[:, block]
            effects = _shrunken(scores + weights * x[block], weights, dispersion)
            x[block] += np.clip(effects - x[block], -_MAX_MOVE, _MAX_MOVE)
        step = fixed.step_for(by_parameter(whole=False)[0, is_fixed])
        x[is_fixed] += step / max(1, np.abs(step).max() / _MAX_MOVE)
        if moves_theta and fixed.n > _MANY_ROWS * len(x):
            family = _with_better_theta(rows, family, point._replace(coefficients=x.copy()))
    return point._replace(coefficients=x), family


def _with_better_theta(rows: Batches[Rows], family: Family, point: Point) -> Family:
    """Take one Newton step in ln theta, with the predictors held."""
    threads = rows.threads
    likelihood = rows.map_reduce(
        lambda batch: family.log_likelihood(
            batch.y, point.predictor(batch, threads), batch.weights, 1.0, threads
        )
    )
    if not likelihood.d2_shape < 0:
        return family
    step = np.clip(-likelihood.d_shape / likelihood.d2_shape, -_MAX_MOVE, _MAX_MOVE)
    return with_shape(family, shape_of(family) + step)


def _shrunken(scores: Floats, weights: Floats, dispersion: float) -> Floats:
    """Return the effects of a term's levels, were it the only one, at its variance by moments."""
    has_rows = weights > 0
    signal = (scores[has_rows] ** 2 / weights[has_rows]).mean() / dispersion - 1
    return scores / (weights + weights[has_rows].mean() / max(signal, _MIN_SIGNAL))
