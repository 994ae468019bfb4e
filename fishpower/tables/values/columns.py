"""One column of a pandas, polars or Arrow table, or an array, as labels or as numbers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.tables import views
from fishpower._errors import InputError
from fishpower.linear.codes import encode_integers, integer_range
from fishpower.tables.notes import Notes
from fishpower.tables.options import ReadOptions
from fishpower.tables.values.labels import Labels, encode_labels, from_dictionary, ranked, relabelled
from fishpower.tables.values.number_text import NumberStyle, WrittenNumbers

_R_INTEGER_NA = -(2**31)


def is_from(value: object, library: str, *classes: str) -> bool:
    """Tell whether value is of one of a library's classes, without importing the library."""
    module = sys.modules.get(library)
    # Another thread may be half way through importing it, and then nothing is of its classes yet.
    return module is not None and isinstance(value, tuple(getattr(module, name, ()) for name in classes))


def as_column(values: Any, name: str) -> Any:
    """Return a pandas or polars series, or a one-dimensional array."""
    if "rpycall" in sys.modules:  # the module by which reticulate calls back into R
        values = _with_missing_values_of_r(values)
    is_extension = is_from(values, "pandas.api.extensions", "ExtensionArray")
    if is_extension or is_from(values, "pandas", "Categorical", "Index"):
        values = sys.modules["pandas"].Series(values)
    if is_from(values, "pandas", "Series"):
        if not is_from(values.dtype, "pandas", "ArrowDtype"):
            return values
        values = values.array.__arrow_array__()
    if is_from(values, "polars", "Series") and not hasattr(values.dtype, "ext_name"):
        return values
    if is_from(values, "polars", "Series") or is_from(values, "pyarrow", "Array", "ChunkedArray"):
        from fishpower.tables.formats.arrow import from_pyarrow, without_extension

        return (without_extension if is_from(values, "polars", "Series") else from_pyarrow)(values, name)
    # Left to itself, numpy would spell a NaN among text as the label "nan".
    is_listed = isinstance(values, list | tuple)
    array = np.fromiter(values, object, len(values)) if is_listed else np.asanyarray(values)
    if array.ndim != 1:
        raise InputError(f"Column {name!r} has the shape {array.shape}. Give one value a row.")
    return array


def _with_missing_values_of_r(values: Any) -> Any:
    """reticulate hands over R's NA as the least 32-bit integer or, in a list of labels, as the text NA."""
    if isinstance(values, list) and (_R_INTEGER_NA in values or "NA" in values):
        return [None if value in (_R_INTEGER_NA, "NA") else value for value in values]
    if getattr(values, "dtype", None) is np.dtype(np.int32) and (is_missing := values == _R_INTEGER_NA).any():
        return np.ma.array(np.asarray(values), mask=np.asarray(is_missing))
    return values


def slice_column(column: Any, start: int, stop: int) -> Any:
    if start == 0 and stop >= len(column):
        return column
    return column.iloc[start:stop] if is_from(column, "pandas", "Series") else column[start:stop]


def to_labels(column: Any, name: str, threads: int = 1) -> Labels:
    if is_from(column, "polars", "Series"):
        return _polars_labels(column, name, threads)
    if not is_from(column, "pandas", "Series"):
        return encode_labels(column, name, threads)
    if isinstance(column.dtype, np.dtype):
        return encode_labels(column.to_numpy(), name, threads)
    if column.dtype.name == "category":
        positions = column.cat.codes.to_numpy()
        distinct = column.cat.categories
    else:
        positions, distinct = column.factorize()
    levels = distinct.to_numpy()
    if _is_period(distinct) and distinct.freqstr[0] in "YA":
        levels = distinct.year.to_numpy()
    is_ordered = column.dtype.name == "category" and column.cat.ordered
    return from_dictionary(positions, ranked(levels) if is_ordered else levels, threads)


def _is_period(column: Any) -> bool:
    return is_from(column.dtype, "pandas", "PeriodDtype")


def _polars_labels(series: Any, name: str, threads: int) -> Labels:
    import polars as pl

    if series.dtype.is_nested():
        raise InputError(f"Column {name!r} holds lists or the like. A label is text, a number or a date.")
    is_wide = str(series.dtype) in ("Int128", "UInt128")
    if series.dtype.is_decimal() or series.dtype == pl.Binary or is_wide:
        from decimal import Decimal

        is_binary = series.dtype == pl.Binary
        spelled = series.bin.encode("hex") if is_binary else series.cast(pl.String)
        texts = _polars_labels(spelled, name, threads)
        if texts.levels.dtype != object:  # all are missing
            return texts
        typed = list(map(bytes.fromhex if is_binary else Decimal, texts.levels))
        return relabelled(texts, np.array(typed, object))
    if series.dtype == pl.Null:
        series = series.cast(pl.String)
    if series.dtype == pl.Enum:
        return from_dictionary(_category_codes(series), ranked(series.dtype.categories.to_numpy()))
    if series.dtype == pl.String:
        if (found := views.distinct_texts(series, threads)) is not None:
            return from_dictionary(found[0], np.array(found[1], object), threads)
        # Not as a Categorical, whose shared categories would keep every label of every logbook ever read.
        texts = series.drop_nulls().unique()
        return from_dictionary(_category_codes(series.cast(pl.Enum(texts))), texts.to_numpy(), threads)
    if series.dtype == pl.Categorical:
        distinct = series.drop_nulls().unique()
        codes_in_use = distinct.to_physical().to_numpy()
        dictionary = np.full(int(codes_in_use.max(initial=0)) + 1, None, object)
        dictionary[codes_in_use] = distinct.cast(pl.String).to_numpy()
        return from_dictionary(_category_codes(series), dictionary, threads)
    if series.null_count() and series.dtype.is_integer():
        filled = series.fill_null(series.min() or 0).to_numpy()
        return encode_labels(np.ma.array(filled, mask=series.is_null().to_numpy()), name, threads)
    if series.dtype == pl.Int64 and series.n_chunks() > 1:
        chunks = [chunk.to_numpy() for chunk in series.get_chunks() if len(chunk)]
        if all(
            low >= -(2**31) and high < 2**31 for low, high in (integer_range(chunk, 1) for chunk in chunks)
        ):
            # Joined and narrowed in one copy.
            codes, levels = encode_integers(np.concatenate(chunks, dtype=np.int32, casting="unsafe"), threads)
            return Labels(codes, levels.astype(np.int64))
    return encode_labels(series.to_numpy(), name, threads)


def _category_codes(series: Any) -> Ints:
    """Return the codes of a polars Enum or Categorical, with -1 where it is null."""
    return np.asarray(series.to_physical().cast(sys.modules["polars"].Int32).fill_null(-1).to_numpy())


def to_days(column: Any) -> Any:
    """Return times as the days that a clock on the spot showed. Anything else comes back as it is."""
    if is_from(column, "polars", "Series"):
        return column.dt.date() if column.dtype == sys.modules["polars"].Datetime else column
    if _is_period(column):
        column = column.dt.start_time
    elif column.dtype.name == "category" and (
        column.cat.categories.dtype.kind == "M" or _is_period(column.cat.categories)
    ):
        return to_days(column.astype(column.cat.categories.dtype))
    if column.dtype.kind != "M":
        return column
    if is_from(column, "pandas", "Series"):
        if not isinstance(column.dtype, np.dtype):
            column = column.dt.tz_localize(None)
        column = column.astype("datetime64[s]").to_numpy()
    return column.astype("datetime64[D]")


def is_duration(column: Any) -> bool:
    if is_from(column, "polars", "Series"):
        return column.dtype in (sys.modules["polars"].Duration, sys.modules["polars"].Time)
    return bool(column.dtype.kind == "m")


def to_numbers(column: Any, name: str, where: Callable[[int], str]) -> Floats:
    """Return a column that belongs to no table as floats, with NaN for missing values."""
    return NumberStyle(ReadOptions(), Notes(), usually_point=True).read(to_cells(column, name), name, where)


def to_cells(column: Any, name: str) -> Floats | WrittenNumbers:
    """Return floats with NaN for missing values or, for a column of text, the cells that are to be read."""
    if is_from(column, "polars", "Series"):
        import polars as pl

        if column.dtype in (pl.String, pl.Categorical, pl.Enum):
            return WrittenNumbers.of_texts(column.cast(pl.String).fill_null(""))
        column = _polars_numbers(column, name)
    elif is_from(column, "pandas", "Series"):
        column = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiub" else column.to_numpy()
    if column.dtype.kind == "m" and np.datetime_data(column.dtype)[0] not in ("Y", "M"):
        column = column / np.timedelta64(1, "h")
    if column.dtype.kind in "fiub":
        return np.require(np.ma.filled(column.astype(float, copy=False), np.nan), float, ["C", "A"])
    if column.dtype.kind not in "OUST" or column.ndim != 1:
        raise InputError(
            f"Column {name!r} holds {column.dtype} values, and numbers are needed. Convert it first."
        )
    if column.dtype == object and bytes in set(map(type, column)):
        _refuse_unless_text(column, name)
    codes, levels, missing = encode_labels(column, name)
    if levels.dtype.kind in "fiub":
        values = levels.astype(float)[codes.levels()]
        return values if missing is None else np.where(missing, np.nan, values)
    rows = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
    return WrittenNumbers(np.full(len(column), np.nan), rows, codes.levels()[rows], list(map(str, levels)))


def _polars_numbers(series: Any, name: str) -> Any:
    """Return a series as an array: numbers as floats, durations as hours, and other types as they are."""
    import polars as pl

    if is_duration(series):
        series = series.cast(pl.Duration("ns")) if series.dtype == pl.Time else series
        an_hour = 3600 * {"ms": 10**3, "us": 10**6, "ns": 10**9}[series.dtype.time_unit]
        series = series.to_physical() / an_hour
    if series.dtype.is_nested():
        raise InputError(f"Column {name!r} holds lists or the like, and numbers are needed.")
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        series = series.cast(pl.Float64)
    if series.dtype == pl.Float64 and series.n_chunks() > 1:
        return np.concatenate([chunk.to_numpy() for chunk in series.get_chunks()])
    return series.to_numpy()


def _refuse_unless_text(cells: Any, name: str) -> None:
    """As labels, other bytes are spelled in hexadecimal digits, which might pass for a number."""
    for cell in {cell for cell in cells if isinstance(cell, bytes)}:
        if not (cell.isascii() and cell.decode().isprintable()):
            raise InputError(f"Column {name!r} holds bytes, and numbers are needed. Convert it first.")
