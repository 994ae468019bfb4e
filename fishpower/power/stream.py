"""The first pass: from a source of any size to one Tally, here or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fishpower._machine import thread_count
from fishpower._progress import progress
from fishpower.power.hauls import clean
from fishpower.power.tally import Tally, add_tallies
from fishpower.power.terms import Design
from fishpower.tables.partitions import Partitions
from fishpower.tables.source import Batch, Source

_MERGED_AT_ONCE = 4


def batches_with_progress(source: Source, design: Design, threads: int) -> Iterator[Batch]:
    with progress("Reading rows") as advance:
        for batch in source.batches(design.label_columns, design.number_columns, threads):
            yield batch
            advance(batch.n_rows)


def tally_of(source: Source, design: Design, threads: int) -> Tally:
    if isinstance(source, Partitions):
        return _tally_on_workers(source, design)
    batches = batches_with_progress(source, design, threads)
    return add_tallies(Tally.of(clean(batch, design, threads), threads) for batch in batches)


def _tally_partition(source: Source, design: Design) -> Tally:
    # The cluster runs a task on each core already.
    return tally_of(source, design, thread_count(1))


def _tally_on_workers(source: Partitions, design: Design) -> Tally:
    """Sum each partition where it lies and merge in a tree. Tasks are pure, so a lost one is redone."""
    from dask import delayed

    # Wrapped, or Dask would take the dataclass apart in search of tasks.
    model = delayed(design, traverse=False)
    parts = source.delayed_sources([*design.label_columns, *design.number_columns])
    level: list[Any] = [delayed(_tally_partition)(part, model) for part in parts]
    while len(level) > 1:
        starts = range(0, len(level), _MERGED_AT_ONCE)
        level = [delayed(add_tallies)(level[start : start + _MERGED_AT_ONCE]) for start in starts]
    return level[0].compute()
