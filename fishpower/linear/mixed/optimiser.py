"""The search for the variances of random factors, and for a family's shape.

A point of the search holds ln g for each random factor, g being its variance over the dispersion, the
parameters of any fields' correlation, and then the shape if that is estimated. There are three stages.

1. Newton's steps with the average information, bent so that they are exact for one balanced factor from any
   start. Near the end, the gradients already seen correct the information as in BFGS. This is nearly always
   enough. A field's variance is tied to its range, so the steps of both stay straight, and are only damped.
2. Near a variance of zero, and with few levels, the average information can be far from the second
   derivatives. If the first stage stalls, those come from differences of the gradient. They are taken in
   ln(1 + g w), w being a level's mean weight, in which the criterion still has a slope at g = 0.
3. The criterion can have several minima, one of them at a bound. So a parameter that the data say little
   about is also tried along its whole range, and the search starts again from any other dip. Where years
   are missing, rho may have a minimum of either sign, so the other sign is tried too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower._progress import progress
from fishpower.linear.mixed.likelihood import ObjectiveValue, not_converged
from fishpower.linear.mixed.prior import PriorParameters

Criterion: TypeAlias = Callable[[PriorParameters, float | None], ObjectiveValue]

MAX_STEPS = 100
_MAX_AVERAGE_STEPS = 12
_MAX_AVERAGE_FIELD_STEPS = 30
_MAX_AVERAGE_HALVINGS = 4
_MAX_HALVINGS = 20
# Steps not worth taking: in ln g or a shape beside it, and in a shape alone, whose steps cost far less.
_LAST_STEP = 2e-5
_LAST_SHAPE_STEP = 1e-7
# Falls in the criterion: one that is not worth a step, and one that its rounding may hide.
_NEGLIGIBLE_FALL = 1e-8
_HIDDEN_FALL = 1e-3
_COSTLY_FALL = 2e-4  # the gradient times a step of 0.01 standard errors
# As rho nears 1 the two fields stand in for each other, along a curved valley that is all but level.
_NEGLIGIBLE_FIELD_FALL = 2e-5
_DIFFERENCE_STEP = 1e-3
_MAX_DIFFERENCED_STEP = 2.0
# Values of g w: the first stands for zero, and the second for a perfect fit.
_FLOOR = 1e-8
_CEILING = 1e12
# A step multiplies g by no more than this, unless the factor has all but vanished.
_MAX_GROWTH = 100.0
_MIN_GROWTH = 0.1
# Only a factor with less than this share of its levels as effective parameters may jump to the floor.
_NEARLY_GONE = 0.05
# A field with fewer effective parameters is all but gone, and is stepped as an ordinary factor.
_FAINT_FIELD = 0.3
_MAX_FIELD_STEP = 2.0
# The change of the gradient over a longer step tells the curvature less well than the average information.
_NEAR = 0.1
# A variance is tried along its range unless it has this many effective parameters, or this share of them.
_WELL_KNOWN_COUNT = 20
_WELL_KNOWN_SHARE = 0.7
# The average information stands for the second derivatives if every variance has this many effective
# parameters, and it foretold the gradient's change over the last step to within this share.
_MANY_EFFECTIVE = 50
_FORETOLD = 0.03
# The other sign of a positive rho is tried if the yearly field has fewer effective parameters, and searched
# if the criterion rises by less there.
_WELL_KNOWN_FIELD = 100
_MAX_MIRRORED_RISE = 6.0


class ShapeRange(NamedTuple):
    """How a family's shape is searched for: ln theta, or Tweedie's power.

    Attributes
    ----------
    start, low, high : float
        The first value, and the bounds.
    reach : float
        The longest step.
    drift : float
        The slope of ln(dispersion) in the shape. The ratios move against it, so that the variances stay.
    probes : tuple of float
        Rising values that are tried as well, if the estimate lies above `suspect_above`.
    """

    start: float
    low: float
    high: float
    reach: float
    drift: float = 0.0
    probes: tuple[float, ...] = ()
    suspect_above: float = np.inf


class RandomFactors(NamedTuple):
    """What the search needs to know of k random factors.

    Attributes
    ----------
    n_levels : ndarray, shape (k,)
        The levels that have a row.
    mean_weights : ndarray, shape (k,)
        The mean total weight of such a level.
    max_probes : ndarray, shape (k,)
        The greatest g at which another minimum is looked for, or 0 where none is.
    is_held : ndarray of bool, shape (k,)
        The variances that the rows cannot tell, which are held at zero.
    cap : float or None
        The g at which a variance that grows without end is stopped. With none, that is an error.
    suspects : tuple of int
        The factors that are tried along their range however well they seem to be known.
    n_fields : int
        So many of the last factors are fields: the spatial one, and any yearly one.
    correlation_bounds : tuple of (float, float)
        Of their ln(range), and of any atanh(rho).
    is_costly : bool
        Whether an evaluation takes seconds, so that a step of under 0.01 standard errors is not worth one.
    """

    n_levels: Floats
    mean_weights: Floats
    max_probes: Floats
    is_held: Flags
    cap: float | None = None
    suspects: tuple[int, ...] = ()
    n_fields: int = 0
    correlation_bounds: tuple[tuple[float, float], ...] = ()
    is_costly: bool = False


NO_RANDOM_FACTORS = RandomFactors(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))


@dataclass(frozen=True)
class VarianceComponents:
    """The answer of a search over k random factors.

    Attributes
    ----------
    ratios : ndarray, shape (k,)
        The variances over the dispersion. They stand at the floor where `is_zero`.
    correlations : ndarray
        Of any fields: ln(range), and any atanh(rho).
    correlation_matters, correlation_is_free : ndarray of bool
        Those of them that belong to a field whose variance is not zero, and those that are at no bound too.
    is_zero, is_held : ndarray of bool, shape (k,)
        The variances that are zero, and those of them that were never free.
    is_capped : ndarray of bool, shape (k,)
        The variances that were still growing at their cap.
    shape : float or None
        ln theta or Tweedie's power, if it was estimated.
    outcome : ObjectiveValue
        The criterion at the answer.
    covariance : ndarray
        Of each ln(ratio), the correlations, the shape if there is one, and then ln(dispersion).
    """

    ratios: Floats
    correlations: Floats
    correlation_matters: Flags
    correlation_is_free: Flags
    is_zero: Flags
    is_held: Flags
    is_capped: Flags
    shape: float | None
    shape_at_bound: bool
    outcome: ObjectiveValue
    covariance: Floats
    evaluations: int

    @property
    def parameters(self) -> PriorParameters:
        return PriorParameters(self.ratios, self.correlations)

    @property
    def variances(self) -> Floats:
        return np.where(self.is_zero, 0.0, self.ratios * self.outcome.dispersion)

    @property
    def shape_se(self) -> float:
        return float("nan") if self.shape_at_bound else float(np.sqrt(self.covariance[-2, -2]))


class _Visit(NamedTuple):
    """A point of the search, and the criterion there."""

    point: Floats
    outcome: ObjectiveValue

    @property
    def value(self) -> float:
        return self.outcome.criterion

    @property
    def gradient(self) -> Floats:
        return self.outcome.gradient


class VarianceOptimiser:
    """The minimisation of one criterion, whose rounding error is at most `slack`.

    It holds the bounds of a point, and the point at which the criterion now stands.
    """

    def __init__(
        self, criterion: Criterion, factors: RandomFactors, shape: ShapeRange | None, slack: float
    ) -> None:
        self._criterion = criterion
        self._factors = factors
        self._shape = shape
        self._slack = slack
        self._count = len(factors.n_levels)
        self._low = np.log(_FLOOR / factors.mean_weights)
        ceiling = _CEILING / factors.mean_weights if factors.cap is None else factors.cap
        self._high = np.where(factors.is_held, self._low, np.log(ceiling))
        self._fields = slice(self._count - factors.n_fields, self._count)
        self._correlations = slice(self._count, self._count + len(factors.correlation_bounds))
        further = [*factors.correlation_bounds, *([] if shape is None else [(shape.low, shape.high)])]
        self._low = np.append(self._low, [low for low, _ in further])
        self._high = np.append(self._high, [high for _, high in further])
        self._evaluations = 0
        self._advance: Callable[[int], object] = lambda steps: None  # of the progress bar, during a run
        self._latest: _Visit | None = None  # where the criterion now stands
        self._path: list[_Visit] = []  # of the latest descent

    def run(
        self,
        parameters: PriorParameters,
        *,
        numerical_hessian: bool,
        rough: ObjectiveValue | None = None,
        doing: str = "Estimating variances",
    ) -> VarianceComponents:
        """Search from these parameters, and leave the criterion at the answer.

        With numerical_hessian, the covariance comes from the second derivatives and not from the average
        information. rough is an approximate evaluation at the start, which gives the first step. doing is
        what the progress bar says.
        """
        start = np.append(np.log(parameters.ratios), parameters.correlations)
        if self._shape is not None:
            start = np.append(start, self._shape.start)
        with progress(doing) as self._advance:
            first = None
            if rough is not None:
                first = self._try(start + self._average_information_step([self._as_visit(start, rough)]))
            best = self._descend(first or self._visit(start))
            if self._count and (best is None or self._runs_away(best)):
                # With about as many effects as rows, the likelihood rises for ever as the dispersion falls
                # to zero. It may still have a proper maximum, which is then reached from below.
                start[: self._count] = self._low[: self._count]
                best = self._descend(self._visit(start)) or best
            if best is None:
                raise not_converged("The search for the variances" if self._count else "The family's shape")
            for parameter in range(len(start)):
                with self._aside():
                    best = self._best_along(parameter, best)
            with self._aside():
                best = self._best_sign_of_rho(best)
        return self._estimates(best, numerical_hessian)

    def _runs_away(self, visit: _Visit) -> bool:
        """Tell whether a variance has reached the ceiling that stands for a perfect fit."""
        at_ceiling = (visit.point >= self._high)[: self._count] & ~self._factors.is_held
        return self._factors.cap is None and bool(at_ceiling.any())

    def _ratios(self, point: Floats) -> Floats:
        against = 0.0 if self._shape is None else self._shape.drift * (point[-1] - self._shape.start)
        return np.exp(point[: self._count] - against)

    def _visit(self, point: Floats) -> _Visit:
        point = np.clip(point, self._low, self._high)
        point = np.where(point < self._low + 1e-6, self._low, point)
        point = np.where(point > self._high - 1e-9, self._high, point)
        self._evaluations += 1
        self._latest = None
        parameters = PriorParameters(self._ratios(point), point[self._correlations])
        outcome = self._criterion(parameters, None if self._shape is None else float(point[-1]))
        self._latest = self._as_visit(point, outcome)
        return self._latest

    def _as_visit(self, point: Floats, outcome: ObjectiveValue) -> _Visit:
        if self._shape is not None:
            outcome.gradient[-1] -= self._shape.drift * outcome.gradient[: self._count].sum()
        return _Visit(point, outcome)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """Make visits with a copy of the criterion, so that coming back costs no evaluation."""
        criterion = self._criterion
        latest = self._latest
        self._criterion = copy(criterion)
        try:
            yield
        finally:
            self._criterion = criterion
            self._latest = latest

    def _try(self, point: Floats) -> _Visit | None:
        """Visit a point, unless it is too extreme for the criterion to be found there."""
        try:
            visit = self._visit(point)
        except InputError:
            return None
        return visit if np.isfinite(visit.value) and np.isfinite(visit.gradient).all() else None

    def _free(self, visit: _Visit) -> Flags:
        """Tell the parameters that are not pressed against a bound."""
        may_fall = (visit.point > self._low) | (visit.gradient < 0)
        may_rise = (visit.point < self._high) | (visit.gradient > 0)
        return may_fall & may_rise & (self._low < self._high) & self._matters(visit.point)

    def _matters(self, point: Floats) -> Flags:
        """Tell all the parameters but the correlations of fields that are gone."""
        matters = np.ones(len(point), bool)
        matters[self._correlations] = self._by_correlation(1.0 * (point > self._low)) > 0
        return matters

    def _by_correlation(self, by_factor: Floats) -> Floats:
        """Sum over the fields that each correlation belongs to: the range to all, and rho to the yearly."""
        of_fields = by_factor[self._fields]
        return np.array([of_fields[k:].sum() for k in range(len(self._factors.correlation_bounds))])

    def _goes_straight(self, visit: _Visit) -> Flags:
        """Tell the fields' parameters, but for a variance that is all but gone."""
        goes_straight = np.zeros(len(visit.point), bool)
        goes_straight[self._fields] = visit.outcome.effective[self._fields] > _FAINT_FIELD
        goes_straight[self._correlations] = True
        return goes_straight

    def _descend(self, start: _Visit) -> _Visit | None:
        """Return the minimum below a start, or None if it is not reached."""
        self._path = path = [start]
        max_steps = _MAX_AVERAGE_FIELD_STEPS if self._factors.n_fields else _MAX_AVERAGE_STEPS
        for _ in range(min(max_steps, MAX_STEPS)):
            step = self._average_information_step(path)
            if self._is_last(step, path[-1]):
                return path[-1]
            lower = self._line_search(path[-1], self._halvings_in_ratio(path[-1], step))
            if lower is None:
                break
            path.append(lower)
        return self._descend_by_differences(path[-1], MAX_STEPS - len(path))

    def _line_search(self, here: _Visit, targets: Iterator[Floats]) -> _Visit | None:
        for target in targets:
            trial = self._try(target)
            if trial is not None and trial.value <= here.value + self._slack:
                self._advance(1)
                return trial
        return None

    def _halvings_in_ratio(self, here: _Visit, step: Floats) -> Iterator[Floats]:
        """A step in ln g may lead to the floor, so it is halved in g itself."""
        is_bent = (np.arange(len(step)) < self._count) & ~self._goes_straight(here)
        for _ in range(_MAX_AVERAGE_HALVINGS):
            yield here.point + step
            step = np.where(is_bent, np.log1p(np.expm1(step) / 2), step / 2)

    def _average_information_step(self, path: list[_Visit]) -> Floats:
        here = path[-1]
        free = self._free(here)
        goes_straight = self._goes_straight(here)
        information = _with_secants(path, free)
        # This damps a parameter that the data hardly determine, and leaves the others' steps be.
        lack = np.abs(here.gradient) / _MAX_FIELD_STEP - information.diagonal()
        information = information + np.diag(np.maximum(lack, 0) * goes_straight)
        step = np.zeros(len(here.point))
        step[free] = -_inverse(information[np.ix_(free, free)], here.gradient[free]) @ here.gradient[free]
        straight = step[goes_straight] / max(1, np.abs(step[goes_straight]).max(initial=0) / _MAX_FIELD_STEP)

        # One balanced factor has its minimum at g (1 + s / (1 - s share)), where s is Newton's step in ln g.
        newton_step = step[: self._count]
        share = here.outcome.effective / self._factors.n_levels
        growth = 1 + newton_step / np.maximum(1 - newton_step * share, 0.2)
        min_growth = np.where(share < _NEARLY_GONE, 1e-300, _MIN_GROWTH)
        max_growth = np.maximum(_MAX_GROWTH, 1 / np.maximum(share, 1e-12))
        step[: self._count] = np.log(np.clip(growth, min_growth, max_growth))
        step[goes_straight] = straight
        if self._shape is not None:
            step[-1] = np.clip(step[-1], -self._shape.reach, self._shape.reach)
        return np.clip(here.point + step, self._low, self._high) - here.point

    def _is_last(self, step: Floats, here: _Visit) -> bool:
        if (
            self._factors.is_costly
            and 0 <= -here.gradient @ step < _COSTLY_FALL
            and np.abs(step).max() < _NEAR
        ):
            return True
        # A variance that hardly counts is hardly determined, and need not be found as closely.
        effective = here.outcome.effective
        importance = 10 * effective / self._factors.n_levels
        importance[self._fields] = effective[self._fields]
        importance = np.clip(np.append(importance, self._by_correlation(effective)), 0.01, 1)
        of_prior, of_shape = np.split(np.abs(step), [len(importance)])
        last_shape_step = _LAST_STEP if self._count else _LAST_SHAPE_STEP
        return bool((of_prior * importance < _LAST_STEP).all() and (of_shape < last_shape_step).all())

    def _to_smooth(self, point: Floats) -> Floats:
        """Return the point with ln(1 + g w) in place of each ln g."""
        smooth = np.log1p(np.exp(point[: self._count]) * self._factors.mean_weights)
        return np.append(smooth, point[self._count :])

    def _from_smooth(self, smooth: Floats) -> Floats:
        scaled = np.maximum(np.expm1(smooth[: self._count]), _FLOOR)
        return np.append(np.log(scaled / self._factors.mean_weights), smooth[self._count :])

    def _smooth_gradient(self, visit: _Visit) -> Floats:
        scaled = np.exp(visit.point[: self._count]) * self._factors.mean_weights
        gradient = visit.gradient.copy()
        gradient[: self._count] *= 1 + 1 / scaled
        return gradient

    def _smooth_hessian(self, here: _Visit, free: Flags) -> Floats | None:
        smooth = self._to_smooth(here.point)
        columns = []
        for parameter in np.flatnonzero(free):
            at_top = here.point[parameter] + _DIFFERENCE_STEP > self._high[parameter]
            nudge = -_DIFFERENCE_STEP if at_top else _DIFFERENCE_STEP
            nudged = smooth.copy()
            nudged[parameter] += nudge
            if (visit := self._try(self._from_smooth(nudged))) is None:
                return None
            columns.append((self._smooth_gradient(visit) - self._smooth_gradient(here))[free] / nudge)
        hessian = np.array(columns)
        return (hessian + hessian.T) / 2

    def _descend_by_differences(self, here: _Visit, max_steps: int) -> _Visit | None:
        negligible_fall = _NEGLIGIBLE_FIELD_FALL if self._factors.n_fields else _NEGLIGIBLE_FALL
        for _ in range(max_steps):
            if not (free := self._free(here)).any():
                return here
            if (hessian := self._smooth_hessian(here, free)) is None:
                return None
            smooth = self._to_smooth(here.point)
            gradient = self._smooth_gradient(here)
            reach = np.full(len(smooth), _MAX_DIFFERENCED_STEP)
            if self._shape is not None:
                reach[-1] = self._shape.reach
            lowest = np.maximum(self._to_smooth(self._low) - smooth, -reach)
            highest = np.minimum(self._to_smooth(self._high) - smooth, reach)
            step = np.zeros(len(smooth))
            step[free] = _bounded_newton_step(hessian, gradient[free], lowest[free], highest[free])
            expected_fall = -gradient @ step
            if expected_fall < negligible_fall:
                return here
            targets = (self._from_smooth(smooth + step / 2**k) for k in range(_MAX_HALVINGS))
            lower = self._line_search(here, targets)
            if lower is None or (lower.value >= here.value and expected_fall < _HIDDEN_FALL):
                return here if expected_fall < _HIDDEN_FALL else None
            here = lower
        return None

    def _probes(self, parameter: int, best: _Visit) -> list[float]:
        """Return the rising values at which to try a parameter, or none if it is well determined."""
        if parameter >= self._count:
            if parameter < self._correlations.stop or self._shape is None:
                return []
            if best.point[parameter] <= self._shape.suspect_above:
                return []
            return [value for value in self._shape.probes if value < self._shape.high]
        factors = self._factors
        effective = best.outcome.effective[parameter]
        is_well_known = effective > min(_WELL_KNOWN_COUNT, _WELL_KNOWN_SHARE * factors.n_levels[parameter])
        is_well_known &= parameter not in factors.suspects
        if is_well_known or factors.is_held[parameter] or not factors.max_probes[parameter]:
            return []
        top = np.log(factors.max_probes[parameter])
        falling = np.arange(top, np.log(0.1 / factors.mean_weights[parameter]), -np.log(8))
        return [self._low[parameter], *falling[::-1]]

    def _best_along(self, parameter: int, best: _Visit) -> _Visit:
        """Return the lowest minimum that shows along one parameter's range."""
        line = [best]
        for value in self._probes(parameter, best):
            point = best.point.copy()
            point[parameter] = value
            if value != best.point[parameter] and (visit := self._try(point)) is not None:
                line.append(visit)
        line.sort(key=lambda visit: visit.point[parameter])
        starts = [visit for visit in line if visit.value < best.value - self._slack]
        for left, right in pairwise(line):
            has_dip = left.gradient[parameter] < 0 < right.gradient[parameter]
            if has_dip and left is not best and right is not best:
                starts.append(min(left, right, key=lambda visit: visit.value))
        if not starts:
            return best
        other = self._descend(min(starts, key=lambda visit: visit.value))
        if other is None or self._runs_away(other):
            return best
        return other if other.value < best.value - self._slack else best

    def _best_sign_of_rho(self, best: _Visit) -> _Visit:
        """Return the lower minimum. If all gaps between years are even they tie, and rho is positive."""
        rho = self._correlations.start + 1
        if rho >= self._correlations.stop or not self._matters(best.point)[rho]:
            return best
        is_positive = best.point[rho] > 0
        if is_positive and best.outcome.effective[-1] > _WELL_KNOWN_FIELD:
            return best
        point = best.point.copy()
        point[rho] = -point[rho]
        mirrored = self._try(point)
        if mirrored is None or mirrored.value > best.value + _MAX_MIRRORED_RISE:
            return best
        other = self._descend(mirrored)
        if other is None or self._runs_away(other):
            return best
        margin = _HIDDEN_FALL if is_positive else -_HIDDEN_FALL
        return other if other.value < best.value - margin else best

    def _is_foretold(self, best: _Visit, free: Flags) -> bool:
        """Tell whether the last step has shown the average information to be near the second derivatives.

        A parameter for which it is far off converges the most slowly, so that step is mostly its own.
        """
        has_few = (best.outcome.effective < _MANY_EFFECTIVE) & free[: self._count]
        if len(self._path) < 2 or self._path[-1] is not best or has_few.any():
            return False
        step = best.point - self._path[-2].point
        if step[~free].any() or np.abs(step).max() > _NEAR:
            return False
        information = best.outcome.information
        miss = best.gradient - self._path[-2].gradient - information @ step
        return bool(
            (miss**2 <= _FORETOLD**2 * information.diagonal() * (step @ information @ step))[free].all()
        )

    def _exact_information(self, best: _Visit, free: Flags) -> Floats:
        """Return the second derivatives, or the average information where they show no minimum."""
        if self._is_foretold(best, free):
            return _with_secants(self._path, free)
        information = best.outcome.information.copy()
        with self._aside():
            nudged = [self._try(best.point + nudge) for nudge in _DIFFERENCE_STEP * np.eye(len(free))[free]]
        rises = [(visit.gradient - best.gradient)[free] for visit in nudged if visit is not None]
        if len(rises) == len(nudged):
            hessian = np.array(rises) / _DIFFERENCE_STEP
            hessian = (hessian + hessian.T) / 2
            if np.linalg.eigvalsh(hessian).min() > 0:
                information[np.ix_(free, free)] = hessian
        return information

    def _estimates(self, best: _Visit, numerical_hessian: bool) -> VarianceComponents:
        point, outcome = best
        is_held = self._factors.is_held
        is_capped = (point >= self._high)[: self._count] & ~is_held
        if self._runs_away(best):
            raise not_converged("A variance grows without end, and")
        free = (point > self._low) & (point < self._high) & self._matters(point)
        information = (
            self._exact_information(best, free) if numerical_hessian and free.any() else outcome.information
        )
        if self._latest is not best:
            outcome = self._visit(point).outcome

        of_point = np.zeros((len(point), len(point)))
        of_point[np.ix_(free, free)] = 2 * _inverse(information[np.ix_(free, free)], outcome.gradient[free])
        # From the point to the true ln g, the shape and the best ln(dispersion).
        jacobian = np.eye(len(point))
        if self._shape is not None:
            jacobian[: self._count, -1] = -self._shape.drift
        jacobian = np.vstack([jacobian, outcome.d_log_dispersion @ jacobian])
        covariance = jacobian @ of_point @ jacobian.T
        covariance[-1, -1] += 2 / outcome.d2_log_dispersion
        return VarianceComponents(
            ratios=self._ratios(point),
            correlations=point[self._correlations],
            correlation_matters=self._matters(point)[self._correlations],
            correlation_is_free=free[self._correlations],
            is_zero=(point <= self._low)[: self._count],
            is_held=is_held,
            is_capped=is_capped,
            shape=None if self._shape is None else float(point[-1]),
            shape_at_bound=self._shape is not None and not free[-1],
            outcome=outcome,
            covariance=covariance,
            evaluations=self._evaluations,
        )


def _with_secants(path: list[_Visit], free: Flags) -> Floats:
    """Return the average information at the end of a path, with BFGS's update for each recent short step."""
    here = path[-1]
    information = here.outcome.information
    for before, after in pairwise(path[-len(free) - 1 :]):
        step = after.point - before.point
        rise = (after.gradient - before.gradient) * free
        image = information @ step
        is_near = np.abs(here.point - before.point).max() < _NEAR and not step[~free].any()
        if is_near and step @ rise > 0 and step @ image > 0:
            information = information - np.outer(image, image) / (step @ image)
            information += np.outer(rise, rise) / (step @ rise)
    return information


def _bounded_newton_step(hessian: Floats, gradient: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Minimise the quadratic within bounds, after turning any downward curvature upward."""
    from scipy.optimize import lsq_linear

    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-10))
    target = -(vectors.T @ gradient) / roots
    return lsq_linear(roots[:, None] * vectors.T, target, (lowest, highest), method="bvls", tol=1e-14).x


def _inverse(information: Floats, gradient: Floats) -> Floats:
    """Where a factor's effects are all but zero, so is its information, and any long step downhill serves."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-12 * np.abs(gradient) + 1e-300))
    scaled = information * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1)
    values, vectors = np.linalg.eigh(scaled)
    return (vectors / np.maximum(np.abs(values), 1e-8)) @ vectors.T * np.outer(scale, scale)
