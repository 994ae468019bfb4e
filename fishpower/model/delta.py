"""The effects of a delta model: ln p + the effect among positive rows.

A level's p is the mean predicted presence over the rows, each moved to that level. It is one smooth function
p(a) = mean expit(r + a) of the level's log odds a, so with many levels it is found at a few Chebyshev points
and interpolated, to rounding. The same goes for its gradient.

Rows that are fitted as certain to catch, such as those of a vessel that never had a zero, are left out of the
mean. Their infinite effect is no evidence about years that they did not fish, and would put a floor under p.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fishpower._arrays import Flags, Floats, Ints
from fishpower._machine import serial_blas, thread_count
from fishpower.linear.cells import AS_GIVEN
from fishpower.linear.codes import Codes
from fishpower.linear.design import renamed_rows
from fishpower.linear.estimable import number_by_rows
from fishpower.linear.solved import design_matrix
from fishpower.linear.sums import Rows
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.gradients import Gradient
from fishpower.model.part import Part
from fishpower.model.predictor import Predictor

# Where no level has a greater share of zeros, a floor can hide no more than this. The few rows that are not
# certain to catch would then stand for the fleet far worse than all the rows do, so all count.
RARE_ZEROS = 0.05
# Log odds that are certain to rounding, and yet finite.
_CERTAIN = 100.0


class DeltaEffects(NamedTuple):
    log_effect: Floats
    gradients: list[Gradient]
    presence: Floats
    n_averaged: int  # the rows that the mean rests on
    by_cluster: Callable[[FittedRows, Codes], tuple[Floats, Floats]] | None


def presence_groups(presence: Part, factor: int) -> Ints:
    """Return the groups within which p is known. A level at a limit has a p to set beside the first group."""
    groups = presence.groups(factor)
    return np.where((presence.limits[factor] != 0) | (not presence.has_model), 1, groups)


def delta_groups(presence: Part, positive: Part, factor: int) -> Ints:
    first, second = presence_groups(presence, factor), positive.groups(factor)
    groups, known = np.zeros(len(first), np.int64), (first > 0) & (second > 0)
    if known.any():
        both = first[known] * (second.max() + 1) + second[known]
        groups[known] = number_by_rows(both, presence.sample.margins[factor].counts[known])
    return groups


def zeros_are_rare(presence: Part, positive: Part, factor: int) -> bool:
    if not presence.n_separated:
        return False
    rows, caught = presence.sample.margins[factor].counts, np.zeros(len(presence.limits[factor]))
    caught[positive.places[factor]] = positive.model.sums.margins[factor].counts
    return bool((caught >= (1 - RARE_ZEROS) * rows).all())


def delta_effects(presence: Part, positive: Part, factor: int, group: int) -> DeltaEffects:
    """Return the effects of the levels in one of the presence_groups; the others are NaN."""
    limits, members = presence.limits[factor], presence.groups(factor) == group
    (odds, gradient), (amounts, of_amounts) = presence.level_effects(factor), positive.level_effects(factor)
    move = Move.among(presence, {factor: members}, zeros_are_rare(presence, positive, factor))
    extremes = np.unique(limits[limits != 0])
    mean = MeanPresence(presence, move, odds[members] - presence.effects(factor)[members.argmax()], extremes)
    chances, own, left = (
        np.full(len(limits), np.nan),
        np.zeros(len(limits)),
        np.zeros((len(limits), mean.left.shape[1])),
    )
    chances[members], own[members], left[members] = mean.chances, mean.own, mean.left
    gradients = [of_amounts]
    if presence.has_model:
        both = np.hstack([left, own[:, None] * gradient.left]), np.hstack([mean.slopes, gradient.right])
        gradients.insert(0, Gradient(np.where(members, gradient.parameters, -1), own, *both))
    else:
        chances[:] = mean.without_model
    if group == 1:
        for limit, chance in mean.at_limits.items():
            chances[limits == limit] = chance
    with np.errstate(divide="ignore"):
        log_effect = np.log(chances) + amounts
    by_cluster = _ByCluster(mean, left, limits > 0) if move.anchors else None
    return DeltaEffects(log_effect, gradients, chances, mean.n_rows, by_cluster)


class Move(NamedTuple):
    """Every row is put at the anchor levels, from which each level's log odds are a shift."""

    members: dict[
        int, Flags
    ]  # for each factor that is moved, the levels that can be compared with its anchor
    anchors: dict[int, int]  # by factor; empty where no level has a finite effect
    all_count: bool
    zeroed: Ints  # parameters that are taken as 0

    @classmethod
    def among(cls, part: Part, members: dict[int, Flags], all_count: bool) -> Move:
        """Other random terms of a moved column are taken at their mean, as is Mundlak's covariate."""
        design, zeroed = part.sample.design, [np.empty(0, np.intp)]
        if not all(own.any() for own in members.values()) or not part.has_model:
            return cls(members, {}, all_count, zeroed[0])
        columns = {column for factor in members for column in design.terms[factor].columns}
        zeroed += [
            part.parameters(f)
            for f in design.random
            if f not in members and columns & {*design.terms[f].columns}
        ]
        zeroed += [np.array([slope]) for f in members if (slope := part.mean_year_slope(f)) is not None]
        return cls(
            members, {f: int(own.argmax()) for f, own in members.items()}, all_count, np.concatenate(zeroed)
        )

    def of(self, predictor: Predictor, fitted: FittedRows) -> tuple[Rows, Floats, Floats]:
        """Return the moved rows, their log odds (NaN if left out), and their other levels' pull."""
        rows, factors = fitted.rows, list(fitted.rows.factors)
        assert predictor.selection is not None
        if not self.anchors:
            pulls = sum(predictor.selection.limits[f].take(factors[f].levels()) for f in self.members)
            return rows, np.zeros(len(fitted)), predictor.pull(rows) - pulls
        for factor, level in self.anchors.items():
            factors[factor] = Codes(np.full(len(fitted), level, np.int32), factors[factor].size)
        moved = rows._replace(factors=factors)
        eta = predictor.link(moved)
        if (used := predictor.used(fitted)) is not None:
            # Among comparable levels a move changes the predictor by a finite amount: separated rows stay so.
            stays = ~used
            for factor, own in self.members.items():
                stays &= own.take(rows.factors[factor].levels())
            eta[stays] = np.where(rows.y[stays] > -np.inf, np.inf, -np.inf)
            eta[eta == np.inf] = _CERTAIN if self.all_count else np.nan
        return moved, eta, predictor.pull(moved)

    def chances(
        self, predictor: Predictor, moved: Rows, eta: Floats, points: Floats, groups: Codes | None = None
    ) -> tuple[Floats, Floats, Floats]:
        assert predictor.point is not None
        design = design_matrix(renamed_rows(moved, predictor.places)[0], predictor.point.shift, self.anchors)
        codes, size = (
            (AS_GIVEN, 1)
            if groups is None
            else (np.ascontiguousarray(groups.levels(), np.int32), groups.size)
        )
        return design.shifted_chances(eta, points, codes, size, thread_count(predictor.threads))


class MeanPresence:
    """p at some shifts. The gradient of ln p is `own` times that of the shift, plus left slopes'."""

    def __init__(self, part: Part, move: Move, shifts: Floats, extremes: Floats) -> None:
        """extremes are the limits of the levels whose log odds are infinite."""
        predictor = part.sent_with(batches := part.sample.batches("Presence"))
        if predictor.point is not None and len(move.zeroed):
            coefficients = predictor.point.coefficients.copy()
            coefficients[move.zeroed] = 0
            predictor = replace(predictor, point=predictor.point._replace(coefficients=coefficients))
        points, weights = _interpolation(shifts)
        self.move, self.predictor, self.points = move, predictor, points

        def add_up(fitted: FittedRows) -> tuple[Floats, tuple[Floats, Floats, Floats] | None]:
            moved, eta, pull = move.of(predictor, fitted)
            pull = pull[~np.isnan(eta)] if len(extremes) or not move.anchors else pull[:0]
            # Where a row's other levels pull as hard the other way, nothing is caught.
            caught = [np.count_nonzero(pull + limit > abs(limit) / 2) for limit in extremes]
            counts = [
                len(eta) - np.isnan(eta).sum(),
                np.count_nonzero(pull > 0),
                np.count_nonzero(pull),
                *caught,
            ]
            return np.array(counts), move.chances(predictor, moved, eta, points) if move.anchors else None

        (self.n_rows, drawn_up, drawn, *caught), sums = batches.total(add_up)
        self.at_limits = {limit: count / self.n_rows for limit, count in zip(extremes, caught, strict=True)}
        self.without_model = drawn_up / drawn if drawn else np.nan
        self.slopes: Floats
        (totals,), self.slopes, in_shift = sums or (np.empty((1, 0)), np.empty((part.size, 0)), np.empty(0))
        self.slopes[move.zeroed] = 0
        totals = weights @ totals
        self.chances, self.left = totals / self.n_rows, weights / totals[:, None]
        self.own = self.left @ in_shift


@dataclass(frozen=True)
class _ByCluster:
    """Gives the slopes of ln p in the number of times that each cluster's rows count, as two factors.

    They are right up to a term that all levels share.
    """

    mean: MeanPresence
    left: Floats
    always: Flags  # the levels at which every row that can catch does

    def __call__(self, fitted: FittedRows, clusters: Codes) -> tuple[Floats, Floats]:
        move, predictor = self.mean.move, self.mean.predictor
        moved, eta, _ = move.of(predictor, fitted)
        sums = move.chances(predictor, moved, eta, np.append(self.mean.points, _CERTAIN), clusters)[0]
        return np.column_stack([self.left, self.always / sums[:, -1].sum()]), sums


def _interpolation(shifts: Floats) -> tuple[Floats, Floats]:
    """Return the points at which to sum the chances, and each shift's weights on them."""
    if not len(shifts):
        return shifts, np.eye(0)
    middle, reach = (shifts.max() + shifts.min()) / 2, max(np.ptp(shifts) / 2, 1e-3)
    # The poles of expit lie pi off the axis, and that sets the rate at which the error falls.
    count = int((25 + reach) / np.arcsinh(np.pi / reach)) + 2
    if count >= len(shifts):
        return shifts, np.eye(len(shifts))
    nodes = chebyshev.chebpts1(count)
    at_nodes, at_shifts = (chebyshev.chebvander(x, count - 1) for x in (nodes, (shifts - middle) / reach))
    with serial_blas:
        return middle + reach * nodes, np.linalg.solve(at_nodes.T, at_shifts.T).T
