"""Minus twice the log-likelihood, with its gradient, at given variances and a family's shape.

Random factor k has q levels, effects u and variance g phi, so its ridge is 1 / g. With C the ridged matrix,

    c = -2 ln f(y | x) + sum u'u / (g phi) + sum q ln g + ln det C - p ln(2 pi phi)

at the mode x and the best phi. That is REML, with p the fixed terms' rank: exact for the normal family, and
Laplace's approximation for the others. ML has p = 0 and the determinant of the random block alone.

The gradient in ln g is e - u'u / (g phi) + t'u / g. Here e = q - trace(G) / g counts the factor's effective
parameters, and t = G X'(h dW/d eta) carries the change in the determinant as the mode moves, h being the
rows' leverages. The information is the average of the observed and the expected one, which needs only solves.

A likelihood at the dispersion that makes it greatest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.base import product
from fishpower.linear.crossproducts import CrossProducts, Rows, sum_margins
from fishpower.linear.design_matrix import normal_times
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import Newton, prior_weights, with_secants
from fishpower.linear.mixed.henderson import (
    Factorised,
    Leverages,
    MixedModelEquations,
    RandomEffectsStructure,
)

_MAX_STEPS, _LONGEST_STEP, _LAST_STEP = 60, 1.5, 1e-7


class Likelihood(NamedTuple):
    value: float
    dispersion: float
    bend: float  # minus its second derivative in ln(dispersion)


def likelihood_of(newton: Newton, family: Family) -> Callable[[float], Floats]:
    """Return the pass that gives a family's log-likelihood at newton's point, by dispersion."""
    threads = newton.rows.threads
    return lambda dispersion: newton.map_reduce(
        lambda rows, eta: family.log_likelihood(rows.y, eta, prior_weights(rows), dispersion, threads)
    )


def greatest(
    likelihood: Callable[[float], Floats], start: float, penalty: float = 0.0, free: int = 0
) -> Likelihood:
    """Maximise likelihood(phi) - penalty / (2 phi) + free ln(phi) / 2. NaN where there is no maximum."""
    dispersion = start
    for _ in range(_MAX_STEPS if start > 0 else 0):
        half = penalty / dispersion / 2
        with np.errstate(all="ignore"):
            value, slope, bend = likelihood(dispersion) + np.array(
                [free * np.log(dispersion) / 2 - half, half + free / 2, -half]
            )
        if not np.isfinite(value):
            break
        step = np.clip(-slope / bend if bend < 0 else np.sign(slope) * np.inf, -_LONGEST_STEP, _LONGEST_STEP)
        dispersion *= np.exp(step)
        if abs(step) < _LAST_STEP:
            return Likelihood(float(value + slope * step / 2), float(dispersion), float(-bend))
    return Likelihood(np.nan, np.nan, np.nan)


# Derivatives in the shape are differences over this step, on rows whose predictors are held.
_SHAPE_STEP = 1e-4
_MAX_FIXED_STEPS = 200
_MAX_HALVINGS = 20
# Squares of a step of the fixed effects, in standard errors: one that ends the iteration, and one so short
# that the criterion's rounding may hide its gain.
_LAST_FIXED_STEP = 1e-14
_HIDDEN_FIXED_STEP = 1e-6
# After this many such steps with none the shortest yet, what is left is rounding.
_STALLED_STEPS = 5
_MAX_FIXED_MOVE = 5.0


class ObjectiveValue(NamedTuple):
    """The parameters are ln g for each random factor and then, if it is estimated, the shape."""

    criterion: float
    gradient: Floats
    information: Floats  # near the second derivatives, with the dispersion kept at its best
    effective: Floats  # e, by random factor
    dispersion: float
    d2_log_dispersion: float  # the second derivative in ln(dispersion); infinite where that is known
    d_log_dispersion: Floats  # of the best ln(dispersion), in each parameter


def shape_of(family: Family) -> float:
    """Return the shape as it is searched for: ln theta, or Tweedie's power."""
    return float(np.log(family.theta)) if family.theta else family.power


def with_shape(family: Family, shape: float) -> Family:
    return (
        family._replace(theta=float(np.exp(shape))) if family.theta else family._replace(power=float(shape))
    )


def _of_ridge(
    model: MixedModelEquations, counted: Factorised, x: Floats, ratios: Floats, dispersion: float, bend: float
) -> tuple[ObjectiveValue, Floats]:
    """Return the ridge's share of the outcome, and each factor's u / g."""
    blocks = model.structure.blocks
    pulls = np.zeros((model.size, len(blocks)))
    for k, block in enumerate(blocks):
        pulls[block, k] = x[block] / ratios[k]
    sizes = np.array([block.stop - block.start for block in blocks])
    penalties = np.einsum("i,ik->k", x, pulls) / dispersion
    effective = sizes - np.array([counted.diagonal[block].sum() for block in blocks]) / ratios
    held = np.einsum("ij,ik->jk", pulls, model.inverse_times(pulls)) / dispersion
    information = np.diag(penalties) - held - np.outer(penalties, penalties) / bend
    criterion = counted.log_determinant + sizes @ np.log(ratios)
    return ObjectiveValue(
        criterion, effective - penalties, information, effective, dispersion, bend, -penalties / bend
    ), pulls


class NormalCriterion:
    """From the sums alone. log_weights is the sum of the logarithms of the rows' weights."""

    def __init__(
        self, sums: CrossProducts, structure: RandomEffectsStructure, reml: bool, log_weights: float
    ) -> None:
        self._sums, self._structure, self._reml, self._log_weights = sums, structure, reml, log_weights

    def __call__(self, ratios: Floats, shape: float | None) -> ObjectiveValue:
        sums, structure = self._sums, self._structure
        self.model = model = MixedModelEquations(sums, structure, structure.ridge(ratios))
        free = model.df_residual if self._reml else model.n
        if not model.rss > 1e-11 * sums.gram[-1, -1] or not model.df_residual:
            raise InputError(
                "The model fits every row exactly, so no variance can be estimated. Make its terms fixed."
            )
        counted = model.factorised
        if not self._reml:
            counted = Factorised(structure.random_alone, sums, model.ridge, structure.threads)
        own, _ = _of_ridge(model, counted, model.coefficients, ratios, model.rss / free, free)
        rest = free * (1 + np.log(2 * np.pi * own.dispersion)) - self._log_weights
        return own._replace(criterion=own.criterion + rest)


class _Mode(NamedTuple):
    """What the determinant contributes where the random effects are at their mode.

    Attributes
    ----------
    counted : Factorised
        The matrix whose determinant counts.
    leverages : Leverages
        The entries of its inverse that the rows need.
    slopes : ndarray, shape (parameters,)
        X'(h dW/d eta), the gradient of its log determinant.
    moved : ndarray, shape (parameters,)
        t, which is its inverse times those slopes.
    """

    counted: Factorised
    leverages: Leverages
    slopes: Floats
    moved: Floats


class _FixedEffects(NamedTuple):
    """One value of the fixed effects under ML, with the random effects at their mode.

    Attributes
    ----------
    coefficients : ndarray, shape (parameters,)
    criterion : float
        Up to a constant.
    downhill : ndarray, shape (parameters,)
        Minus the criterion's gradient, times half the dispersion. It is zero at the random levels.
    mode : _Mode
    """

    coefficients: Floats
    criterion: float
    downhill: Floats
    mode: _Mode


class LaplaceCriterion:
    """For the other families: each call moves newton to the mode. With no structure, it is the likelihood."""

    def __init__(
        self, newton: Newton, structure: RandomEffectsStructure | None, reml: bool, dispersion: float
    ) -> None:
        self.newton, self._structure, self._reml, self._dispersion = newton, structure, reml, dispersion
        self._shape, self._drift = shape_of(newton.family), 0.0
        self._restart: Floats | None = None

    def __call__(self, ratios: Floats, shape: float | None) -> ObjectiveValue:
        family = self.newton.family if shape is None else with_shape(self.newton.family, shape)
        last_found = self.newton.coefficients if self._restart is None else self._restart
        try:
            if self._structure is None:
                outcome = self._without_random_terms(family, shape)
            else:
                outcome = self._with_random_terms(self._structure, ratios, family, shape)
        except InputError:
            self._restart = last_found  # newton may have been left anywhere
            raise
        self._restart = None
        return outcome

    def _without_random_terms(self, family: Family, shape: float | None) -> ObjectiveValue:
        self.newton.change(family, start=self._restart)
        self.newton.converge()
        best = self._best(family, 0.0, 0)
        none = np.empty(0)
        outcome = ObjectiveValue(
            -2 * best.value, none, np.empty((0, 0)), none, best.dispersion, 2 * best.bend, none
        )
        return outcome if shape is None else self._with_shape(outcome, np.zeros(2))

    def _with_random_terms(
        self, structure: RandomEffectsStructure, ratios: Floats, family: Family, shape: float | None
    ) -> ObjectiveValue:
        newton = self.newton
        ridge = structure.ridge(ratios)
        whole_solver = partial(MixedModelEquations, structure=structure, ridge=ridge)
        if self._reml:
            newton.change(family, whole_solver, ridge, self._restart)
            mode = self._mode()
        else:
            newton.change(family, partial(whole_solver, random_only=True), ridge, self._restart)
            mode = self._best_fixed_effects(structure, ridge).mode
            newton.change(family, whole_solver, ridge)
        model = cast(MixedModelEquations, newton.model)
        x = newton.coefficients
        n_integrated = model.rank if self._reml else 0
        best = self._best(family, float((ridge * x * x).sum()), n_integrated)
        outcome, pulls = _of_ridge(model, mode.counted, x, ratios, best.dispersion, 2 * best.bend)
        outcome = outcome._replace(
            criterion=outcome.criterion - 2 * best.value - n_integrated * np.log(2 * np.pi),
            gradient=outcome.gradient + np.einsum("i,ik->k", mode.moved, pulls),
        )
        if shape is None:
            return outcome
        around = [with_shape(family, shape + side * _SHAPE_STEP) for side in (-1, 1)]
        changes = partial(_determinant_changes, around, mode.leverages, mode.moved, newton.rows.threads)
        return self._with_shape(outcome, newton.map_reduce(changes))

    def _mode(self) -> _Mode:
        """Move newton to the mode of the effects that its solver covers."""
        newton = self.newton
        newton.converge()
        counted = cast(MixedModelEquations, newton.refactorise()).factorised
        leverages = counted.leverages()
        slopes = newton.map_reduce(
            partial(_determinant_slopes, newton.family, leverages, newton.rows.threads)
        )
        return _Mode(counted, leverages, slopes, counted.solve(slopes[:, None])[:, 0])

    def _at_fixed_effects(self, structure: RandomEffectsStructure, ridge: Floats) -> _FixedEffects:
        newton = self.newton
        mode = self._mode()
        x = newton.coefficients
        best = self._best(newton.family, float((ridge * x * x).sum()), 0)
        # As the fixed effects move, the random ones follow, and carry their share of the gradient along.
        direct = newton.gradient - mode.slopes * best.dispersion / 2
        following = mode.counted.solve(direct[:, None])
        downhill = direct - normal_times(newton.model.sums, following, newton.model.threads)[:, 0]
        downhill[structure.is_random] = 0
        return _FixedEffects(x, mode.counted.log_determinant - 2 * best.value, downhill, mode)

    def _best_fixed_effects(self, structure: RandomEffectsStructure, ridge: Floats) -> _FixedEffects:
        """Under ML the fixed effects minimise the whole criterion, determinant and all.

        C leaves out the determinant's curvature, which is large where levels have few catches. BFGS learns
        it from the steps taken.
        """
        here = self._at_fixed_effects(structure, ridge)
        secants: list[tuple[Floats, Floats]] = []
        lengths: list[float] = []
        for _ in range(_MAX_FIXED_STEPS):
            whole = MixedModelEquations(self.newton.model.sums, structure, ridge)
            step = with_secants(whole.step_for, secants, here.downhill)
            length = (step * here.downhill).sum() / self._dispersion
            is_hidden = length < _HIDDEN_FIXED_STEP
            lengths.append(length)
            is_stalled = is_hidden and np.argmin(lengths) < len(lengths) - _STALLED_STEPS
            if length < _LAST_FIXED_STEP or is_stalled:
                return here
            step *= min(1.0, _MAX_FIXED_MOVE / np.abs(step[~structure.is_random]).max())
            for _ in range(_MAX_HALVINGS):
                self.newton.move_to(here.coefficients + step)
                trial = self._at_fixed_effects(structure, ridge)
                if is_hidden or trial.criterion < here.criterion:
                    break
                step /= 2
            else:
                break
            fall = here.downhill - trial.downhill
            if (fall * step).sum() > 0:
                secants.append((trial.coefficients - here.coefficients, fall))
            here = trial
        raise not_converged("The fixed effects")

    def _best(self, family: Family, penalty: float, free: int) -> Likelihood:
        likelihood = likelihood_of(self.newton, family)
        if not family.has_dispersion:
            return Likelihood(float(likelihood(1.0)[0]) - penalty / 2, 1.0, np.inf)
        start = self._dispersion * np.exp(self._drift * (shape_of(family) - self._shape))
        if np.isnan((best := greatest(likelihood, start, penalty, free)).value):
            raise not_converged("The dispersion")
        self._dispersion, self._shape = best.dispersion, shape_of(family)
        return best

    def _with_shape(self, own: ObjectiveValue, changes: Floats) -> ObjectiveValue:
        """Add the shape to the parameters. changes are the determinant's, at the shapes on either side."""
        family, step, phi = self.newton.family, _SHAPE_STEP, own.dispersion
        shapes = (with_shape(family, shape_of(family) + side * step) for side in (-1, 0, 1))
        low, middle, high = (-2 * likelihood_of(self.newton, each)(phi) for each in shapes)
        slope = (high[0] - low[0] + changes[1] - changes[0]) / (2 * step)
        bend, crossed = (high[0] - 2 * middle[0] + low[0]) / step**2, (high[1] - low[1]) / (2 * step)
        self._drift = -crossed / own.d2_log_dispersion
        # Far from the best shape the curve may bend the other way, and any short step downhill serves.
        information = np.pad(own.information, (0, 1))
        information[-1, -1] = max(bend + crossed * self._drift, abs(slope))
        return own._replace(
            gradient=np.append(own.gradient, slope),
            information=information,
            d_log_dispersion=np.append(own.d_log_dispersion, self._drift),
        )


def _determinant_slopes(
    family: Family, leverages: Leverages, threads: int, rows: Rows, eta: Floats
) -> Floats:
    """Return X'(h dW/d eta)."""
    values = leverages.of(rows, threads) * family.curvature(rows.y, eta)[1] * prior_weights(rows)
    margins, shift, _ = sum_margins(Rows(rows.factors, values), thread_count(threads))
    slopes = [
        (values * (x - centre)).sum() for x, centre in zip(rows.covariates, leverages.shift, strict=False)
    ]
    return np.concatenate([*(own.totals[:, 0] + shift[0] * own.counts for own in margins), slopes])


def _determinant_changes(
    families: Sequence[Family], leverages: Leverages, moved: Floats, threads: int, rows: Rows, eta: Floats
) -> Floats:
    """Return ln det under each family, by its weights and its mode: to first order, less a constant."""
    own, shifted = leverages.of(rows, threads), product(rows, leverages.shift, moved, threads)
    terms = (
        own * family.curvature(rows.y, eta)[0] + shifted * family.score(rows.y, eta) for family in families
    )
    return np.array([(prior_weights(rows) * values).sum() for values in terms])


def not_converged(what: str) -> InputError:
    return InputError(
        f"{what} did not converge, so there is no result. Leave out a random term that has few levels or "
        "that nearly repeats another, give theta or the Tweedie power yourself, or look for extreme catches."
    )
