"""The jackknife and the bootstrap over clusters, from each cluster's share of the sums.

A replicate counts each cluster a whole number of times. Its sums are linear in those numbers, so the rows are
read once for all replicates. The response is the working residual, which makes a replicate's solution its
departure from the full fit: exact for least squares, and one Newton step for the other families.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations_with_replacement, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import reweigh
from fishpower._machine import fits_in_memory, require_memory, serial_blas, thread_count
from fishpower._progress import progress
from fishpower.linear.codes import Codes, cross
from fishpower.linear.crossproducts import Cells, CrossProducts, Margin, Rows
from fishpower.linear.design_matrix import chunks, normal_times, stacked, unit_columns
from fishpower.linear.ols.least_squares import LinearModel

# Below this reciprocal condition, leaving a cluster out may lose a level or a link. Only a refit can tell.
_MIN_CONDITION = 1e-6


class Departure(NamedTuple):
    """How far one replicate's solution lies from the full fit.

    Attributes
    ----------
    values : ndarray, shape (parameters,)
    groups : ndarray of int, shape (parameters,)
        The groups of levels that the replicate can compare; 0 for a level or a slope that it has lost.
    """

    values: Floats
    groups: Ints


class ClusterSums:
    """Each cluster's share of the sums of rows that are coded as the model's.

    It holds every entry of CrossProducts by cluster: the margins and cells sparse, and the Gram matrix dense.
    """

    def __init__(self, model: LinearModel, rows: Rows, clusters: Codes) -> None:
        assert rows.weights is not None
        self._model = model
        threads = model.threads
        weights = rows.weights
        self._shift = np.append(model.sums.shift[:-1], 0.0)
        numbers = [x - shift for x, shift in zip([*rows.covariates, rows.y], self._shift, strict=True)]
        weighted = [weights * x for x in numbers]
        self._margins = [
            [Cells.of_rows(factor, clusters, values, threads) for values in (weights, *weighted)]
            for factor in rows.factors
        ]
        self._gram = np.empty((len(numbers), len(numbers), clusters.size))
        for a, b in combinations_with_replacement(range(len(numbers)), 2):
            products = np.bincount(clusters.levels(), weighted[a] * numbers[b], clusters.size)
            self._gram[a, b] = self._gram[b, a] = products
        self._pairs = {}
        for f, g in model.sums.pairs:
            cell, (first, second) = cross([rows.factors[f], rows.factors[g]], threads)
            starts = np.searchsorted(first, np.arange(rows.factors[f].size + 1)).astype(np.int32)
            shares = Cells.of_rows(cell, clusters, weights, threads)
            self._pairs[f, g] = (starts, second.astype(np.int32), *shares[:3])

    def _sums(self, times: Floats) -> tuple[CrossProducts, list[Ints]]:
        margins = []
        used = []
        renamed = []
        for shares in self._margins:
            table = np.hstack([cells.times(times[:, None], 1) for cells in shares])
            present = table[:, 0] > 0
            used.append(present.nonzero()[0].astype(np.int64))
            renamed.append(np.cumsum(present, dtype=np.int32) - 1)
            margins.append(Margin(np.ones(len(used[-1]), np.int64), table[present, 0], table[present, 1:]))
        pairs = {
            (f, g): Cells(*reweigh.cells(*shares, times, used[f], renamed[g]), len(used[g]))
            for (f, g), shares in self._pairs.items()
        }
        return CrossProducts(margins, pairs, self._shift, self._gram @ times), used

    def refit(self, times: Floats) -> Departure:
        """Solve on one thread, with cluster c counted times[c] times."""
        full = self._model
        (sums, used) = self._sums(times)
        values = np.zeros(full.size)
        groups = np.zeros(full.size, np.int32)
        if len(used[0]):
            model = LinearModel(sums, 1)
            for factor, kept in enumerate(used):
                values[full.blocks[factor]][kept] = model.coefficients[model.blocks[factor]]
                groups[full.blocks[factor]][kept] = model.groups(factor)
            values[full.slopes] = model.coefficients[model.slopes]
            groups[full.slopes] = model.estimable_slopes()
        return Departure(values, groups)


class Downdates:
    """Leaves out one level of the absorbed factor at a time, with no new factorisation.

    The level's term K of H, and its scores s, touch only the parameters of its rows. With Z the inverse of H,
    the departure is -Z u, where (I - K Z) u = s is a small system on those parameters. It holds Z, dense, and
    the rows in order of that level.
    """

    def __init__(self, model: LinearModel, rows: Rows) -> None:
        assert rows.weights is not None
        self._size = model.size
        self._weights = rows.weights
        self._residuals = rows.y
        absorbed = model.blocks[model.absorbed]
        self._others = np.delete(np.arange(model.size), absorbed)
        parameters, self._numbers = stacked(rows, model.sums.shift)
        parameters = np.delete(parameters, model.absorbed, axis=0)
        self._parameters = np.where(
            parameters < absorbed.start, parameters, parameters - (absorbed.stop - absorbed.start)
        )
        levels = rows.factors[model.absorbed].levels()
        self._order = np.argsort(levels, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(levels)))
        pieces = [
            piece
            for side in (slice(0, absorbed.start), slice(absorbed.stop, model.size))
            for piece in chunks(side, model.size)
        ]
        suited = model.best_route_for(len(self._others))
        self._inverse = np.vstack(
            [suited.inverse_times(unit_columns(model.size, piece))[self._others].T for piece in pieces]
        )
        by_factor = [model.groups(factor) for factor in range(len(model.blocks))]
        self._groups = np.concatenate([*by_factor, model.estimable_slopes()]).astype(np.int32)

    @staticmethod
    def suit(model: LinearModel) -> bool:
        others = model.size - model.sums.sizes[model.absorbed]
        return len(model.others) > 0 and fits_in_memory(64 * others**2) and model.is_affordable(others)

    def _term(self, level: int) -> tuple[Ints, Floats]:
        """Return the other factors' levels in the rows of a level, and [K, s] over those and the slopes."""
        rows = self._order[self._starts[level] : self._starts[level + 1]]
        weights = self._weights[rows]
        numbers = np.vstack([self._numbers[:, rows], self._residuals[rows]])
        levels, local = np.unique(self._parameters[:, rows], return_inverse=True)
        local = local.reshape(-1, len(rows))
        n = len(levels)
        q = len(numbers) - 1
        weighted = (numbers - (numbers @ weights / weights.sum())[:, None]) * weights
        every = np.tile(weights, len(local))
        totals = np.bincount(local.ravel(), every, n)
        pairs = np.bincount((local[:, None] * n + local).ravel(), np.tile(every, len(local)), n * n)
        term = np.empty((n + q, n + q + 1))
        term[:n, :n] = pairs.reshape(n, n) - np.outer(totals, totals / weights.sum())
        for k, values in enumerate(weighted):
            term[:n, n + k] = np.bincount(local.ravel(), np.tile(values, len(local)), n)
        term[n:, :n] = term[:n, n:-1].T
        term[n:, n:] = weighted[:-1] @ numbers.T
        return levels, term

    def without(self, level: int) -> Departure | None:
        """Return the departure of all but the absorbed parameters, or None where a refit is needed."""
        levels, term = self._term(level)
        n = len(levels)
        q = len(self._numbers)

        touched = np.append(levels, np.arange(len(self._others) - q, len(self._others)))
        inverse = self._inverse[touched]
        system = np.eye(n + q) - term[:, :-1] @ inverse.take(touched, axis=1)
        # Scaled so that the condition does not depend on the units of a covariate.
        of_levels = np.full(n, self._inverse[levels, levels].max())
        scale = np.sqrt(np.append(of_levels, inverse[n:, touched[n:]].diagonal()))
        scale[~(scale > 0)] = 1
        system *= np.outer(scale, 1 / scale)
        factors, pivots, singular = lapack.dgetrf(system)
        norm = max(1.0, np.abs(system).sum(axis=0).max())
        if singular or not lapack.dgecon(factors, norm)[0] > _MIN_CONDITION:
            return None
        values = np.zeros(self._size)
        values[self._others] = -(lapack.dgetrs(factors, pivots, scale * term[:, -1])[0] / scale) @ inverse
        return Departure(values, self._groups)


class Replicates:
    """The departures of one model's replicates, one column each.

    Where the clusters are the levels of a factor, its block is not stored: it follows from the others. The
    rest are held as values and groups, both of shape (replicates, stored parameters).
    """

    def __init__(self, model: LinearModel, rows: Rows, clusters: Codes, count: int) -> None:
        self._model = model
        self._rows = rows
        self._n_clusters = clusters.size
        self._sums = ClusterSums(model, rows, clusters)
        self._level_of_cluster: Ints | None = None
        self._factor = None
        self._stored = np.ones(model.size, bool)
        for factor, codes in enumerate(rows.factors):
            if (levels := _matching(clusters, codes)) is not None:
                self._factor = factor
                self._level_of_cluster = levels
                self._stored[model.blocks[factor]] = False
                break
        height = int(self._stored.sum())
        require_memory(
            40 * height * count,
            f"Keeping {count:,} replicates of {height:,} parameters",
            "Use se='cluster', or a bootstrap with fewer replicates.",
        )
        self._values = np.empty((count, height))
        self._groups = np.empty((count, height), np.int32)
        self._downdates: Downdates | None = None

    def _store(self, replicate: int, departure: Departure) -> None:
        self._values[replicate] = departure.values[self._stored]
        self._groups[replicate] = departure.groups[self._stored]

    def draw(self, replicate: int, times: Floats) -> None:
        self._store(replicate, self._sums.refit(times))

    def prepare_to_leave_out(self) -> None:
        if self._factor == self._model.absorbed and Downdates.suit(self._model):
            self._downdates = Downdates(self._model, self._rows)

    def leave_out(self, cluster: int) -> None:
        departure = None
        if self._downdates and self._level_of_cluster is not None and self._level_of_cluster[cluster] >= 0:
            departure = self._downdates.without(self._level_of_cluster[cluster])
        self._store(cluster, departure or self._sums.refit(1.0 * (np.arange(self._n_clusters) != cluster)))

    def release(self) -> None:
        """Let go of all that only the making of replicates needs."""
        del self._sums, self._rows, self._downdates

    def reach(self) -> Floats:
        """Return a bound on how far each replicate moves a predictor: infinite if it loses a level."""
        model = self._model
        total = np.zeros(len(self._values))
        for factor, block in enumerate(model.blocks):
            if factor != self._factor:
                values, groups = self.of(np.arange(block.start, block.stop))
                first = groups == 1
                highest = np.max(values, 0, where=first, initial=-1e9)
                total += highest - np.min(values, 0, where=first, initial=1e9)
                total[(groups == 0).any(axis=0)] = np.inf
        spreads = np.sqrt(model.sums.gram.diagonal()[:-1] / model.sums.margins[0].weights.sum())
        return total + 4 * spreads @ np.abs(self.of(np.arange(model.slopes.start, model.size)).values)

    def of(self, parameters: Ints) -> Departure:
        """Return the departures of some parameters, (parameters, replicates)."""
        columns = (np.cumsum(self._stored) - 1)[parameters]
        known: Flags = self._stored[parameters, None]
        return Departure(self._values[:, columns].T * known, self._groups[:, columns].T * known)

    def combined(self, weights: Floats) -> Floats:
        """Return weights' departures, (k, replicates), for weights of shape (size, k)."""
        if self._factor is not None:
            model = self._model
            block = model.blocks[self._factor]
            means = np.zeros(weights.shape)
            means[block] = weights[block] / model.sums.margins[self._factor].weights[:, None]
            weights = weights - normal_times(model.sums, means, model.threads)
        return (self._values @ weights[self._stored]).T


def _matching(clusters: Codes, factor: Codes) -> Ints | None:
    """Return each cluster's level, or -1 if it has no row, provided that clusters and levels are the same."""
    levels = np.full(clusters.size, -1, np.int32)
    levels[clusters.levels()] = factor.levels()
    same = np.count_nonzero(levels >= 0) == factor.size
    return levels if same and np.array_equal(levels.take(clusters.levels()), factor.levels()) else None


def jackknife(models: Sequence[Replicates], n_clusters: int, threads: int) -> None:
    """Fill the replicates of each model by leaving out every cluster in turn."""
    for model in models:
        model.prepare_to_leave_out()

    def leave_out(cluster: int) -> None:
        for model in models:
            model.leave_out(cluster)

    run("Jackknife", leave_out, range(n_clusters), n_clusters, threads)


def bootstrap(
    models: Sequence[Replicates], n_clusters: int, count: int, rng: np.random.Generator, threads: int
) -> Ints:
    """Fill the replicates of each model by drawing clusters with replacement, the same ones for all.

    Return how often each replicate drew each cluster.
    """
    times = np.empty((count, n_clusters), np.int16)

    def refit(job: tuple[int, Ints]) -> None:
        replicate, drawn = job
        times[replicate] = np.bincount(drawn, minlength=n_clusters)
        for model in models:
            model.draw(replicate, times[replicate].astype(float))

    draws = (rng.integers(n_clusters, size=n_clusters) for _ in range(count))
    run("Bootstrap", refit, enumerate(draws), count, threads)
    return times


def run(name: str, work: Callable[..., None], jobs: Iterable[object], count: int, threads: int) -> None:
    """Jobs are made on this thread, in order, and each is done on one: the threads change no result."""
    threads = thread_count(threads)
    jobs = iter(jobs)
    with serial_blas, progress(name, count) as advance, ThreadPoolExecutor(threads) as pool:
        while some := list(islice(jobs, 16 * threads)):
            for _ in (pool.map if threads > 1 else map)(work, some):
                advance(1)
