"""Components with random terms: linear mixed models, and generalised ones by Laplace's approximation."""

from __future__ import annotations

from functools import partial
from itertools import combinations
from typing import cast

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._passes import Batches
from fishpower.linear.base import block_slices
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.design_matrix import normal_times
from fishpower.linear.glm.families import NORMAL, POISSON_COUNTS, Family
from fishpower.linear.glm.irls import Newton, Point, with_curvature
from fishpower.linear.glm.separation import Selection, parameters_at, selected_rows
from fishpower.linear.mixed.henderson import MixedModelEquations, RandomEffectsStructure
from fishpower.linear.mixed.likelihood import LaplaceCriterion, NormalCriterion
from fishpower.linear.mixed.optimiser import (
    RandomFactors,
    VarianceComponents,
    VarianceOptimiser,
)
from fishpower.linear.mixed.prior import PriorParameters
from fishpower.linear.mixed.start import MomentRatios, backfitted, ratios_by_moments
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import ModelSpec
from fishpower.model.component import ComponentFit, design_sums, positive_sums, responses
from fishpower.model.engines import LeastSquaresEngine, NewtonEngine, NoEngine
from fishpower.model.fields.cost import foretell
from fishpower.model.shapes import has_run_to_poisson, max_theta, rounding_of_criterion, shape_range

_FIRST_RATIO = 0.2
_COSTLY_FLOPS = 1e10  # of a factorisation
# With a term of this many levels, the search starts from estimates by moments. With fewer they are poor, and
# evaluations are cheap.
_MANY_LEVELS = 200
# Values of g w, for a level of mean weight w. Moments under the first rule out a second maximum, if the
# greatest probe is over the second: levels with less weight are too far from normal for them.
_FAINT_SIGNAL = 0.1
_CLEAR_SIGNAL = 10.0
# Two estimates by moments suggest two maxima if 1 + g w differs by this factor.
_FAR_APART = 1.5
# The greatest variance at which the search looks for another minimum: as a multiple of the residual's for
# least squares, and on the scale of the predictor for the others, beyond which Laplace's method fails.
_MAX_PROBED_RATIO = 300.0
_MAX_PROBED_VARIANCE = 4.0
# Where levels all but separate the zeros from the catches, the likelihood rises with their variance for ever.
MAX_VARIANCE = 400.0


def fit_lmm(frame: ModelFrame) -> ComponentFit:
    """Fit ln CPUE by the design's criterion, REML or ML, from the cross-products alone."""
    spec = frame.spec
    sums, level_indices = positive_sums(frame).compacted(whole=spec.random)
    structure = _structure(frame, sums)
    criterion = NormalCriterion(sums, structure, spec.reml, frame.log_weights)
    unit_ratio = sums.n / sums.margins[0].weights.sum()
    max_probe = _MAX_PROBED_RATIO * unit_ratio
    factors = _random_factors(frame, sums, structure, max_probe, has_residual=True)
    ratios = np.full(len(spec.random), _FIRST_RATIO * unit_ratio)
    if _has_many_levels(frame):
        right = np.concatenate([*(margin.totals[:, -1] for margin in sums.margins), sums.gram[:-1, -1]])
        moments = ratios_by_moments(sums, structure, right, dispersion=None, highest=max_probe)
        ratios = moments.from_above
        factors = _with_probes_for(moments, factors)
    optimiser = VarianceOptimiser(criterion, factors, None, slack=1e-9 + 1e-11 * sums.n)
    doing = foretell(structure, is_laplace=False)
    estimates = optimiser.run(_first_parameters(structure, ratios), numerical_hessian=False, doing=doing)
    equations = criterion.model
    penalty = float((equations.prior.times(equations.coefficients) * equations.coefficients).sum())
    engine = LeastSquaresEngine(equations, equations.rss - penalty)
    return ComponentFit(frame, NORMAL, engine, level_indices, estimates=estimates)


def fit_glmm(frame: ModelFrame, start: ComponentFit) -> ComponentFit:
    """Fit by the design's criterion, REML or ML.

    start is the fit of the fixed terms alone. Only fixed effects can be infinite, so it also tells the
    separated rows.
    """
    spec = frame.spec
    family = start.family
    fixed = [f for f in range(len(spec.terms)) if f not in spec.random]
    sizes = [levels.size for levels in frame.levels]
    level_indices = [
        start.level_indices[fixed.index(f)] if f in fixed else np.arange(size) for f, size in enumerate(sizes)
    ]
    not_separated = _with_random_factors(start.selection, family, fixed, sizes)
    selection = None if family.is_positive else not_separated
    if start.newton is None:
        return ComponentFit(frame, family, NoEngine(), level_indices, selection=selection)
    if start.estimates_shape and family == POISSON_COUNTS:
        family = family._replace(theta=max_theta(start.newton))
    dispersion = 1.0
    if family.has_dispersion:
        dispersion = start.estimates.outcome.dispersion if start.estimates else start.deviance / start.n_obs

    n_levels = list(map(len, level_indices))
    point = start.newton.point._replace(coefficients=_among_all(start.coefficients, fixed, n_levels))
    rows = selected_rows(responses(frame, family), not_separated, level_indices)
    if _has_many_levels(frame):
        blocks = [block_slices(n_levels)[factor] for factor in spec.random]
        moves_theta = start.estimates_shape and start.family.theta > 0 and start.family != POISSON_COUNTS
        point, family = backfitted(
            rows,
            family,
            point,
            blocks,
            fixed=start.newton.model,
            dispersion=dispersion,
            moves_theta=moves_theta,
        )
    newton, moments = _first_newton(frame, rows, family, point, dispersion)
    estimates = _estimate_variances(frame, newton, moments, start, dispersion)
    return ComponentFit(
        frame,
        newton.family,
        NewtonEngine(newton, observed_information=newton.refactorise()),
        level_indices,
        selection=selection,
        estimates=estimates,
        estimates_shape=start.estimates_shape,
    )


def _structure(frame: ModelFrame, sums: CrossProducts) -> RandomEffectsStructure:
    spec = frame.spec
    return RandomEffectsStructure(sums, spec.random, thread_count(frame.threads), spec.field_structure)


def _first_parameters(structure: RandomEffectsStructure, ratios: Floats) -> PriorParameters:
    if structure.fields is None:
        return PriorParameters(ratios)
    return PriorParameters(ratios, structure.fields.structure.first_correlations())


def _has_many_levels(frame: ModelFrame) -> bool:
    return any(frame.levels[factor].size >= _MANY_LEVELS for factor in frame.spec.random)


def _with_probes_for(moments: MomentRatios, factors: RandomFactors) -> RandomFactors:
    """Look for a second maximum where the moments show two, and not where they rule one out."""
    low, high = (ratios * factors.mean_weights for ratios in moments)
    has_weight = factors.max_probes * factors.mean_weights > _CLEAR_SIGNAL
    has_one = (high < _FAINT_SIGNAL) & has_weight & (factors.n_levels >= _MANY_LEVELS)
    has_two = (1 + high > _FAR_APART * (1 + low)) & (factors.max_probes > 0)
    return factors._replace(
        max_probes=np.where(has_one, 0, factors.max_probes), suspects=tuple(np.flatnonzero(has_two).tolist())
    )


def _first_ratios(frame: ModelFrame, moments: MomentRatios | None, dispersion: float) -> Floats:
    return (
        np.full(len(frame.spec.random), _FIRST_RATIO / dispersion) if moments is None else moments.from_above
    )


def _first_newton(
    frame: ModelFrame, rows: Batches[Rows], family: Family, point: Point, dispersion: float
) -> tuple[Newton, MomentRatios | None]:
    """Return Newton's method at a point, factorised for the first ratios, and any estimates by moments."""
    threads = thread_count(frame.threads)
    evaluation, sums = rows.map_reduce(partial(with_curvature, family, point, rows.threads, False))
    structure = _structure(frame, sums)
    moments = None
    if _has_many_levels(frame):
        # The right side of the linear model that approximates this one at the point.
        right = evaluation.by_parameter[:, 0] + normal_times(sums, point.coefficients[:, None], threads)[:, 0]
        highest = _MAX_PROBED_VARIANCE / dispersion
        moments = ratios_by_moments(sums, structure, right, dispersion=dispersion, highest=highest)
    prior = structure.prior(_first_parameters(structure, _first_ratios(frame, moments, dispersion)))
    solver = partial(MixedModelEquations, structure=structure, prior=prior)
    newton = Newton(
        rows, family, threads, point, solver=solver, precision=prior.times, summed=(evaluation, sums)
    )
    return newton, moments


def _estimate_variances(
    frame: ModelFrame, newton: Newton, moments: MomentRatios | None, start: ComponentFit, dispersion: float
) -> VarianceComponents:
    """Search for the variances and any shape, and leave newton at the mode for them."""
    spec = frame.spec
    structure = cast(MixedModelEquations, newton.model).structure
    criterion = LaplaceCriterion(newton, structure, spec.reml, dispersion)
    max_probe = _MAX_PROBED_VARIANCE / dispersion
    factors = _random_factors(frame, newton.model.sums, structure, max_probe, has_residual=False)
    if not newton.family.has_dispersion:
        factors = factors._replace(cap=MAX_VARIANCE)
    drift = float(start.estimates.outcome.d_log_dispersion[-1]) if start.estimates else 0.0
    shape = shape_range(newton, drift) if start.estimates_shape else None
    slack = rounding_of_criterion(start.n_obs)
    first = cast(MixedModelEquations, newton.model).prior.parameters
    doing = foretell(structure, is_laplace=True)
    rough = None
    if moments is not None:
        factors = _with_probes_for(moments, factors)
        if spec.reml and not factors.is_held.any():
            rough = criterion.roughly(has_shape=shape is not None)
    optimiser = VarianceOptimiser(criterion, factors, shape, slack)
    # With fields, each difference of the gradient would cost as much as a step.
    is_exact = structure.fields is None
    estimates = optimiser.run(first, numerical_hessian=is_exact, rough=rough, doing=doing)
    if not has_run_to_poisson(newton, estimates):
        return estimates
    prior = structure.prior(estimates.parameters)
    newton.change(POISSON_COUNTS, partial(MixedModelEquations, structure=structure, prior=prior), prior.times)
    return VarianceOptimiser(criterion, factors, None, slack).run(
        prior.parameters, numerical_hessian=is_exact
    )


def _among_all(values: Floats, fixed: list[int], sizes: list[int]) -> Floats:
    """Return the parameters of the fixed terms among those of all, with 0 for the random levels."""
    level_indices: list[Ints] = [np.arange(size if f in fixed else 0) for f, size in enumerate(sizes)]
    whole = np.zeros(len(values) + sum(sizes) - sum(map(len, level_indices)))
    whole[parameters_at(level_indices, sizes, len(whole))] = values
    return whole


def _moved_among_all(move: Point, fixed: list[int], sizes: list[int]) -> Point:
    return move._replace(coefficients=_among_all(move.coefficients, fixed, sizes))


def _with_random_factors(
    selection: Selection | None, family: Family, fixed: list[int], sizes: list[int]
) -> Selection:
    """Return the same choice of rows, for a model that also has the random factors."""
    limits = [
        selection.limits[fixed.index(f)] if selection and f in fixed else np.zeros(size)
        for f, size in enumerate(sizes)
    ]
    directions = [
        direction._replace(move=_moved_among_all(direction.move, fixed, sizes))
        for direction in (selection.directions if selection else ())
    ]
    return Selection(family, limits, tuple(directions))


def _random_factors(
    frame: ModelFrame,
    sums: CrossProducts,
    structure: RandomEffectsStructure,
    max_probe: float,
    *,
    has_residual: bool,
) -> RandomFactors:
    """Describe the random terms for the search, from the sums of the rows that a part uses.

    A variance that no logbook of this design could tell is refused. One that is lost only because the part
    has few rows, as when each trip has one catch, is held at zero.
    """
    spec = frame.spec
    faults = _unidentified(spec, sums, structure.fixed, has_residual)
    if faults and sums.n < frame.n_obs:
        whole = design_sums(frame, range(len(spec.terms))).compacted()[0]
        fixed = [f for f in range(len(spec.terms)) if f not in spec.random]
        fixed_model = LinearModel(whole.select(fixed, range(len(spec.covariates))), structure.threads)
        refusals = _unidentified(spec, whole, fixed_model, has_residual)
    else:
        refusals = faults
    if refusals:
        raise InputError(next(iter(refusals.values())))
    n_levels = np.array([np.count_nonzero(sums.margins[f].counts) for f in spec.random])
    is_held: Flags = np.array([f in faults for f in spec.random], bool)
    mean_weights = sums.margins[0].weights.sum() / n_levels
    max_probes = np.array([0 if f in spec.field_terms else max_probe for f in spec.random], float)
    factors = RandomFactors(n_levels, mean_weights, max_probes, is_held)
    if (fields := spec.field_structure) is None:
        return factors
    return factors._replace(
        n_fields=fields.n_factors,
        correlation_bounds=fields.correlation_bounds(),
        is_costly=structure.whole.structure.flops() > _COSTLY_FLOPS,
    )


def _unidentified(
    spec: ModelSpec, sums: CrossProducts, fixed: LinearModel, has_residual: bool
) -> dict[int, str]:
    """Return, by factor, why these rows cannot tell a random term's variance."""
    names = {f: spec.terms[f].name for f in spec.random}
    n_levels = {f: np.count_nonzero(sums.margins[f].counts) for f in spec.random}
    faults = {}
    for f, name in names.items():
        if n_levels[f] == 1:
            faults[f] = f"The random term {name!r} has one level, so it has no variance. Leave it out."
        elif n_levels[f] == sums.n and has_residual and f not in spec.field_terms:
            faults[f] = (
                f"The random term {name!r} has a level for each row, so it cannot be told from the residual. "
                "Leave it out."
            )
        elif n_levels[f] <= fixed.rank and _lies_within_fixed_terms(spec, sums, f, fixed):
            faults[f] = (
                f"The fixed terms already tell every level of {name!r} from the others, so its variance "
                "cannot be estimated. Leave it out, or make the term that is nested in it random too."
            )
    # A field differs from a term of the same levels by its correlation.
    ordinary = [f for f in spec.random if f not in faults and f not in spec.field_terms]
    for one, other in combinations(ordinary, 2):
        if n_levels[one] == n_levels[other] == sums.n_shared(one, other):
            faults[other] = (
                f"The random terms {names[one]!r} and {names[other]!r} group the rows alike. Leave one out."
            )
    return faults


def _lies_within_fixed_terms(spec: ModelSpec, sums: CrossProducts, factor: int, fixed: LinearModel) -> bool:
    """Tell whether the fixed terms fit exactly a generic value for each level of a factor."""
    values = np.random.default_rng(1987).standard_normal((sums.sizes[factor], 1))
    others = [f for f in range(len(spec.terms)) if f not in spec.random]
    margin = sums.margins[factor]
    by_level = [sums.cells(f, factor).times(values, fixed.threads) for f in others]
    right = np.vstack([*by_level, np.einsum("ij,ik->jk", margin.totals[:, :-1], values)])
    total = (margin.weights[:, None] * values**2).sum()
    return bool(total - (right * fixed.inverse_times(right)).sum() < 1e-9 * total)
