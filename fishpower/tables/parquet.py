"""Parquet files, a slice of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from fishpower._errors import InputError
from fishpower.tables.frames import Typed
from fishpower.tables.options import Options

BATCH_ROWS = 1 << 20


class Parquet(Typed):
    def __init__(self, path: Path, name: str, options: Options) -> None:
        super().__init__(options)
        self._path, self.name = path, name

    @property
    def paths(self) -> list[Path]:
        return [self._path]

    @contextmanager
    def _scan(self) -> Iterator[pl.LazyFrame]:
        try:
            yield pl.scan_parquet(self._path, glob=False, hive_partitioning=False)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self.name} cannot be read as Parquet: {reason}. Save it again.") from error

    @cached_property
    def _columns(self) -> list[str]:
        with self._scan() as scan:
            return scan.collect_schema().names()

    @property
    def columns(self) -> list[str]:
        return self._columns

    def _slice(self, columns: list[str], start: int) -> pl.DataFrame:
        # One query a slice: polars' own streaming reads ahead without bound, and keeps the file mapped.
        with self._scan() as scan:
            return (
                scan.select(pl.nth([self._columns.index(name) for name in columns]))
                .slice(start, BATCH_ROWS)
                .collect()
            )

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        own = {name: self.resolve(name) for name in names}
        wanted = list(dict.fromkeys(own.values()))
        frame, start = self._slice(wanted, 0), 0
        with ThreadPoolExecutor(1) as background:
            while True:
                is_full = frame.height == BATCH_ROWS
                following = background.submit(self._slice, wanted, start + BATCH_ROWS) if is_full else None
                yield {name: frame[own[name]] for name in names}, start, f" of {self.name}"
                if following is None:
                    return
                frame, start = following.result(), start + BATCH_ROWS
