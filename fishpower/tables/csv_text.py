"""A table as UTF-8 CSV, in full precision, with NaN as an empty cell and no text that is a formula."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from fishpower._arrays import Table
from fishpower.tables.build import as_polars

if TYPE_CHECKING:
    import polars as pl

_FORMULA_START = r"^[=+\-@\t\r]"
# A signed number such as the latitude "-42" is no formula, and must still match the logbook's label.
_PLAIN_NUMBER = r"^[+-][0-9]+(\.[0-9]+)?$"
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
# Python writes this many rows in the time that polars takes to load.
_FEW_ROWS = 20_000


def put_csv(table: Table, file: BinaryIO) -> None:
    """Write a polars or pandas table, or a mapping of columns."""
    if isinstance(table, Mapping) and len(table) > 1 and all(map(_is_plain, table.values())):
        columns = ([_text(str(name)), *_plain_cells(column)] for name, column in table.items())
        lines = map(",".join, zip(*columns, strict=True))
        file.write(("\n".join(lines) + "\n").encode(errors="backslashreplace"))
        return
    import polars as pl

    frame = as_polars(table)
    headers = _inert(pl.Series(frame.columns, dtype=pl.String))
    cells = [_cells(column).alias(header) for column, header in zip(frame, headers, strict=True)]
    pl.DataFrame(cells).write_csv(file)


def _is_plain(column: object) -> bool:
    if not isinstance(column, np.ndarray) or len(column) > _FEW_ROWS:
        return False
    return column.dtype.kind in "biu" or column.dtype == float or set(map(type, column.tolist())) <= {str}


def _plain_cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "b":
        return ["true" if flag else "false" for flag in column.tolist()]
    if column.dtype.kind in "iuf":
        return ["" if text == "nan" else text for text in map(repr, column.tolist())]
    return list(map(_text, column.tolist()))


def _text(text: str) -> str:
    if re.match(_FORMULA_START, text) and not re.fullmatch(_PLAIN_NUMBER, text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if not text or _NEEDS_QUOTES.search(text) else text


def _cells(column: pl.Series) -> pl.Series:
    import polars as pl

    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return _inert(column.cast(pl.String))
    return column


def _inert(text: pl.Series) -> pl.Series:
    import polars as pl

    is_formula = text.str.contains(_FORMULA_START) & ~text.str.contains(_PLAIN_NUMBER)
    return pl.select(pl.when(is_formula).then(pl.lit("'") + pl.lit(text)).otherwise(text)).to_series()
