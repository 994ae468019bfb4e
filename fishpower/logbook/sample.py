"""The rows behind a fit, for whatever sums cannot give: other families, sandwich errors, diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fishpower._arrays import Ints
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower._passes import Batches
from fishpower.linear.design import renamed_rows, selected
from fishpower.linear.sums import Margin, Sums, sum_margins
from fishpower.logbook.design import Design, Term
from fishpower.logbook.dropped import Dropped
from fishpower.logbook.fitted_rows import FittedRows, joined, read_coded
from fishpower.logbook.hauls import changed, require_second_pass
from fishpower.logbook.levels import Levels
from fishpower.tables.source import Source

Names: TypeAlias = Sequence[str]
# From (purpose, further labels, further numbers). The purpose is named if the rows cannot be had.
Reader: TypeAlias = Callable[[str, Names, Names], Batches[FittedRows]]

# Stands for the logarithm of a zero catch, in sums that only have to tell one logbook from another.
_ZERO_CATCH = -50.0


@dataclass(frozen=True)
class Sample:
    source: Source
    design: Design
    levels: list[Levels]
    threads: int
    reader: Reader
    known_sums: Sums | None = None

    @classmethod
    def summed(
        cls,
        source: Source,
        design: Design,
        levels: list[Levels],
        sums: Sums,
        threads: int,
    ) -> Sample:
        """Return the sample of rows that were summed and let go. They are read again on first use."""
        reader = _Rereader(source, design, levels, threads, False, sums, None)
        return cls(source, design, levels, threads, reader, sums)

    @classmethod
    def read(cls, source: Source, design: Design, threads: int, *, zeros: bool) -> tuple[Sample, Dropped]:
        """Read the rows and keep them, for a fit that passes over them many times. Count the dropped."""
        batches, levels, dropped = read_coded(source, design, threads, zeros=zeros)
        reader = _Rereader(source, design, levels, threads, zeros, None, batches)
        return cls(source, design, levels, threads, reader), dropped

    def batches(self, purpose: str, labels: Names = (), numbers: Names = ()) -> Batches[FittedRows]:
        """Return the rows for passes. Further columns mean reading the data again, so ask once."""
        return self.reader(purpose, labels, numbers)

    def whole(self, purpose: str, labels: Names = (), numbers: Names = ()) -> FittedRows:
        """Return all the rows at once."""
        return joined(list(self.batches(purpose, labels, numbers)))

    @lazy
    def totals(self) -> Sums:
        """The rows, the weight and the weighted covariates of each level. It may have no cells."""
        return self.known_sums or _totals(self.batches("Counting"))

    @property
    def margins(self) -> list[Margin]:
        return self.totals.margins

    def changed_by(
        self, change: Callable[[FittedRows], FittedRows], design: Design, levels: list[Levels]
    ) -> Sample:
        """Return the sample that a change to each batch makes of this one."""
        return Sample(self.source, design, levels, self.threads, partial(_read_changed, self.reader, change))

    def positives(self, places: list[Ints]) -> Sample:
        """Return the sample of the rows that caught something, which have the levels at these places."""
        levels = [own.take(kept) for own, kept in zip(self.levels, places, strict=True)]
        return self.changed_by(partial(_positives, places), self.design, levels)

    def with_terms(self, factors: Sequence[int], covariates: Sequence[int]) -> Sample:
        """Return the same rows under a smaller model. With no factor, it has a constant."""
        slopes = tuple(self.design.covariates[k] for k in covariates)
        design = replace(
            self.design,
            terms=tuple(self.design.terms[f] for f in factors) or (Term("constant", ()),),
            covariates=slopes,
            curves=tuple(curve for curve in self.design.curves if curve.names[0] in slopes),
        )
        levels = [self.levels[f] for f in factors] or [Levels((np.array(["all"], object),))]
        smaller = self.changed_by(partial(_with_terms, factors, covariates), design, levels)
        return replace(smaller, known_sums=self.known_sums and self.known_sums.select(factors, covariates))


# None of these is a closure, so that a fit can be pickled.
def _read_changed(
    reader: Reader, change: Callable[[FittedRows], FittedRows], purpose: str, labels: Names, numbers: Names
) -> Batches[FittedRows]:
    return reader(purpose, labels, numbers).map(change)


def _positives(places: list[Ints], fitted: FittedRows) -> FittedRows:
    fitted = fitted.keep(fitted.rows.y > -np.inf)
    return replace(fitted, rows=renamed_rows(fitted.rows, places)[0])


def _with_terms(factors: Sequence[int], covariates: Sequence[int], fitted: FittedRows) -> FittedRows:
    return replace(fitted, rows=selected(fitted.rows, factors, covariates))


@dataclass
class _Rereader:
    """Keeps the rows once they are read, and checks that what it reads again adds up to the same."""

    source: Source
    design: Design
    levels: list[Levels]
    threads: int
    zeros: bool
    sums: Sums | None
    kept: Batches[FittedRows] | None

    def __call__(self, purpose: str, labels: Names, numbers: Names) -> Batches[FittedRows]:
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
        ).batches
        self.sums = self.sums or _totals(self(purpose, (), ()))
        if not _agree(_totals(again), self.sums):
            raise changed(self.source)
        if not labels and not numbers:
            self.kept = again
        return again


def _totals(batches: Batches[FittedRows]) -> Sums:
    return batches.total(partial(_batch_totals, batches.threads))


def _batch_totals(threads: int, fitted: FittedRows) -> Sums | None:
    if not len(fitted):
        return None
    rows = fitted.rows._replace(y=np.where(fitted.rows.y > -np.inf, fitted.rows.y, _ZERO_CATCH))
    margins, shift, gram = sum_margins(rows, thread_count(threads))
    return Sums(margins, {}, shift, gram)


def _agree(found: Sums, expected: Sums) -> bool:
    spread = np.sqrt(expected.gram.diagonal() / expected.margins[0].weights.sum())
    size = np.concatenate([[0, 1], spread + 1e-5 * np.abs(expected.shift)])
    for own, margin in zip(found.shifted(expected.shift).margins, expected.margins, strict=True):
        table = np.column_stack(margin)
        if not (
            np.abs(np.column_stack(own) - table) <= 1e-9 * (np.outer(margin.weights, size) + np.abs(table))
        ).all():
            return False
    return True
