"""The one way in: anything that a user may pass as data, as a Source."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, cast

from fishpower._errors import InputError
from fishpower.tables.formats.dask_frames import Partitions
from fishpower.tables.formats.dataframes import Frame, Stream, is_frame
from fishpower.tables.options import DateOrder, DecimalMark, ReadOptions, ThousandsMark, TotalsRow
from fishpower.tables.paths.sources import open_files
from fishpower.tables.reader import Reader
from fishpower.tables.source import Source
from fishpower.tables.values.columns import is_from

_FOR_FILES = ("encoding", "separator", "header_line", "sheet", "totals_row")


class _HasColumns(Protocol):
    """A pandas, polars, Arrow or Dask table, named without importing its library."""

    @property
    def columns(self) -> object: ...


class _ArrowStream(Protocol):
    """Anything that gives Arrow's C stream, such as a DuckDB query."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


# Anything that a user may pass as data. A mapping of columns and a list of paths or tables are iterables.
Data: TypeAlias = (
    str
    | os.PathLike[str]
    | Source
    | _HasColumns
    | _ArrowStream
    | Iterable[object]
    | Callable[[], Iterable[object]]
)
_Codes: TypeAlias = str | float | Iterable[str | float]


def open_table(
    data: Data,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    thousands: ThousandsMark | None = None,
    header_line: int | None = None,
    missing: _Codes | Mapping[str, _Codes] | Iterable[str | float | Mapping[str, _Codes]] | None = None,
    sheet: str | int | Iterable[str | int] | None = None,
    date_order: DateOrder | None = None,
    totals_row: TotalsRow | None = None,
    where: str | Iterable[str] | None = None,
    blank_as_zero: str | Iterable[str] | None = None,
) -> Source:
    """Return data with instructions for reading it. Every function takes the result as its `data`.

    Whatever is left as None is detected, and the result's `notes` say what was found.

    Parameters
    ----------
    data : path, list of paths, table or iterable of tables
        A path (delimited text, compressed or not; Parquet, or a folder of it; Feather; a workbook; an R, SAS,
        SPSS or Stata file; a zip of tables), a pattern such as `"logs/*.csv"`, a list of paths, a pandas,
        polars, Arrow or Dask table, an Arrow stream, a mapping of columns, or an iterable of tables.
    encoding : str, optional
        That of a text file, such as "utf-8", "utf-16" or "windows-1252".
    separator : str, optional
        The mark between cells: ",", ";", "\\t", "|" or another character.
    decimal : {".", ","}, optional
        The decimal mark. This mark and the others may also be named, as in "comma".
    thousands : {" ", ".", ",", "'", ""}, optional
        The mark between thousands, or "" for none.
    header_line : int, optional
        The line (or the row of a sheet) that names the columns, counting from 1.
    missing : str, float, list or mapping, optional
        The cells that mean a missing value, besides empty ones. For labels they replace the usual NA, NULL
        and the like, so missing=[] keeps Namibia; for numbers they add to them. A mapping, such as
        {"depth": 99}, gives them for some columns only.
    sheet : str, int or list, optional
        The sheet of a workbook: its name, or its number counting from 1. Also a table of an R or zip file.
        A list, or a pattern such as `"*"` or `"20*"`, reads several as one table; the column `sheet` then
        holds the name of each row's sheet or data frame.
    date_order : {"dmy", "mdy", "ymd", "excel", "excel-1904"}, optional
        The order of day, month and year. The last two are for a spreadsheet's day numbers.
    totals_row : {"drop", "keep"}, optional
        What to do with the last row of each text file or sheet. "keep" also keeps subtotals.
    where : str or list of str, optional
        A condition on the rows to keep, such as "species = 'COD' and depth < 400", or several.
    blank_as_zero : str or list of str, optional
        Columns of numbers in which a blank means zero.

    Returns
    -------
    Source
        The opened table, with its `name`, `columns`, `notes` and `paths`.

    Notes
    -----
    Wherever a column is named, neither letter case nor stray spaces matter, and a formula derives one:
    "year(date)", "sole_kg + plaice_kg", "floor(lat / 5)". A real column of that name wins.

    A year of two digits is the latest that is not in the future, so its century depends on today's date.

    Examples
    --------
    >>> hauls = {"Day": ["03/04/2020"], "kg": ["1,234"]}
    >>> open_table(hauls, decimal=",", date_order="dmy", where="month(day) = 4").columns
    ['Day', 'kg']
    """
    options = ReadOptions.checked(
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        thousands=thousands,
        header_line=header_line,
        missing=missing,
        sheet=sheet,
        date_order=date_order,
        totals_row=totals_row,
        where=where,
        blank_as_zero=blank_as_zero,
    )
    if isinstance(data, Source):
        if options != ReadOptions():
            raise InputError("The data is open already. Give all the options in one call of open_table.")
        return data
    source = _reader(data, options)
    source.check_options()
    return source


def open_hauls(
    data: Data,
    catches: Data | None,
    tow: str | Sequence[str] | None,
    catch: Sequence[str],
    *,
    keep_repeats: bool = False,
) -> Source:
    """Return a logbook with one row a haul. Where tow is given, the columns `catch` are added up by it."""
    source = open_table(data)
    if catches is None and tow is None:
        return source
    names = [tow] if isinstance(tow, str) else list(tow) if isinstance(tow, Iterable) else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(
            "Catches are added up by tow. Give tow (--tow): the column or columns that name a haul in each "
            "table, such as its trip and its number."
        )
    from fishpower.tables.join.hauls import Joined  # loads polars

    rows = source if catches is None else open_table(catches)
    return Joined(source, rows, list(dict.fromkeys(names)), catch, keep_repeats=keep_repeats)


def _reader(data: Data, options: ReadOptions) -> Reader:
    if isinstance(data, str | os.PathLike):
        return open_files([data], options)
    if paths := _paths(data):
        return open_files(paths, options)
    is_dask = is_from(data, "dask.dataframe", "DataFrame")
    is_lazy = is_from(data, "polars", "LazyFrame")
    is_stream = hasattr(type(data), "__arrow_c_stream__") and not (is_frame(data) or is_dask)
    is_table = is_dask or is_lazy or is_stream or is_frame(data)
    is_known = is_table or callable(data) or isinstance(data, Iterable)
    if isinstance(data, io.IOBase | bytes) or is_from(data, "pandas", "Series") or not is_known:
        raise InputError(
            f"The data is a {type(data).__name__}. Give a path, a pandas, polars or Arrow table, a mapping "
            "of columns, or an iterable of such tables."
        )
    for option in _FOR_FILES:
        if getattr(options, option) is not None:
            raise InputError(f"{option} applies to files, and the data is in memory. Leave it out.")
    if is_dask:
        return Partitions(data, options)
    if is_lazy or is_stream:
        from fishpower.tables.formats import lazy

        return (lazy.LazyTable if is_lazy else lazy.open_stream)(cast("Any", data), options)
    return Frame(data, options=options) if is_frame(data) else Stream(cast("Iterable[object]", data), options)


def _paths(data: object) -> list[str | os.PathLike[str]]:
    """Return data as a list of paths if it is a collection of them, or else nothing."""
    if not isinstance(data, Sequence | set | frozenset):
        return []
    if not all(isinstance(path, str | os.PathLike) for path in data):
        return []
    return list(data) if isinstance(data, Sequence) else sorted(data, key=str)
