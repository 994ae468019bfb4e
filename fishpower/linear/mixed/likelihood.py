"""Minus twice the log-likelihood, with its gradient, at given variances and a family's shape.

The random effects have the precision P / phi. For an ordinary factor of variance g phi, P is the ridge 1 / g.
With C = E + P,

    c = -2 ln f(y | x) + x'P x / phi - ln det P + ln det C - p ln(2 pi phi)

at the mode x and the best phi. That is REML, with p the fixed terms' rank: exact for the normal family. For
the others it is Laplace's approximation with the fixed effects integrated out too, as in glmmTMB(REML=TRUE);
glmer has no such fit. ML has p = 0 and the determinant of the random block alone.

Write G for the inverse of C, and s = -dP x for the derivative dP in a parameter. The gradient in it is
e - x's / phi + t's. Here e = trace(G dP) - d ln det P; for a factor's ln g, that counts its effective
parameters. t = G X'(h dW/d eta) carries the change in the determinant as the mode moves, h being the rows'
leverages. The information is the average of the observed and the expected one, which needs only solves.
"""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower.linear.base import NormalEquations
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.design_matrix import normal_times
from fishpower.linear.glm.families import Family
from fishpower.linear.glm.irls import Newton, with_secants
from fishpower.linear.glm.profile import (
    ProfileLikelihood,
    greatest,
    likelihood_of,
    shape_of,
    with_shape,
)
from fishpower.linear.mixed.cholesky import SparseCholesky
from fishpower.linear.mixed.henderson import MixedModelEquations, RandomEffectsStructure
from fishpower.linear.mixed.leverages import RowChanges
from fishpower.linear.mixed.prior import Prior, PriorParameters

# Moves of a row's predictor that end the search for the mode: as a rule, and for a first, rough evaluation.
_LAST_MOVE = 2e-6
_LAST_ROUGH_MOVE = 3e-3
# A factorisation serves Newton's steps after these changes: in ln g or ln theta, and in Tweedie's power.
_NEAR_LOGARITHM = 0.4
_NEAR_POWER = 0.02
# Under ML, C is factorised anew after a fixed effect has moved by more than this.
_NEAR_FIXED_MOVE = 0.05
# With fewer effective parameters, the determinant ties theta to the variances as much as the mode does, and
# the information is better with neither tie than with one.
_MANY_EFFECTIVE = 50
_MAX_FIXED_STEPS = 200
_MAX_HALVINGS = 20
# Squares of a step of the fixed effects, in standard errors: one that ends the iteration, and one so short
# that the criterion's rounding may hide its gain.
_LAST_FIXED_STEP = 1e-12
_HIDDEN_FIXED_STEP = 1e-6
# After this many such steps with none the shortest yet, what is left is rounding.
_STALLED_STEPS = 5
_MAX_FIXED_MOVE = 5.0


class ObjectiveValue(NamedTuple):
    """The criterion and its derivatives in p parameters.

    They are ln g of k random factors, those of any fields' correlation, and then any estimated shape.

    Attributes
    ----------
    criterion : float
    gradient : ndarray, shape (p,)
    information : ndarray, shape (p, p)
        Near the second derivatives, with the dispersion kept at its best.
    effective : ndarray, shape (k,)
        e, each random factor's effective parameters.
    dispersion : float
    d2_log_dispersion : float
        The criterion's second derivative in ln(dispersion). Infinite where the dispersion is known.
    d_log_dispersion : ndarray, shape (p,)
        The derivative of the best ln(dispersion) in each parameter.
    """

    criterion: float
    gradient: Floats
    information: Floats
    effective: Floats
    dispersion: float
    d2_log_dispersion: float
    d_log_dispersion: Floats


def _penalty_terms(
    model: MixedModelEquations, counted: SparseCholesky, x: Floats, prior: Prior, *, phi: float, d2: float
) -> tuple[ObjectiveValue, Floats]:
    """Return the prior's share of the criterion, and s for each parameter: u / g for an ordinary factor.

    phi is the dispersion, and d2 the criterion's second derivative in ln(phi).
    """
    scaled_effects = -np.reshape(list(prior.slopes_times(x)), (-1, model.size)).T
    effects = -np.reshape(list(prior.relative_slopes_times(x)), (-1, model.size)).T
    penalties = np.einsum("i,ik->k", x, scaled_effects) / phi
    of_determinants = prior.determinant_slopes(counted.selected_inverse()) if len(penalties) else penalties
    information = np.einsum("ij,ik->jk", scaled_effects, effects - model.inverse_times(scaled_effects)) / phi
    outcome = ObjectiveValue(
        criterion=counted.log_determinant - prior.log_determinant,
        gradient=of_determinants - penalties,
        information=(information + information.T) / 2 - np.outer(penalties, penalties) / d2,
        effective=of_determinants[: len(prior.parameters.ratios)],
        dispersion=phi,
        d2_log_dispersion=d2,
        d_log_dispersion=-penalties / d2,
    )
    return outcome, scaled_effects


class NormalCriterion:
    """The criterion of normal rows, from their sums alone. log_weights is the sum of ln(weight) over them.

    Attributes
    ----------
    model : MixedModelEquations
        At the parameters of the latest call.
    """

    def __init__(
        self, sums: CrossProducts, structure: RandomEffectsStructure, reml: bool, log_weights: float
    ) -> None:
        self._sums = sums
        self._structure = structure
        self._reml = reml
        self._log_weights = log_weights
        self._eliminated = structure.eliminate_fixed()

    def __call__(self, parameters: PriorParameters, shape: float | None) -> ObjectiveValue:
        sums = self._sums
        structure = self._structure
        prior = structure.prior(parameters)
        vars(self).pop("model", None)  # its factor may fill much of the memory
        model = MixedModelEquations(sums, structure, prior, eliminated=self._eliminated)
        self.model = model
        df = model.df_residual if self._reml else model.n
        if not model.rss > 1e-11 * sums.gram[-1, -1] or not model.df_residual:
            raise InputError(
                "The model fits every row exactly, so no variance can be estimated. Make its terms fixed."
            )
        counted = model.factorised
        if not self._reml:
            counted = SparseCholesky(structure.random_alone, sums, prior, structure.threads)
        outcome, _ = _penalty_terms(model, counted, model.coefficients, prior, phi=model.rss / df, d2=df)
        rest = df * (1 + np.log(2 * np.pi * outcome.dispersion)) - self._log_weights
        return outcome._replace(criterion=outcome.criterion + rest)


class _Mode(NamedTuple):
    """What the determinant contributes where the random effects are at their mode.

    Attributes
    ----------
    counted : SparseCholesky
        The matrix whose determinant counts.
    changes : RowChanges
        Of that determinant, and of the log-likelihood's gradient.
    moved : ndarray, shape (parameters,)
        t, which is its inverse times the gradient of its log determinant.
    """

    counted: SparseCholesky
    changes: RowChanges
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
    """The criterion of the other families. With no random effects, it is minus twice the log-likelihood.

    Attributes
    ----------
    newton : Newton
        Each call moves it to the mode, and the next call starts from there.
    """

    def __init__(
        self, newton: Newton, structure: RandomEffectsStructure | None, reml: bool, dispersion: float
    ) -> None:
        self.newton = newton
        self._structure = structure
        self._reml = reml
        self._dispersion = dispersion
        self._shape = shape_of(newton.family)
        self._d_log_dispersion = 0.0
        self._restart: Floats | None = None
        # Of the latest evaluation that succeeded: its parameters, and the slope of its mode in the shape.
        self._parameters: PriorParameters | None = None
        self._mode_by_shape: Floats | None = None

    def __copy__(self) -> LaplaceCriterion:
        """Return a criterion that goes on from here, and leaves this one and its newton where they are."""
        twin = LaplaceCriterion(self.newton, self._structure, self._reml, self._dispersion)
        vars(twin).update(vars(self), newton=copy(self.newton))
        return twin

    def __call__(self, parameters: PriorParameters, shape: float | None) -> ObjectiveValue:
        family = self.newton.family if shape is None else with_shape(self.newton.family, shape)
        last_found = self.newton.coefficients if self._restart is None else self._restart
        try:
            if self._structure is None:
                outcome = self._without_random_terms(family, shape)
            else:
                outcome = self._with_random_terms(
                    self._structure, self._structure.prior(parameters), family, shape
                )
        except InputError:
            self._restart = last_found  # newton may have been left anywhere
            self._parameters = None
            raise
        self._restart = None
        return outcome

    def _without_random_terms(self, family: Family, shape: float | None) -> ObjectiveValue:
        self.newton.change(family, start=self._restart)
        self.newton.converge()
        best = self._best(family, 0.0, 0)
        none = np.empty(0)
        outcome = ObjectiveValue(
            criterion=-2 * best.value,
            gradient=none,
            information=np.empty((0, 0)),
            effective=none,
            dispersion=best.dispersion,
            d2_log_dispersion=2 * best.information,
            d_log_dispersion=none,
        )
        return outcome if shape is None else self._with_shape(outcome, best, 0.0)

    def roughly(self, *, has_shape: bool) -> ObjectiveValue | None:
        """Evaluate REML with the curvature that newton holds, and at its prior.

        That spares a factorisation, and the gradient is good enough for a first step. Return None if the mode
        proves too far from where the curvature was summed.
        """
        newton = self.newton
        model = newton.model
        newton.converge(tolerance=_LAST_ROUGH_MOVE)
        if newton.model is not model:
            return None
        return self._outcome(
            self._mode_with(model), cast(MixedModelEquations, model).prior, has_shape=has_shape
        )

    def _with_random_terms(
        self, structure: RandomEffectsStructure, prior: Prior, family: Family, shape: float | None
    ) -> ObjectiveValue:
        newton = self.newton
        whole_solver = partial(MixedModelEquations, structure=structure, prior=prior)
        is_near = self._is_near(prior.parameters, family)
        if not self._reml:
            whole = newton.model if is_near else None
            newton.change(family, partial(whole_solver, random_only=True), prior.times, self._restart)
            mode = self._best_fixed_effects(structure, prior, whole).mode
            newton.change(family, whole_solver, prior.times)
            return self._outcome(mode, prior, has_shape=shape is not None)
        if is_near:
            newton.nudge(family, whole_solver, prior.times, self._move_of_mode(family))
        else:
            newton.change(family, whole_solver, prior.times, self._restart)
        newton.converge(tolerance=_LAST_MOVE)
        return self._outcome(self._mode_with(newton.refactorise()), prior, has_shape=shape is not None)

    def _is_near(self, parameters: PriorParameters, family: Family) -> bool:
        """Tell whether the latest evaluation's factorisation can serve the steps to the next mode."""
        if self._parameters is None or parameters.distance(self._parameters) > _NEAR_LOGARITHM:
            return False
        before = self.newton.family
        reach = _NEAR_LOGARITHM if family.theta else _NEAR_POWER
        return family == before or abs(shape_of(family) - shape_of(before)) < reach

    def _move_of_mode(self, family: Family) -> Floats | None:
        """Return how far the mode follows a change of shape, to first order."""
        before = self.newton.family
        if family == before or self._mode_by_shape is None:
            return None
        return self._mode_by_shape * (shape_of(family) - shape_of(before))

    def _outcome(self, mode: _Mode, prior: Prior, *, has_shape: bool) -> ObjectiveValue:
        """Return the criterion where newton stands, with a model of all the effects."""
        newton = self.newton
        model = cast(MixedModelEquations, newton.model)
        x = newton.coefficients
        n_integrated = model.rank if self._reml else 0
        best = self._best(newton.family, newton.penalty(x), n_integrated)
        outcome, scaled_effects = _penalty_terms(
            model, mode.counted, x, prior, phi=best.dispersion, d2=2 * best.information
        )
        # The little that is left of the way to the mode changes the determinant at first order.
        left = (mode.moved * newton.gradient).sum()
        outcome = outcome._replace(
            criterion=outcome.criterion + left - 2 * best.value - n_integrated * np.log(2 * np.pi),
            gradient=outcome.gradient + np.einsum("i,ik->k", mode.moved, scaled_effects),
        )
        self._parameters = prior.parameters
        if not has_shape:
            return outcome
        pull = mode.changes.gradient_by_shape
        outcome = self._with_shape(
            outcome, best, mode.changes.determinant_by_shape + (mode.moved * pull).sum()
        )
        self._mode_by_shape = model.step_for(pull)
        if newton.family.theta and outcome.effective.sum() > _MANY_EFFECTIVE:
            # The mode follows theta, which flattens the criterion and ties theta to the variances.
            information = outcome.information
            information[-1, :-1] = -2 * np.einsum("i,ik->k", self._mode_by_shape, scaled_effects)
            information[:-1, -1] = information[-1, :-1]
            information[-1, -1] -= min(2 * (pull * self._mode_by_shape).sum(), information[-1, -1] / 2)
        return outcome

    def _mode_with(self, model: NormalEquations) -> _Mode:
        """Return what this curvature's determinant contributes where newton stands."""
        newton = self.newton
        counted = cast(MixedModelEquations, model).factorised
        of_batch = partial(
            counted.leverages().changes, newton.family, newton.coefficients, newton.rows.threads
        )
        changes = newton.rows.map_reduce(of_batch)
        return _Mode(counted, changes, counted.solve(changes.determinant[:, None])[:, 0])

    def _at_fixed_effects(self, structure: RandomEffectsStructure) -> _FixedEffects:
        newton = self.newton
        newton.converge()
        mode = self._mode_with(newton.refactorise())
        x = newton.coefficients
        best = self._best(newton.family, newton.penalty(x), 0)
        # As the fixed effects move, the random ones follow, and carry their share of the gradient along.
        direct = newton.gradient - mode.changes.determinant * best.dispersion / 2
        following = mode.counted.solve(direct[:, None])
        downhill = direct - normal_times(newton.model.sums, following, newton.model.threads)[:, 0]
        downhill[structure.is_random] = 0
        return _FixedEffects(x, mode.counted.log_determinant - 2 * best.value, downhill, mode)

    def _best_fixed_effects(
        self, structure: RandomEffectsStructure, prior: Prior, whole: NormalEquations | None
    ) -> _FixedEffects:
        """Under ML the fixed effects minimise the whole criterion, determinant and all.

        C leaves out the determinant's curvature, which is large where levels have few catches. BFGS learns
        it from the steps taken. whole, if given, is a C that is near enough to start with.
        """
        here = self._at_fixed_effects(structure)
        secants: list[tuple[Floats, Floats]] = []
        lengths: list[float] = []
        for _ in range(_MAX_FIXED_STEPS):
            whole = whole or MixedModelEquations(self.newton.model.sums, structure, prior)
            step = with_secants(whole.step_for, secants, here.downhill)
            length = (step * here.downhill).sum() / self._dispersion
            is_hidden = length < _HIDDEN_FIXED_STEP
            lengths.append(length)
            is_stalled = is_hidden and np.argmin(lengths) < len(lengths) - _STALLED_STEPS
            if length < _LAST_FIXED_STEP or is_stalled:
                return here
            step *= min(1.0, _MAX_FIXED_MOVE / np.abs(step[~structure.is_random]).max())
            for _ in range(_MAX_HALVINGS):
                self.newton.nudge(
                    self.newton.family, None, prior.times, here.coefficients + step - self.newton.coefficients
                )
                trial = self._at_fixed_effects(structure)
                if is_hidden or trial.criterion < here.criterion:
                    break
                step /= 2
            else:
                break
            fall = here.downhill - trial.downhill
            if (fall * step).sum() > 0:
                secants.append((trial.coefficients - here.coefficients, fall))
            here = trial
            if np.abs(step).max() > _NEAR_FIXED_MOVE:
                whole = None
        raise not_converged("The fixed effects")

    def _best(self, family: Family, penalty: float, n_integrated: int) -> ProfileLikelihood:
        likelihood = likelihood_of(self.newton, family)
        start = self._dispersion * np.exp(self._d_log_dispersion * (shape_of(family) - self._shape))
        best = greatest(family, likelihood, start, penalty=penalty, n_integrated=n_integrated)
        if np.isnan(best.dispersion):
            raise not_converged("The dispersion")
        self._dispersion = best.dispersion
        self._shape = shape_of(family)
        return best

    def _with_shape(
        self, outcome: ObjectiveValue, best: ProfileLikelihood, of_determinant: float
    ) -> ObjectiveValue:
        """Add the shape to the parameters. of_determinant is the log determinant's slope in it."""
        slope = -2 * best.d_shape + of_determinant
        self._d_log_dispersion = best.d_log_dispersion
        # Far from the best shape the curve may bend the other way, and any short step downhill serves.
        information = np.pad(outcome.information, (0, 1))
        information[-1, -1] = max(-2 * best.d2_shape, abs(slope))
        return outcome._replace(
            gradient=np.append(outcome.gradient, slope),
            information=information,
            d_log_dispersion=np.append(outcome.d_log_dispersion, self._d_log_dispersion),
        )


def not_converged(what: str) -> InputError:
    return InputError(
        f"{what} did not converge, so there is no result. Leave out a random term that has few levels or "
        "that nearly repeats another, give theta or the Tweedie power yourself, or look for extreme catches."
    )
