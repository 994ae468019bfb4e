"""A Dask DataFrame: partitions that workers can read where they lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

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

    def delayed_sources(self, columns: Sequence[str]) -> list[Any]:
        """Return a delayed Source for each partition. Only these columns are read."""
        from dask import delayed

        parts = self._frame[list(dict.fromkeys(map(self.resolve, columns)))].to_delayed()
        return [delayed(Frame)(part, 0, f" of partition {k}") for k, part in enumerate(parts)]

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        for part in self.delayed_sources([*labels, *numbers]):
            yield from part.compute().batches(labels, numbers, threads)
