"""The rows behind a fit, for whatever needs them one by one: residuals, sandwich errors, diagnostics."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower.linear.design import compacted_rows, selected
from fishpower.linear.sums import Margin, Rows, sum_margins
from fishpower.power.hauls import clean
from fishpower.power.tally import nothing_to_fit
from fishpower.power.terms import Design, Levels, Term
from fishpower.tables.labels import Labels
from fishpower.tables.source import Batch, Source


@dataclass(frozen=True)
class FittedRows:
    """Every array has one value a fitted row, except kept. Never write to them."""

    rows: Rows  # coded from 0 as the fit's levels; y is ln CPUE, and minus infinity for a zero catch
    effort: Floats | None  # held only where the family needs it
    kept: Flags | None  # over the rows of the data; None where all are fitted
    labels: Mapping[str, Labels] = field(default_factory=dict)
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    where: Callable[[int], str] = str  # names a row of the data; set when there are further columns

    def with_columns(self, batch: Batch, labels: Sequence[str], numbers: Sequence[str]) -> FittedRows:
        kept = slice(None) if self.kept is None else self.kept
        return replace(
            self,
            labels={name: _kept_labels(batch.labels[name], kept) for name in labels},
            numbers={name: batch.numbers[name][kept] for name in numbers},
            where=batch.where,
        )

    def keep(self, some: Flags) -> FittedRows:
        return FittedRows(
            self.rows.keep(some),
            None if self.effort is None else self.effort[some],
            self.aligned(some, False),
            {name: _kept_labels(labels, some) for name, labels in self.labels.items()},
            {name: values[some] for name, values in self.numbers.items()},
            self.where,
        )

    def aligned(self, values: Floats, absent: float = np.nan) -> Floats:
        """Spread one value a fitted row over the rows of the data."""
        if self.kept is None:
            return values
        spread = np.full(len(self.kept), absent, values.dtype)
        spread[self.kept] = values
        return spread

    def name_row(self, row: int) -> str:
        return self.where(row if self.kept is None else int(self.kept.nonzero()[0][row]))


def _kept_labels(labels: Labels, kept: Flags | slice) -> Labels:
    missing = None if labels.missing is None else labels.missing[kept]
    return Labels(labels.codes.keep(kept), labels.levels, missing if np.any(missing) else None)


Names = Sequence[str]
Reader = Callable[[str, Names, Names], FittedRows]


@dataclass(frozen=True)
class Sample:
    """read(purpose, labels, numbers) gives the fitted rows; purpose is named if that cannot be done."""

    source: Source
    design: Design
    levels: list[Levels]
    threads: int
    read: Reader
    known_margins: list[Margin] | None = None
    zero_years: frozenset[str] = frozenset()  # the years in which a zero catch was dropped

    @lazy
    def margins(self) -> list[Margin]:
        """The rows and the weight of each level."""
        if self.known_margins is not None:
            return self.known_margins
        rows = self.read("Counting", (), ()).rows
        return sum_margins(
            Rows(rows.factors, np.zeros(len(rows.y)), rows.weights), thread_count(self.threads)
        )[0]

    @classmethod
    def held(
        cls, source: Source, design: Design, threads: int, *, zeros: bool
    ) -> tuple[Sample, Counter[str]]:
        """Read the rows once and keep them, for a fit that passes over them many times. Count the dropped."""
        batch = source.read(design.label_columns, design.number_columns, threads)
        hauls = clean(batch, design, threads, keep_zeros=zeros)
        if len(hauls.rows.y) == 0:
            raise nothing_to_fit(source, hauls.dropped)
        rows, places = compacted_rows(hauls.rows)

        # Copies, since the batch may hold the user's own arrays.
        def own(column: str | None) -> Floats | None:
            values = None if column is None else batch.numbers[column]
            return values if values is None else values.copy() if hauls.kept is None else values[hauls.kept]

        rows = rows._replace(weights=own(design.weights), covariates=[x.copy() for x in rows.covariates])
        fitted, catch = FittedRows(rows, own(design.effort), hauls.kept), batch.numbers[design.catch].copy()
        levels = [each.take(kept) for each, kept in zip(hauls.levels, places, strict=True)]
        read = partial(_read_held, source, fitted, design.catch, catch, threads)
        return cls(source, design, levels, threads, read, zero_years=hauls.zero_years), hauls.dropped

    def positives(self, levels: list[Levels]) -> Sample:
        """Return the sample of the rows that caught something, whose levels are given."""
        return Sample(self.source, self.design, levels, self.threads, partial(_read_positives, self.read))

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
        read = partial(_read_terms, self.read, factors, covariates)
        return Sample(self.source, design, levels, self.threads, read)


# These are not closures, so that a fit can be pickled.
def _read_held(
    source: Source,
    fitted: FittedRows,
    column: str,
    catch: Floats,
    threads: int,
    purpose: str,
    labels: Names,
    numbers: Names,
) -> FittedRows:
    if not labels and not numbers:
        return fitted
    require_second_pass(source, purpose)
    again = source.read(labels, list(dict.fromkeys([column, *numbers])), thread_count(threads))
    if not np.array_equal(again.numbers[column], catch, equal_nan=True):
        raise changed(source)
    return fitted.with_columns(again, labels, numbers)


def _read_positives(read: Reader, purpose: str, labels: Names, numbers: Names) -> FittedRows:
    fitted = read(purpose, labels, numbers)
    fitted = fitted.keep(fitted.rows.y > -np.inf)
    return replace(fitted, rows=compacted_rows(fitted.rows)[0])


def _read_terms(
    read: Reader,
    factors: Sequence[int],
    covariates: Sequence[int],
    purpose: str,
    labels: Names,
    numbers: Names,
) -> FittedRows:
    fitted = read(purpose, labels, numbers)
    return replace(fitted, rows=selected(fitted.rows, factors, covariates))


def require_second_pass(source: Source, purpose: str) -> None:
    if not source.rereadable:
        raise InputError(
            f"{purpose} needs a second pass over the rows, and an iterator cannot be reread. Fit from "
            "a file, a list of batches, or a function that returns the batches each time it is called."
        )


def changed(source: Source) -> InputError:
    return InputError(f"The rows of {source.name} have changed since they were fitted. Fit them again.")
