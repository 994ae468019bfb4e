"""Parts that have more to estimate than their effects: the variances of random terms, or a family's shape."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.base import block_slices
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.glm.families import NORMAL, POISSON_COUNTS, Family
from fishpower.linear.glm.irls import Direction, Newton, Point, prior_weights
from fishpower.linear.glm.separation import Selection, parameters_at, selected_rows
from fishpower.linear.mixed.henderson import MixedModelEquations, RandomEffectsStructure
from fishpower.linear.mixed.likelihood import LaplaceCriterion, NormalCriterion, shape_of
from fishpower.linear.mixed.optimiser import (
    NO_RANDOM_FACTORS,
    RandomFactors,
    ShapeRange,
    VarianceComponents,
    VarianceOptimiser,
)
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import ModelSpec
from fishpower.model.component import ComponentFit, design_sums, positive_sums, responses

POWERS = 1.01, 1.99
# A theta this many times the mean count adds a thousandth to Poisson's variance, and stands for infinity.
_RUNAWAY = 1000.0
# A few large counts that are fitted closely can make a false maximum at a high theta, so others are tried.
_THETA_PROBES = tuple(np.log([0.1, 1, 10, 100, 1e3, 1e4]))
_SUSPECT_THETA = 10.0
_FIRST_RATIO = 0.2
# The greatest variance at which the search looks for another minimum: as a multiple of the residual's for
# least squares, and on the scale of the predictor for the others, beyond which Laplace's method fails.
_MAX_PROBED_RATIO = 300.0
_MAX_PROBED_VARIANCE = 4.0
# Where levels all but separate the zeros from the catches, the likelihood rises with their variance for ever.
MAX_VARIANCE = 400.0


def fit_part(sample: ModelFrame, family: Family, *, estimate_shape: bool = False) -> ComponentFit:
    """With estimate_shape, the family's theta or power is only where the search starts."""
    if sample.design.random:
        return fit_mixed(sample, family, estimate_shape=estimate_shape)
    return _with_shape(sample, family) if estimate_shape else ComponentFit.fit(sample, family)


def fit_mixed(sample: ModelFrame, family: Family, *, estimate_shape: bool) -> ComponentFit:
    """Fit by the design's criterion, REML or ML. It may have no random term."""
    if family == NORMAL:
        return _normal(sample)
    design = sample.design
    fixed = [f for f in range(len(design.terms)) if f not in design.random]
    without_random = sample.with_terms(fixed, range(len(design.covariates)))
    plain = fit_part(without_random, family, estimate_shape=estimate_shape)
    return _by_laplace(sample, plain, fixed)


def _with_shape(sample: ModelFrame, family: Family) -> ComponentFit:
    part = ComponentFit.fit(sample, POISSON_COUNTS if family.theta else family)
    if (newton := part.newton) is None or not part.df_residual:
        raise InputError(
            "The model fits every row exactly, so the family's shape cannot be estimated. Give it."
        )
    if family.theta:
        newton.change(family._replace(theta=_first_theta(newton)))
    criterion = LaplaceCriterion(newton, None, False, part.deviance / part.df_residual)
    search = VarianceOptimiser(criterion, NO_RANDOM_FACTORS, _shape(newton, 0.0), _slack(part))
    found: VarianceComponents | None = search.run(np.empty(0), exact=False)
    if _is_poisson(newton, found):
        newton.change(POISSON_COUNTS)
        newton.converge()
        found = None
    return ComponentFit(
        sample, newton.family, newton, part.places, part.selection, found, estimates_shape=True
    )


def _is_poisson(newton: Newton, found: VarianceComponents | None) -> bool:
    """Tell whether theta has run to its upper bound."""
    return found is not None and found.shape_at_bound and newton.family.theta > 1


def _first_theta(newton: Newton) -> float:
    """Return the estimate by moments from a Poisson fit."""
    excess, squares = newton.map_reduce(_overdispersion)
    return float(np.clip(squares / excess if excess > 0 else np.inf, 0.05, _max_theta(newton)))


def _overdispersion(rows: Rows, eta: Floats) -> Floats:
    mean = POISSON_COUNTS.mean(eta)
    return np.array(
        [(prior_weights(rows) * ((rows.y - mean) ** 2 - rows.y)).sum(), (prior_weights(rows) * mean**2).sum()]
    )


def _max_theta(newton: Newton) -> float:
    counts, squares = newton.rows.map_reduce(lambda rows: np.array([rows.y.sum(), (rows.y**2).sum()]))
    return _RUNAWAY * squares / counts


def _shape(newton: Newton, drift: float) -> ShapeRange:
    start = shape_of(newton.family)
    if not newton.family.theta:
        return ShapeRange(start, *POWERS, reach=0.15, drift=drift)
    bounds = np.log(1e-6), np.log(_max_theta(newton))
    return ShapeRange(start, *bounds, reach=1.5, probes=_THETA_PROBES, suspect_above=np.log(_SUSPECT_THETA))


def _slack(part: ComponentFit) -> float:
    return 1e-7 + 1e-9 * part.n_obs


def _normal(sample: ModelFrame) -> ComponentFit:
    design = sample.design
    sums, places = positive_sums(sample).compacted(whole=design.random)
    mixture = RandomEffectsStructure(sums, design.random, thread_count(sample.threads))
    criterion = NormalCriterion(sums, mixture, design.reml, sample.log_weights)
    unit_ratio = sums.n / sums.margins[0].weights.sum()
    factors = _random_factors(sample, sums, mixture, _MAX_PROBED_RATIO * unit_ratio, has_residual=True)
    search = VarianceOptimiser(criterion, factors, None, 1e-9 + 1e-11 * sums.n)
    found = search.run(np.full(len(design.random), _FIRST_RATIO * unit_ratio), exact=False)
    return ComponentFit(sample, NORMAL, criterion.model, places, None, found)


def _by_laplace(sample: ModelFrame, plain: ComponentFit, fixed: list[int]) -> ComponentFit:
    """Only fixed effects can be infinite, so the fit without the random terms tells the separated rows."""
    design = sample.design
    family = plain.family
    sizes = [levels.size for levels in sample.levels]
    places = [plain.places[fixed.index(f)] if f in fixed else np.arange(size) for f, size in enumerate(sizes)]
    selection = _widened(plain.selection, family, fixed, sizes)
    kept = None if family.is_positive else selection
    if plain.newton is None:
        return ComponentFit(sample, family, None, places, kept)
    rows = selected_rows(responses(sample, family), selection, places)
    threads = thread_count(sample.threads)
    counts = list(map(len, places))
    start = plain.newton.point._replace(coefficients=_spread(plain.coefficients, fixed, counts))
    if plain.estimates_shape and family == POISSON_COUNTS:
        family = family._replace(theta=_max_theta(plain.newton))
    dispersion = 1.0
    if family.has_dispersion:
        dispersion = plain.estimates.outcome.dispersion if plain.estimates else plain.deviance / plain.n_obs
    mixtures: list[RandomEffectsStructure] = []
    ridge = np.zeros(len(start.coefficients))
    for factor in design.random:
        ridge[block_slices(counts)[factor]] = dispersion / _FIRST_RATIO

    def first_solver(sums: CrossProducts) -> MixedModelEquations:
        mixtures[:] = mixtures or [RandomEffectsStructure(sums, design.random, threads)]
        return MixedModelEquations(sums, mixtures[0], ridge)

    newton = Newton(rows, family, threads, start, solver=first_solver, ridge=ridge)
    criterion = LaplaceCriterion(newton, mixtures[0], design.reml, dispersion)
    max_probe = _MAX_PROBED_VARIANCE / dispersion
    factors = _random_factors(sample, newton.model.sums, mixtures[0], max_probe, has_residual=False)
    if not family.has_dispersion:
        factors = factors._replace(cap=MAX_VARIANCE)
    drift = float(plain.estimates.outcome.d_log_dispersion[-1]) if plain.estimates else 0.0
    shape = _shape(newton, drift) if plain.estimates_shape else None
    first_ratios = np.full(len(design.random), _FIRST_RATIO / dispersion)
    found = VarianceOptimiser(criterion, factors, shape, _slack(plain)).run(first_ratios, exact=True)
    if _is_poisson(newton, found):
        ridge = mixtures[0].ridge(found.ratios)
        newton.change(POISSON_COUNTS, partial(MixedModelEquations, structure=mixtures[0], ridge=ridge), ridge)
        found = VarianceOptimiser(criterion, factors, None, _slack(plain)).run(found.ratios, exact=True)
    return ComponentFit(
        sample, newton.family, newton, places, kept, found, estimates_shape=plain.estimates_shape
    )


def _spread(values: Floats, fixed: list[int], sizes: list[int]) -> Floats:
    """Return the parameters of the fixed terms among those of all, with 0 for the random levels."""
    places: list[Ints] = [np.arange(size if f in fixed else 0) for f, size in enumerate(sizes)]
    whole = np.zeros(len(values) + sum(sizes) - sum(map(len, places)))
    whole[parameters_at(places, sizes, len(whole))] = values
    return whole


def _widened(selection: Selection | None, family: Family, fixed: list[int], sizes: list[int]) -> Selection:
    limits = [
        selection.limits[fixed.index(f)] if selection and f in fixed else np.zeros(size)
        for f, size in enumerate(sizes)
    ]
    directions = [
        Direction(Point(_spread(move.coefficients, fixed, sizes), move.shift), least)
        for move, least in (selection.directions if selection else ())
    ]
    return Selection(family, limits, tuple(directions))


def _random_factors(
    sample: ModelFrame,
    sums: CrossProducts,
    mixture: RandomEffectsStructure,
    max_probe: float,
    *,
    has_residual: bool,
) -> RandomFactors:
    """Describe the random terms for the search, from the sums of the rows that a part uses.

    A variance that no logbook of this design could tell is refused. One that is lost only because the part
    has few rows, as when each trip has one catch, is held at zero.
    """
    design = sample.design
    faults = _unidentified(design, sums, mixture.fixed, has_residual)
    if faults and sums.n < sample.n_obs:
        whole = design_sums(sample, range(len(design.terms))).compacted()[0]
        fixed = [f for f in range(len(design.terms)) if f not in design.random]
        fixed_model = LinearModel(whole.select(fixed, range(len(design.covariates))), mixture.threads)
        refusals = _unidentified(design, whole, fixed_model, has_residual)
    else:
        refusals = faults
    if refusals:
        raise InputError(next(iter(refusals.values())))
    n_levels = np.array([np.count_nonzero(sums.margins[f].counts) for f in design.random])
    is_held: Flags = np.array([f in faults for f in design.random], bool)
    mean_weights = sums.margins[0].weights.sum() / n_levels
    return RandomFactors(n_levels, mean_weights, np.full(len(n_levels), max_probe), is_held)


def _unidentified(
    design: ModelSpec, sums: CrossProducts, fixed: LinearModel, has_residual: bool
) -> dict[int, str]:
    """Return, by factor, why these rows cannot tell a random term's variance."""
    names = {f: design.terms[f].name for f in design.random}
    n_levels = {f: np.count_nonzero(sums.margins[f].counts) for f in design.random}
    faults = {}
    for f, name in names.items():
        if n_levels[f] == 1:
            faults[f] = f"The random term {name!r} has one level, so it has no variance. Leave it out."
        elif n_levels[f] == sums.n and has_residual:
            faults[f] = (
                f"The random term {name!r} has a level for each row, so it cannot be told from the residual. "
                "Leave it out."
            )
        elif n_levels[f] <= fixed.rank and _lies_within_fixed_terms(design, sums, f, fixed):
            faults[f] = (
                f"The fixed terms already tell every level of {name!r} from the others, so its variance "
                "cannot be estimated. Leave it out, or make the term that is nested in it random too."
            )
    for one, other in combinations([f for f in design.random if f not in faults], 2):
        if n_levels[one] == n_levels[other] == sums.n_shared(one, other):
            faults[other] = (
                f"The random terms {names[one]!r} and {names[other]!r} group the rows alike. Leave one out."
            )
    return faults


def _lies_within_fixed_terms(design: ModelSpec, sums: CrossProducts, factor: int, fixed: LinearModel) -> bool:
    """Tell whether the fixed terms fit exactly a generic value for each level of a factor."""
    values = np.random.default_rng(1987).standard_normal((sums.sizes[factor], 1))
    others = [f for f in range(len(design.terms)) if f not in design.random]
    margin = sums.margins[factor]
    by_level = [sums.cells(f, factor).times(values, fixed.threads) for f in others]
    right = np.vstack([*by_level, np.einsum("ij,ik->jk", margin.totals[:, :-1], values)])
    total = (margin.weights[:, None] * values**2).sum()
    return bool(total - (right * fixed.inverse_times(right)).sum() < 1e-9 * total)
