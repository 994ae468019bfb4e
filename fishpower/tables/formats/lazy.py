"""Tables that are computed as they are read: a polars LazyFrame, and any Arrow C stream."""

from __future__ import annotations

from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain
from typing import Any

import polars as pl

from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.linear import crossproducts
from fishpower.tables.formats.dataframes import Frame, TypedTable
from fishpower.tables.notes import first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.polars_features import collects_batches, unsupported
from fishpower.tables.values.columns import as_column

_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


def _failed(name: str, error: BaseException) -> InputError:
    reason = first_line(error).rstrip(".")
    return InputError(f"The rows of {name} cannot be had: {reason}. Check the query behind it.")


class LazyTable(TypedTable):
    """The query is run for every pass, on the columns that the pass needs."""

    name = "the lazy table"

    def __init__(self, query: pl.LazyFrame, options: ReadOptions) -> None:
        super().__init__(options)
        if not collects_batches():
            raise unsupported("A LazyFrame is read in batches", "Collect it, or write it as Parquet")
        self._query = query
        try:
            self._columns = query.collect_schema().names()
        except _FAILURES as error:
            raise _failed(self.name, error) from error

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        stored_name = {name: self.resolve(name) for name in names}
        positions = [self._columns.index(name) for name in dict.fromkeys(stored_name.values())]
        start = 0
        frames = None
        try:
            frames = self._query.select(pl.nth(positions)).collect_batches(
                chunk_size=crossproducts.BATCH_ROWS
            )
            for frame in frames:
                yield {name: as_column(frame[stored_name[name]], name) for name in names}, start, ""
                start += frame.height
        except _FAILURES as error:
            raise _failed(self.name, error) from error
        finally:
            # A traceback would keep the query, whose threads wait for their batch to be taken.
            del frames


class ArrowStream(TypedTable):
    """Whatever has __arrow_c_stream__, such as a DuckDB query. Without pyarrow, it is held in memory."""

    name = "the Arrow stream"

    def __init__(self, producer: Any, options: ReadOptions) -> None:
        super().__init__(options)
        self._producer = producer
        self._begun = None
        self._has_rows = False
        self.rereadable = not (isinstance(producer, Iterator) or hasattr(producer, "read_next_batch"))

    def _open(self) -> Any:
        import pyarrow as pa

        begun = self._begun
        self._begun = None
        try:
            return begun or pa.RecordBatchReader.from_stream(self._producer)
        except Exception as error:  # the producer's library has errors of its own
            raise _failed(self.name, error) from error

    @lazy
    def _columns(self) -> list[str]:
        # A database closes a stream when another query starts, so none is left open if the names can be had.
        names = getattr(self._producer, "columns", None)
        if isinstance(names, list) and all(isinstance(name, str) for name in names):
            return list(names)
        self._begun = reader = self._open()
        return list(reader.schema.names)

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        import pyarrow as pa

        stored_name = {name: self.resolve(name) for name in names}
        positions = [k for k, name in enumerate(self.columns) if name in stored_name.values()]
        start = 0
        held = []
        n_held = 0
        try:
            with self._open() as reader:
                for batch in chain(reader, [None]):
                    if batch is not None:
                        held.append(batch.select(positions))
                        n_held += len(batch)
                    if n_held and (batch is None or n_held >= crossproducts.BATCH_ROWS):
                        frame = Frame(pa.Table.from_batches(held))
                        self._has_rows = True
                        yield {name: frame.column(stored_name[name]) for name in names}, start, ""
                        start = start + n_held
                        held = []
                        n_held = 0
        except (pa.ArrowException, OSError) as error:
            raise _failed(self.name, error) from error
        if self._has_rows and not start:
            raise InputError(f"The rows of {self.name} can be read only once. Collect them in a table first.")

    def __getstate__(self) -> dict[str, Any]:
        # A connection cannot be pickled, and a fit that holds one should still cross between processes.
        closed = {"_begun": None, "_producer": None, "rereadable": False}
        return {**vars(self), "_columns": self.columns, **closed}


def open_stream(producer: Any, options: ReadOptions) -> TypedTable:
    if find_spec("pyarrow"):
        return ArrowStream(producer, options)
    try:
        return Frame(pl.DataFrame(producer), options=options)
    except (*_FAILURES, ValueError, TypeError) as error:
        raise _failed(ArrowStream.name, error) from error
