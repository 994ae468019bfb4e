"""Maximum likelihood by Newton's method: each step is one weighted least-squares fit by elimination.

The steps use the observed curvature, so they converge quadratically for gamma and Tweedie rows too. Standard
errors use the expected one, as is usual.

A short step also proves that the maximum is finite. After a step d, u = score - W X d has X' u = 0; while no
row's predictor moves by 1, u keeps the sign of the score in every row, and then no direction can raise the
likelihood for ever (Stiemke's lemma). So a search for separation is needed only when the steps stay long.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._core.linear import glm
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower.linear.cells import NO_WEIGHTS
from fishpower.linear.design import stacked, sums_about
from fishpower.linear.families import Family
from fishpower.linear.model import LinearModel
from fishpower.linear.sums import Rows

MOST_STEPS = 100
# What is left after a step is about its square.
_LAST_STEP = 2e-5
# A step this short always lowers the deviance, and shows that no row is separated.
_SHORT_STEP = 0.3
_FIRST_REACH = 4.0
_STEPS_BEFORE_SUSPICION = 10
_MOST_HALVINGS = 60


class Newton:
    """The iteration, for rows in which every level occurs and no level is separated by itself."""

    def __init__(self, rows: Rows, family: Family, threads: int) -> None:
        self.rows, self.family, self._threads = rows, family, threads
        samples = (np.sort(covariate[:: len(rows.y) // 64 + 1]) for covariate in rows.covariates)
        self._shift = np.array([sample[len(sample) // 2] for sample in samples])
        self._design = stacked(rows, self._shift)
        self.coefficients = _first_guess(rows, family)
        self.steps, self._reach = 0, _FIRST_REACH
        self._now, self._before = np.zeros((3, len(rows.y))), np.zeros((3, len(rows.y)))
        self._loss, self.pearson, _ = self._work(self.coefficients, self._now, self._before[0])
        self.model = self._least_squares()

    @property
    def eta(self) -> Floats:
        return self._now[0]

    def _work(self, coefficients: Floats, out: Floats, before: Floats) -> tuple[float, float, float]:
        rows, family = self.rows, self.family
        prior = NO_WEIGHTS if rows.weights is None else rows.weights
        logit, threads = family.link == "logit", thread_count(self._threads)
        return glm.work(*self._design, coefficients, rows.y, prior, logit, family.power, before, out, threads)

    def _least_squares(self) -> LinearModel:
        threads = thread_count(self._threads)
        working = self.rows._replace(y=self._now[2], weights=self._now[1])
        return LinearModel(sums_about(working, self._shift, threads), threads)

    def _step(self) -> float:
        """Move along the Newton direction, and return the length of its full step."""
        share, full = 1.0, None
        for _ in range(_MOST_HALVINGS):
            trial = self.coefficients + share * self.model.coefficients
            loss, pearson, change = self._work(trial, self._before, self.eta)
            full = change if full is None else full
            if change > 1.01 * self._reach:
                share *= self._reach / change
            elif change < _SHORT_STEP or loss < self._loss:
                break
            else:
                share /= 2
        else:
            raise self._failure()
        if change > 0.99 * self._reach:
            self._reach *= 2
        self.coefficients, self._loss, self.pearson = trial, loss, pearson
        self._now, self._before = self._before, self._now
        self.steps += 1
        return full

    def converge(self, *, suspicious: bool = False) -> Flags | None:
        """Iterate to the maximum. If suspicious, give up early and return the rows that seem to run away."""
        while self.steps < MOST_STEPS:
            length = self._step()
            if length < _LAST_STEP:
                del self._design, self._before
                self._now = self._now[:1].copy()
                return None
            suspicious &= length >= _SHORT_STEP
            stuck = not self._renew()
            overdue = stuck or self.steps >= _STEPS_BEFORE_SUSPICION
            if suspicious and overdue and (running := self._running_away()).any():
                return running
            if stuck:
                break
        raise self._failure()

    def _renew(self) -> bool:
        """Solve for the next step, unless some weights have become too small for the arithmetic."""
        try:
            model = self._least_squares()
        except InputError:
            return False
        self.model, rank = model, self.model.rank
        return model.rank == rank

    def _running_away(self) -> Flags:
        moved = (self.eta - self._before[0]) * bounds(self.rows.y, self.family)
        return moved > 0.05 * min(1.0, np.abs(self.eta - self._before[0]).max())

    def _failure(self) -> InputError:
        return InputError(
            f"The fit did not converge in {self.steps} steps, so there is no result. Look for extreme "
            "catches, efforts or weights, and for a covariate that almost tells the zeros from the catches; "
            "or merge levels that have very few catches."
        )

    @lazy
    def information(self) -> LinearModel:
        """The model whose normal matrix is the expected information at the maximum."""
        weights, threads = self.family.information(self.eta), thread_count(self._threads)
        if self.rows.weights is not None:
            weights *= self.rows.weights
        working = self.rows._replace(y=np.zeros(len(weights)), weights=weights)
        return LinearModel(sums_about(working, self._shift, threads), threads)

    @lazy
    def deviance(self) -> float:
        deviances = self.family.deviances(self.rows.y, self.eta)
        return float(deviances.sum() if self.rows.weights is None else deviances @ self.rows.weights)


def bounds(y: Floats, family: Family) -> Floats:
    """Return the direction in which each row's predictor can run for ever and fit better: -1, 1 or 0."""
    return 2 * y - 1 if family.link == "logit" else -(y == 0).astype(float)


def _first_guess(rows: Rows, family: Family) -> Floats:
    slopes = np.zeros(len(rows.covariates))
    if family.link == "logit":
        share = np.average(rows.y, weights=rows.weights)
        first, *others = (np.zeros(factor.size) for factor in rows.factors)
        return np.concatenate([first + np.log(share / (1 - share)), *others, slopes])
    # One round of proportional fitting: each factor in turn is made to match its levels' totals.
    fitted = np.ones(len(rows.y)) if rows.weights is None else rows.weights.copy()
    observed, effects = rows.y * fitted, []
    for factor in rows.factors:
        levels = factor.levels().astype(np.intp)
        ratios = np.bincount(levels, observed) / np.bincount(levels, fitted)
        effects.append(np.log(ratios))
        if len(effects) < len(rows.factors):
            fitted *= ratios.take(levels)
    return np.concatenate([*effects, slopes])
