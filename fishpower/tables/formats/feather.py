"""Feather files, which are Arrow's IPC files, a slice of rows at a time."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import polars as pl

from fishpower._errors import InputError
from fishpower.tables.formats.dataframes import Frame, TypedTable
from fishpower.tables.notes import first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.origin import Origin, lacks_library
from fishpower.tables.polars_features import reads_extension_types

BATCH_ROWS = 1 << 20
_SCHEMA_BYTES = 1 << 22  # at the start of the file


class Feather(TypedTable):
    """pyarrow reads it where it is installed, since polars forgets the order of categories and some types."""

    def __init__(self, origin: Origin, options: ReadOptions) -> None:
        super().__init__(options, origin.path)
        self.name = origin.name
        packing = origin.packing()
        self._content = origin.content_unless_plain()
        self._has_pyarrow = find_spec("pyarrow") is not None
        with self._explained():
            if self._has_pyarrow:
                with self._by_pyarrow() as file:
                    self._columns = list(file.schema.names)
            elif b"pandas.period" in origin.start(packing, _SCHEMA_BYTES) and not reads_extension_types():
                raise lacks_library("pyarrow", self.name, "a Feather file with pandas' periods")
            else:
                self._columns = self._scan().collect_schema().names()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, pl.exceptions.PanicException) as error:  # each library has errors of its own
            reason = first_line(error)[:200].rstrip(".")
            other_way = "" if self._has_pyarrow else ' If it is sound, install "fishpower[formats]".'
            raise InputError(
                f"{self.name} cannot be read as Feather: {reason}. Save it again.{other_way}"
            ) from error

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        stored_name = {name: self.resolve(name) for name in names}
        positions = [position for position, name in enumerate(self._columns) if name in stored_name.values()]
        start = 0
        with self._explained():
            for table in self._gathered_batches(positions) if self._has_pyarrow else self._slices(positions):
                frame = Frame(table)
                frame.name = self.name
                yield {name: frame.column(stored_name[name]) for name in names}, start, f" of {self.name}"
                start += len(table)

    def _scan(self) -> pl.LazyFrame:
        file = self.paths[0] if self._content is None else io.BytesIO(self._content)
        return pl.scan_ipc(file, glob=False, hive_partitioning=False)

    def _slices(self, positions: list[int]) -> Iterator[pl.DataFrame]:
        start = 0
        while len(frame := self._scan().select(pl.nth(positions)).slice(start, BATCH_ROWS).collect()):
            yield frame
            start += BATCH_ROWS

    @contextmanager
    def _by_pyarrow(self, positions: list[int] | None = None) -> Iterator[Any]:
        import pyarrow as pa

        with (
            pa.OSFile(str(self.paths[0])) if self._content is None else pa.BufferReader(self._content) as file
        ):
            yield pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=positions))

    def _gathered_batches(self, positions: list[int]) -> Iterator[Any]:
        """A file's own batches are usually far smaller than a pass wants."""
        import pyarrow as pa

        with self._by_pyarrow(positions) as file:
            batches = []
            n_rows = 0
            for number in range(file.num_record_batches):
                batch = file.get_batch(number)
                batch.validate(full=True)  # pyarrow takes a damaged file's offsets and text on trust
                batches.append(batch)
                n_rows += len(batch)
                if n_rows >= BATCH_ROWS or number == file.num_record_batches - 1:
                    yield pa.Table.from_batches(batches)
                    batches = []
                    n_rows = 0
