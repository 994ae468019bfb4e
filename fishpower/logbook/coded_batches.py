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
    """Every array has one value a fitted row, except kept. Never write to them."""

    rows: Rows  # coded from 0 as the fit's levels; y is ln CPUE, and minus infinity for a zero catch
    effort: Floats | None  # held only where the family needs it
    kept: Flags | None  # over the rows of the data; None where all are fitted
    labels: Mapping[str, Labels] = field(default_factory=dict)  # further columns, where they were asked for
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    where: Callable[[int], str] = str  # names a row of the data

    def __len__(self) -> int:
        return len(self.rows.y)

    def keep(self, some: Flags) -> CodedBatch:
        places = some.nonzero()[0]
        return CodedBatch(
            self.rows.keep(places),
            None if self.effort is None else self.effort[places],
            self.aligned(some, False),
            {name: _kept_labels(labels, places) for name, labels in self.labels.items()},
            {name: values[places] for name, values in self.numbers.items()},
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


def _kept_labels(labels: Labels, kept: Flags | Ints | slice) -> Labels:
    missing = None if labels.missing is None else labels.missing[kept]
    return Labels(labels.codes.keep(kept), labels.levels, missing if np.any(missing) else None)


def joined(batches: Sequence[CodedBatch]) -> CodedBatch:
    """Return batches that are coded alike as one."""
    first = batches[0]
    if len(batches) == 1:
        return first

    def join(column: Callable[[CodedBatch], Array | None]) -> Array:
        return concatenated([np.asarray(column(own)) for own in batches])

    def flags(masks: list[Flags | None], usual: bool) -> Flags | None:
        if all(mask is None for mask in masks):
            return None
        pairs = zip(batches, masks, strict=True)
        return concatenated([np.full(len(own), usual) if mask is None else mask for own, mask in pairs])

    def codes(factors: Sequence[Codes]) -> Codes:
        return factors[0]._replace(values=concatenated([own.values for own in factors]))

    def labels(parts: list[Labels]) -> Labels:
        missing = flags([own.missing for own in parts], False)
        return Labels(codes([own.codes for own in parts]), parts[0].levels, missing)

    rows = Rows(
        [codes(factor) for factor in zip(*(own.rows.factors for own in batches), strict=True)],
        join(lambda own: own.rows.y),
        None if first.rows.weights is None else join(lambda own: own.rows.weights),
        [concatenated(list(x)) for x in zip(*(own.rows.covariates for own in batches), strict=True)],
        None if first.rows.offset is None else join(lambda own: own.rows.offset),
    )
    return CodedBatch(
        rows,
        None if first.effort is None else join(lambda own: own.effort),
        flags([own.kept for own in batches], True),
        {name: labels([own.labels[name] for own in batches]) for name in first.labels},
        {name: concatenated([own.numbers[name] for own in batches]) for name in first.numbers},
        joined_where(
            [own.where for own in batches], [len(own if own.kept is None else own.kept) for own in batches]
        ),
    )


class Coded(NamedTuple):
    """A logbook that has been read, and is kept for many passes."""

    batches: Batches[CodedBatch]
    levels: list[Levels]
    dropped: Dropped


class _AsRead(NamedTuple):
    """A batch whose codes are its own, since the levels of the whole are not known yet."""

    fitted: CodedBatch
    levels: list[Levels]  # of the factors, and then of the further labels
    used: list[Flags]
    dropped: Dropped


def read_coded(
    source: Source,
    design: ModelSpec,
    threads: int,
    *,
    zeros: bool,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
    known: list[Levels] | None = None,
    spill: str | None = None,
) -> Coded:
    """Read the usable rows once. Their levels must be the known ones, if those are given."""
    hauls = read_hauls(source, design, threads, zeros=zeros, labels=labels, numbers=numbers)
    hauls = replace(hauls, room=IN_MEMORY if isinstance(source, Frame) else SpillPolicy(folder=spill))
    read = hauls.map(partial(_as_read, design, zeros, labels, numbers, hauls.threads)).kept()
    found, dropped = read.map_reduce(_found) or ({}, Dropped())
    if 0 not in found:
        raise nothing_to_fit(source, dropped) if known is None else changed(source)
    levels, places = [], []
    for k in range(len(design.terms) + len(labels)):
        as_read = unite(found.get(k) or [Levels((np.zeros(1),))])[0]
        final, (place,) = unite([Levels(tuple(map(source.final_labels, as_read.parts)))])
        if k < len(design.terms):
            final, in_time = in_time_order(design.terms[k], final)
            place = in_time[place]
        if known is not None and k < len(known) and not final.equals(known[k]):
            raise changed(source)
        levels.append(final)
        places.append((as_read, place))
    coded = read.map(partial(_recoded, places, levels, read.threads)).through(_gathered).kept()
    return Coded(coded, levels[: len(design.terms)], dropped)


def _as_read(
    design: ModelSpec,
    zeros: bool,
    labels: Sequence[str],
    numbers: Sequence[str],
    threads: int,
    hauls: CleanBatch,
) -> _AsRead:
    # Copies, since the batch may hold the user's own arrays.
    def own(values: Floats) -> Floats:
        return values.copy() if hauls.kept is None else values

    rows, kept = hauls.rows, slice(None) if hauls.kept is None else hauls.kept
    further = {name: _kept_labels(hauls.batch.labels[name], kept) for name in labels}
    fitted = CodedBatch(
        rows._replace(
            weights=None if rows.weights is None else own(rows.weights),
            covariates=list(map(own, rows.covariates)),
        ),
        own(hauls.numbers(design.effort)) if zeros and design.effort is not None else None,
        hauls.kept,
        further,
        {name: own(hauls.numbers(name)) for name in numbers},
        hauls.batch.where,
    )
    levels = [*hauls.levels, *(Levels((column.levels,)) for column in further.values())]
    used = [
        *(factor.occurring(thread_count(threads)) for factor in rows.factors),
        *map(used_levels, further.values()),
    ]
    return _AsRead(fitted, levels, used, hauls.dropped)


def _found(batch: _AsRead) -> tuple[dict[int, list[Levels]], Dropped]:
    pairs = enumerate(zip(batch.levels, batch.used, strict=True))
    levels = {k: [own.take(used.nonzero()[0])] for k, (own, used) in pairs if used.any()}
    return levels, batch.dropped


def _recoded(
    places: list[tuple[Levels, Array]], levels: list[Levels], threads: int, batch: _AsRead
) -> CodedBatch:
    fitted, recoded = batch.fitted, []
    for k, codes in enumerate([*fitted.rows.factors, *(own.codes for own in fitted.labels.values())]):
        (as_read, place), used = places[k], batch.used[k].nonzero()[0]
        table = np.zeros(codes.size, np.int32)
        if len(used):
            table[used] = place[as_read.find(batch.levels[k].take(used))]
        recoded.append(Codes(codes.looked_up(table, thread_count(threads)), levels[k].size))
    count = len(fitted.rows.factors)
    labels = {
        name: Labels(recoded[k], levels[k].parts[0], own.missing)
        for k, (name, own) in enumerate(fitted.labels.items(), count)
    }
    return replace(fitted, rows=fitted.rows._replace(factors=recoded[:count]), labels=labels)


def _gathered(batches: Iterable[CodedBatch]) -> Iterator[CodedBatch]:
    waiting: list[CodedBatch] = []
    size = 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + len(batch)) >= MIN_BATCH_ROWS:
            yield joined(waiting)
            waiting, size = [], 0
    if waiting:
        yield joined(waiting)


class Crossing(NamedTuple):
    """Some factors and further labels crossed. A cell is labelled by the places of its levels in each."""

    factors: Sequence[int]
    labels: Sequence[str]
    cells: Levels  # those that have a row

    @classmethod
    def found_in(
        cls, batches: Batches[CodedBatch], factors: Sequence[int], labels: Sequence[str] = ()
    ) -> Crossing:
        def occupied(fitted: CodedBatch) -> _Distinct | None:
            if not len(fitted):
                return None
            codes, cells = _crossed(factors, labels, fitted)
            return _Distinct(cells.take(codes.occurring().nonzero()[0]))

        return cls(factors, labels, batches.map_reduce(occupied).levels)

    def codes(self, fitted: CodedBatch) -> Codes:
        if not len(fitted):
            return Codes(np.empty(0, np.int32), self.cells.size)
        codes, cells = _crossed(self.factors, self.labels, fitted)
        return Codes(codes.looked_up(self.cells.find(cells)), self.cells.size)


def _crossed(factors: Sequence[int], labels: Sequence[str], fitted: CodedBatch) -> tuple[Codes, Levels]:
    codes, parents = cross(
        [*(fitted.rows.factors[k] for k in factors), *(fitted.labels[name].codes for name in labels)], 1
    )
    return codes, Levels(tuple(parent.astype(np.int64) for parent in parents))


@dataclass(frozen=True)
class _Distinct:
    levels: Levels

    def __add__(self, other: _Distinct) -> _Distinct:
        return _Distinct(unite([self.levels, other.levels])[0])
