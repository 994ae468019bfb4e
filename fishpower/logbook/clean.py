"""From a batch of a logbook to the rows that are fitted: check them, drop and count, and take logarithms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import rows as row_kernels
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._passes import Batches
from fishpower.linear.codes import Codes, cross, for_kernel, integer_range
from fishpower.linear.crossproducts import Rows
from fishpower.logbook.levels import ONE_LEVEL, Levels, unite
from fishpower.logbook.spec import ModelSpec, Term
from fishpower.tables.source import Batch, Source

ZERO_CATCH = "zero catch"
OUTSIDE_CORE = "vessel outside the core fleet"
_OR_LEAVE_EMPTY = "or leave it empty to drop the row."


class BatchYears(NamedTuple):
    """The year of each row of a batch.

    Attributes
    ----------
    codes : Codes, (rows,)
        Each row's index in `levels`.
    levels : Levels
        The years as they were read.
    missing : ndarray of bool, (rows,), or None
        The rows that have no year. None if all have one.
    """

    codes: Codes
    levels: Levels
    missing: Flags | None

    @classmethod
    def of_column(cls, batch: Batch, column: str) -> BatchYears:
        codes, levels, missing = batch.labels[column]
        return cls(codes, Levels((levels,)), missing)


@dataclass(frozen=True, eq=False)
class Dropped(Mapping[str, int]):
    """The rows that were dropped, as a mapping of reason to count. Those of batches add up with +.

    Attributes
    ----------
    counts : mapping of str to int
        The rows dropped for each reason.
    years : mapping of str to Levels
        The years in which they lie, as they were read. Rows with no quarter or month give the year alone.
    """

    counts: Mapping[str, int] = field(default_factory=dict)
    years: Mapping[str, Levels] = field(default_factory=dict)

    @classmethod
    def of(cls, reason: str, rows: Ints, years: BatchYears | None) -> Dropped:
        """Return the record of the rows with these indices in a batch."""
        counts = {reason: len(rows)}
        if years is not None and years.missing is not None:
            rows = rows[~years.missing[rows]]
        if years is None or not len(rows):
            return cls(counts)
        return cls(counts, {reason: years.levels.take(years.codes.keep(rows).occurring().nonzero()[0])})

    def __getitem__(self, reason: str) -> int:
        return self.counts[reason]

    def __iter__(self) -> Iterator[str]:
        return iter(self.counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __add__(self, other: Dropped) -> Dropped:
        years = dict(self.years)
        for reason, theirs in other.years.items():
            mine = years.get(reason, theirs)
            is_new = len(mine.parts) == len(theirs.parts) and not mine.equals(theirs)
            years[reason] = unite([mine, theirs])[0] if is_new else mine
        return Dropped(Counter(self.counts) + Counter(other.counts), years)

    def lost_years(self, fitted: Levels) -> dict[str, Levels]:
        """Return, by reason, the years that have dropped rows and are not among those fitted."""
        lost = {
            reason: years.take(np.flatnonzero(Levels(fitted.parts[: len(years.parts)]).find(years) < 0))
            for reason, years in self.years.items()
        }
        return {reason: years for reason, years in lost.items() if years.size}


@dataclass(frozen=True)
class CleanBatch:
    """The usable rows of one batch, coded by the batch's levels and not yet by those of the fit.

    Attributes
    ----------
    rows : Rows
        y is ln(catch / effort), and minus infinity for a zero catch that was kept. There may be no row.
    levels : list of Levels
        The labels of each factor's codes.
    kept : ndarray of bool, (batch.n_rows,), or None
        The rows of `batch` that are usable. None if all are.
    dropped : Dropped
        The other rows.
    batch : Batch
        All the rows, as they were read.
    """

    rows: Rows
    levels: list[Levels]
    kept: Flags | None
    dropped: Dropped
    batch: Batch

    def numbers(self, column: str) -> Floats:
        """Return a column of the batch over the rows that are kept."""
        return self.batch.numbers[column] if self.kept is None else self.batch.numbers[column][self.kept]


def read_hauls(
    source: Source,
    spec: ModelSpec,
    threads: int,
    *,
    zeros: bool = False,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> Batches[CleanBatch]:
    """Return the usable rows for a pass. Each batch also holds the further labels and numbers named."""
    batches = source.in_batches(
        list(dict.fromkeys([*spec.label_columns, *labels])),
        list(dict.fromkeys([*spec.number_columns, *numbers])),
        thread_count(threads),
    )
    return batches.map(partial(_clean, spec=spec, threads=batches.threads, keep_zeros=zeros))


def require_second_pass(source: Source, purpose: str) -> None:
    """Raise InputError, naming the purpose, if the source cannot be read again."""
    if not source.rereadable:
        raise InputError(
            f"{purpose} needs a second pass over the rows, and an iterator cannot be reread. Fit from "
            "a file, a list of batches, or a function that returns the batches each time it is called."
        )


def changed(source: Source) -> InputError:
    """Return the error for a source whose rows differ from those that were fitted."""
    return InputError(f"The rows of {source.name} have changed since they were fitted. Fit them again.")


def nothing_to_fit(source: Source, dropped: Mapping[str, int]) -> InputError:
    """Return the error for a source that has no usable row."""
    if not dropped:
        return source.empty()
    reasons = ", ".join(f"{rows:,} for {reason}" for reason, rows in dropped.items())
    return InputError(
        f"No rows are left to fit in {source.name}: dropped {reasons}. Check the columns named."
    )


def encode_term(batch: Batch, term: Term, threads: int) -> tuple[Codes, Levels]:
    """Return each row's code, and the levels, of a term's columns crossed."""
    columns = [batch.labels[column] for column in term.columns]
    if not columns:
        return Codes(np.zeros(batch.n_rows, np.int32), 1), ONE_LEVEL
    if len(columns) == 1:
        return columns[0].codes, Levels((columns[0].levels,))
    codes, parents = cross([column.codes for column in columns], threads)
    labels = tuple(column.levels[parent] for column, parent in zip(columns, parents, strict=True))
    return codes, Levels(labels)


def encode_terms(batch: Batch, spec: ModelSpec, threads: int) -> list[tuple[Codes, Levels]]:
    """Return the codes and levels of every factor. Those of fields are the cells that hold the rows."""
    if spec.fields is not None:
        batch = spec.fields.grid.with_cells(batch, threads)
    return [encode_term(batch, term, threads) for term in spec.terms]


def missing_in(batch: Batch, term: Term) -> Flags | None:
    """Flag the rows that lack a label in any of a term's columns. None means that no row does."""
    masks = [mask for column in term.columns if (mask := batch.labels[column].missing) is not None]
    return reduce(np.logical_or, masks) if masks else None


def _clean(batch: Batch, spec: ModelSpec, threads: int, keep_zeros: bool) -> CleanBatch:
    """Return the usable rows. A dropped row is counted once, under the first reason that applies."""
    numbers = batch.numbers
    catch = numbers[spec.catch]
    effort = np.ones(batch.n_rows) if spec.effort is None else numbers[spec.effort]
    log_cpue, has_zeros = row_kernels.log_ratio(catch, effort, threads) or (None, True)

    # A regular logarithm vouches for every catch and effort, so a clean logbook is looked at only once.
    suspect = [] if log_cpue is not None else [spec.catch, spec.effort]
    if spec.weights is not None and not _are_positive(numbers[spec.weights], threads):
        suspect.append(spec.weights)
    suspect += [column for column in spec.predictor_columns if not _are_finite(numbers[column])]
    reasons = [(f"missing {name}", batch.labels[name].missing) for name in spec.label_columns]
    for column in dict.fromkeys(column for column in suspect if column is not None):
        values = numbers[column]
        batch.refuse(np.isinf(values), column, f"Correct the infinite value, {_OR_LEAVE_EMPTY}")
        if column in (spec.catch, spec.effort, spec.weights):
            batch.refuse(values < 0, column, f"It cannot be negative: correct it, {_OR_LEAVE_EMPTY}")
        reasons.append((f"missing {column}", np.isnan(values)))
    if spec.weights in suspect and spec.weights not in (None, spec.effort):
        reasons.append(("zero weight", numbers[str(spec.weights)] == 0))
    encoded = encode_terms(batch, spec, threads)
    if spec.core is not None:
        codes, vessels = encoded[0]
        outside = ~np.append(spec.core.kept, False)[spec.core.vessels.find(vessels)]
        reasons.append((OUTSIDE_CORE, outside.take(codes.levels())))
    if log_cpue is None:
        reasons.append(("zero effort", effort == 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_cpue = np.log(catch) - np.log(effort)
    if has_zeros and not keep_zeros:
        reasons.append((ZERO_CATCH, catch == 0))

    weights = None if spec.weights is None else numbers[spec.weights]
    covariates = spec.covariate_values(numbers, encoded[0], threads)
    rows = Rows([codes for codes, _ in encoded], log_cpue, weights, covariates)
    kept, dropped = _apply(reasons, partial(_years, batch, spec, encoded))
    if spec.counts:
        batch.refuse(
            (catch != np.rint(catch)) & (True if kept is None else kept),
            spec.catch,
            "This family is for whole counts. For weights or raised numbers use family='tweedie'.",
        )
    if kept is not None:
        rows = rows.keep(kept.nonzero()[0])
    return CleanBatch(rows, [levels for _, levels in encoded], kept=kept, dropped=dropped, batch=batch)


def _years(
    batch: Batch, spec: ModelSpec, encoded: list[tuple[Codes, Levels]], reason: str
) -> BatchYears | None:
    """Return the years by which to know the rows that are dropped for a reason."""
    if (year := spec.with_role("year")) is None:
        return None
    first, *steps = spec.terms[year].columns
    if reason in [f"missing {step}" for step in steps]:
        return BatchYears.of_column(batch, first)
    return BatchYears(*encoded[year], missing_in(batch, spec.terms[year]))


def _are_finite(values: Floats) -> bool:
    return bool(values.min() > -np.inf and values.max() < np.inf)


def _are_positive(values: Floats, threads: int) -> bool:
    """As integers, the bits of positive numbers are in the same order, and those of NaN follow infinity."""
    lowest, highest = integer_range(for_kernel(values, np.float64).view(np.int64), threads)
    return lowest > 0 and highest < int(np.float64(np.inf).view(np.int64))


def _apply(
    reasons: list[tuple[str, Flags | None]], years: Callable[[str], BatchYears | None]
) -> tuple[Flags | None, Dropped]:
    """Return which rows are kept, and the count of the others, each under its first reason."""
    kept: Flags | None = None
    dropped = Dropped()
    for reason, rows in reasons:
        if rows is not None and len(new := (rows if kept is None else rows & kept).nonzero()[0]):
            dropped += Dropped.of(reason, new, years(reason))
            kept = ~rows if kept is None else kept & ~rows
    return kept, dropped
