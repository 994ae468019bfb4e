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
from typing import NamedTuple, TypeVar

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._passes import Batches, Greatest
from fishpower.linear.cells import NO_WEIGHTS
from fishpower.linear.codes import for_kernel
from fishpower.linear.design import sums_about
from fishpower.linear.families import POISSON, Family
from fishpower.linear.model import LinearModel
from fishpower.linear.solved import Solved, block_slices, design_matrix, product
from fishpower.linear.sums import Rows, Sums

_Sum = TypeVar("_Sum")

MOST_STEPS = 200
# What is left after a step is about its square or, with an old factorisation, under a tenth of it.
_LAST_STEP, _LAST_STALE_STEP = 2e-5, 5e-9
# A step this short always lowers the deviance, and shows that no row is separated.
_SHORT_STEP = 0.3
_BOUNDED = 0.01
# How far the predictors may move before the matrix is factorised again.
MOST_DRIFT = 0.25
_FIRST_REACH = 4.0
_STEPS_BEFORE_SUSPICION = 10
_MOST_HALVINGS = 60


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
        thread_count(threads),
    )
    return Evaluation(sums, loss, pearson, Greatest(move), Greatest(worst))


def _with_curvature(
    family: Family, point: Point, threads: int, expected: bool, rows: Rows
) -> tuple[Evaluation, Sums]:
    weights = np.empty(len(rows.y))
    own = evaluate(family, point, threads, rows, weights=weights, expected=expected)
    return own, sums_about(
        rows._replace(y=np.zeros(len(weights)), weights=weights), point.shift, thread_count(threads)
    )


class Newton:
    """The iteration, for batches that each have a row, and in which no level is separated by itself.

    It minimises deviance + x' diag(ridge) x - 2 pull' x. A level with no ridge must have a row.
    """

    def __init__(
        self,
        rows: Batches[Rows],
        family: Family,
        threads: int,
        start: Point | None = None,
        *,
        solver: Callable[[Sums], Solved] | None = None,
        ridge: Floats | float = 0.0,
    ) -> None:
        self.rows, self.family, self.threads = rows, family, threads
        self.point = _first_guess(rows, family) if start is None else start
        self.steps, self._reach = 0, _FIRST_REACH
        self._solver = solver or partial(LinearModel, threads=threads)
        self._ridge, self.pull = ridge, np.zeros(len(self.coefficients))
        self._factorise()

    @property
    def coefficients(self) -> Floats:
        return self.point.coefficients

    @property
    def pearson(self) -> float:
        return self._now.pearson

    @property
    def worst_pearson(self) -> float:
        return float(self._now.worst.value)

    def change(
        self,
        family: Family,
        solver: Callable[[Sums], Solved] | None = None,
        ridge: Floats | float = 0.0,
    ) -> None:
        """Turn to a neighbouring problem, from the point reached."""
        before, self.family, self._solver, self._ridge = self.family, family, solver or self._solver, ridge
        if family != before:
            self._factorise()
        elif solver is not None:
            self._take(solver(self.model.sums))
            self._is_fresh = False

    def _evaluate(self, coefficients: Floats, step: Floats = NO_WEIGHTS) -> Evaluation:
        point = self.point._replace(coefficients=coefficients)
        return self.rows.total(partial(evaluate, self.family, point, self.rows.threads, step=step))

    def _summed(self, expected: bool) -> tuple[Evaluation, Sums]:
        return self.rows.total(partial(_with_curvature, self.family, self.point, self.rows.threads, expected))

    def _factorise(self) -> None:
        self._now, sums = self._summed(expected=False)
        self._take(self._solver(sums))
        self._is_fresh, self._drift = True, 0.0

    def _take(self, model: Solved) -> None:
        self.model = model
        self._pairs: list[tuple[Floats, Floats]] = []  # steps, and the falls in the gradient that they made
        self._at_maximum: dict[bool, Solved] = {}

    @property
    def _gradient(self) -> Floats:
        return self._now.by_parameter[:, 0] - self._ridge * self.coefficients + self.pull

    def _penalty(self, x: Floats) -> float:
        return float(((self._ridge * x - 2 * self.pull) * x).sum())

    def _direction(self) -> Floats:
        right, shares = self._gradient, []
        for step, fall in reversed(self._pairs):
            shares.append((step * right).sum() / (step * fall).sum())
            right = right - shares[-1] * fall
        direction = self.model.inverse_times(right[:, None])[:, 0]
        for step, fall in self._pairs:
            direction += (shares.pop() - (fall * direction).sum() / (step * fall).sum()) * step
        return direction

    def _bound(self, step: Floats) -> float:
        """Return a limit to the move of any predictor, which spares a short step the look at each row."""
        if len(self.point.shift):
            return np.inf
        ends = [(step[block].min(), step[block].max()) for block in self.model.blocks]
        return float(np.abs(np.sum(ends, axis=0)).max())

    def _step(self) -> float:
        """Move along the Newton direction, and return the length of its full step."""
        step, full = self._direction(), None
        gradient, before = self._gradient, self._now.loss + self._penalty(self.coefficients)
        for _ in range(_MOST_HALVINGS):
            bound = self._bound(step)
            trial = self._evaluate(self.coefficients + step, NO_WEIGHTS if bound < _BOUNDED else step)
            move = bound if bound < _BOUNDED else float(trial.move.value)
            full = move if full is None else full
            if move > 1.01 * self._reach:
                step = step * (self._reach / move)
            elif move < _SHORT_STEP or trial.loss + self._penalty(self.coefficients + step) < before:
                break
            else:
                step = step / 2
        else:
            raise self._failure()
        if move > 0.99 * self._reach:
            self._reach *= 2
        self.point = self.point._replace(coefficients=self.coefficients + step)
        self._now, self._last, self._last_move = trial, step, move
        if ((fall := gradient - self._gradient) * step).sum() > 0:
            self._pairs.append((step, fall))
        self._is_fresh, self._drift, self._at_maximum = False, self._drift + move, {}
        self.steps += 1
        return full

    def converge(self, *, suspicious: bool = False) -> Direction | None:
        """Iterate to the maximum.

        If suspicious, give up early and return where some rows seem to run away.
        """
        previous = np.inf
        for taken in range(1, MOST_STEPS + 1):
            fresh, length = self._is_fresh, self._step()
            if length < (_LAST_STEP if fresh else _LAST_STALE_STEP):
                return None
            suspicious &= not (fresh and length < _SHORT_STEP)
            is_slow, previous = not fresh and length > previous / 2, length
            stuck = (is_slow or self._drift > MOST_DRIFT) and not self._renew()
            overdue = stuck or (taken >= _STEPS_BEFORE_SUSPICION and length >= _SHORT_STEP)
            if suspicious and overdue and (running := self._running_away()):
                return running
            if stuck:
                break
        raise self._failure()

    def _renew(self) -> bool:
        """Factorise anew, unless some weights have become too small for the arithmetic."""
        rank = self.model.rank
        try:
            self._factorise()
        except InputError:
            return False
        return self.model.rank == rank

    def _running_away(self) -> Direction | None:
        running = Direction(self.point._replace(coefficients=self._last), 0.05 * min(1.0, self._last_move))
        family = self.family
        return running if self.rows.total(lambda rows: int(running.takes(rows, family).sum())) else None

    def _failure(self) -> InputError:
        return InputError(
            f"The fit did not converge in {self.steps} steps, so there is no result. Look for extreme "
            "catches, efforts or weights, and for a covariate that almost tells the zeros from the catches; "
            "or merge levels that have very few catches."
        )

    def _solved_here(self, expected: bool) -> Solved:
        expected &= not self.family.is_canonical
        if expected not in self._at_maximum:
            self._at_maximum[expected] = self._solver(self._summed(expected)[1])
        return self._at_maximum[expected]

    @property
    def information(self) -> Solved:
        """The model whose normal matrix is the expected curvature at the maximum."""
        return self._solved_here(expected=True)

    @property
    def curvature(self) -> Solved:
        """The same, for the observed curvature. Later steps start from it."""
        self.model, self._drift = self._solved_here(expected=False), 0.0
        return self.model

    def total(self, function: Callable[[Rows, Floats], _Sum]) -> _Sum:
        """Make a pass with a function of some rows and their predictor."""
        point, threads = self.point, self.rows.threads
        return self.rows.total(lambda rows: function(rows, point.predictor(rows, threads)))

    def deviance(self) -> float:
        family = self.family
        if family.link == "logit":
            return self._now.loss
        return self.total(lambda rows, eta: float((prior(rows) * family.deviances(rows.y, eta)).sum()))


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


def _first_guess(rows: Batches[Rows], family: Family) -> Point:
    ((sizes, shift), *_), observed, exposure = rows.total(_overview)
    *blocks, slopes = block_slices([*sizes, len(shift)])
    point, mean = Point(np.zeros(slopes.stop), shift), observed / exposure or 1e-4
    if family.link == "logit":
        point.coefficients[blocks[0]] = np.log(mean / max(1 - mean, 1e-4))
        return point
    # One round of proportional fitting: each factor in turn is made to match its levels' totals.
    point.coefficients[blocks[0]] = np.log(mean)
    for block in blocks:
        excess, fitted = rows.total(partial(evaluate, POISSON, point, rows.threads)).by_parameter[block].T
        point.coefficients[block] += np.log(np.maximum(1 + excess / fitted, 1e-12))
    return point
