"""Every kind of standard error, for any term, reference and family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._machine import require_memory, serial_blas, thread_count
from fishpower.linear import resample
from fishpower.linear.design import chunks, unit_columns
from fishpower.linear.families import BINOMIAL
from fishpower.linear.sandwich import ByCluster, ByRow, Classical, Covariance
from fishpower.linear.sums import Rows
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.clusters import Clusters
from fishpower.model.error_options import ErrorOptions
from fishpower.model.gradients import Gradient
from fishpower.model.part import Part, prior


class Errors(ABC):
    """lambdas give the reference, and are all zero for slopes, which have none."""

    df: float  # of the t intervals

    @abstractmethod
    def variances(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats: ...

    @abstractmethod
    def covariance(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats: ...

    def lost(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        """Return, for each level, the share of replicates that cannot compare it with the reference."""
        return np.zeros(len(lambdas))

    def combined_variances(self, gradients: Sequence[Gradient], lambdas: Floats, matrix: Floats) -> Floats:
        """Return the variances of matrix @ effects. For a factor, each row must sum to zero."""
        size = len(matrix)
        combined = [
            Gradient(np.full(size, -1), np.zeros(size), np.eye(size), own.transposed_times(matrix.T))
            for own in gradients
        ]
        return self.variances(combined, np.zeros(size))


def errors_of(parts: list[Part], options: ErrorOptions, clusters: Clusters | None) -> Errors:
    """parts are those that have a model; clusters are needed for the CLUSTERED kinds."""
    if clusters is None:
        return _Independent(parts, robust=options.se == "robust")
    return _Clustered(parts, clusters) if options.se == "cluster" else _Resampled(parts, clusters, options)


def _require_room(size: int) -> None:
    remedy = "Ask for that of one smaller term, or take the standard errors from the tables."
    require_memory(32 * size**2, f"The covariance matrix of {size:,} parameters", remedy)


class _Analytic(Errors):
    _operators: list[Covariance]

    def variances(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        total = np.zeros(len(lambdas))
        for operator, gradient in zip(self._operators, gradients, strict=True):
            parameters, own, left, right = gradient.relative(lambdas)
            model, diagonal = operator.model, np.zeros(operator.model.size)
            for block in (*model.blocks, model.slopes):
                if block.start <= parameters.max() < block.stop:
                    diagonal[block] = operator.diagonal(block)
            pieces = chunks(slice(0, right.shape[1]), operator.height)
            product = np.hstack([operator.times(right[:, some]) for some in pieces])
            shared = 2 * own[:, None] * product[parameters] + left @ (right.T @ product)
            total += own**2 * diagonal[parameters] + (shared * left).sum(axis=1)
        return np.maximum(total, 0)

    def _times(self, columns: list[Floats]) -> list[Floats]:
        return [operator.times(own) for operator, own in zip(self._operators, columns, strict=True)]

    def covariance(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        size, relative = len(lambdas), [gradient.relative(lambdas) for gradient in gradients]
        _require_room(size)
        matrix = np.empty((size, size))
        for some in chunks(slice(0, size), max(operator.height for operator in self._operators)):
            products = self._times([own.transposed_times(unit_columns(size, some)) for own in relative])
            matrix[:, some] = sum(own.times(x) for own, x in zip(relative, products, strict=True))
        return (matrix + matrix.T) / 2


def _scores(part: Part, fitted: FittedRows) -> tuple[Rows, Floats]:
    rows, eta = part.own_rows(fitted)
    return rows, prior(rows) * part.family.score(rows.y, eta)


def _share_of_freedom(part: Part, less: int) -> float:
    return (part.model.n - less) / part.df_residual if part.df_residual else float("nan")


class _Independent(_Analytic):
    def __init__(self, parts: list[Part], *, robust: bool) -> None:
        self.df = np.inf if parts[-1].family == BINOMIAL else parts[-1].df_residual
        if robust:
            fitted = parts[0].sample.whole("se='robust'")
            self._operators = [self._robust(part, fitted) for part in parts]
        else:
            self._operators = [self._classical(part) for part in parts]

    @staticmethod
    def _robust(part: Part, fitted: FittedRows) -> Covariance:
        rows, scores = _scores(part, fitted)
        return ByRow(part.information, rows, scores**2, _share_of_freedom(part, 0))

    @staticmethod
    def _classical(part: Part) -> Covariance:
        if part.family != BINOMIAL or part.sample.design.weights is None:
            return Classical(part.information, part.dispersion)
        # A presence has the variance p (1 - p) whatever its weight.
        rows, eta = part.own_rows(part.sample.whole("Errors"))
        return ByRow(part.information, rows, prior(rows) ** 2 * part.family.information(eta), 1.0)


class _Clustered(_Analytic):
    """The two parts of a delta fit share their clusters, so their errors are not independent."""

    def __init__(self, parts: list[Part], clusters: Clusters) -> None:
        self.df = clusters.count - 1
        self._roots = []
        for part in parts:
            own = clusters.of(part)
            count = int(np.count_nonzero(np.bincount(own.values)))
            scale = count / max(count - 1, 1) * _share_of_freedom(part, 1)
            self._roots.append(ByCluster(part.information, *_scores(part, clusters.fitted), own, scale))
        self._operators = list(self._roots)

    def _by_cluster(self, columns: list[Floats]) -> Floats:
        first, *others = (root.root_times(own) for root, own in zip(self._roots, columns, strict=True))
        return sum(others, first)

    def _times(self, columns: list[Floats]) -> list[Floats]:
        by_cluster = self._by_cluster(columns)
        return [root.transposed_root_times(by_cluster) for root in self._roots]

    def variances(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        if len(gradients) == 1:
            return super().variances(gradients, lambdas)
        size, relative = len(lambdas), [gradient.relative(lambdas) for gradient in gradients]
        variances = np.empty(size)
        for some in chunks(slice(0, size), max(root.height for root in self._roots)):
            columns = [own.transposed_times(unit_columns(size, some)) for own in relative]
            variances[some] = (self._by_cluster(columns) ** 2).sum(axis=0)
        return variances


class _Resampled(Errors):
    def __init__(self, parts: list[Part], clusters: Clusters, options: ErrorOptions) -> None:
        self._is_jackknife, self.df = options.se == "jackknife", clusters.count - 1
        self.count = clusters.count if self._is_jackknife else int(options.replicates)
        self._replicates = []
        for part in parts:
            rows, eta = part.own_rows(clusters.fitted)
            information = part.family.information(eta)
            working = rows._replace(
                y=part.family.score(rows.y, eta) / information, weights=prior(rows) * information
            )
            self._replicates.append(
                resample.Replicates(part.information, working, clusters.of(part), self.count)
            )
        threads = thread_count(options.threads or parts[0].sample.threads)
        if self._is_jackknife:
            resample.jackknife(self._replicates, clusters.count, threads)
        else:
            rng = np.random.default_rng(options.rng)
            resample.bootstrap(self._replicates, clusters.count, self.count, rng, threads)
        for own in self._replicates:
            own.release()

    def _departures(self, gradients: Sequence[Gradient], lambdas: Floats) -> tuple[Floats, Flags]:
        """Return (levels, replicates) departures, and where a level can be compared with the reference."""
        values, known = np.zeros((len(lambdas), self.count)), np.ones((len(lambdas), self.count), bool)
        for replicates, (parameters, own, left, right) in zip(self._replicates, gradients, strict=True):
            if (has := parameters >= 0).any():
                departure = replicates.of(parameters[has])
                values[has] += own[has, None] * departure.values
                known[has] &= _with_reference(departure.groups, np.abs(lambdas[has]))
            if right.shape[1]:
                values += left @ replicates.combined(right)
        if lambdas.any():
            # What a replicate has left of the reference stands for all of it.
            shares = lambdas[:, None] * known
            totals = shares.sum(axis=0)
            known &= totals > 1e-9
            values -= (shares * values).sum(axis=0) / np.where(totals > 1e-9, totals, 1)
        return values, known

    def lost(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        return 1 - self._departures(gradients, lambdas)[1].mean(axis=1)

    def _root(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        with serial_blas:
            return self._scaled(*self._departures(gradients, lambdas))

    def combined_variances(self, gradients: Sequence[Gradient], lambdas: Floats, matrix: Floats) -> Floats:
        with serial_blas:
            values, known = self._departures(gradients, lambdas)
            # A level that a replicate loses keeps its fitted value. A lost slope bends the whole curve.
            usable = known.any(axis=0) if lambdas.any() else (matrix != 0) @ ~known == 0
            values = matrix @ (values * known)
        return (self._scaled(values, np.broadcast_to(usable, values.shape)) ** 2).sum(axis=1)

    def _scaled(self, values: Floats, known: Flags) -> Floats:
        counts = known.sum(axis=1, keepdims=True).astype(float)
        counts[counts < 2] = np.nan
        centred = (values - (values * known).sum(axis=1, keepdims=True) / counts) * known
        return centred * np.sqrt((counts - 1) / counts if self._is_jackknife else 1 / (counts - 1))

    def variances(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        return (self._root(gradients, lambdas) ** 2).sum(axis=1)

    def covariance(self, gradients: Sequence[Gradient], lambdas: Floats) -> Floats:
        _require_room(len(lambdas))
        root = self._root(gradients, lambdas)
        return root @ root.T


def _with_reference(groups: Floats, shares: Floats) -> Flags:
    """Tell, for each replicate, the levels in the group that holds most of the reference."""
    count, width = groups.shape[1], int(groups.max()) + 2
    keys = groups + width * np.arange(count)
    held = np.bincount(keys.ravel(), np.repeat(shares + 1e-12, count), width * count).reshape(count, width)
    return groups == 1 + held[:, 1:].argmax(axis=1)
