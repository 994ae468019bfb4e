"""One column of a pandas, polars or Arrow table, or an array, as labels or as numbers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError
from fishpower.tables.labels import Labels, encode_labels, from_dictionary


def is_from(value: object, library: str, *classes: str) -> bool:
    """Tell whether value is of one of a library's classes, without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def as_column(values: Any, name: str) -> Any:
    """Return a pandas or polars series, or a one-dimensional array."""
    if is_from(values, "pandas", "Series") or is_from(values, "polars", "Series"):
        return values
    if is_from(values, "pandas", "Categorical", "Index") or is_from(
        values, "pandas.api.extensions", "ExtensionArray"
    ):
        return sys.modules["pandas"].Series(values)
    if is_from(values, "pyarrow", "Array", "ChunkedArray"):
        import polars as pl

        return pl.Series(values)
    # Left to itself, numpy would spell a NaN among text as the label "nan".
    array = (
        np.fromiter(values, object, len(values))
        if isinstance(values, list | tuple)
        else np.asanyarray(values)
    )
    if array.ndim != 1:
        raise InputError(f"Column {name!r} has the shape {array.shape}. Give one value a row.")
    return array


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
        return from_dictionary(column.cat.codes.to_numpy(), column.cat.categories.to_numpy())
    positions, distinct = column.factorize()
    return from_dictionary(positions, distinct.to_numpy())


def _polars_labels(series: Any, name: str, threads: int) -> Labels:
    import polars as pl

    if series.dtype.is_nested():
        raise InputError(f"Column {name!r} holds lists or the like. A label is text, a number or a date.")
    if series.dtype.is_decimal() or series.dtype in (pl.Null, pl.Binary, pl.Int128):
        series = series.cast(pl.String)
    if series.dtype == pl.String:
        # Categories of its own: the shared ones would keep every label of every logbook ever read.
        series = series.cast(pl.Categorical(pl.Categories.random()))
    if series.dtype in (pl.Categorical, pl.Enum):
        physical = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        distinct = series.drop_nulls().unique()
        places = distinct.to_physical().to_numpy()
        dictionary = np.full(int(places.max(initial=0)) + 1, None, object)
        dictionary[places] = distinct.cast(pl.String).to_numpy()
        return from_dictionary(physical, dictionary)
    if series.null_count() and series.dtype.is_integer():
        filled = series.fill_null(series.min() or 0).to_numpy()
        return encode_labels(np.ma.array(filled, mask=series.is_null().to_numpy()), name, threads)
    return encode_labels(series.to_numpy(), name, threads)


def to_numbers(column: Any, name: str, where: Callable[[int], str]) -> Floats:
    """Return floats with NaN for missing values. Text is taken only where it spells a number plainly."""
    if is_from(column, "polars", "Series"):
        import polars as pl

        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            column = column.cast(pl.Float64)
        elif column.dtype == pl.String:
            parsed = column.cast(pl.Float64, strict=False)
            column = parsed if parsed.null_count() == column.null_count() else column
        column = column.to_numpy()
    elif is_from(column, "pandas", "Series"):
        column = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiub" else column.to_numpy()
    if column.dtype.kind in "fiub":
        return np.require(np.ma.filled(column.astype(float, copy=False), np.nan), float, ["C", "A"])
    if column.dtype.kind not in "OUST":
        raise InputError(
            f"Column {name!r} holds {column.dtype} values, and numbers are needed. Convert it first."
        )
    return _parse(column, name, where)


def _parse(column: Array, name: str, where: Callable[[int], str]) -> Floats:
    codes, levels, missing = encode_labels(column, name)
    rows = codes.levels()
    values, unreadable = np.zeros(len(levels)), np.zeros(len(levels), bool)
    if levels.dtype.kind in "fiub":
        values[:] = levels
    else:
        for place, level in enumerate(levels):
            try:
                values[place] = float(str(level).replace("_", " "))
            except ValueError:
                unreadable[place] = True
    bad = unreadable[rows] if missing is None else unreadable[rows] & ~missing
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"Column {name!r} holds the text {str(levels[rows[row]])!r} at {where(row)}, where a number is "
            "needed. Correct it, or leave it empty."
        )
    return values[rows] if missing is None else np.where(missing, np.nan, values[rows])
