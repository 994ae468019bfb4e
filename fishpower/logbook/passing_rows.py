"""The rows of a fit that is made from sums: held as they pass where that saves a read, or read again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError
from fishpower._passes import Batches, OnWorkers
from fishpower._spill import Keeper, SpillPolicy
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.logbook.clean import CleanBatch, changed, read_hauls
from fishpower.logbook.coded_batches import BatchAsRead, CodedBatch, batch_as_read, coded_as_one
from fishpower.logbook.levels import Levels
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import ModelSpec
from fishpower.tables.source import Source

# A logbook of at most this many rows is held until its fit has been checked.
MAX_HELD_ROWS = 20_000

_rows_are_expected: ContextVar[bool] = ContextVar("fishpower_rows_are_expected", default=False)


@contextmanager
def expecting_rows(expected: bool) -> Iterator[None]:
    """Tell the fits of files that are made here whether their rows will be needed again."""
    token = _rows_are_expected.set(expected)
    try:
        yield
    finally:
        _rows_are_expected.reset(token)


class ExpectedRows:
    """Keeps the batches while they are summed, if a later pass is expected, so that a file is parsed once."""

    def __init__(self, source: Source, spec: ModelSpec, spill: str | None) -> None:
        self._source = source
        self._spec = spec
        self._policy = SpillPolicy(folder=spill)
        self._keeper: Keeper[BatchAsRead] | None = None
        self._threads = 1

    def watch(self, hauls: Batches[CleanBatch]) -> Batches[CleanBatch]:
        """Return the same batches."""
        if not _rows_are_expected.get() or not self._source.rereadable or isinstance(hauls, OnWorkers):
            return hauls
        self._keeper = Keeper(self._policy.folder)
        self._threads = hauls.threads
        return hauls.map(self._keep)

    def _keep(self, hauls: CleanBatch) -> CleanBatch:
        if self._keeper is None:
            return hauls
        batch = batch_as_read(hauls, effort=None, labels=(), numbers=(), threads=self._threads)
        try:
            self._keeper.add(batch)
        except InputError:
            # The fit needs no disk space, and nor does its check. What does will say so.
            self._keeper.discard()
            self._keeper = None
        return hauls

    def rows(self, levels: list[Levels]) -> Batches[CodedBatch] | None:
        """Return the rows coded by the fit's levels, or None if they were not kept."""
        if self._keeper is None:
            return None
        read: Batches[BatchAsRead] = Batches([self._keeper.batches], iter, self._threads, self._policy)
        return coded_as_one(read, self._source, self._spec, 0, levels).batches


class _Uncoded(NamedTuple):
    """Holds `fitted`, a batch's usable rows, and the `levels` that their codes refer to: not the fit's."""

    fitted: CodedBatch
    levels: list[Levels]


class SmallLogbook:
    """Holds a small logbook's batches while they are summed, so that checking them needs no second read."""

    def __init__(self) -> None:
        self._batches: list[_Uncoded] = []
        self._n_rows = 0

    def watch(self, hauls: Batches[CleanBatch], spec: ModelSpec) -> Batches[CleanBatch]:
        """Return the same batches. None is held on a cluster's workers, or with no year to check."""
        if isinstance(hauls, OnWorkers) or spec.with_role("year") is None:
            return hauls
        return hauls.map(self._hold)

    def _hold(self, hauls: CleanBatch) -> CleanBatch:
        self._n_rows += hauls.batch.n_rows
        if self._n_rows > MAX_HELD_ROWS:
            self._batches.clear()
            return hauls
        # Copies, since whoever supplies the batches may fill the same arrays again.
        rows = hauls.rows
        copied = Rows(
            [codes._replace(values=codes.values.copy()) for codes in rows.factors],
            rows.y,
            None if rows.weights is None else rows.weights.copy(),
            [covariate.copy() for covariate in rows.covariates],
        )
        self._batches.append(_uncoded(replace(hauls, rows=copied)))
        return hauls

    def rows(self, frame: ModelFrame) -> Batches[CodedBatch] | None:
        """Return the rows as the frame codes them, or None if they were too many to hold."""
        if not self._batches:
            return None
        return frame.transformed(Batches.held([_coded(frame.as_read, batch) for batch in self._batches], 1))


def read_again(frame: ModelFrame) -> Batches[CodedBatch]:
    """Return the positive rows of a frame's source. Unless it has kept them, each pass reads them anew."""
    if frame.has_rows:
        return frame.batches("Checking the rows")
    as_read = frame.as_read
    hauls = read_hauls(frame.source, as_read.spec, frame.threads)
    return frame.transformed(hauls.map(_uncoded).map(partial(_coded, as_read)))


def _uncoded(hauls: CleanBatch) -> _Uncoded:
    return _Uncoded(CodedBatch(hauls.rows, None, hauls.kept, where=hauls.batch.where), hauls.levels)


def _coded(frame: ModelFrame, batch: _Uncoded) -> CodedBatch:
    rows = batch.fitted.rows
    if not len(rows.y):
        return batch.fitted
    factors = []
    for codes, as_read, final in zip(rows.factors, batch.levels, frame.levels, strict=True):
        if final.equals(as_read):
            factors.append(codes)
            continue
        used = np.flatnonzero(codes.occurring())
        labels = as_read.take(used)
        # One batch's labels may all look like numbers, where the whole logbook's are text.
        parts = zip(final.parts, labels.parts, labels.map(frame.source.final_labels).parts, strict=True)
        wanted = tuple(text if whole.dtype == object else typed for whole, text, typed in parts)
        indices = np.zeros(codes.size, np.int32)
        indices[used] = final.find(Levels(wanted))
        if indices.min() < 0:
            raise changed(frame.source)
        factors.append(Codes(codes.looked_up(indices), final.size))
    return replace(batch.fitted, rows=rows._replace(factors=factors))
