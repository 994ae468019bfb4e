"""The effects of a delta model: ln p + the effect among positive rows.

A level's p is the mean predicted presence over all the rows, each moved to that level. It is one smooth
function p(a) = mean expit(r + a) of the level's log odds a, so with many levels it is found at a few
Chebyshev points and interpolated, to rounding. The same goes for its gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import glm
from fishpower._machine import serial_blas
from fishpower.linear.codes import Codes
from fishpower.linear.design import renamed_rows, stacked
from fishpower.linear.estimable import number_by_rows
from fishpower.linear.sums import Rows
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.gradients import Gradient
from fishpower.model.part import Part


class DeltaEffects(NamedTuple):
    log_effect: Floats
    gradients: list[Gradient]
    presence: Floats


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


def delta_effects(
    presence: Part, positive: Part, factor: int, group: int, fitted: FittedRows
) -> DeltaEffects:
    """Return the estimates for the levels in one of the presence_groups; the others are NaN."""
    chances, gradient = _mean_presence(presence, factor, group, fitted)
    with np.errstate(divide="ignore"):
        log_effect = np.log(chances) + positive.effects(factor)
    gradients = [Gradient.plain(positive.size, positive.parameters(factor))]
    return DeltaEffects(log_effect, [gradient, *gradients] if presence.has_model else gradients, chances)


def _mean_presence(part: Part, factor: int, group: int, fitted: FittedRows) -> tuple[Floats, Gradient]:
    rows, limits, members = fitted.rows, part.limits[factor], part.groups(factor) == group
    chances, parameters = np.full(len(limits), np.nan), np.where(members, part.parameters(factor), -1)
    gradient = Gradient.plain(part.size, parameters)
    own = rows.factors[factor].levels()
    pull = part.pull(rows) - limits.take(own)
    if members.any():
        anchor = int(members.argmax())
        factors = list(rows.factors)
        factors[factor] = Codes(np.full(len(own), anchor, np.int32), len(limits))
        moved = rows._replace(factors=factors)
        eta = part.link(moved)
        if part.used is not None:
            # Among comparable levels a move changes the predictor by a finite amount: separated rows stay so.
            stays = ~part.used & members.take(own)
            eta[stays] = np.where(rows.y[stays] > -np.inf, np.inf, -np.inf)
        finite, pull = np.isfinite(eta), pull[~np.isnan(eta)]
        shifts = part.effects(factor)[members] - part.effects(factor)[anchor]
        sums, slopes, weights = _sum_chances(
            part, moved if finite.all() else moved.keep(finite), eta[finite], shifts
        )
        totals = weights @ sums + np.count_nonzero(eta == np.inf)
        chances[members] = totals / len(pull)
        left = np.zeros((len(limits), len(sums)))
        left[members] = weights / totals[:, None]
        gradient = Gradient(parameters, left @ slopes[parameters[anchor]], left, slopes)
        slopes[parameters[anchor]] = 0
    elif not part.has_model and (pull != 0).any():
        chances[:] = np.mean(pull[pull != 0] > 0)
    if group == 1:
        for limit in np.unique(limits[limits != 0]):
            # Where a row's other levels pull as hard the other way, nothing is caught.
            chances[limits == limit] = np.mean(pull + limit > abs(limit) / 2)
    return chances, gradient


def _sum_chances(part: Part, rows: Rows, eta: Floats, shifts: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sums of chances and their gradients at some points, and each shift's weights on them."""
    middle, reach = (shifts.max() + shifts.min()) / 2, max(np.ptp(shifts) / 2, 1e-3)
    # The poles of expit lie pi off the axis, and that sets the rate at which the error falls.
    count = int((25 + reach) / np.arcsinh(np.pi / reach)) + 2
    if count >= len(shifts):
        points, weights = shifts, np.eye(len(shifts))
    else:
        nodes = chebyshev.chebpts1(count)
        at_nodes, at_shifts = (chebyshev.chebvander(x, count - 1) for x in (nodes, (shifts - middle) / reach))
        with serial_blas:
            points, weights = middle + reach * nodes, np.linalg.solve(at_nodes.T, at_shifts.T).T
    model = part.model
    design = stacked(renamed_rows(rows, part.places)[0], model.sums.shift)
    return (*glm.shifted_chances(*design, model.size, eta, points, model.threads), weights)
