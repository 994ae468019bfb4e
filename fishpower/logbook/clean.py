"""From a batch of a logbook to the rows that are fitted: check, drop and count, take logarithms.

The rows that were dropped: how many for each reason, and in which years.
"""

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


class Years(NamedTuple):
    """The year of each row of a batch."""

    codes: Codes
    levels: Levels
    missing: Flags | None


@dataclass(frozen=True, eq=False)
class Dropped(Mapping[str, int]):
    """Maps a reason to its rows. Those of batches add up."""

    counts: Mapping[str, int] = field(default_factory=dict)
    # By reason, with labels as they were read. Rows with a year and no quarter or month give the year alone.
    years: Mapping[str, Levels] = field(default_factory=dict)

    @classmethod
    def of(cls, reason: str, rows: Ints, years: Years | None) -> Dropped:
        """Return the record of the rows at these places in a batch."""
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
            reason: own.take(np.flatnonzero(Levels(fitted.parts[: len(own.parts)]).find(own) < 0))
            for reason, own in self.years.items()
        }
        return {reason: own for reason, own in lost.items() if own.size}


@dataclass(frozen=True)
class CleanBatch:
    rows: Rows  # y is ln(catch / effort): minus infinity for a zero catch that was kept. May be empty.
    levels: list[Levels]
    kept: Flags | None  # over the rows of the batch; None where all are kept
    dropped: Dropped
    batch: Batch

    def numbers(self, column: str) -> Floats:
        """Return a column of the batch over the rows that are kept."""
        return self.batch.numbers[column] if self.kept is None else self.batch.numbers[column][self.kept]


def read_hauls(
    source: Source,
    design: ModelSpec,
    threads: int,
    *,
    zeros: bool = False,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> Batches[CleanBatch]:
    """Return the usable rows for a pass. Each batch also holds the further labels and numbers named."""
    batches = source.in_batches(
        list(dict.fromkeys([*design.label_columns, *labels])),
        list(dict.fromkeys([*design.number_columns, *numbers])),
        thread_count(threads),
    )
    return batches.map(partial(_clean, design=design, threads=batches.threads, keep_zeros=zeros))


def require_second_pass(source: Source, purpose: str) -> None:
    if not source.rereadable:
        raise InputError(
            f"{purpose} needs a second pass over the rows, and an iterator cannot be reread. Fit from "
            "a file, a list of batches, or a function that returns the batches each time it is called."
        )


def changed(source: Source) -> InputError:
    return InputError(f"The rows of {source.name} have changed since they were fitted. Fit them again.")


def nothing_to_fit(source: Source, dropped: Mapping[str, int]) -> InputError:
    if not dropped:
        return source.empty()
    reasons = ", ".join(f"{rows:,} for {reason}" for reason, rows in dropped.items())
    return InputError(
        f"No rows are left to fit in {source.name}: dropped {reasons}. Check the columns named."
    )


def encode_term(batch: Batch, term: Term, threads: int) -> tuple[Codes, Levels]:
    columns = [batch.labels[column] for column in term.columns]
    if not columns:
        return Codes(np.zeros(batch.n_rows, np.int32), 1), ONE_LEVEL
    if len(columns) == 1:
        return columns[0].codes, Levels((columns[0].levels,))
    codes, parents = cross([column.codes for column in columns], threads)
    return codes, Levels(
        tuple(column.levels[parent] for column, parent in zip(columns, parents, strict=True))
    )


def missing_in(batch: Batch, term: Term) -> Flags | None:
    masks = [mask for column in term.columns if (mask := batch.labels[column].missing) is not None]
    return reduce(np.logical_or, masks) if masks else None


def _clean(batch: Batch, design: ModelSpec, threads: int, keep_zeros: bool) -> CleanBatch:
    """Return the usable rows. A dropped row is counted once, under the first reason that applies."""
    numbers = batch.numbers
    catch = numbers[design.catch]
    effort = np.ones(batch.n_rows) if design.effort is None else numbers[design.effort]
    log_cpue, has_zeros = row_kernels.log_ratio(catch, effort, threads) or (None, True)

    # A regular logarithm vouches for every catch and effort, so a clean logbook is looked at only once.
    suspect = [] if log_cpue is not None else [design.catch, design.effort]
    if design.weights is not None and not _are_positive(numbers[design.weights], threads):
        suspect.append(design.weights)
    suspect += [column for column in design.covariate_columns if not _are_finite(numbers[column])]
    reasons = [(f"missing {name}", batch.labels[name].missing) for name in design.label_columns]
    for column in dict.fromkeys(column for column in suspect if column is not None):
        values = numbers[column]
        batch.refuse(
            np.isinf(values), column, "Correct the infinite value, or leave it empty to drop the row."
        )
        if column in (design.catch, design.effort, design.weights):
            batch.refuse(
                values < 0, column, "It cannot be negative: correct it, or leave it empty to drop the row."
            )
        reasons.append((f"missing {column}", np.isnan(values)))
    if design.weights in suspect and design.weights not in (None, design.effort):
        reasons.append(("zero weight", numbers[str(design.weights)] == 0))
    encoded = [encode_term(batch, term, threads) for term in design.terms]
    if design.core is not None:
        codes, vessels = encoded[0]
        outside = ~np.append(design.core.kept, False)[design.core.vessels.find(vessels)]
        reasons.append((OUTSIDE_CORE, outside.take(codes.levels())))
    if log_cpue is None:
        reasons.append(("zero effort", effort == 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_cpue = np.log(catch) - np.log(effort)
    if has_zeros and not keep_zeros:
        reasons.append((ZERO_CATCH, catch == 0))

    weights = None if design.weights is None else numbers[design.weights]
    rows = Rows(
        [codes for codes, _ in encoded], log_cpue, weights, design.covariate_values(numbers, encoded[0])
    )
    kept, dropped = _apply(reasons, partial(_years, batch, design, encoded))
    if design.counts:
        batch.refuse(
            (catch != np.rint(catch)) & (True if kept is None else kept),
            design.catch,
            "This family is for whole counts. For weights or raised numbers use family='tweedie'.",
        )
    return CleanBatch(
        rows if kept is None else rows.keep(kept.nonzero()[0]),
        [levels for _, levels in encoded],
        kept,
        dropped,
        batch,
    )


def _years(batch: Batch, design: ModelSpec, encoded: list[tuple[Codes, Levels]], reason: str) -> Years | None:
    """Return the years by which to know the rows that are dropped for a reason."""
    if (year := design.with_role("year")) is None:
        return None
    first, *steps = design.terms[year].columns
    if reason in [f"missing {step}" for step in steps]:
        codes, levels, missing = batch.labels[first]
        return Years(codes, Levels((levels,)), missing)
    return Years(*encoded[year], missing_in(batch, design.terms[year]))


def _are_finite(values: Floats) -> bool:
    return bool(values.min() > -np.inf and values.max() < np.inf)


def _are_positive(values: Floats, threads: int) -> bool:
    """As integers, the bits of positive numbers are in the same order, and those of NaN follow infinity."""
    least, most = integer_range(for_kernel(values, np.float64).view(np.int64), threads)
    return least > 0 and most < int(np.float64(np.inf).view(np.int64))


def _apply(
    reasons: list[tuple[str, Flags | None]], years: Callable[[str], Years | None]
) -> tuple[Flags | None, Dropped]:
    kept: Flags | None = None
    dropped = Dropped()
    for reason, rows in reasons:
        if rows is not None and len(new := (rows if kept is None else rows & kept).nonzero()[0]):
            dropped += Dropped.of(reason, new, years(reason))
            kept = ~rows if kept is None else kept & ~rows
    return kept, dropped
