"""Standard errors from the jackknife and the bootstrap over clusters.

Every replicate first takes one Newton step from the full fit, from the clusters' sums alone. For least
squares that is the refit. For the other families, replicates are then truly refitted, those that moved
furthest first, until the steps are seen to be close enough for the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._machine import serial_blas, thread_count
from fishpower._random import generator
from fishpower.linear.codes import Codes
from fishpower.linear.glm.irls import prior_weights
from fishpower.linear.inference import resampling
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.component import ComponentFit
from fishpower.model.covariance.clusters import Clusters
from fishpower.model.covariance.estimators import CovarianceEstimator, Exact, require_memory_for
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import Effects

_REFITS_AT_ONCE = 12
# Refitting stops once the other replicates, if each were as far off as the last ones, could change no error
# by more than this share.
CLOSE_ENOUGH = 0.02


class Refit(NamedTuple):
    """The log effects of one replicate. A level whose rows caught nothing has minus infinity.

    Attributes
    ----------
    effects : list of ndarray
        Shape (levels,) for each factor, and then (parts, slopes).
    groups : list of ndarray of int
        Of the same shapes: the groups of comparable levels, with 0 where there is no finite effect.
    """

    effects: list[Floats]
    groups: list[Ints]


# Fits the model to other rows. None means that they could not be fitted.
Refitter: TypeAlias = Callable[[CodedBatch], Refit | None]


class Resampled(CovarianceEstimator):
    """The jackknife or the bootstrap. It holds every replicate's first step, and the refits made so far.

    Attributes
    ----------
    count : int
        The number of replicates.
    """

    def __init__(
        self, parts: list[ComponentFit], clusters: Clusters, options: ErrorOptions, refit: Refitter
    ) -> None:
        self._is_jackknife = options.se == "jackknife"
        self.df = clusters.count - 1
        self.count = clusters.count if self._is_jackknife else int(options.replicates)
        self._threads = thread_count(options.threads or parts[0].frame.threads)
        fitted = parts[-1].frame.whole(f"The {options.se}", batches=clusters.batches)
        # Rows of a cluster that no part uses go with one more, which always counts once.
        renamed = np.where(clusters.in_use, np.cumsum(clusters.in_use) - 1, clusters.count)
        codes = Codes(clusters.codes(fitted).looked_up(renamed), clusters.count + 1)
        self._replicates = [self._first_steps(part, fitted, codes) for part in parts]
        self._times: Ints | None = None
        if self._is_jackknife:
            resampling.jackknife(self._replicates, clusters.count, self._threads)
        else:
            rng = generator(options.rng)
            self._times = resampling.bootstrap(
                self._replicates, clusters.count, self.count, rng, self._threads
            )
        for replicates in self._replicates:
            replicates.release()
        is_exact = len(parts) == 1 and parts[0].newton is None
        self._rows = None if is_exact else (fitted, codes)
        self._refit = refit
        self._refits = dict[int, Refit | None]()

    def _first_steps(self, part: ComponentFit, batch: CodedBatch, codes: Codes) -> resampling.Replicates:
        predictor = part.predictor
        rows, used = predictor.model_rows(batch)
        eta = predictor.eta(rows)
        curvature = np.maximum(part.family.curvature(rows.y, eta), 1e-5 * part.family.information(eta))
        working = rows._replace(
            y=part.family.score(rows.y, eta) / curvature, weights=prior_weights(rows) * curvature
        )
        model = cast(LinearModel, part.newton.refactorise() if part.newton else part.equations)
        clusters = Codes(codes.values if used is None else codes.values[used], codes.size - 1)
        return resampling.Replicates(model, working, clusters, self.count)

    def _stepped(self, effects: Effects) -> tuple[Floats, Flags]:
        """Return (levels, replicates) departures, and where a level can be compared with the reference."""
        lambdas = effects.contrast.lambdas
        values = np.zeros((len(lambdas), self.count))
        known = np.ones((len(lambdas), self.count), bool)
        for replicates, (parameters, direct, left, right) in zip(
            self._replicates, effects.gradients, strict=True
        ):
            if (has := parameters >= 0).any():
                departure = replicates.of(parameters[has])
                values[has] += direct[has, None] * departure.values
                known[has] &= _with_reference(departure.groups, np.abs(lambdas[has]))
            if right.shape[1]:
                values += left @ replicates.combined(right)
        if effects.by_cluster and self._rows:
            left, right = effects.by_cluster(*self._rows)
            values += left @ (-right[:-1] if self._times is None else (self._times - 1) @ right[:-1]).T
        return values, known

    def _refit_one(self, replicate: int) -> None:
        assert self._rows is not None
        fitted, codes = self._rows
        times = (
            np.arange(codes.size) != replicate
            if self._times is None
            else np.append(self._times[replicate], 1)
        )
        level_indices = np.repeat(np.arange(len(fitted)), times.take(codes.values))
        effort = None if fitted.effort is None else fitted.effort[level_indices]
        self._refits[replicate] = self._refit(CodedBatch(fitted.rows.keep(level_indices), effort, None))

    def _refitted(self, effects: Effects, some: Ints) -> tuple[Floats, Flags]:
        if new := [replicate for replicate in some.tolist() if replicate not in self._refits]:
            resampling.run("Refitting replicates", self._refit_one, new, len(new), self._threads)
        size = len(effects.log_effect)
        values = np.full((size, len(some)), np.nan)
        groups = np.zeros((size, len(some)), np.int64)
        for k, replicate in enumerate(some.tolist()):
            if (refit := self._refits[replicate]) is not None:
                values[:, k], groups[:, k] = (_of_term(arrays, effects.term, size) for arrays in refit)
        with np.errstate(invalid="ignore"):
            values -= effects.log_effect[:, None]
        known = _with_reference(groups, np.abs(effects.contrast.lambdas)) & np.isfinite(values)
        return np.where(known | (values == -np.inf), values, 0), known

    def _departures(self, effects: Effects) -> tuple[Floats, Flags]:
        """Return the departures less the reference's, and which are known.

        Others are 0, or minus infinity.
        """
        lambdas, estimable = effects.contrast
        with serial_blas:
            values, known = less_reference(lambdas, *self._stepped(effects))
        if self._rows is None:
            return values, known
        order = np.argsort(-sum(replicates.reach() for replicates in self._replicates), kind="stable")
        for start in range(0, self.count, _REFITS_AT_ONCE):
            some = order[start : start + _REFITS_AT_ONCE]
            true, is_known = less_reference(lambdas, *self._refitted(effects, some))
            misses = (np.where(is_known, true - values[:, some], 0) ** 2).mean(axis=1)
            agree = (is_known == known[:, some])[estimable].all()
            values[:, some] = true
            known[:, some] = is_known
            spreads = (np.where(known, values, 0) ** 2).sum(axis=1)
            if (
                agree
                and (misses * (self.count - start - len(some)) <= CLOSE_ENOUGH**2 * spreads + 1e-24)[
                    estimable
                ].all()
            ):
                break
        return values, known

    def lost(self, effects: Effects) -> Floats:
        return 1 - self._departures(effects)[1].mean(axis=1)

    def combined_variances(self, effects: Effects, matrix: Floats, exact: Exact | None = None) -> Floats:
        values, known = self._departures(effects)
        if exact is not None:
            return (self._scaled(*exact(values, known)) ** 2).sum(axis=1)
        with serial_blas:
            # A lost slope bends the whole curve.
            return (self._scaled(matrix @ np.where(known, values, 0), (matrix != 0) @ ~known == 0) ** 2).sum(
                axis=1
            )

    def _scaled(self, values: Floats, known: Flags) -> Floats:
        values = np.where(known, values, 0)
        counts = known.sum(axis=1, keepdims=True).astype(float)
        counts[counts < 2] = np.nan
        centred = (values - values.sum(axis=1, keepdims=True) / counts) * known
        return centred * np.sqrt((counts - 1) / counts if self._is_jackknife else 1 / (counts - 1))

    def variances(self, effects: Effects) -> Floats:
        return (self._scaled(*self._departures(effects)) ** 2).sum(axis=1)

    def covariance(self, effects: Effects) -> Floats:
        require_memory_for(len(effects.log_effect))
        root = self._scaled(*self._departures(effects))
        return root @ root.T


def _of_term(arrays: list[Floats], term: int, size: int) -> Floats:
    *factors, slopes = arrays
    if term < len(factors):
        return factors[term]
    return slopes[:, term - len(factors) :][:, : size // len(slopes)].ravel()


def less_reference(lambdas: Floats, values: Floats, known: Flags) -> tuple[Floats, Flags]:
    """What a replicate has left of the reference stands for all of it."""
    if lambdas.any():
        shares = lambdas[:, None] * known
        totals = shares.sum(axis=0)
        known = known & (totals > 1e-9)
        values = values - (shares * np.where(known, values, 0)).sum(axis=0) / np.where(
            totals > 1e-9, totals, 1
        )
    return np.where(known | (values == -np.inf), values, 0), known


def _with_reference(groups: Floats, shares: Floats) -> Flags:
    """Tell, for each replicate, the levels in the group that holds most of the reference."""
    count = groups.shape[1]
    width = int(groups.max()) + 2
    keys = groups + width * np.arange(count)
    held = np.bincount(keys.ravel(), np.repeat(shares + 1e-12, count), width * count).reshape(count, width)
    return groups == 1 + held[:, 1:].argmax(axis=1)
