"""Parquet files, a slice of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.tables.columns import as_column
from fishpower.tables.frames import Typed
from fishpower.tables.options import Options
from fishpower.tables.reader import Asked
from fishpower.tables.source import Batch

BATCH_ROWS = 1 << 20
_SMALL_FILE_BYTES = 1 << 26
_MOST_BATCHES_A_GROUP = 3


class Parquet(Typed):
    def __init__(self, path: Path, name: str, options: Options) -> None:
        super().__init__(options)
        self._path, self.name = path, name

    @property
    def paths(self) -> list[Path]:
        return [self._path]

    @contextmanager
    def _explained(self, *others: type[Exception]) -> Iterator[None]:
        damage: tuple[Any, ...] = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, *others)
        try:
            yield
        except BaseException as error:
            if not isinstance(error, damage):
                raise
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self.name} cannot be read as Parquet: {reason}. Save it again.") from error

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self._path, glob=False, hive_partitioning=False)

    @lazy
    def _columns(self) -> list[str]:
        with self._explained():
            return self._scan().collect_schema().names()

    @property
    def columns(self) -> list[str]:
        return self._columns

    def _slice(self, columns: list[str], start: int) -> pl.DataFrame:
        # One query a slice: polars' own streaming reads ahead without bound, and keeps the file mapped.
        with self._explained():
            return (
                self._scan()
                .select(pl.nth([self._columns.index(name) for name in columns]))
                .slice(start, BATCH_ROWS)
                .collect(engine="in-memory")
            )

    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        # polars is decoding the next slice on every core, so more threads here would only wait for one.
        return super().stored(asked, 1)

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        own = {name: self.resolve(name) for name in names}
        wanted = list(dict.fromkeys(own.values()))
        start = 0
        for frame in self._pages(wanted) if self._has_huge_groups() else self._slices(wanted):
            yield {name: as_column(frame[own[name]], name) for name in names}, start, f" of {self.name}"
            start += len(frame)

    def _slices(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        frame, start = self._slice(columns, 0), 0
        with ThreadPoolExecutor(1) as background:
            while frame.height == BATCH_ROWS:
                start += BATCH_ROWS
                following = background.submit(self._slice, columns, start)
                yield frame
                frame = following.result()
        yield frame

    def _has_huge_groups(self) -> bool:
        """Tell whether pyarrow is there and is needed: polars fetches a whole row group for every slice."""
        with suppress(ImportError, OSError, ValueError):
            if self._path.stat().st_size > _SMALL_FILE_BYTES:
                from pyarrow.parquet import read_metadata

                metadata = read_metadata(self._path)
                return bool(metadata.num_rows > _MOST_BATCHES_A_GROUP * BATCH_ROWS * metadata.num_row_groups)
        return False

    def _pages(self, columns: list[str]) -> Iterator[Any]:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        with (
            self._explained(pa.ArrowException),
            ParquetFile(self._path, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            yield from file.iter_batches(BATCH_ROWS, columns=columns)
