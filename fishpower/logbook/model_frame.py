"""The rows behind a fit, for whatever sums cannot give: other families, sandwich errors, diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import require_memory, thread_count
from fishpower._passes import Batches
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import CrossProducts, Margin, sum_margins
from fishpower.linear.design_matrix import renamed_rows
from fishpower.logbook.clean import Dropped, changed, require_second_pass
from fishpower.logbook.coded_batches import CodedBatch, joined, read_coded
from fishpower.logbook.levels import ONE_LEVEL, Levels
from fishpower.logbook.spec import ModelSpec, Omissions
from fishpower.logbook.time_steps import log_creep
from fishpower.tables.source import Source

Names: TypeAlias = Sequence[str]
# Never a closure, so that a fit can be pickled.
Transform: TypeAlias = Callable[[CodedBatch], CodedBatch]

# Below any ln CPUE. It stands for a zero catch in sums that only have to tell one logbook from another.
_ZERO_CATCH = -1500.0
_BYTES_A_VALUE = 16  # with its working copy


@dataclass(frozen=True)
class ModelFrame:
    """The rows of a model: where they come from, and what is done to each batch on the way.

    A smaller model, or a component of a delta model, shares the rows of the whole and adds a transform.

    Attributes
    ----------
    source : Source
        The logbook.
    spec : ModelSpec
        The model of the rows once they are transformed.
    levels : list of Levels
        Of each factor of that model.
    threads : int
        For each pass.
    rows : _RowCache or Batches of CodedBatch
        The rows before any transform: a cache that reads the source when it must, or batches that are held.
    transforms : tuple of callable
        Applied in order to each batch, in every pass.
    known_sums : CrossProducts or None
        The sums of the transformed rows, if they are at hand without a pass.
    known_log_weights : float or None
        The same for `log_weights`.
    """

    source: Source
    spec: ModelSpec
    levels: list[Levels]
    threads: int
    rows: _RowCache | Batches[CodedBatch]
    transforms: tuple[Transform, ...] = ()
    known_sums: CrossProducts | None = None
    known_log_weights: float | None = None

    @classmethod
    def summed(
        cls,
        source: Source,
        spec: ModelSpec,
        levels: list[Levels],
        sums: CrossProducts,
        threads: int,
        spill: str | None,
        log_weights: float | None = None,
        kept: Batches[CodedBatch] | None = None,
    ) -> ModelFrame:
        """Return the frame of rows that were summed. Unless kept, they are read again on first use."""
        rows = _RowCache(source, spec, levels, threads, spill=spill, sums=sums, kept=kept)
        return cls(source, spec, levels, threads, rows=rows, known_sums=sums, known_log_weights=log_weights)

    @classmethod
    def read(
        cls, source: Source, spec: ModelSpec, threads: int, spill: str | None, *, zeros: bool
    ) -> tuple[ModelFrame, Dropped]:
        """Read the rows and keep them, for a fit that passes over them many times. Count the dropped."""
        batches, levels, dropped = read_coded(source, spec, threads, zeros=zeros, spill=spill)
        rows = _RowCache(source, spec, levels, threads, zeros=zeros, spill=spill, kept=batches)
        return cls(source, spec, levels, threads, rows=rows), dropped

    @property
    def has_rows(self) -> bool:
        """Whether a pass needs no read of the source."""
        return not isinstance(self.rows, _RowCache) or self.rows.kept is not None

    def batches(self, purpose: str, labels: Names = (), numbers: Names = ()) -> Batches[CodedBatch]:
        """Return the rows for passes. The purpose is named in the error if they cannot be had.

        Further columns, as labels or as numbers, mean reading the data again, so ask once.
        """
        batches = self.rows.get(purpose, labels, numbers) if isinstance(self.rows, _RowCache) else self.rows
        return self.transformed(batches)

    @property
    def as_read(self) -> ModelFrame:
        """The frame of the source's rows, before any transform."""
        if not isinstance(self.rows, _RowCache):
            return self
        return ModelFrame(self.source, self.rows.spec, self.rows.levels, self.threads, self.rows)

    def transformed(self, batches: Batches[CodedBatch]) -> Batches[CodedBatch]:
        for transform in self.transforms:
            batches = batches.map(transform)
        return batches

    def whole(
        self,
        purpose: str,
        labels: Names = (),
        numbers: Names = (),
        batches: Batches[CodedBatch] | None = None,
    ) -> CodedBatch:
        """Return all the rows at once, for what is not a sum over them. Give batches if they are at hand."""
        columns = 5 + len(self.levels) + len(self.spec.covariates) + len(labels) + len(numbers)
        size = _BYTES_A_VALUE * columns * self.n_obs
        require_memory(
            size, f"Holding the rows for {purpose[:1].lower()}{purpose[1:]}", "Use a part of the fleet."
        )
        return joined(list(batches or self.batches(purpose, labels, numbers)))

    @lazy
    def totals(self) -> CrossProducts:
        """The rows, the weight and the weighted covariates of each level. It may have no cells."""
        return self.known_sums or _totals(self.batches("Counting"))

    @property
    def margins(self) -> list[Margin]:
        return self.totals.margins

    @lazy
    def n_obs(self) -> int:
        return self.known_sums.n if self.known_sums else self.batches("Counting").map_reduce(len)

    @property
    def mean_weight(self) -> float:
        return 1.0 if self.spec.weights is None else float(self.margins[0].weights.sum() / self.n_obs)

    @lazy
    def log_weights(self) -> float:
        """The sum of ln weight over the rows that caught something."""
        if self.spec.weights is None or self.known_log_weights is not None:
            return self.known_log_weights or 0.0
        return self.batches("The log-likelihood").map_reduce(
            lambda batch: float(np.log(np.asarray(batch.rows.weights)).sum(where=batch.rows.y > -np.inf))
        )

    def changed_by(self, transform: Transform, spec: ModelSpec, levels: list[Levels]) -> ModelFrame:
        """Return the frame with one more transform, whose rows have this design and these levels."""
        transforms = (*self.transforms, transform)
        return ModelFrame(self.source, spec, levels, self.threads, rows=self.rows, transforms=transforms)

    def with_rows(self, batch: CodedBatch) -> ModelFrame:
        """Return the frame of other rows with the same coding, for one thread. Some levels may have none."""
        return ModelFrame(self.source, self.spec, self.levels, threads=1, rows=Batches.held([batch], 1))

    def unweighted(self) -> ModelFrame:
        """Return the same rows without their weights."""
        if self.spec.weights is None:
            return self
        return self._with_omissions(replace(self.spec, weights=None, ignored_weights=self.spec.weights))

    def for_presence(self) -> ModelFrame:
        """Return the rows as a delta model's presence part sees them."""
        return self._with_omissions(self.spec.for_presence()) if self.spec.positive_only else self

    def _with_omissions(self, spec: ModelSpec) -> ModelFrame:
        return self.changed_by(partial(_with_omissions, spec.omissions), spec, self.levels)

    def positives(self, level_indices: list[Ints]) -> ModelFrame:
        """Return the frame of the rows that caught something, which have the levels with these indices."""
        levels = [labels.take(kept) for labels, kept in zip(self.levels, level_indices, strict=True)]
        return self.changed_by(partial(_positives, level_indices), self.spec, levels)

    def with_terms(self, factors: Sequence[int], covariates: Sequence[int]) -> ModelFrame:
        """Return the same rows under a smaller model. With no fixed factor, it has a constant.

        Year effects absorb effort creep. Where they are left out, it becomes an offset.
        """
        spec = self.spec.subset(factors, covariates)
        levels = [self.levels[factor] for factor in factors]
        has_constant = len(spec.terms) > len(factors)
        if has_constant:
            levels.append(ONE_LEVEL)
        frame = self
        sums = self.known_sums
        year = self.spec.with_role("year")
        if self.spec.creep and year is not None and year not in factors:
            creep = log_creep(self.spec.creep, self.spec.terms[year], self.levels[year])
            frame = self.changed_by(partial(_with_offset, year, creep), self.spec, self.levels)
            sums = sums and sums.less_by_level(year, creep)
        frame = frame.changed_by(partial(_with_terms, factors, covariates, has_constant), spec, levels)
        sums = None if sums is None or (has_constant and factors) else sums.select(factors, covariates)
        return replace(frame, known_sums=sums, known_log_weights=self.known_log_weights)


def _with_omissions(omissions: Omissions, batch: CodedBatch) -> CodedBatch:
    return replace(batch, rows=omissions.applied_to(batch.rows))


def _positives(level_indices: list[Ints], batch: CodedBatch) -> CodedBatch:
    batch = batch.keep(batch.rows.y > -np.inf)
    return replace(batch, rows=renamed_rows(batch.rows, level_indices)[0])


def _with_offset(factor: int, by_level: Floats, batch: CodedBatch) -> CodedBatch:
    offset = by_level.take(batch.rows.factors[factor].levels())
    return replace(batch, rows=batch.rows._replace(offset=offset))


def _with_terms(
    factors: Sequence[int], slopes: Sequence[int], constant: bool, batch: CodedBatch
) -> CodedBatch:
    codes = [batch.rows.factors[factor] for factor in factors]
    if constant:
        codes.append(Codes(np.zeros(len(batch), np.int32), 1))
    covariates = [batch.rows.covariates[slope] for slope in slopes]
    return replace(batch, rows=batch.rows._replace(factors=codes, covariates=covariates))


@dataclass
class _RowCache:
    """Keeps the rows once they are read, and checks that what it reads again adds up to the same.

    Attributes
    ----------
    source, design, levels, threads
        Those of the whole model's frame.
    zeros : bool
        Whether zero catches are kept.
    spill : str or None
        The folder for rows that do not fit in memory.
    sums : CrossProducts or None
        What the rows must add up to. If not given, they are taken from `kept` when first needed.
    kept : Batches of CodedBatch, or None
        The rows, with no further column, once they have been read.
    """

    source: Source
    spec: ModelSpec
    levels: list[Levels]
    threads: int
    zeros: bool = False
    spill: str | None = None
    sums: CrossProducts | None = None
    kept: Batches[CodedBatch] | None = None

    def get(self, purpose: str, labels: Names = (), numbers: Names = ()) -> Batches[CodedBatch]:
        if self.kept is not None and not labels and not numbers:
            return self.kept
        require_second_pass(self.source, purpose)
        labels = list(dict.fromkeys(labels))
        again = read_coded(
            self.source,
            self.spec,
            self.threads,
            zeros=self.zeros,
            labels=labels,
            numbers=numbers,
            known=self.levels,
            spill=self.spill,
        ).batches
        self.sums = self.sums or _totals(self.get(purpose))
        if not _agree(_totals(again), self.sums):
            raise changed(self.source)
        if not labels and not numbers:
            self.kept = again
        return again


def _totals(batches: Batches[CodedBatch]) -> CrossProducts:
    return batches.map_reduce(partial(_batch_totals, batches.threads))


def _batch_totals(threads: int, batch: CodedBatch) -> CrossProducts | None:
    if not len(batch):
        return None
    rows = batch.rows._replace(y=np.maximum(batch.rows.y, _ZERO_CATCH))
    margins, shift, gram = sum_margins(rows, thread_count(threads))
    return CrossProducts(margins, {}, shift, gram)


def _agree(found: CrossProducts, expected: CrossProducts) -> bool:
    """Tell whether two sets of sums have the same margins, to within rounding."""
    spread = np.sqrt(expected.gram.diagonal() / expected.margins[0].weights.sum())
    size = np.concatenate([[0, 1], spread + 1e-5 * np.abs(expected.shift)])
    for actual, margin in zip(found.shifted(expected.shift).margins, expected.margins, strict=True):
        table = np.column_stack(margin)
        tolerance = 1e-9 * (np.outer(margin.weights, size) + np.abs(table))
        if not (np.abs(np.column_stack(actual) - table) <= tolerance).all():
            return False
    return True
