"""Rows coded as the levels of a fit, and how a logbook's batches become such."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._machine import thread_count
from fishpower._passes import Batches
from fishpower._spill import IN_MEMORY, SpillPolicy
from fishpower.linear.codes import Codes, cross
from fishpower.linear.crossproducts import Rows
from fishpower.logbook.clean import CleanBatch, Dropped, changed, nothing_to_fit, read_hauls
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.time_steps import in_time_order
from fishpower.tables.formats.dataframes import Frame
from fishpower.tables.source import Source, concatenated, joined_where
from fishpower.tables.values.labels import Labels, used_levels

# Smaller batches are joined: each costs a sum of tables in every pass.
MIN_BATCH_ROWS = 1 << 19


@dataclass(frozen=True)
class CodedBatch:
    """Rows that are fitted, coded by the levels of the whole fit. Never write to its arrays.

    Attributes
    ----------
    rows : Rows, (n,)
        Factors are coded from 0. y is ln CPUE, and minus infinity for a zero catch.
    effort : ndarray of float, (n,), or None
        Held only where the family needs it.
    kept : ndarray of bool, (rows of the data,), or None
        Which rows of the data these are. None if they are all.
    labels, numbers : mapping of str to Labels, and to ndarray of float, (n,)
        Further columns, where they were asked for.
    where : callable
        Names a row of the data, given its index.
    """

    rows: Rows
    effort: Floats | None
    kept: Flags | None
    labels: Mapping[str, Labels] = field(default_factory=dict)
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    where: Callable[[int], str] = str

    def __len__(self) -> int:
        return len(self.rows.y)

    def keep(self, wanted: Flags) -> CodedBatch:
        """Return the rows that are flagged."""
        indices = wanted.nonzero()[0]
        return CodedBatch(
            rows=self.rows.keep(indices),
            effort=None if self.effort is None else self.effort[indices],
            kept=self.aligned(wanted, False),
            labels={name: _kept_labels(labels, indices) for name, labels in self.labels.items()},
            numbers={name: values[indices] for name, values in self.numbers.items()},
            where=self.where,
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


def _kept_labels(labels: Labels, kept: Flags | Ints | slice) -> Labels:
    missing = None if labels.missing is None else labels.missing[kept]
    return Labels(labels.codes.keep(kept), labels.levels, missing if np.any(missing) else None)


def joined(batches: Sequence[CodedBatch]) -> CodedBatch:
    """Return batches that are coded alike as one."""
    first = batches[0]
    if len(batches) == 1:
        return first

    def optional(parts: list[Floats | None]) -> Floats | None:
        return None if parts[0] is None else concatenated([np.asarray(part) for part in parts])

    def flags(masks: list[Flags | None], usual: bool) -> Flags | None:
        if all(mask is None for mask in masks):
            return None
        pairs = zip(batches, masks, strict=True)
        return concatenated([np.full(len(batch), usual) if mask is None else mask for batch, mask in pairs])

    def codes(parts: Sequence[Codes]) -> Codes:
        return parts[0]._replace(values=concatenated([part.values for part in parts]))

    def labels(parts: list[Labels]) -> Labels:
        missing = flags([part.missing for part in parts], False)
        return Labels(codes([part.codes for part in parts]), parts[0].levels, missing)

    all_rows = [batch.rows for batch in batches]
    factors = zip(*(rows.factors for rows in all_rows), strict=True)
    covariates = zip(*(rows.covariates for rows in all_rows), strict=True)
    rows_read = [len(batch if batch.kept is None else batch.kept) for batch in batches]
    return CodedBatch(
        rows=Rows(
            factors=[codes(parts) for parts in factors],
            y=concatenated([rows.y for rows in all_rows]),
            weights=optional([rows.weights for rows in all_rows]),
            covariates=[concatenated(list(parts)) for parts in covariates],
            offset=optional([rows.offset for rows in all_rows]),
        ),
        effort=optional([batch.effort for batch in batches]),
        kept=flags([batch.kept for batch in batches], True),
        labels={name: labels([batch.labels[name] for batch in batches]) for name in first.labels},
        numbers={name: concatenated([batch.numbers[name] for batch in batches]) for name in first.numbers},
        where=joined_where([batch.where for batch in batches], rows_read),
    )


class CodedLogbook(NamedTuple):
    """A logbook that has been read, and is kept for many passes.

    Attributes
    ----------
    batches : Batches of CodedBatch
        The usable rows.
    levels : list of Levels
        Of each factor, in their final type and order.
    dropped : Dropped
        The other rows.
    """

    batches: Batches[CodedBatch]
    levels: list[Levels]
    dropped: Dropped


class BatchAsRead(NamedTuple):
    """A batch with codes that hold for it alone, since the levels of the whole are not known yet.

    Attributes
    ----------
    fitted : CodedBatch
        The usable rows.
    levels : list of Levels
        Of the factors, and then of the further labels.
    used : list of ndarray of bool, (levels,)
        For each of those, the levels that have a usable row.
    dropped : Dropped
        The other rows.
    """

    fitted: CodedBatch
    levels: list[Levels]
    used: list[Flags]
    dropped: Dropped


def read_coded(
    source: Source,
    spec: ModelSpec,
    threads: int,
    *,
    zeros: bool,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
    known: list[Levels] | None = None,
    spill: str | None = None,
) -> CodedLogbook:
    """Read the usable rows once. Their levels must be the known ones, if those are given."""
    hauls = read_hauls(source, spec, threads, zeros=zeros, labels=labels, numbers=numbers)
    hauls = replace(hauls, spill_policy=IN_MEMORY if isinstance(source, Frame) else SpillPolicy(folder=spill))
    effort = spec.effort if zeros else None
    copy = partial(batch_as_read, effort=effort, labels=labels, numbers=numbers, threads=hauls.threads)
    coded = coded_as_one(hauls.map(copy).kept(), source, spec, len(labels), known)
    return coded._replace(batches=coded.batches.kept())


def coded_as_one(
    read: Batches[BatchAsRead], source: Source, spec: ModelSpec, n_labels: int, known: list[Levels] | None
) -> CodedLogbook:
    """Return batches that have been kept as they were read. Each pass codes them by the levels of all."""
    found, dropped = read.map_reduce(_used_levels) or ({}, Dropped())
    if 0 not in found:
        raise nothing_to_fit(source, dropped) if known is None else changed(source)
    levels = []
    recodings = []
    for k in range(len(spec.terms) + n_labels):
        as_read = unite(found.get(k) or [Levels((np.zeros(1),))])[0]
        final, indices = as_read.map(source.final_labels).distinct()
        if k < len(spec.terms):
            final, in_time = in_time_order(spec.terms[k], final)
            indices = in_time[indices]
        if known is not None and k < len(known) and not final.equals(known[k]):
            raise changed(source)
        levels.append(final)
        recodings.append((as_read, indices))
    coded = read.map(partial(_recoded, recodings, levels, read.threads)).through(_joined_if_small)
    return CodedLogbook(coded, levels[: len(spec.terms)], dropped)


def batch_as_read(
    hauls: CleanBatch, *, effort: str | None, labels: Sequence[str], numbers: Sequence[str], threads: int
) -> BatchAsRead:
    """Return what is kept of a batch: its usable rows, and the further columns that are named."""

    # The batch may hold the user's arrays. Where rows were dropped, they have been copied already.
    def copied(values: Floats) -> Floats:
        return values.copy() if hauls.kept is None else values

    rows = hauls.rows
    kept = slice(None) if hauls.kept is None else hauls.kept
    further = {name: _kept_labels(hauls.batch.labels[name], kept) for name in labels}
    weights = None if rows.weights is None else copied(rows.weights)
    fitted = CodedBatch(
        rows=rows._replace(weights=weights, covariates=list(map(copied, rows.covariates))),
        effort=None if effort is None else copied(hauls.numbers(effort)),
        kept=hauls.kept,
        labels=further,
        numbers={name: copied(hauls.numbers(name)) for name in numbers},
        where=hauls.batch.where,
    )
    levels = [*hauls.levels, *(Levels((column.levels,)) for column in further.values())]
    used = [factor.occurring(thread_count(threads)) for factor in rows.factors]
    used += map(used_levels, further.values())
    return BatchAsRead(fitted, levels, used, hauls.dropped)


def _used_levels(batch: BatchAsRead) -> tuple[dict[int, list[Levels]], Dropped]:
    pairs = enumerate(zip(batch.levels, batch.used, strict=True))
    levels = {k: [batch_levels.take(used.nonzero()[0])] for k, (batch_levels, used) in pairs if used.any()}
    return levels, batch.dropped


def _recoded(
    recodings: list[tuple[Levels, Array]], levels: list[Levels], threads: int, batch: BatchAsRead
) -> CodedBatch:
    """Code a batch by the final levels. A recoding is the levels as read, and the final index of each."""
    fitted = batch.fitted
    recoded = []
    for k, codes in enumerate([*fitted.rows.factors, *(column.codes for column in fitted.labels.values())]):
        as_read, indices = recodings[k]
        used = batch.used[k].nonzero()[0]
        table = np.zeros(codes.size, np.int32)
        if len(used):
            table[used] = indices[as_read.find(batch.levels[k].take(used))]
        recoded.append(Codes(codes.looked_up(table, thread_count(threads)), levels[k].size))
    count = len(fitted.rows.factors)
    labels = {
        name: Labels(recoded[k], levels[k].parts[0], column.missing)
        for k, (name, column) in enumerate(fitted.labels.items(), count)
    }
    return replace(fitted, rows=fitted.rows._replace(factors=recoded[:count]), labels=labels)


def _joined_if_small(batches: Iterable[CodedBatch]) -> Iterator[CodedBatch]:
    waiting: list[CodedBatch] = []
    size = 0
    for batch in batches:
        waiting.append(batch)
        size += len(batch)
        if size >= MIN_BATCH_ROWS:
            yield joined(waiting)
            waiting = []
            size = 0
    if waiting:
        yield joined(waiting)


class Crossing(NamedTuple):
    """Some factors and further labels, crossed.

    Attributes
    ----------
    factors : sequence of int
        Positions among the model's factors.
    labels : sequence of str
        Names of further columns.
    cells : Levels
        The cells that have a row. Each is labelled by the indices of its level in each factor and column.
    """

    factors: Sequence[int]
    labels: Sequence[str]
    cells: Levels

    @classmethod
    def found_in(
        cls, batches: Batches[CodedBatch], factors: Sequence[int], labels: Sequence[str] = ()
    ) -> Crossing:
        def occupied(fitted: CodedBatch) -> _DistinctCells | None:
            if not len(fitted):
                return None
            codes, cells = _crossed(factors, labels, fitted)
            return _DistinctCells(cells.take(codes.occurring().nonzero()[0]))

        return cls(factors, labels, batches.map_reduce(occupied).levels)

    def codes(self, fitted: CodedBatch) -> Codes:
        if not len(fitted):
            return Codes(np.empty(0, np.int32), self.cells.size)
        codes, cells = _crossed(self.factors, self.labels, fitted)
        return Codes(codes.looked_up(self.cells.find(cells)), self.cells.size)


def _crossed(factors: Sequence[int], labels: Sequence[str], fitted: CodedBatch) -> tuple[Codes, Levels]:
    columns = [*(fitted.rows.factors[k] for k in factors), *(fitted.labels[name].codes for name in labels)]
    codes, parents = cross(columns, 1)
    return codes, Levels(tuple(parent.astype(np.int64) for parent in parents))


@dataclass(frozen=True)
class _DistinctCells:
    """Holds `levels`, the cells that have a row. Its sum over batches is their union."""

    levels: Levels

    def __add__(self, other: _DistinctCells) -> _DistinctCells:
        return _DistinctCells(unite([self.levels, other.levels])[0])
