"""The effects of a delta model: mean presence times the effect among positive rows.

For a level t of a factor, say a year,

    index_t = p_t exp(b_t)        p_t = mean over all rows i of  sum_j w_j expit(r_i + a_t + c_t + u_j)

b_t and a_t are the level's coefficients in the positive part and in presence. The lognormal's
exp(sigma^2 / 2) is the same at every level, and cancels. r_i is the rest of row i's log odds, with the random
effects that hold across levels, as a vessel's does across years. u_j are the predicted effects of the random
terms that are nested in the level, as trips are in a year. Their weights w_j and the correction c_t come from
`averaging`; with no such term, u and c are zero. docs/reference/validation.md has the bias and coverage.

The mean over the rows is one smooth function of the shift a_t + c_t + u_j. So it is found at a few Chebyshev
points and interpolated, to rounding. The same goes for its gradient, whose two terms are

    d ln p_t = (slope of ln p_t in the shift) d a_t + (gradient of ln p_t in the other coefficients)' d r

Rows that are fitted as certain to catch, such as those of a vessel that never had a zero, are left out of the
mean. Their infinite effect is no evidence about years that they did not fish, and would put a floor under p.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import presence as presence_kernels
from fishpower._machine import thread_count
from fishpower.linear.base import codes_and_origins, number_by_rows
from fishpower.linear.codes import Codes, for_kernel
from fishpower.linear.crossproducts import Rows
from fishpower.linear.design_matrix import renamed_rows
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.averaging import EffectDistributions, Interpolation, nested_terms, predicted_effects
from fishpower.model.component import ComponentFit
from fishpower.model.contrasts import EffectJacobian
from fishpower.model.predictor import Predictor

# Where no level has a greater share of zeros, a floor can hide no more than this. The few rows that are not
# certain to catch would then stand for the fleet far worse than all the rows do, so all count.
RARE_ZEROS = 0.05
# Log odds that are certain to rounding, and yet finite.
_CERTAIN = 100.0


class DeltaEffects(NamedTuple):
    """One factor's effects in a delta model, before any reference.

    Attributes
    ----------
    log_effect, presence : ndarray, shape (levels,)
    gradients : list of EffectJacobian
        Of log_effect, in the coefficients of each part that has any.
    n_averaged : int
        The rows that the mean presence rests on.
    by_cluster : callable or None
        See `_ClusterSlopes`.
    extra_variances : ndarray, shape (levels,)
        Of log_effect, from the mean over nested random terms. They are independent between levels.
    """

    log_effect: Floats
    gradients: list[EffectJacobian]
    presence: Floats
    n_averaged: int
    by_cluster: Callable[[CodedBatch, Codes], tuple[Floats, Floats]] | None
    extra_variances: Floats


def presence_groups(presence: ComponentFit, factor: int) -> Ints:
    """Return the groups within which p is known. A level at a limit has a p to set beside the first group."""
    groups = presence.groups(factor)
    return np.where((presence.limits[factor] != 0) | (not presence.has_model), 1, groups)


def delta_groups(presence: ComponentFit, positive: ComponentFit, factor: int) -> Ints:
    first = presence_groups(presence, factor)
    second = positive.groups(factor)
    groups = np.zeros(len(first), np.int64)
    known = (first > 0) & (second > 0)
    if known.any():
        both = first[known] * (second.max() + 1) + second[known]
        groups[known] = number_by_rows(both, positive.frame.margins[factor].counts[known])
    return groups


def zeros_are_rare(presence: ComponentFit, positive: ComponentFit, factor: int) -> bool:
    if not presence.n_separated:
        return False
    rows = positive.frame.margins[factor].counts
    caught = np.zeros(len(presence.limits[factor]))
    caught[positive.level_indices[factor]] = positive.equations.sums.margins[factor].counts
    return bool((caught >= (1 - RARE_ZEROS) * rows).all())


def delta_effects(presence: ComponentFit, positive: ComponentFit, factor: int, group: int) -> DeltaEffects:
    """Return the effects of the levels in one of the presence_groups; the others are NaN."""
    positive_effects, of_positive_effects = positive.level_effects(factor)
    if presence.omits(factor):
        return _with_constant_presence(presence, positive, positive_effects, of_positive_effects)
    limits = presence.limits[factor]
    members = presence.groups(factor) == group
    log_odds, of_log_odds = presence.level_effects(factor)
    spec = presence.frame.spec
    # The nested effects of a random level hold some of the luck that its effect was shrunk to leave out.
    is_shrunk = factor in spec.random and factor != spec.with_role("year")
    nested = [] if is_shrunk else nested_terms(presence, factor)
    predicted = predicted_effects(presence, nested, factor)
    move = CounterfactualRows.among(
        presence, {factor: members}, zeros_are_rare(presence, positive, factor), nested
    )
    anchor_log_odds = presence.effects(factor)[members.argmax()]
    shifts = log_odds + predicted.corrections - anchor_log_odds
    distributions = predicted.distributions._replace(weights=predicted.distributions.weights[members])
    mean = MeanPresence(presence, move, shifts[members], distributions, np.unique(limits[limits != 0]))

    chances = np.full(len(limits), np.nan)
    chances[members] = mean.chances
    shift_slopes = np.zeros(len(limits))
    shift_slopes[members] = mean.shift_slopes
    left = np.zeros((len(limits), mean.left.shape[1]))
    left[members] = mean.left
    gradients = [of_positive_effects]
    if presence.has_model:
        of_presence = EffectJacobian(
            np.where(members, of_log_odds.parameters, -1),
            shift_slopes,
            np.hstack([left, shift_slopes[:, None] * of_log_odds.left]),
            np.hstack([mean.gradient_at_points, of_log_odds.right]),
        )
        gradients.insert(0, of_presence)
    else:
        chances[:] = mean.without_model
    if group == 1:
        for limit, chance in mean.at_limits.items():
            chances[limits == limit] = chance
    with np.errstate(divide="ignore"):
        log_effect = np.log(chances) + positive_effects
    by_cluster = _ClusterSlopes(mean, left, limits > 0) if move.anchors else None
    return DeltaEffects(
        log_effect, gradients, chances, mean.n_rows, by_cluster, shift_slopes**2 * predicted.variances
    )


def _with_constant_presence(
    presence: ComponentFit,
    positive: ComponentFit,
    positive_effects: Floats,
    of_positive_effects: EffectJacobian,
) -> DeltaEffects:
    """Return the effects of a factor that is in the positive part alone."""
    weights = [part.frame.margins[0].weights.sum() for part in (positive.alone(), positive)]
    share = positive.n_obs / presence.n_obs if presence.frame.spec.weights is None else np.divide(*weights)
    gradients = [of_positive_effects]
    if presence.has_model:
        gradients.insert(0, EffectJacobian.plain(presence.size, np.full(len(positive_effects), -1)))
    chances = np.full(len(positive_effects), share)
    return DeltaEffects(
        np.log(share) + positive_effects, gradients, chances, presence.n_obs, None, 0 * chances
    )


class CounterfactualRows(NamedTuple):
    """The rule that moves every row to some anchor levels, from which each level's log odds are a shift.

    Attributes
    ----------
    members : dict of int to ndarray of bool, shape (levels,)
        For each factor that is moved, the levels that can be compared with its anchor.
    anchors : dict of int to int
        Each such factor's anchor level. It is empty where no level has a finite effect.
    all_count : bool
        Whether the rows that are certain to catch stay in the mean.
    zeroed : ndarray of int
        The coefficients that are taken as 0.
    """

    members: dict[int, Flags]
    anchors: dict[int, int]
    all_count: bool
    zeroed: Ints

    @classmethod
    def among(
        cls, part: ComponentFit, members: dict[int, Flags], all_count: bool, nested: list[int]
    ) -> CounterfactualRows:
        """The nested random terms are taken out of the rows, as is Mundlak's covariate."""
        zeroed = [np.empty(0, np.intp)]
        if not all(flags.any() for flags in members.values()) or not part.has_model:
            return cls(members, {}, all_count, zeroed[0])
        zeroed += [part.parameters(term) for term in nested]
        zeroed += [np.array([slope]) for f in members if (slope := part.mean_year_slope(f)) is not None]
        anchors = {f: int(flags.argmax()) for f, flags in members.items()}
        return cls(members, anchors, all_count, np.concatenate(zeroed))

    def of(self, predictor: Predictor, batch: CodedBatch) -> tuple[Rows, Floats, Floats]:
        """Return the moved rows, their log odds (NaN if left out), and their `Predictor.pull`."""
        rows = batch.rows
        factors = list(batch.rows.factors)
        assert predictor.selection is not None
        if not self.anchors:
            pulls = sum(predictor.selection.limits[f].take(factors[f].levels()) for f in self.members)
            return rows, np.zeros(len(batch)), predictor.pull(rows) - pulls
        for factor, level in self.anchors.items():
            factors[factor] = Codes(np.full(len(batch), level, np.int32), factors[factor].size)
        moved = rows._replace(factors=factors)
        eta = predictor.link(moved)
        if (used := predictor.used(batch)) is not None:
            # Among comparable levels a move changes the predictor by a finite amount: separated rows stay so.
            stays = ~used
            for factor, is_member in self.members.items():
                stays &= is_member.take(rows.factors[factor].levels())
            eta[stays] = np.where(rows.y[stays] > -np.inf, np.inf, -np.inf)
            eta[eta == np.inf] = _CERTAIN if self.all_count else np.nan
        return moved, eta, predictor.pull(moved)

    def chances(
        self, predictor: Predictor, moved: Rows, eta: Floats, points: Floats, groups: Codes | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Sum the chances of moved rows, with each of `points` added to their log odds.

        Returns the sums, (groups, points); their total's gradient, (coefficients, points); and its slope in
        the shift, (points,).
        """
        assert predictor.point is not None
        rows = renamed_rows(predictor.omissions.applied_to(moved), predictor.level_indices)[0]
        return presence_kernels.shifted_chances(
            *codes_and_origins(rows.factors, skipped=self.anchors),
            numbers=[for_kernel(covariate, np.float64) for covariate in rows.covariates],
            centres=for_kernel(predictor.point.shift, np.float64),
            size=len(predictor.point.coefficients),
            eta=eta,
            shifts=points,
            groups=None if groups is None else for_kernel(groups.levels(), np.int32),
            n_groups=1 if groups is None else groups.size,
            threads=thread_count(predictor.threads),
        )


class _RowCounts(NamedTuple):
    """Counts over the moved rows that are in the mean.

    Attributes
    ----------
    n_rows : int
    n_separated, n_certain : int
        The rows that another of their levels makes infinite, and those of them that are certain to catch.
    n_caught_at_limits : ndarray of int, shape (limits,)
        The rows that catch when moved to a level with each infinite effect.
    """

    n_rows: int
    n_separated: int
    n_certain: int
    n_caught_at_limits: Ints


class MeanPresence:
    """The mean chance of a catch, p, over the moved rows, at some shifts of their log odds.

    Parameters
    ----------
    distributions : EffectDistributions
        A distribution for each shift, over which p is averaged too.
    extremes : ndarray
        The distinct `ComponentFit.limits` of the levels whose log odds are infinite.

    Attributes
    ----------
    chances : ndarray, shape (shifts,)
        p.
    shift_slopes : ndarray, shape (shifts,)
        The slope of ln p in the shift.
    left, gradient_at_points : ndarray, shapes (shifts, points) and (coefficients, points)
        left @ gradient_at_points.T is the gradient of ln p in the coefficients that are not moved.
    points : ndarray, shape (points,)
        The shifts at which the chances were summed.
    n_rows : int
    at_limits : dict of float to float
        p at a level with each of the extremes.
    without_model : float
        p where every row is separated.
    """

    def __init__(
        self,
        part: ComponentFit,
        move: CounterfactualRows,
        shifts: Floats,
        distributions: EffectDistributions,
        extremes: Floats,
    ) -> None:
        batches = part.frame.batches("Presence")
        predictor = part.sent_with(batches)
        if predictor.point is not None and len(move.zeroed):
            coefficients = predictor.point.coefficients.copy()
            coefficients[move.zeroed] = 0
            predictor = replace(predictor, point=predictor.point._replace(coefficients=coefficients))
        self.move = move
        self.predictor = predictor
        self.points, weights = _quadrature(shifts, distributions)

        counts, sums = batches.map_reduce(partial(_sum_moved_rows, move, predictor, self.points, extremes))
        self.n_rows = counts.n_rows
        self.at_limits = dict(zip(extremes, counts.n_caught_at_limits / counts.n_rows, strict=True))
        self.without_model = counts.n_certain / counts.n_separated if counts.n_separated else np.nan
        if sums is None:
            sums = np.empty((1, 0)), np.empty((part.size, 0)), np.empty(0)
        at_points, gradient, slopes_at_points = sums
        self.gradient_at_points: Floats = gradient
        self.gradient_at_points[move.zeroed] = 0
        totals = weights @ at_points[0]
        self.chances = totals / counts.n_rows
        self.left = weights / totals[:, None]
        self.shift_slopes = self.left @ slopes_at_points


def _sum_moved_rows(
    move: CounterfactualRows, predictor: Predictor, points: Floats, extremes: Floats, batch: CodedBatch
) -> tuple[_RowCounts, tuple[Floats, Floats, Floats] | None]:
    moved, eta, pull = move.of(predictor, batch)
    is_counted = ~np.isnan(eta)
    needs_pull = len(extremes) > 0 or not move.anchors
    pull = pull[is_counted] if needs_pull else pull[:0]
    counts = _RowCounts(
        n_rows=int(np.count_nonzero(is_counted)),
        n_separated=int(np.count_nonzero(pull)),
        n_certain=int(np.count_nonzero(pull > 0)),
        # Where a row's other levels pull as hard the other way, nothing is caught.
        n_caught_at_limits=np.array([np.count_nonzero(pull + limit > abs(limit) / 2) for limit in extremes]),
    )
    return counts, move.chances(predictor, moved, eta, points) if move.anchors else None


@dataclass(frozen=True)
class _ClusterSlopes:
    """Gives the slopes of ln p in the number of times that each cluster's rows count, as two factors.

    They are right up to a term that all levels share.

    Attributes
    ----------
    mean : MeanPresence
    left : ndarray, shape (levels, points)
        That of `mean`, with a row of zeros for each level that it does not cover.
    always : ndarray of bool, shape (levels,)
        The levels at which every row that can catch does.
    """

    mean: MeanPresence
    left: Floats
    always: Flags

    def __call__(self, batch: CodedBatch, clusters: Codes) -> tuple[Floats, Floats]:
        move = self.mean.move
        predictor = self.mean.predictor
        moved, eta, _ = move.of(predictor, batch)
        sums = move.chances(predictor, moved, eta, np.append(self.mean.points, _CERTAIN), clusters)[0]
        return np.column_stack([self.left, self.always / sums[:, -1].sum()]), sums


def _quadrature(shifts: Floats, distributions: EffectDistributions) -> tuple[Floats, Floats]:
    """Return the points at which to sum the chances, and each shift's weights on them."""
    if not len(shifts):
        return shifts, np.eye(0)
    interpolation = Interpolation(
        shifts.min() + distributions.points.min(), shifts.max() + distributions.points.max()
    )
    if len(distributions.points) == 1 and len(shifts) <= len(interpolation.points):
        return shifts + distributions.points, np.eye(len(shifts))
    weights = np.zeros((len(shifts), len(interpolation.points)))
    for offset, shares in zip(distributions.points, distributions.weights.T, strict=True):
        weights += shares[:, None] * interpolation.weights(shifts + offset)
    return interpolation.points, weights
