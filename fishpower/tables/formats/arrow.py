"""A column of any Arrow type as a polars or pandas series. polars alone refuses some, and misreads others."""

from __future__ import annotations

import json
from importlib.util import find_spec
from typing import Any

import numpy as np
import polars as pl

from fishpower._errors import InputError
from fishpower.tables.notes import first_line
from fishpower.tables.paths.origin import lacks_library
from fishpower.tables.polars_features import reads_extension_types, unsupported
from fishpower.tables.values.labels import tidy

_PERIOD = "pandas.period"
# Months, days and a time, by the bytes that they take: Parquet counts milliseconds, and Arrow nanoseconds.
_INTERVALS = {12: ("<i4,<i4,<u4", 1e3), 16: ("=i4,=i4,=i8", 1e-3)}


def from_pyarrow(values: Any, name: str, metadata: dict[bytes, bytes] | None = None) -> Any:
    """metadata is the field's, which names an extension type that nobody has registered."""
    import pyarrow as pa

    try:
        chunks = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
        kind = chunks.type
        extension = (metadata or {}).get(b"ARROW:extension:name", b"").decode()
        details = (metadata or {}).get(b"ARROW:extension:metadata", b"")
        if isinstance(kind, pa.BaseExtensionType):
            extension = kind.extension_name
            details = kind.__arrow_ext_serialize__() if extension == _PERIOD else b""
            chunks = pa.chunked_array([chunk.storage for chunk in chunks.chunks], kind.storage_type)
        series = _plain(chunks, name)
        return periods(series, details, name) if extension == _PERIOD else series
    except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        problem = f"Column {name!r} holds {values.type} values that cannot be read: {first_line(error)}."
        raise InputError(problem) from error


def without_extension(series: pl.Series, name: str) -> Any:
    """Return a series of polars' own extension type as what it stands for."""
    if not reads_extension_types():
        raise unsupported(f"Column {name!r} has an extension type", "Cast it to a plain type")
    kind: Any = series.dtype
    storage = series.ext.storage()
    return periods(storage, kind.ext_metadata(), name) if kind.ext_name() == _PERIOD else storage


def periods(ordinals: pl.Series, details: str | bytes, name: str) -> Any:
    """pandas stores a period as its number since 1970, so that 2010 looks like 40."""
    try:
        import pandas as pd
    except ImportError:
        raise lacks_library("pandas", f"Column {name!r}", "of pandas' periods") from None
    try:
        numbers = ordinals.fill_null(np.iinfo(np.int64).min).to_numpy()
        return pd.Series(pd.PeriodIndex.from_ordinals(numbers, freq=json.loads(details)["freq"]))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"Column {name!r} holds periods that pandas does not know: {error}.") from error


def from_intervals(values: Any, name: str) -> pl.Series:
    """Return an Arrow array of intervals, such as DuckDB's differences of times, as durations."""
    layout, microseconds_a_tick = _INTERVALS[values.type.byte_width]
    parts = np.frombuffer(values.buffers()[1] or b"", layout, values.offset + len(values))[values.offset :]
    is_known = values.is_valid().to_numpy(zero_copy_only=False)
    if parts["f0"][is_known].any():
        raise InputError(
            f"Column {name!r} holds intervals of months or years, whose length varies. Give it in hours."
        )
    microseconds = np.round(parts["f1"] * 86_400e6 + parts["f2"] * microseconds_a_tick)
    known = pl.Series(np.where(is_known, microseconds, np.nan), nan_to_null=True)
    return known.cast(pl.Int64).cast(pl.Duration("us"))


def _plain(values: Any, name: str) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = values.type
    types = pa.types
    if types.is_run_end_encoded(kind):
        return from_pyarrow(pc.run_end_decode(values), name)
    if types.is_dictionary(kind):
        return _from_dictionary(values, name)
    if kind == pa.month_day_nano_interval():
        return from_intervals(values.combine_chunks(), name)
    if types.is_nested(kind) or types.is_interval(kind):
        raise InputError(
            f"Column {name!r} holds {kind} values. Give a number, a label or a date in each row."
        )
    if types.is_timestamp(kind) and kind.tz and kind.tz[0] in "+-":  # polars knows zones by name only
        if find_spec("pandas"):
            return values.to_pandas()
        values = pc.strftime(values, "%Y-%m-%dT%H:%M:%S%z")
    elif types.is_decimal(kind) and not (types.is_decimal128(kind) and 0 <= kind.scale <= kind.precision):
        texts = pl.Series(values.cast(pa.string()))
        exact = texts.cast(pl.Decimal(38, min(max(kind.scale, 0), 18)), strict=False)
        return exact if exact.null_count() == texts.null_count() else texts
    elif types.is_float16(kind):
        values = values.cast(pa.float32())
    elif types.is_fixed_size_binary(kind):
        values = values.cast(pa.large_binary())
    return pl.Series(values)


def _from_dictionary(values: Any, name: str) -> pl.Series:
    parts = [(from_pyarrow(chunk.dictionary, name), pl.Series(chunk.indices)) for chunk in values.chunks]
    if not parts:
        return pl.Series([], dtype=pl.String)
    if not isinstance(parts[0][0], pl.Series):
        return from_pyarrow(values.cast(values.type.value_type), name)
    if parts[0][0].dtype == pl.String:
        # Through categories, the rows stay integers until they are coded.
        order = pl.concat([words for words, _ in parts]).drop_nulls().unique(maintain_order=True)
        if not values.type.ordered:  # an Enum in the order of its text is read as having none
            order = order.gather(pl.Series(tidy(order.to_list()), dtype=pl.String).arg_sort())
        kind = pl.Enum(order)
        parts = [(words.cast(kind), positions) for words, positions in parts]
    return pl.concat([words.gather(positions.cast(pl.Int64)) for words, positions in parts])
