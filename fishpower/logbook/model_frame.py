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
from fishpower.logbook.spec import CONSTANT, ModelSpec, Omissions
from fishpower.logbook.time_steps import log_creep
from fishpower.tables.source import Source

Names: TypeAlias = Sequence[str]
# From (purpose, further labels, further numbers). The purpose is named if the rows cannot be had.
Reader: TypeAlias = Callable[[str, Names, Names], Batches[CodedBatch]]

# Below any ln CPUE. It stands for a zero catch in sums that only have to tell one logbook from another.
_ZERO_CATCH = -1500.0
_BYTES_A_VALUE = 16  # with its working copy


@dataclass(frozen=True)
class ModelFrame:
    source: Source
    design: ModelSpec
    levels: list[Levels]
    threads: int
    reader: Reader
    known_sums: CrossProducts | None = None
    known_log_weights: float | None = None

    @classmethod
    def summed(
        cls,
        source: Source,
        design: ModelSpec,
        levels: list[Levels],
        sums: CrossProducts,
        threads: int,
        spill: str | None,
        log_weights: float | None = None,
    ) -> ModelFrame:
        """Return the frame of rows that were summed and let go. They are read again on first use."""
        reader = _Rereader(source, design, levels, threads, False, spill, sums, None)
        return cls(source, design, levels, threads, reader, sums, log_weights)

    @classmethod
    def read(
        cls, source: Source, design: ModelSpec, threads: int, spill: str | None, *, zeros: bool
    ) -> tuple[ModelFrame, Dropped]:
        """Read the rows and keep them, for a fit that passes over them many times. Count the dropped."""
        batches, levels, dropped = read_coded(source, design, threads, zeros=zeros, spill=spill)
        reader = _Rereader(source, design, levels, threads, zeros, spill, None, batches)
        return cls(source, design, levels, threads, reader), dropped

    def batches(self, purpose: str, labels: Names = (), numbers: Names = ()) -> Batches[CodedBatch]:
        """Return the rows for passes. Further columns mean reading the data again, so ask once."""
        return self.reader(purpose, labels, numbers)

    def whole(
        self,
        purpose: str,
        labels: Names = (),
        numbers: Names = (),
        batches: Batches[CodedBatch] | None = None,
    ) -> CodedBatch:
        """Return all the rows at once, for what is not a sum over them. batches are they, if at hand."""
        columns = 5 + len(self.levels) + len(self.design.covariates) + len(labels) + len(numbers)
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
        return 1.0 if self.design.weights is None else float(self.margins[0].weights.sum() / self.n_obs)

    @lazy
    def log_weights(self) -> float:
        """The sum of ln weight over the rows that caught something."""
        if self.design.weights is None or self.known_log_weights is not None:
            return self.known_log_weights or 0.0
        return self.batches("The log-likelihood").map_reduce(
            lambda fitted: float(np.log(np.asarray(fitted.rows.weights)).sum(where=fitted.rows.y > -np.inf))
        )

    def changed_by(
        self, change: Callable[[CodedBatch], CodedBatch], design: ModelSpec, levels: list[Levels]
    ) -> ModelFrame:
        """Return the frame that a change to each batch makes of this one."""
        return ModelFrame(
            self.source, design, levels, self.threads, partial(_read_changed, self.reader, change)
        )

    def with_rows(self, fitted: CodedBatch) -> ModelFrame:
        """Return the frame of other rows with the same coding, for one thread. Some levels may have none."""
        return ModelFrame(
            self.source, self.design, self.levels, 1, partial(_read_held, Batches.held([fitted], 1))
        )

    def unweighted(self) -> ModelFrame:
        """Return the same rows without their weights."""
        if self.design.weights is None:
            return self
        return self._with_omissions(replace(self.design, weights=None, ignored_weights=self.design.weights))

    def for_presence(self) -> ModelFrame:
        """Return the rows as a delta model's presence part sees them."""
        return self._with_omissions(self.design.for_presence()) if self.design.positive_only else self

    def _with_omissions(self, design: ModelSpec) -> ModelFrame:
        return self.changed_by(partial(_with_omissions, design.omissions), design, self.levels)

    def positives(self, level_indices: list[Ints]) -> ModelFrame:
        """Return the frame of the rows that caught something, which have the levels with these indices."""
        levels = [labels.take(kept) for labels, kept in zip(self.levels, level_indices, strict=True)]
        return self.changed_by(partial(_positives, level_indices), self.design, levels)

    def with_terms(self, factors: Sequence[int], covariates: Sequence[int]) -> ModelFrame:
        """Return the same rows under a smaller model. With no fixed factor, it has a constant.

        Year effects absorb effort creep. Where they are left out, it becomes an offset.
        """
        slopes = tuple(self.design.covariates[k] for k in covariates)
        has_constant = set(factors) <= set(self.design.random)
        design = replace(
            self.design,
            terms=(*(self.design.terms[f] for f in factors), *[CONSTANT] * has_constant),
            random=tuple(k for k, f in enumerate(factors) if f in self.design.random),
            covariates=slopes,
            curves=tuple(curve for curve in self.design.curves if curve.names[0] in slopes),
        )
        levels = [*(self.levels[f] for f in factors), *[ONE_LEVEL] * has_constant]
        year = self.design.with_role("year")
        sums = self.known_sums
        creep = None
        if self.design.creep and year is not None and year not in factors:
            creep = year, log_creep(self.design.creep, self.design.terms[year], self.levels[year])
            sums = sums and sums.less_by_level(*creep)
        smaller = self.changed_by(
            partial(_with_terms, factors, covariates, has_constant, creep), design, levels
        )
        sums = None if sums is None or (has_constant and factors) else sums.select(factors, covariates)
        return replace(smaller, known_sums=sums, known_log_weights=self.known_log_weights)


# None of these is a closure, so that a fit can be pickled.
def _read_changed(
    reader: Reader, change: Callable[[CodedBatch], CodedBatch], purpose: str, labels: Names, numbers: Names
) -> Batches[CodedBatch]:
    return reader(purpose, labels, numbers).map(change)


def _read_held(
    batches: Batches[CodedBatch], purpose: str, labels: Names, numbers: Names
) -> Batches[CodedBatch]:
    return batches


def _with_omissions(omissions: Omissions, fitted: CodedBatch) -> CodedBatch:
    return replace(fitted, rows=omissions.applied_to(fitted.rows))


def _positives(level_indices: list[Ints], fitted: CodedBatch) -> CodedBatch:
    fitted = fitted.keep(fitted.rows.y > -np.inf)
    return replace(fitted, rows=renamed_rows(fitted.rows, level_indices)[0])


def _with_terms(
    factors: Sequence[int],
    covariates: Sequence[int],
    has_constant: bool,
    creep: tuple[int, Floats] | None,
    fitted: CodedBatch,
) -> CodedBatch:
    rows = fitted.rows
    if creep is not None:
        rows = rows._replace(offset=creep[1].take(rows.factors[creep[0]].levels()))
    kept = [
        *(rows.factors[f] for f in factors),
        *([Codes(np.zeros(len(fitted), np.int32), 1)] if has_constant else []),
    ]
    return replace(
        fitted, rows=rows._replace(factors=kept, covariates=[rows.covariates[k] for k in covariates])
    )


@dataclass
class _Rereader:
    """Keeps the rows once they are read, and checks that what it reads again adds up to the same."""

    source: Source
    design: ModelSpec
    levels: list[Levels]
    threads: int
    zeros: bool
    spill: str | None
    sums: CrossProducts | None
    kept: Batches[CodedBatch] | None

    def __call__(self, purpose: str, labels: Names, numbers: Names) -> Batches[CodedBatch]:
        if self.kept is not None and not labels and not numbers:
            return self.kept
        require_second_pass(self.source, purpose)
        labels = list(dict.fromkeys(labels))
        again = read_coded(
            self.source,
            self.design,
            self.threads,
            zeros=self.zeros,
            labels=labels,
            numbers=numbers,
            known=self.levels,
            spill=self.spill,
        ).batches
        self.sums = self.sums or _totals(self(purpose, (), ()))
        if not _agree(_totals(again), self.sums):
            raise changed(self.source)
        if not labels and not numbers:
            self.kept = again
        return again


def _totals(batches: Batches[CodedBatch]) -> CrossProducts:
    return batches.map_reduce(partial(_batch_totals, batches.threads))


def _batch_totals(threads: int, fitted: CodedBatch) -> CrossProducts | None:
    if not len(fitted):
        return None
    rows = fitted.rows._replace(y=np.maximum(fitted.rows.y, _ZERO_CATCH))
    margins, shift, gram = sum_margins(rows, thread_count(threads))
    return CrossProducts(margins, {}, shift, gram)


def _agree(found: CrossProducts, expected: CrossProducts) -> bool:
    spread = np.sqrt(expected.gram.diagonal() / expected.margins[0].weights.sum())
    size = np.concatenate([[0, 1], spread + 1e-5 * np.abs(expected.shift)])
    for actual, margin in zip(found.shifted(expected.shift).margins, expected.margins, strict=True):
        table = np.column_stack(margin)
        if not (
            np.abs(np.column_stack(actual) - table) <= 1e-9 * (np.outer(margin.weights, size) + np.abs(table))
        ).all():
            return False
    return True
