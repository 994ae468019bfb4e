"""Parquet files, a slice of rows at a time.

polars panics at some Arrow types and misreads others, so the footer is read first to see which the file has.
"""

from __future__ import annotations

import base64
import io
import re
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import chain
from typing import IO, Any, NamedTuple

import polars as pl

from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.tables.formats.arrow import from_intervals
from fishpower.tables.formats.dataframes import Frame, TypedTable
from fishpower.tables.notes import first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.origin import Origin, lacks_library
from fishpower.tables.polars_features import reads_extension_types
from fishpower.tables.reader import StoredColumns
from fishpower.tables.source import Batch

_STORED = re.compile(rb"ARROW:schema\x18[\x80-\xff]*[\0-\x7f]([A-Za-z0-9+/]+=*)")
# An extension type, or a time zone given as an offset.
_UNUSUAL = re.compile(rb"ARROW:extension:name|\x06\0\0\0[-+][0-9]{2}:[0-9]{2}\0")
# A column of the Parquet schema that has 12 bytes a value, a name, and the converted type INTERVAL.
_INTERVAL = re.compile(rb"(?s)\x15\x0e\x15\x18\x15[\0\2\4]\x18.{2,1000}?\x25\x2a")
# Numbers of types, and of the slots of tables, in Arrow's Schema.fbs and Message.fbs.
_LIST_VIEWS = (25, 26)
_HEADER = 2
_FIELDS = 1
_NAME = 0
_TYPE = 2
_DICTIONARY = 4
_IS_ORDERED = 2

BATCH_ROWS = 1 << 20
_SMALL_FILE_BYTES = 1 << 26
_MAX_BATCHES_A_GROUP = 3


class Parquet(TypedTable):
    """polars reads it, unless that would go wrong and pyarrow is installed."""

    def __init__(self, origin: Origin, options: ReadOptions) -> None:
        super().__init__(options, origin.path)
        self.name = origin.name
        self._content = origin.content_unless_plain()
        with origin.open() if self._content is None else io.BytesIO(self._content) as file:
            self._footer = read_footer(file)

    def _file(self) -> Any:
        return self.paths[0] if self._content is None else io.BytesIO(self._content)

    @contextmanager
    def _explained(self, *others: type[Exception]) -> Iterator[None]:
        damage: tuple[Any, ...] = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, *others)
        try:
            yield
        except BaseException as error:
            if isinstance(error, InputError) or not isinstance(error, damage):
                raise
            reason = first_line(error)
            raise InputError(f"{self.name} cannot be read as Parquet: {reason}. Save it again.") from error

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self._file(), glob=False, hive_partitioning=False)

    @lazy
    def _schema(self) -> pl.Schema | None:
        """None where only pyarrow can be trusted with the file."""
        if self._footer.is_unusual and find_spec("pyarrow"):
            return None
        if self._footer.has_intervals:
            raise lacks_library("pyarrow", self.name, "a Parquet file with intervals")
        if self._footer.has_periods and not reads_extension_types():
            raise lacks_library("pyarrow", self.name, "a Parquet file with pandas' periods")
        try:
            with self._explained():
                return self._scan().collect_schema()
        except InputError as error:
            if find_spec("pyarrow"):
                return None
            raise InputError(
                f'{error} If it is sound, pyarrow may read it: install "fishpower[formats]".'
            ) from error

    @lazy
    def _columns(self) -> list[str]:
        if self._schema is not None:
            return self._schema.names()
        with self._by_pyarrow() as file:
            return list(file.schema_arrow.names)

    def _slice(self, columns: list[str], start: int) -> pl.DataFrame:
        # One query a slice: polars' own streaming reads ahead without bound, and keeps the file mapped.
        positions = [self._columns.index(name) for name in columns]
        with self._explained():
            return self._scan().select(pl.nth(positions)).slice(start, BATCH_ROWS).collect(engine="in-memory")

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        # polars is decoding the next slice on every core, so more threads here would only wait for one.
        return super().stored(asked, 1)

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        stored_name = {name: self.resolve(name) for name in names}
        start = 0
        for table in self._frames(list(dict.fromkeys(stored_name.values()))):
            frame = Frame(table)
            yield {name: frame.column(stored_name[name]) for name in names}, start, f" of {self.name}"
            start += len(table)

    def _frames(self, columns: list[str]) -> Iterator[Any]:
        is_for_pyarrow = self._schema is None or any(
            self._schema[name] == pl.Categorical for name in self._footer.ordered.intersection(columns)
        )
        if (is_for_pyarrow and find_spec("pyarrow")) or self._has_huge_groups():
            return self._pages(columns)
        slices = self._slices(columns)
        try:
            return chain([next(slices)], slices)
        except InputError:
            if not find_spec("pyarrow"):
                raise
            return self._pages(columns)

    def _slices(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        frame = self._slice(columns, 0)
        start = 0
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
            if self._content is None and self.paths[0].stat().st_size > _SMALL_FILE_BYTES:
                from pyarrow.parquet import read_metadata

                metadata = read_metadata(self.paths[0])
                return bool(metadata.num_rows > _MAX_BATCHES_A_GROUP * BATCH_ROWS * metadata.num_row_groups)
        return False

    @contextmanager
    def _by_pyarrow(self) -> Iterator[Any]:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        with (
            self._explained(pa.ArrowException, ValueError),
            ParquetFile(self._file(), buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            yield file

    def _pages(self, columns: list[str]) -> Iterator[Any]:
        with self._by_pyarrow() as file:
            leaves = (file.schema.column(k) for k in range(len(file.schema)))
            intervals = {leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL"}
            for batch in file.iter_batches(BATCH_ROWS, columns=columns):
                batch.validate(full=True)  # pyarrow takes a damaged file's text on trust
                for name in intervals.intersection(columns):  # which pyarrow gives as bytes
                    durations = from_intervals(batch[name], name).to_arrow()
                    batch = batch.set_column(batch.schema.get_field_index(name), name, durations)
                yield batch


class ParquetFooter(NamedTuple):
    """What a Parquet file's footer says of its Arrow types.

    Attributes
    ----------
    is_unusual : bool
        Whether polars may misread a column, or fail on the whole file.
    has_periods, has_intervals : bool
        Whether a column holds pandas' periods, or Parquet's intervals.
    ordered : frozenset of str
        The columns that are ordered dictionaries, which polars forgets.
    """

    is_unusual: bool = False
    has_periods: bool = False
    ordered: frozenset[str] = frozenset()
    has_intervals: bool = False


def read_footer(file: IO[bytes]) -> ParquetFooter:
    with suppress(OSError, ValueError, IndexError, struct.error):  # the library names the damage
        file.seek(-8, 2)
        size = int.from_bytes(file.read(4), "little")
        file.seek(-8 - size, 2)
        footer = file.read(size)
        if _INTERVAL.search(footer):
            return ParquetFooter(is_unusual=True, has_intervals=True)
        if stored := _STORED.search(footer):
            message = base64.b64decode(stored[1])
            fields = list(_fields(message[8 if message.startswith(b"\xff" * 4) else 4 :]))
            return ParquetFooter(
                bool(_UNUSUAL.search(message)) or any(kind in _LIST_VIEWS for _, kind, _ in fields),
                b"pandas.period" in message,
                frozenset(name for name, _, is_ordered in fields if is_ordered),
            )
    return ParquetFooter()


def _fields(flat: bytes) -> Iterator[tuple[str, int, bool]]:
    """Yield the name, the type and the orderedness of each column, from a FlatBuffers message."""

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(form, flat, at)[0])

    def slot(table: int, k: int) -> int:
        """Return where a table keeps its slot k, or 0 if it is left at its default."""
        slots = table - number("<i", table)
        offset = number("<H", slots + 4 + 2 * k) if 4 + 2 * k < number("<H", slots) else 0
        return offset and table + offset

    def follow(at: int) -> int:
        return at + number("<I", at)

    fields = follow(slot(follow(slot(follow(0), _HEADER)), _FIELDS))
    for k in range(number("<I", fields)):
        field = follow(fields + 4 + 4 * k)
        name = follow(slot(field, _NAME))
        dictionary = slot(field, _DICTIONARY)
        order = dictionary and slot(follow(dictionary), _IS_ORDERED)
        text = flat[name + 4 : name + 4 + number("<I", name)].decode(errors="replace")
        yield text, flat[slot(field, _TYPE)], bool(order and flat[order])
