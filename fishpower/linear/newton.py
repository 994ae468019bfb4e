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
from typing import TypeVar

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._passes import Batches
from fishpower.linear.cells import NO_WEIGHTS
from fishpower.linear.evaluation import (
    Direction,
    Evaluation,
    Point,
    evaluate,
    first_guess,
    prior,
    with_curvature,
)
from fishpower.linear.families import Family
from fishpower.linear.iterated import NotConvergedError
from fishpower.linear.model import LinearModel
from fishpower.linear.solved import Solved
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
_FIRST_STEADY, _STEADY = 4, 0.01
_MOST_HALVINGS = 60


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


class Newton:
    """The iteration, for batches that each have a row, and in which no level is separated by itself.

    It minimises deviance + x' diag(ridge) x. A level with no ridge must have a row.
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
        self.point = first_guess(rows, family) if start is None else start
        self.steps, self._reach, self._last_move = 0, _FIRST_REACH, np.inf
        self._own_solver, self._drift = solver, 0.0
        self._ridge = ridge
        self._now, sums = self._summed(expected=False)
        self._take(self._solve(sums), is_fresh=True)

    @property
    def coefficients(self) -> Floats:
        return self.point.coefficients

    @property
    def pearson(self) -> float:
        return self._whole.pearson

    @property
    def worst_pearson(self) -> float:
        return float(self._whole.worst.value)

    def change(
        self,
        family: Family,
        solver: Callable[[Sums], Solved] | None = None,
        ridge: Floats | float = 0.0,
        start: Floats | None = None,
    ) -> None:
        """Turn to a neighbouring problem, from the point reached or from these coefficients."""
        before, self.family, self._ridge = self.family, family, ridge
        self._own_solver = solver or self._own_solver
        if start is not None:
            self.move_to(start)
        elif family != before:
            self._factorise()
        elif solver is not None:
            self._take(solver(self.model.sums), is_fresh=False)

    def move_to(self, coefficients: Floats) -> None:
        """Go on from another point."""
        self.point = self.point._replace(coefficients=coefficients)
        self._reach = _FIRST_REACH
        self._last_move = np.inf
        self._factorise()

    def _evaluate(self, coefficients: Floats, step: Floats = NO_WEIGHTS, whole: bool = True) -> Evaluation:
        point, threads = self.point._replace(coefficients=coefficients), self.rows.threads
        return self.rows.total(partial(evaluate, self.family, point, threads, step=step, whole=whole))

    @property
    def _whole(self) -> Evaluation:
        if not self._now.is_whole:
            self._now = self._evaluate(self.coefficients)
        return self._now

    def _lowers(self, step: Floats, trial: Evaluation) -> bool:
        x = self.coefficients
        loss = trial.loss if trial.is_whole else self._evaluate(x + step).loss
        return loss + self._penalty(x + step) < self._whole.loss + self._penalty(x)

    @property
    def _enough(self) -> float:
        """The length of a step that ends the iteration."""
        return _LAST_STEP if self._is_fresh else _LAST_STALE_STEP

    def _summed(self, expected: bool) -> tuple[Evaluation, Sums]:
        return self.rows.total(partial(with_curvature, self.family, self.point, self.rows.threads, expected))

    def _factorise(self) -> None:
        self._now, sums = self._summed(expected=False)
        if self._own_solver is None and isinstance(self.model, LinearModel):
            self._take(LinearModel(sums, self.threads, like=self.model), is_fresh=True)
        else:
            self._take(self._solve(sums), is_fresh=True)

    def _solve(self, sums: Sums) -> Solved:
        return LinearModel(sums, self.threads) if self._own_solver is None else self._own_solver(sums)

    def _take(self, model: Solved, *, is_fresh: bool) -> None:
        self.model, self._is_fresh = model, is_fresh
        self._drift = 0.0 if is_fresh else self._drift
        self._pairs: list[tuple[Floats, Floats]] = []  # steps, and the falls in the gradient that they made
        self._at_maximum: dict[bool, Solved] = {}

    @property
    def gradient(self) -> Floats:
        """Minus half the slope of what is minimised."""
        return self._now.by_parameter[:, 0] - self._ridge * self.coefficients

    def _penalty(self, x: Floats) -> float:
        return float((self._ridge * x * x).sum())

    def _bound(self, step: Floats) -> float:
        """Return a limit to the move of any predictor, which spares a short step the look at each row."""
        if len(self.point.shift):
            return np.inf
        ends = [(step[block].min(), step[block].max()) for block in self.model.blocks]
        return float(np.abs(np.sum(ends, axis=0)).max())

    def _step(self) -> float:
        """Move along the Newton direction, and return the length of its full step."""
        gradient = self.gradient
        step = with_secants(self.model.step_for, self._pairs, gradient)
        full = None
        for _ in range(_MOST_HALVINGS):
            bound = self._bound(step)
            # The loss is needed to judge a long step, and after the last.
            whole = bound < self._enough or min(bound, self._last_move) >= _SHORT_STEP
            trial = self._evaluate(self.coefficients + step, NO_WEIGHTS if bound < _BOUNDED else step, whole)
            move = bound if bound < _BOUNDED else float(trial.move.value)
            full = move if full is None else full
            if move > 1.01 * self._reach:
                step = step * (self._reach / move)
            elif move < _SHORT_STEP or self._lowers(step, trial):
                break
            else:
                step = step / 2
        else:
            raise self._failure()
        if move > 0.99 * self._reach:
            self._reach *= 2
        self.point = self.point._replace(coefficients=self.coefficients + step)
        self._now, self._last, self._last_move = trial, step, move
        if ((fall := gradient - self.gradient) * step).sum() > 0:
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
            fresh, enough = self._is_fresh, self._enough
            try:
                length = self._step()
            except NotConvergedError:  # the weights of rows that run away have become too small for it
                if suspicious and taken > 1 and (running := self._running_away()):
                    return running
                raise
            if length < enough:
                return None
            suspicious &= not (fresh and length < _SHORT_STEP)
            is_slow = not fresh and length > previous / 2
            # Rows that run away come to move by the same amount in every step.
            is_steady, previous = taken >= _FIRST_STEADY and abs(length - previous) < _STEADY * length, length
            stuck = (is_slow or self._drift > MOST_DRIFT) and not self._renew()
            overdue = stuck or ((is_steady or taken >= _STEPS_BEFORE_SUSPICION) and length >= _SHORT_STEP)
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
            self._at_maximum[expected] = self._solve(self._summed(expected)[1])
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
            return self._whole.loss
        return self.total(lambda rows, eta: float((prior(rows) * family.deviances(rows.y, eta)).sum()))
