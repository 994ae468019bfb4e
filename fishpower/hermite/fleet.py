"""Every vessel's classes, scores, rho and regressions, from one call of the kernel.

`mean_scores` checks the bi-normality that such a fit assumes, as the paper does.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.hermite import pairs as kernels
from fishpower._machine import thread_count
from fishpower.hermite.reading import FleetHauls

# Past this, the first term that the series leaves out is no longer damped to a twentieth.
_MAX_UNDAMPED = 0.05
_MIN_INFORMATIVE_HAULS = 10
_FEW_INFORMATIVE = (
    f"rho rests on fewer than {_MIN_INFORMATIVE_HAULS} hauls, as the others share one catch or one effort"
)
_CLASS_WIDTH = 0.5
_GROUP_SIZE = 25


class FleetOptions(NamedTuple):
    """How a fleet is fitted and resampled.

    Attributes
    ----------
    degree, rho, min_hauls, se, replicates, confidence, threads
        The arguments of `power_functions`.
    seed : tuple of int
        With a vessel's code, it seeds that vessel's resamples.
    """

    degree: int
    rho: str
    min_hauls: int
    se: str | None
    replicates: int
    confidence: float
    seed: tuple[int, ...]
    threads: int | None


class FleetClasses(NamedTuple):
    """The distinct values of one variable in several vessels, in the form that the kernel takes.

    Attributes
    ----------
    starts : ndarray of int, shape (vessels + 1,)
        Where each vessel's values begin.
    values : ndarray of float, shape (classes,)
        Ascending within each vessel.
    of_haul : ndarray of int, shape (hauls,)
        Each haul's index among its vessel's values.
    """

    starts: Ints
    values: Floats
    of_haul: Ints


class Marginal(NamedTuple):
    """The distribution of one vessel's catches or efforts. A class is a distinct value.

    Attributes
    ----------
    values : ndarray of float, shape (classes,)
        Ascending.
    of_haul : ndarray of int, shape (hauls,)
        Each haul's class.
    counts, scores, regression : ndarray of float, shape (classes,) or (resamples, classes)
        Each class's number of hauls, its normal score, and the expectation of the other variable in it.
    """

    values: Floats
    of_haul: Ints
    counts: Floats
    scores: Floats
    regression: Floats

    def as_classes(self) -> FleetClasses:
        return FleetClasses(np.array([0, len(self.values)], np.int64), self.values, self.of_haul)

    @property
    def mean(self) -> Floats:
        return (self.counts * self.values).sum(axis=-1) / self.counts.sum(axis=-1)

    def regression_at(self, at: Floats) -> Floats:
        """Interpolate between the classes, and give NaN beyond them."""
        if self.regression.ndim == 1:
            return np.interp(at, self.values, self.regression, np.nan, np.nan)
        position = np.interp(at, self.values, np.arange(len(self.values)), np.nan, np.nan)
        left = np.minimum(np.nan_to_num(position).astype(np.intp), len(self.values) - 2)
        low = self.regression.take(left, axis=1)
        rise = self.regression.take(left + 1, axis=1)
        # In place: at every catch of every resample, these are the largest arrays of the bootstrap.
        rise -= low
        rise *= position - left
        return np.add(low, rise, out=low)


class VesselFit(NamedTuple):
    """One vessel's bi-normal model of catch and effort, fitted once or to each resample.

    Attributes
    ----------
    code : int
        Its index among the fleet's labels.
    hauls : FleetHauls
        Its hauls alone.
    rho : float, or ndarray of shape (resamples,)
        The correlation of the normal variables behind catch and effort.
    catch, effort : Marginal
    """

    code: int
    hauls: FleetHauls
    rho: Floats
    catch: Marginal
    effort: Marginal

    @property
    def n_hauls(self) -> int:
        return len(self.hauls.catch)

    def refit(self, weights: Ints, options: FleetOptions) -> VesselFit:
        """Return the vessel fitted anew under each row of weights."""
        rows = np.array([0, weights.shape[1]], np.int64)
        classes = self.catch.as_classes(), self.effort.as_classes()
        rho, of_catch, of_effort = _fit(rows, weights, *classes, options=options)
        catch = Marginal(self.catch.values, self.catch.of_haul, *of_catch)
        effort = Marginal(self.effort.values, self.effort.of_haul, *of_effort)
        return self._replace(rho=rho[:, 0], catch=catch, effort=effort)

    def power_at(self, catches: Floats, reference: VesselFit) -> Floats:
        return _ratio(reference.catch.regression_at(catches), self.catch.regression_at(catches))

    def shared_classes(self, reference: VesselFit) -> slice:
        """Return the classes of catch that lie within the reference's range."""
        start = np.searchsorted(self.catch.values, reference.catch.values[0])
        return slice(start, np.searchsorted(self.catch.values, reference.catch.values[-1], side="right"))

    def overlap(self, reference: VesselFit) -> float:
        """Return the share of its hauls whose catch lies within the reference's range."""
        return self.catch.counts[self.shared_classes(reference)].sum() / self.n_hauls

    def mean_power(self, reference: VesselFit) -> Floats:
        """Return the power function averaged over the vessel's own hauls, where it is defined."""
        shared = self.shared_classes(reference)
        needed = reference.catch.regression_at(self.catch.values[shared])
        power = _ratio(needed, self.catch.regression[..., shared])
        counts = self.catch.counts[..., shared]
        return _ratio((power * counts).sum(axis=-1), counts.sum(axis=-1))

    def catch_rate_power(self, reference: VesselFit) -> Floats:
        """Return all its catch over all its effort, against the reference's."""
        rate = _ratio(self.catch.mean, self.effort.mean)
        return _ratio(rate, _ratio(reference.catch.mean, reference.effort.mean))

    def effort_ratio(self, reference: VesselFit) -> Floats:
        """Return the reference's mean effort over its own: the power at every catch where rho is 0."""
        return _ratio(reference.effort.mean, self.effort.mean)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


@dataclass(frozen=True)
class FleetFit:
    """The fits of a fleet's vessels, by code in ascending order.

    Attributes
    ----------
    vessels : dict of int to VesselFit
    left_out : dict of int to (str, int)
        The reason why a vessel has no fit, and its number of hauls.
    warnings : dict of str to list of int
        The vessels that each warning concerns.
    """

    vessels: dict[int, VesselFit]
    left_out: dict[int, tuple[str, int]]
    warnings: dict[str, list[int]]


def fit_fleet(hauls: FleetHauls, options: FleetOptions, expected: Ints | None = None) -> FleetFit:
    """Fit the vessels that can be. Those of `expected` that have no haul are named as left out too."""
    firsts = np.flatnonzero(np.diff(hauls.vessel, prepend=-1))
    codes = hauls.vessel[firsts]
    sizes = np.diff(firsts, append=len(hauls.vessel))

    def constant(values: Floats) -> Floats:
        return np.minimum.reduceat(values, firsts) == np.maximum.reduceat(values, firsts)

    too_few = f"fewer than {options.min_hauls} hauls"
    reasons = np.select(
        [sizes < options.min_hauls, constant(hauls.effort), constant(hauls.catch)],
        [too_few, "constant effort", "constant catch"],
        "",
    )
    kept = reasons == ""
    left_out = {int(codes[k]): (str(reasons[k]), int(sizes[k])) for k in np.flatnonzero(~kept)}
    if expected is not None:
        left_out |= {int(code): (too_few, 0) for code in np.setdiff1d(expected, codes)}
    left_out = dict(sorted(left_out.items()))
    if not kept.any():
        return FleetFit({}, left_out, {})
    if not kept.all():
        hauls = hauls.take(np.repeat(kept, sizes))
        codes = codes[kept]
        sizes = sizes[kept]

    rows = np.append(0, np.cumsum(sizes, dtype=np.int64))
    catch = _classify(hauls.catch, rows)
    effort = _classify(hauls.effort, rows)
    weights = np.ones((1, rows[-1]), np.int64)
    (rho,), catch_fit, effort_fit = _fit(rows, weights, catch, effort, options=options)

    def marginal(classes: FleetClasses, fit: Floats, k: int) -> Marginal:
        span = slice(classes.starts[k], classes.starts[k + 1])
        return Marginal(classes.values[span], classes.of_haul[rows[k] : rows[k + 1]], *fit[:, 0, span])

    vessels = {
        code: VesselFit(
            code=code,
            hauls=hauls.take(slice(rows[k], rows[k + 1])),
            rho=rho[k],
            catch=marginal(catch, catch_fit, k),
            effort=marginal(effort, effort_fit, k),
        )
        for k, code in enumerate(codes.tolist())
    }
    commonest = np.maximum(
        np.maximum.reduceat(catch_fit[0, 0], catch.starts[:-1]),
        np.maximum.reduceat(effort_fit[0, 0], effort.starts[:-1]),
    )
    flags = {
        _FEW_INFORMATIVE: sizes - commonest < _MIN_INFORMATIVE_HAULS,
        f"rho is too near 1 or -1 for a series of degree {options.degree} to settle": (
            np.abs(rho) ** (options.degree + 1) > _MAX_UNDAMPED
        ),
    }
    warnings = {warning: codes[flagged].tolist() for warning, flagged in flags.items() if flagged.any()}
    return FleetFit(vessels, left_out, warnings)


def _classify(values: Floats, rows: Ints) -> FleetClasses:
    # One sort a vessel stays in the cache, which one sort of the whole fleet would not.
    order = np.concatenate([values[start:stop].argsort() + start for start, stop in pairwise(rows.tolist())])
    ascending = values[order]
    is_new = np.append(True, ascending[1:] != ascending[:-1])
    is_new[rows[:-1]] = True
    indices = np.cumsum(is_new, dtype=np.int64) - 1
    starts = np.append(indices[rows[:-1]], indices[-1] + 1)
    of_haul = np.empty(len(values), np.int32)
    of_haul[order] = indices - np.repeat(starts[:-1], np.diff(rows))
    return FleetClasses(starts, ascending[is_new], of_haul)


def _fit(
    rows: Ints, weights: Ints, catch: FleetClasses, effort: FleetClasses, *, options: FleetOptions
) -> tuple[Floats, Floats, Floats]:
    """Fit each vessel, whose hauls begin at `rows`, under each row of weights.

    Return rho, of shape (resamples, vessels), and for the catch and for the effort their counts, scores and
    regression, of shape (3, resamples, classes).
    """
    estimator = kernels.ESTIMATORS.index(options.rho)
    return kernels.fit_pairs(
        rows, weights, catch, effort, options.degree, estimator, thread_count(options.threads)
    )


def mean_scores(vessel: VesselFit, given: str, by: str, options: FleetOptions) -> dict[str, Floats]:
    """Return n, score, estimate, se and expected, for each class or group along the given variable."""
    # Regressing the scores themselves gives what bi-normality expects of them. With ties it is no line.
    as_scores = vessel._replace(
        catch=vessel.catch._replace(values=np.ascontiguousarray(vessel.catch.scores)),
        effort=vessel.effort._replace(values=np.ascontiguousarray(vessel.effort.scores)),
    )
    n_hauls = vessel.n_hauls
    expected = getattr(as_scores.refit(np.ones((1, n_hauls), np.int64), options), given).regression[0]
    along, other = (vessel.catch, vessel.effort) if given == "catch" else (vessel.effort, vessel.catch)
    responses = other.scores[other.of_haul]

    ranks = np.append(0, np.cumsum(along.counts))
    if by == "class":
        firsts = ranks[np.flatnonzero(np.diff(np.floor(along.scores / _CLASS_WIDTH), prepend=-np.inf))]
    else:
        firsts = np.arange(0, n_hauls, _GROUP_SIZE)
    edges = np.append(firsts, n_hauls)
    n = np.diff(edges)

    def means(sums_by_class: Floats) -> Floats:
        # Tied hauls have no order, so a group that holds some of a class gets that share of its sum.
        return np.diff(np.interp(edges, ranks, np.append(0, np.cumsum(sums_by_class)))) / n

    return {
        "n": n.astype(np.int64),
        "score": means(along.counts * along.scores),
        "estimate": means(np.bincount(along.of_haul, responses)),
        "se": (responses - expected[along.of_haul]).std() / np.sqrt(n),
        "expected": means(along.counts * expected),
    }
