"""A Dask DataFrame: partitions that workers can read where they lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import methodcaller
from typing import Any

from fishpower._passes import Batches, OnWorkers
from fishpower.tables.frames import Frame
from fishpower.tables.source import Batch, Source


class Partitions(Source):
    name = "the Dask table"
    is_pandas = True

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @property
    def columns(self) -> list[str]:
        return list(self._frame.columns)

    def in_batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int) -> Batches[Batch]:
        from dask import delayed

        parts = self._frame[list(dict.fromkeys(map(self.resolve, [*labels, *numbers])))].to_delayed()
        frames = [delayed(Frame)(part, 0, f" of partition {k}") for k, part in enumerate(parts)]
        # One thread each: the cluster runs a task on every core already.
        return OnWorkers(frames, methodcaller("batches", labels, numbers, 1), 1)

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        return iter(self.in_batches(labels, numbers, threads))
