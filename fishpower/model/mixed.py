"""Parts that have more to estimate than their effects: the variances of random terms, or a family's shape."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.criteria import LaplaceCriterion, NormalCriterion, Outcome, shape_of
from fishpower.linear.evaluation import Direction, Point, prior
from fishpower.linear.families import NORMAL, POISSON_COUNTS, Family
from fishpower.linear.newton import Newton
from fishpower.linear.ridged import Mixture, RidgedModel
from fishpower.linear.separation import Selection, parameters_at, selected_rows
from fishpower.linear.solved import block_slices
from fishpower.linear.sums import Rows, Sums
from fishpower.linear.variances import Criterion, Estimates, Search, Shape
from fishpower.logbook.design import Design
from fishpower.logbook.sample import Sample
from fishpower.model.part import Part, positive_sums, responses

POWERS = 1.01, 1.99
# A theta this many times the mean count adds a thousandth to Poisson's variance, and stands for infinity.
_RUNAWAY = 1000.0
_FIRST_RATIO = 0.2


def fit_part(sample: Sample, family: Family, *, estimate_shape: bool = False) -> Part:
    """With estimate_shape, the family's theta or power is only where the search starts."""
    design = sample.design
    if not design.random:
        return _with_shape(sample, family) if estimate_shape else Part.fit(sample, family)
    if family == NORMAL:
        return _normal(sample)
    fixed = [f for f in range(len(design.terms)) if f not in design.random]
    plain = fit_part(
        sample.with_terms(fixed, range(len(design.covariates))), family, estimate_shape=estimate_shape
    )
    return _by_laplace(sample, plain, fixed, estimate_shape)


def _with_shape(sample: Sample, family: Family) -> Part:
    part = Part.fit(sample, POISSON_COUNTS if family.theta else family)
    if (newton := part.newton) is None or not part.df_residual:
        raise InputError(
            "The model fits every row exactly, so the family's shape cannot be estimated. Give it."
        )
    if family.theta:
        excess, squares = newton.total(_overdispersion)
        if excess <= 0:
            return Part(sample, POISSON_COUNTS, newton, part.places, part.selection, estimates_shape=True)
        newton.change(family._replace(theta=float(np.clip(squares / excess, 0.05, _most_theta(newton) / 2))))
    criterion = LaplaceCriterion(newton, None, False, part.deviance / part.df_residual)
    none = np.empty(0)
    found = Search(criterion, none, none, _shape(newton, 0.0)).run(
        none, _slack(part), lambda _: None, exact=False
    )
    if family.theta and found.shape_at_bound and newton.family.theta > 1:
        newton.change(POISSON_COUNTS)
        newton.converge()
        return Part(sample, POISSON_COUNTS, newton, part.places, part.selection, estimates_shape=True)
    return Part(sample, newton.family, newton, part.places, part.selection, found, estimates_shape=True)


def _overdispersion(rows: Rows, eta: Floats) -> Floats:
    mean = POISSON_COUNTS.mean(eta)
    return np.array([(prior(rows) * ((rows.y - mean) ** 2 - rows.y)).sum(), (prior(rows) * mean**2).sum()])


def _most_theta(newton: Newton) -> float:
    counts, squares = newton.rows.total(lambda rows: np.array([rows.y.sum(), (rows.y**2).sum()]))
    return _RUNAWAY * squares / counts


def _shape(newton: Newton, drift: float) -> Shape:
    start = shape_of(newton.family)
    if newton.family.theta:
        return Shape(start, np.log(1e-6), np.log(_most_theta(newton)), 1.5)
    return Shape(start, *POWERS, 0.15, drift)


def _slack(part: Part) -> float:
    return 1e-7 + 1e-9 * part.n_obs


def _normal(sample: Sample) -> Part:
    design = sample.design
    sums, places = positive_sums(sample).compacted(whole=design.random)
    mixture = Mixture(sums, design.random, thread_count(sample.threads))
    criterion = NormalCriterion(sums, mixture, design.reml, sample.log_weights)
    found = _searched(
        criterion, design, sums, None, sums.n / sums.margins[0].weights.sum(), 1e-11 * sums.n, exact=False
    )
    return Part(sample, NORMAL, criterion.model, places, None, found)


def _by_laplace(sample: Sample, plain: Part, fixed: list[int], estimate_shape: bool) -> Part:
    """Only fixed effects can be infinite, so the fit without the random terms tells the separated rows."""
    design, family, sizes = sample.design, plain.family, [levels.size for levels in sample.levels]
    places = [plain.places[fixed.index(f)] if f in fixed else np.arange(size) for f, size in enumerate(sizes)]
    selection = _widened(plain.selection, family, fixed, sizes)
    kept = None if family.is_positive else selection
    if plain.newton is None:
        return Part(sample, family, None, places, kept)
    rows = selected_rows(responses(sample, family), selection, places)
    threads, counts = thread_count(sample.threads), list(map(len, places))
    start = plain.newton.point._replace(coefficients=_spread(plain.coefficients, fixed, counts))
    # Counts that are Poisson's without the random terms leave still less for theta to explain with them.
    estimate_shape &= family != POISSON_COUNTS
    dispersion = 1.0
    if family.has_dispersion:
        dispersion = plain.estimates.outcome.dispersion if plain.estimates else plain.deviance / plain.n_obs
    mixtures: list[Mixture] = []
    ridge = np.zeros(len(start.coefficients))
    for factor in design.random:
        ridge[block_slices(counts)[factor]] = dispersion / _FIRST_RATIO

    def first_solver(sums: Sums) -> RidgedModel:
        mixtures[:] = mixtures or [Mixture(sums, design.random, threads)]
        return RidgedModel(sums, mixtures[0], ridge)

    newton = Newton(rows, family, threads, start, solver=first_solver, ridge=ridge)
    criterion, sums = LaplaceCriterion(newton, mixtures[0], design.reml, dispersion), newton.model.sums
    drift = float(plain.estimates.outcome.drift[-1]) if plain.estimates else 0.0
    search = partial(
        _searched, criterion, design, sums, scale=1 / dispersion, slack=_slack(plain), exact=True
    )
    found = search(_shape(newton, drift) if estimate_shape else None)
    if family.theta and found.shape_at_bound and newton.family.theta > 1:
        newton.change(POISSON_COUNTS, partial(RidgedModel, mixture=mixtures[0], ridge=ridge), ridge)
        found = search(None)
    return Part(sample, newton.family, newton, places, kept, found, estimates_shape=plain.estimates_shape)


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


def _searched(
    criterion: Criterion,
    design: Design,
    sums: Sums,
    shape: Shape | None,
    scale: float,
    slack: float,
    *,
    exact: bool,
) -> Estimates:
    names = [design.terms[f].name for f in design.random]
    levels = np.array([np.count_nonzero(sums.margins[f].counts) for f in design.random])
    for name, count in zip(names, levels, strict=True):
        if count == 1:
            raise InputError(f"The random term {name!r} has one level, so it has no variance. Leave it out.")
        if count == sums.n and not exact:
            raise InputError(
                f"The random term {name!r} has a level for each row, so it cannot be told from the residual. "
                "Leave it out."
            )
    for one, other in combinations(range(len(names)), 2):
        if levels[one] == levels[other] == len(sums.cells(design.random[one], design.random[other]).columns):
            raise InputError(
                f"The random terms {names[one]!r} and {names[other]!r} group the rows alike. Leave one out."
            )

    def check(first: Outcome) -> None:
        if (gone := first.effective < 1e-7 * levels).any():
            raise InputError(
                f"The fixed terms already tell every level of {names[gone.argmax()]!r} from the others, so "
                "its variance cannot be estimated. Leave it out, or make the term that is nested in it "
                "random too."
            )

    search = Search(criterion, levels, sums.margins[0].weights.sum() / levels, shape)
    return search.run(np.full(len(levels), _FIRST_RATIO * scale), slack, check, exact=exact)
