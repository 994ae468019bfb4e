"""The search for the variances of random factors, and for a family's shape.

A step is Newton's with the average information, bent so that it is exact for one balanced factor from any
start. Near the end, the gradients already seen correct the information as in BFGS.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._progress import progress
from fishpower.linear.criteria import Outcome, not_converged

Criterion: TypeAlias = Callable[[Floats, float | None], Outcome]

MOST_STEPS, _MOST_HALVINGS = 100, 20
_LAST_STEP, _LAST_SHAPE_STEP = 1e-6, 1e-7
# A ratio times a level's mean weight: the first stands for zero, and the second for a perfect fit.
_FLOOR, _CEILING = 1e-8, 1e12
# Only a factor with less than this share of its levels as effective parameters may jump to the floor.
_NEARLY_GONE = 0.05
# The change of the gradient over a longer step tells the curvature less well than the average information.
_NEAR = 0.1


class Shape(NamedTuple):
    start: float
    low: float
    high: float
    reach: float  # of one step
    drift: float = 0.0  # of ln(dispersion) in the shape. The ratios move against it, so the variances stay.


@dataclass(frozen=True)
class Estimates:
    """ratios are the variances over the dispersion, and stand at the floor where `is_zero`."""

    ratios: Floats
    is_zero: Flags
    shape: float | None
    shape_at_bound: bool
    outcome: Outcome
    covariance: Floats  # of each ln(ratio), the shape if there is one, and ln(dispersion)
    evaluations: int

    @property
    def variances(self) -> Floats:
        return self.ratios * self.outcome.dispersion * ~self.is_zero

    @property
    def shape_se(self) -> float:
        return float("nan") if self.shape_at_bound else float(np.sqrt(self.covariance[-2, -2]))


class Search:
    """levels and weights are each random factor's number of levels, and their mean weight."""

    def __init__(self, criterion: Criterion, levels: Floats, weights: Floats, shape: Shape | None) -> None:
        self._criterion, self._levels, self._shape, self._count = criterion, levels, shape, len(levels)
        self._low, self._high = np.log(_FLOOR / weights), np.log(_CEILING / weights)
        if shape is not None:
            self._low, self._high = np.append(self._low, shape.low), np.append(self._high, shape.high)
        self._evaluations = 0

    def _ratios(self, point: Floats) -> Floats:
        against = 0.0 if self._shape is None else self._shape.drift * (point[-1] - self._shape.start)
        return np.exp(point[: self._count] - against)

    def _at(self, point: Floats) -> Outcome:
        self._evaluations += 1
        own = self._criterion(self._ratios(point), None if self._shape is None else float(point[-1]))
        if self._shape is not None:
            own.gradient[-1] -= self._shape.drift * own.gradient[:-1].sum()
        return own

    def _free(self, point: Floats, own: Outcome) -> Flags:
        return ((point > self._low) | (own.gradient < 0)) & ((point < self._high) | (own.gradient > 0))

    def _target(self, point: Floats, own: Outcome, seen: list[tuple[Floats, Floats]]) -> Floats:
        free, information = self._free(point, own), own.information
        for (before, one), (after, other) in zip(
            seen[-len(point) - 1 :], seen[-len(point) - 1 :][1:], strict=False
        ):
            step, rise = after - before, (other - one) * free
            is_near = np.abs(point - before).max() < _NEAR and not step[~free].any()
            if is_near and step @ rise > 0 and step @ (image := information @ step) > 0:
                information = (
                    information
                    - np.outer(image, image) / (step @ image)
                    + np.outer(rise, rise) / (step @ rise)
                )
        step = np.zeros(len(point))
        step[free] = -_inverse(information[np.ix_(free, free)], own.gradient[free]) @ own.gradient[free]
        logs, share = step[: self._count], own.effective / self._levels
        growth = np.clip(
            1 + logs / np.maximum(1 - logs * share, 0.2), np.where(share < _NEARLY_GONE, 1e-300, 0.1), None
        )
        step[: self._count] = np.log(np.minimum(growth, np.maximum(100, 1 / np.maximum(share, 1e-12))))
        if self._shape is not None:
            step[-1] = np.clip(step[-1], -self._shape.reach, self._shape.reach)
        return np.clip(point + step, self._low, self._high)

    def _is_last(self, step: Floats, own: Outcome) -> bool:
        # A variance that hardly counts is hardly determined, and need not be found as closely.
        counts = np.clip(100 * own.effective / self._levels, 0.01, 1)
        return bool(
            (np.abs(step[: self._count]) * counts < _LAST_STEP).all()
            and (np.abs(step[self._count :]) < _LAST_SHAPE_STEP).all()
        )

    def run(
        self, ratios: Floats, slack: float, check: Callable[[Outcome], None], *, exact: bool
    ) -> Estimates:
        """Search from these ratios, and leave the criterion at the answer.

        slack is the criterion's rounding, and check may refuse the first outcome. If exact, the covariance
        comes from differences of the gradient and not from the average information.
        """
        point = np.clip(
            np.append(np.log(ratios), [] if self._shape is None else [self._shape.start]),
            self._low,
            self._high,
        )
        check(own := self._at(point))
        seen = [(point, own.gradient)]
        with progress("Estimating variances") as advance:
            for _ in range(MOST_STEPS):
                step = self._target(point, own, seen) - point
                if self._is_last(step, own):
                    return self._estimates(point, own, exact)
                for _ in range(_MOST_HALVINGS):
                    target = np.clip(point + step, self._low, self._high)
                    target = np.where(np.abs(target - self._low) < 1e-12, self._low, target)
                    if (trial := self._at(target)).criterion <= own.criterion + slack:
                        break
                    step = np.append(np.log1p(np.expm1(step[: self._count]) / 2), step[self._count :] / 2)
                else:
                    break
                point, own = target, trial
                seen.append((point, own.gradient))
                advance(1)
        raise not_converged("The search for the variances" if self._count else "The family's shape")

    def _estimates(self, point: Floats, own: Outcome, exact: bool) -> Estimates:
        if (point >= self._high - 1e-9)[: self._count].any():
            raise not_converged("A variance grows without end, and")
        free, information = (point > self._low) & (point < self._high - 1e-12), own.information
        if exact and free.any():
            nudges = 1e-3 * np.eye(len(point))
            rises = (
                np.array([self._at(point + nudge).gradient - own.gradient for nudge in nudges[free]])[:, free]
                / 1e-3
            )
            own = self._at(point)
            if np.linalg.eigvalsh(rises + rises.T).min() > 0:
                information = information.copy()
                information[np.ix_(free, free)] = (rises + rises.T) / 2
        searched = np.zeros((len(point), len(point)))
        searched[np.ix_(free, free)] = 2 * _inverse(information[np.ix_(free, free)], own.gradient[free])
        change = np.eye(len(point))
        if self._shape is not None:
            change[:-1, -1] = -self._shape.drift
        change = np.vstack([change, own.drift @ change])
        covariance = change @ searched @ change.T
        covariance[-1, -1] += 2 / own.bend
        shape = None if self._shape is None else float(point[-1])
        at_bound = shape is not None and not free[-1]
        return Estimates(
            self._ratios(point), ~free[: self._count], shape, at_bound, own, covariance, self._evaluations
        )


def _inverse(information: Floats, gradient: Floats) -> Floats:
    """Where a factor's effects are all but zero, so is its information, and any long step downhill serves."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-12 * np.abs(gradient) + 1e-300))
    scaled = information * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1)
    values, vectors = np.linalg.eigh(scaled)
    return (vectors / np.maximum(np.abs(values), 1e-8)) @ vectors.T * np.outer(scale, scale)
