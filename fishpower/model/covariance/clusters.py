"""The clusters of a sandwich, a jackknife or a bootstrap, and what they cannot speak for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from fishpower._arrays import Flags, Ints
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._passes import Greatest
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.linear.inference.sandwich import ClusterScores
from fishpower.logbook.coded_batches import CodedBatch, Crossing
from fishpower.model.component import ComponentFit
from fishpower.model.predictor import Predictor

_Sum = TypeVar("_Sum")

FEW_CLUSTERS = 20


class Clusters:
    """The vessels, or the labels of some columns crossed. Only clusters with a row in use count.

    Attributes
    ----------
    name : str
    batches : Batches
        The rows, with any further columns that the clusters need.
    codes : callable
        Gives the cluster of each row of a batch.
    size, count : int
        All the clusters, and those in use.
    in_use : ndarray of bool, shape (size,)
    """

    def __init__(self, parts: list[ComponentFit], columns: Sequence[str] | None) -> None:
        frame = parts[-1].frame
        terms = [term.columns for term in frame.spec.terms]
        vessel = frame.spec.with_role("vessel")
        if columns is None and vessel is None:
            raise InputError(
                "The model has no vessel to cluster by. Name a column with cluster= (--cluster)."
            )
        columns = terms[vessel or 0] if columns is None else tuple(columns)
        self.name = ":".join(columns)
        self._factor = terms.index(columns) if columns in terms else None
        self.codes: Callable[[CodedBatch], Codes]
        if self._factor is not None:
            self.batches = frame.batches("Clustering")
            self.codes = partial(_factor, self._factor)
            self.size = frame.levels[self._factor].size
            found = [
                self._from_rows(part) if part.omits(self._factor) else self._from_sums(part, self._factor)
                for part in parts
            ]
        else:
            labels = [column for column in dict.fromkeys(columns) if (column,) not in terms]
            self.batches = frame.batches("Clustering", labels)
            self.batches.map_reduce(_refuse_missing)
            factors = [terms.index((column,)) for column in columns if (column,) in terms]
            crossing = Crossing.found_in(self.batches, factors, labels)
            self.codes = crossing.codes
            self.size = crossing.cells.size
            found = [self._from_rows(part) for part in parts]
        self._found = dict(zip(parts, found, strict=True))
        self.in_use: Flags = np.logical_or.reduce([used for used, _ in found])
        self.count = int(self.in_use.sum())
        if self.count < 2:
            raise InputError(
                f"All the rows are in one cluster of {self.name!r}. Name another column, or use se='robust'."
            )

    def _from_sums(self, part: ComponentFit, factor: int) -> tuple[Flags, list[Flags]]:
        """Return the clusters that a part uses, and which of its levels lie in only one."""
        used = np.zeros(self.size, bool)
        sums = part.equations.sums
        used[part.level_indices[factor]] = True

        def spans(f: int) -> Ints:
            if (f, factor) in sums.pairs:
                return np.diff(sums.pairs[f, factor].starts)
            return np.ones(sums.sizes[f], int) if f == factor else np.bincount(sums.pairs[factor, f].columns)

        return used, [spans(f) == 1 for f in range(len(sums.sizes))]

    def _from_rows(self, part: ComponentFit) -> tuple[Flags, list[Flags]]:
        def extremes(_: Predictor, rows: Rows, clusters: Codes) -> tuple[Flags, tuple[Greatest, ...]]:
            ends = [np.full((2, factor.size), -clusters.size, np.int32) for factor in rows.factors]
            for factor, (highest, lowest) in zip(rows.factors, ends, strict=True):
                np.maximum.at(highest, factor.levels(), clusters.values)
                np.maximum.at(lowest, factor.levels(), -clusters.values)
            return clusters.occurring(), tuple(map(Greatest, ends))

        used, ends = self._over_rows(part, extremes)
        return used, [end.value.sum(axis=0) == 0 for end in ends]

    def _over_rows(self, part: ComponentFit, function: Callable[[Predictor, Rows, Codes], _Sum]) -> _Sum:
        predictor = part.sent_with(self.batches)
        codes = self.codes

        def of_batch(batch: CodedBatch) -> _Sum | None:
            rows, used = predictor.model_rows(batch)
            clusters = codes(batch) if used is None else codes(batch).keep(used)
            return function(predictor, rows, clusters) if len(rows.y) else None

        return self.batches.map_reduce(of_batch)

    def scores(self, part: ComponentFit) -> ClusterScores:
        """Return the sums by cluster of a part's scores, in one pass."""
        if (factor := self._factor) is None or part.omits(factor):
            return self._over_rows(part, _scores)
        by_level = part.map_reduce(
            "Clustering", lambda predictor, rows: _scores(predictor, rows, rows.factors[factor])
        )
        return by_level.renamed(part.level_indices[factor], self.size)

    @property
    def description(self) -> str:
        return f"{self.name} ({self.count:,} clusters)"

    def count_in(self, part: ComponentFit) -> int:
        return int(self._found[part][0].sum())

    def lone(self, part: ComponentFit, factor: int) -> Flags:
        """Tell the levels whose rows in a part all lie in one cluster, where their residuals sum to zero."""
        lone = np.zeros(part.frame.levels[factor].size, bool)
        if not part.omits(factor):
            lone[part.level_indices[factor]] = self._found[part][1][factor]
        return lone

    def covers(self, part: ComponentFit, factor: int) -> bool:
        """Whether no level of a factor spans two clusters, so that they say nothing about its effects."""
        return bool(self._found[part][1][factor].all())


def _scores(predictor: Predictor, rows: Rows, clusters: Codes) -> ClusterScores:
    assert predictor.point is not None
    threads = thread_count(predictor.threads)
    return ClusterScores.of(rows, predictor.scores(rows), clusters, predictor.point.shift, threads)


def _factor(factor: int, batch: CodedBatch) -> Codes:
    return batch.rows.factors[factor]


def _refuse_missing(batch: CodedBatch) -> None:
    for column, labels in batch.labels.items():
        if labels.missing is not None:
            raise InputError(
                f"Column {column!r} is empty at {batch.name_row(int(labels.missing.argmax()))}, so that row "
                "has no cluster. Fill it in, or leave the row out."
            )
