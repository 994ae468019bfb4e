"""Maximum likelihood by Newton's method. A step is one pass over the rows, and a solve by elimination.

The steps use the observed curvature, so they converge quadratically for gamma and Tweedie rows too. No row's
weight changes by much more than its predictor does. So while the predictors stay near, the last factorisation
serves again, with BFGS's corrections, and a pass has only the gradient to add up.

A short step also proves that the maximum is finite. After a step d, u = score - W X d has X' u = 0; while no
row's predictor moves by 1, u keeps the sign of the score in every row, and then no direction can raise the
likelihood for ever (Stiemke's lemma). So a search for separation is needed only when the steps stay long.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._core.linear import rows as row_kernels
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._passes import Batches, Greatest
from fishpower.linear.base import NormalEquations, block_slices, design_matrix, product
from fishpower.linear.codes import for_kernel
from fishpower.linear.crossproducts import NO_WEIGHTS, CrossProducts, Rows
from fishpower.linear.design_matrix import sums_about
from fishpower.linear.glm.families import POISSON, Family
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.linear.ols.multiway_cg import NotConvergedError

_Sum = TypeVar("_Sum")
Solver: TypeAlias = Callable[[CrossProducts], NormalEquations]
Precision: TypeAlias = Callable[[Floats], Floats]

MAX_STEPS = 200
_MAX_HALVINGS = 60
# The length of a step is the greatest move of a row's predictor.
# What is left after a step is about its square or, with an old factorisation, under a tenth of it.
_LAST_STEP = 2e-5
LAST_STALE_STEP = 5e-9
# A step this short always lowers the deviance, and shows that no row is separated.
_SHORT_STEP = 0.3
# Under this, a bound on the length stands for the length itself.
_TINY_STEP = 0.01
# The limit on a step's length. It doubles whenever a step reaches it.
_FIRST_MAX_MOVE = 4.0
# How far the predictors may move before the matrix is factorised again.
_MAX_DRIFT = 0.25
# Long steps suggest separation after so many, or sooner if two in a row differ by less than this share.
_STEPS_BEFORE_SUSPICION = 10
_STEPS_BEFORE_STEADY = 4
_STEADY_SHARE = 0.01
# Keeps the first guess finite for a level with no catch, or with no zero.
_MIN_SHARE = 1e-12


class Point(NamedTuple):
    """A value of the parameters.

    Attributes
    ----------
    coefficients : ndarray, shape (parameters,)
    shift : ndarray
        What is taken off each covariate before its slope applies.
    """

    coefficients: Floats
    shift: Floats

    def predictor(self, rows: Rows, threads: int) -> Floats:
        eta = product(rows, self.shift, self.coefficients, threads)
        return eta if rows.offset is None else np.add(eta, rows.offset, out=eta)


class Direction(NamedTuple):
    """A direction in which the fitted values of some rows run to 0 or 1.

    Attributes
    ----------
    move : Point
        The change in the parameters.
    threshold : float
        A row runs away if the move takes its predictor more than this towards its bound.
    """

    move: Point
    threshold: float

    def takes(self, rows: Rows, family: Family) -> Flags:
        return (
            product(rows, self.move.shift, self.move.coefficients, 1) * bounds(rows.y, family)
            > self.threshold
        )


class Evaluation(NamedTuple):
    """What one pass over the rows finds at a point.

    Attributes
    ----------
    by_parameter : ndarray, shape (parameters, 2) or (parameters, 1)
        The gradient and, if `is_whole`, each level's curvature.
    loss : float
        The deviance up to a constant.
    pearson : float
        Pearson's chi-square.
    move : Greatest
        The largest change of a predictor, under the step that led here.
    worst : Greatest
        The largest row of Pearson's chi-square.
    """

    by_parameter: Floats
    loss: float
    pearson: float
    move: Greatest
    worst: Greatest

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
    sums, loss, pearson, move, worst = design_matrix(rows, point.shift).work(
        x=for_kernel(point.coefficients, np.float64),
        step=for_kernel(step, np.float64),
        y=for_kernel(rows.y, np.float64),
        prior=NO_WEIGHTS if rows.weights is None else for_kernel(rows.weights, np.float64),
        offset=NO_WEIGHTS if rows.offset is None else for_kernel(rows.offset, np.float64),
        logit=family.link == "logit",
        power=family.power,
        theta=family.theta,
        expected=expected,
        weights=weights,
        scores=scores,
        gradient_only=not whole,
        threads=thread_count(threads),
    )
    return Evaluation(sums, loss, pearson, move=Greatest(move), worst=Greatest(worst))


def with_curvature(
    family: Family, point: Point, threads: int, expected: bool, rows: Rows
) -> tuple[Evaluation, CrossProducts]:
    weights = row_kernels.empty(len(rows.y), float)
    evaluation = evaluate(family, point, threads, rows, weights=weights, expected=expected)
    return evaluation, sums_about(rows.pattern(weights), point.shift, thread_count(threads))


def prior_weights(rows: Rows) -> Floats:
    return np.ones(len(rows.y)) if rows.weights is None else rows.weights


def bounds(y: Floats, family: Family) -> Floats:
    """Return the direction in which each row's predictor can run for ever and fit better: -1, 1 or 0."""
    return 2 * y - 1 if family.link == "logit" else (y != 0) - 1.0


def _overview(rows: Rows) -> tuple[list[tuple[list[int], Floats]], float, float]:
    """Return the layout, and sums of y and of what it would be with no effect, over a sample of the rows."""
    some = rows.keep(slice(None, None, len(rows.y) // 4096 + 1))
    shift = np.array([np.sort(covariate)[len(covariate) // 2] for covariate in some.covariates])
    weights = prior_weights(some)
    exposure = weights if some.offset is None else weights * np.exp(some.offset)
    return [([factor.size for factor in rows.factors], shift)], (weights * some.y).sum(), exposure.sum()


def first_guess(rows: Batches[Rows], family: Family) -> Point:
    """Make one round of proportional fitting: each factor in turn is moved to match its levels' totals.

    The factor with most levels goes last. Its levels have the fewest rows, so the others upset them most.
    """
    ((sizes, shift), *_), observed, exposure = rows.map_reduce(_overview)
    *blocks, slopes = block_slices([*sizes, len(shift)])
    point = Point(np.zeros(slopes.stop), shift)
    mean = observed / exposure or 1e-4
    is_share = family.link == "logit"
    mean = min(mean, 1 - 1e-4) if is_share else mean
    point.coefficients[blocks[0]] = np.log(mean / (1 - mean) if is_share else mean)

    def by_level(whole: bool) -> Floats:
        function = partial(evaluate, family if is_share else POISSON, point, rows.threads, whole=whole)
        return rows.map_reduce(function).by_parameter[: slopes.start].T

    excess, curvature = by_level(whole=True)
    fitted = curvature / (1 - mean) if is_share else curvature
    caught = np.maximum(excess + fitted, _MIN_SHARE * fitted)
    n_trials = fitted / mean

    def link(totals: Floats) -> Floats:
        return np.log(totals / np.maximum(n_trials - totals, _MIN_SHARE * n_trials) if is_share else totals)

    for turn, f in enumerate(np.argsort(sizes, kind="stable")):
        if turn:
            fitted = np.maximum(caught - by_level(whole=False)[0], _MIN_SHARE * caught)
        point.coefficients[blocks[f]] += (link(caught) - link(fitted))[blocks[f]]
    return point


def with_secants(
    solve: Callable[[Floats], Floats], secants: list[tuple[Floats, Floats]], gradient: Floats
) -> Floats:
    """Return the step for a gradient, by BFGS's two loops around an approximate inverse Hessian.

    A secant is an earlier step, and the fall in the gradient that it made.
    """
    shares = []
    for step, fall in reversed(secants):
        shares.append((step * gradient).sum() / (step * fall).sum())
        gradient = gradient - shares[-1] * fall
    direction = solve(gradient)
    for step, fall in secants:
        direction += (shares.pop() - (fall * direction).sum() / (step * fall).sum()) * step
    return direction


class _StepReport(NamedTuple):
    """What the latest step says of the iteration.

    Attributes
    ----------
    number : int
        From 1.
    was_fresh : bool
        Whether the matrix was factorised at the point from which it started.
    length, previous_length : float
        Of the full step, before any shortening, and of the one before it.
    """

    number: int
    was_fresh: bool
    length: float
    previous_length: float

    @property
    def proves_finite_maximum(self) -> bool:
        return self.was_fresh and self.length < _SHORT_STEP

    @property
    def needs_fresh_matrix(self) -> bool:
        return not self.was_fresh and self.length > self.previous_length / 2

    @property
    def suggests_separation(self) -> bool:
        # Rows that run away come to move by the same amount in every step.
        change = abs(self.length - self.previous_length)
        is_steady = self.number >= _STEPS_BEFORE_STEADY and change < _STEADY_SHARE * self.length
        return self.length >= _SHORT_STEP and (is_steady or self.number >= _STEPS_BEFORE_SUSPICION)


class Newton:
    """The iteration, for batches that each have a row, and in which no level is separated by itself.

    It minimises deviance + x'P x, where precision multiplies by P. A level that P does not reach must have a
    row. solver factorises the curvature plus P, and is least squares by default. summed is the pass
    `with_curvature` at the start, if that has been made.

    Attributes
    ----------
    rows : Batches of Rows
    family : Family
    point : Point
        Where the iteration stands.
    model : NormalEquations
        The factorised curvature that steps use, which may be that of an earlier point.
    steps, threads : int
    drift : float
        How far the predictors have moved since that curvature was summed.
    """

    def __init__(
        self,
        rows: Batches[Rows],
        family: Family,
        threads: int,
        start: Point | None = None,
        *,
        solver: Solver | None = None,
        precision: Precision = np.zeros_like,
        summed: tuple[Evaluation, CrossProducts] | None = None,
    ) -> None:
        self.rows = rows
        self.family = family
        self.threads = threads
        self._solver = solver
        self._precision = precision
        self.point = first_guess(rows, family) if start is None else start
        self.steps = 0
        self._max_move = _FIRST_MAX_MOVE
        self._last_step = np.zeros(len(self.coefficients))
        self._last_move = np.inf
        self._evaluation, sums = summed or self._summed(expected=False)
        self.model = self._solve(sums)
        self._is_fresh = True  # the model is that of this very point
        self.drift = 0.0
        self._stale_tolerance = LAST_STALE_STEP
        self._secants: list[tuple[Floats, Floats]] = []
        self._solved: dict[bool, NormalEquations] = {}  # at this point, by whether the curvature is expected

    @property
    def coefficients(self) -> Floats:
        return self.point.coefficients

    @property
    def pearson(self) -> float:
        return self._evaluate_whole().pearson

    @property
    def worst_pearson(self) -> float:
        return float(self._evaluate_whole().worst.value)

    def change(
        self,
        family: Family,
        solver: Solver | None = None,
        precision: Precision = np.zeros_like,
        start: Floats | None = None,
    ) -> None:
        """Turn to a neighbouring problem, from the point reached or from these coefficients."""
        before = self.family
        self.family = family
        self._precision = precision
        self._solver = solver or self._solver
        if start is not None:
            self.move_to(start)
        elif family != before:
            self._factorise()
        elif solver is not None:
            self._take(solver(self.model.sums), is_fresh=self._is_fresh)

    def nudge(
        self, family: Family, solver: Solver | None, precision: Precision, step: Floats | None = None
    ) -> None:
        """Turn to a problem so near that the factorised curvature still serves, and take any step given."""
        has_changed = family != self.family
        self.family = family
        self._precision = precision
        self._solver = solver or self._solver
        self._take(self.model, is_fresh=False)
        if step is None and not has_changed:
            return
        step = np.zeros(len(self.coefficients)) if step is None else step
        self._last_move = 0.0
        self._evaluation, length = self._try(step)
        self.point = self.point._replace(coefficients=self.coefficients + step)
        self.drift += length
        if not self.drift < _MAX_DRIFT:
            self.move_to(self.coefficients)

    def move_to(self, coefficients: Floats) -> None:
        """Go on from another point."""
        self.point = self.point._replace(coefficients=coefficients)
        self._max_move = _FIRST_MAX_MOVE
        self._last_move = np.inf
        self._factorise()

    def _evaluate(self, coefficients: Floats, step: Floats = NO_WEIGHTS, whole: bool = True) -> Evaluation:
        point = self.point._replace(coefficients=coefficients)
        threads = self.rows.threads
        return self.rows.map_reduce(partial(evaluate, self.family, point, threads, step=step, whole=whole))

    def _evaluate_whole(self) -> Evaluation:
        """Return the evaluation at the point, after a pass if the last one left the loss out."""
        if not self._evaluation.is_whole:
            self._evaluation = self._evaluate(self.coefficients)
        return self._evaluation

    def _lowers(self, step: Floats, trial: Evaluation) -> bool:
        x = self.coefficients
        loss = trial.loss if trial.is_whole else self._evaluate(x + step).loss
        return loss + self.penalty(x + step) < self._evaluate_whole().loss + self.penalty(x)

    def _summed(self, expected: bool) -> tuple[Evaluation, CrossProducts]:
        return self.rows.map_reduce(
            partial(with_curvature, self.family, self.point, self.rows.threads, expected)
        )

    def _factorise(self) -> None:
        self._evaluation, sums = self._summed(expected=False)
        if self._solver is None and isinstance(self.model, LinearModel):
            self._take(LinearModel(sums, self.threads, like=self.model), is_fresh=True)
        else:
            self._take(self._solve(sums), is_fresh=True)

    def _solve(self, sums: CrossProducts) -> NormalEquations:
        return LinearModel(sums, self.threads) if self._solver is None else self._solver(sums)

    def _take(self, model: NormalEquations, *, is_fresh: bool) -> None:
        self.model = model
        self._is_fresh = is_fresh
        if is_fresh:
            self.drift = 0.0
        self._secants = []
        self._solved = {}

    @property
    def gradient(self) -> Floats:
        """Minus half the slope of what is minimised."""
        return self._evaluation.by_parameter[:, 0] - self._precision(self.coefficients)

    def penalty(self, x: Floats) -> float:
        return float((self._precision(x) * x).sum())

    def _bound(self, step: Floats) -> float:
        """Return a limit to the move of any predictor, which spares a short step the look at each row."""
        if len(self.point.shift):
            return np.inf
        ends = [(step[block].min(), step[block].max()) for block in self.model.blocks]
        return float(np.abs(np.sum(ends, axis=0)).max())

    @property
    def _tolerance(self) -> float:
        """The length of a step that ends the iteration."""
        return max(_LAST_STEP, self._stale_tolerance) if self._is_fresh else self._stale_tolerance

    def _try(self, step: Floats) -> tuple[Evaluation, float]:
        """Return the evaluation at the end of a step, and the step's length."""
        bound = self._bound(step)
        # The loss is needed to judge a long step, and after the last.
        needs_loss = bound < self._tolerance or min(bound, self._last_move) >= _SHORT_STEP
        if bound < _TINY_STEP:
            return self._evaluate(self.coefficients + step, whole=needs_loss), bound
        trial = self._evaluate(self.coefficients + step, step, needs_loss)
        return trial, float(trial.move.value)

    def _step(self) -> float:
        """Move along the Newton direction, as far as is safe, and return the length of the full step."""
        gradient = self.gradient
        step = with_secants(self.model.step_for, self._secants, gradient)
        lengths = []
        for _ in range(_MAX_HALVINGS):
            trial, length = self._try(step)
            lengths.append(length)
            if length > 1.01 * self._max_move:
                step = step * (self._max_move / length)
            elif length < _SHORT_STEP or self._lowers(step, trial):
                self._accept(step, length, trial, gradient)
                return lengths[0]
            else:
                step = step / 2
        raise self._failure()

    def _accept(self, step: Floats, length: float, trial: Evaluation, old_gradient: Floats) -> None:
        self.point = self.point._replace(coefficients=self.coefficients + step)
        self.steps += 1
        self._evaluation = trial
        self._last_step = step
        self._last_move = length
        if length > 0.99 * self._max_move:
            self._max_move *= 2
        fall = old_gradient - self.gradient
        if (fall * step).sum() > 0:
            self._secants = [*self._secants, (step, fall)]  # a copy of this iteration shares the old list
        self._is_fresh = False
        self.drift += length
        self._solved = {}

    def converge(self, *, suspicious: bool = False, tolerance: float = LAST_STALE_STEP) -> Direction | None:
        """Iterate to the maximum, until a step moves no predictor by tolerance.

        If suspicious of separation, give up early and return the direction in which rows seem to run away.
        """
        self._stale_tolerance = tolerance
        previous_length = np.inf
        for number in range(1, MAX_STEPS + 1):
            was_fresh = self._is_fresh
            last_length = self._tolerance
            try:
                step = _StepReport(number, was_fresh, self._step(), previous_length)
            except NotConvergedError:  # the weights of rows that run away have become too small for it
                if suspicious and number > 1 and (running := self._running_away()):
                    return running
                raise
            if step.length < last_length:
                return None
            if step.proves_finite_maximum:
                suspicious = False
            is_stuck = False
            if step.needs_fresh_matrix or self.drift > _MAX_DRIFT:
                is_stuck = not self._renew()
            if suspicious and (is_stuck or step.suggests_separation) and (running := self._running_away()):
                return running
            if is_stuck:
                break
            previous_length = step.length
        raise self._failure()

    def _renew(self) -> bool:
        """Factorise anew. Return False if some weights have become too small for the arithmetic."""
        rank = self.model.rank
        try:
            self._factorise()
        except InputError:
            return False
        return self.model.rank == rank

    def _running_away(self) -> Direction | None:
        running = Direction(
            self.point._replace(coefficients=self._last_step), 0.05 * min(1.0, self._last_move)
        )
        family = self.family
        return running if self.rows.map_reduce(lambda rows: int(running.takes(rows, family).sum())) else None

    def _failure(self) -> InputError:
        return InputError(
            f"The fit did not converge in {self.steps} steps, so there is no result. Look for extreme "
            "catches, efforts or weights, and for a covariate that almost tells the zeros from the catches; "
            "or merge levels that have very few catches."
        )

    def _solved_here(self, expected: bool) -> NormalEquations:
        expected &= not self.family.is_canonical
        if self._is_fresh and not expected:
            return self.model
        if expected not in self._solved:
            self._solved[expected] = self._solve(self._summed(expected)[1])
        return self._solved[expected]

    @property
    def information(self) -> NormalEquations:
        """The model whose normal matrix is the expected curvature at the maximum."""
        return self._solved_here(expected=True)

    def refactorise(self) -> NormalEquations:
        """Factorise the observed curvature at the point reached, and return it. Later steps use it."""
        if not self._is_fresh:
            # Errors may rest on it, so it borrows nothing from the model before.
            self._evaluation, sums = self._summed(expected=False)
            self._take(self._solve(sums), is_fresh=True)
        return self.model

    def map_reduce(self, function: Callable[[Rows, Floats], _Sum]) -> _Sum:
        """Make a pass with a function of some rows and their predictor."""
        point = self.point
        threads = self.rows.threads
        return self.rows.map_reduce(lambda rows: function(rows, point.predictor(rows, threads)))

    def deviance(self) -> float:
        family = self.family
        if family.link == "logit":
            return self._evaluate_whole().loss
        threads = self.rows.threads
        return self.map_reduce(
            lambda rows, eta: float((prior_weights(rows) * family.deviances(rows.y, eta, threads)).sum())
        )
