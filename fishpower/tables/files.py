"""CSV and Parquet files, read in batches by polars."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import polars as pl

from fishpower._arrays import Array
from fishpower._errors import InputError
from fishpower.tables.frames import Frame
from fishpower.tables.labels import integers_from_text
from fishpower.tables.source import Batch, Source

FILE_BATCH_ROWS = 1 << 20


class File(Source):
    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"There is no file {str(path)!r}. Check the path.")
        self._path, self.name = path.resolve(), path.name
        with path.open("rb") as file:
            self._is_parquet = file.read(4) == b"PAR1"

    def _scan(self) -> pl.LazyFrame:
        if self._is_parquet:
            return pl.scan_parquet(self._path, glob=False)
        return pl.scan_csv(self._path, glob=False, infer_schema=False, null_values=["NA"])

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(f"{self.name} cannot be read as a table: {str(error).splitlines()[0]}")

    @cached_property
    def _columns(self) -> list[str]:
        try:
            return self._scan().collect_schema().names()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise self._unreadable(error) from error

    @property
    def columns(self) -> list[str]:
        return self._columns

    @property
    def paths(self) -> list[Path]:
        return [self._path]

    def settle(self, levels: Array) -> Array:
        return super().settle(levels) if self._is_parquet else integers_from_text(levels)

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        wanted = [self.resolve(name) for name in dict.fromkeys((*labels, *numbers))]
        start = 0
        try:
            for frame in self._scan().select(wanted).collect_batches(chunk_size=FILE_BATCH_ROWS):
                yield from Frame(frame, start, f" of {self.name}").batches(labels, numbers, threads)
                start += frame.height
        except (pl.exceptions.PolarsError, OSError) as error:
            raise self._unreadable(error) from error
