"""An index in the forms that Stock Synthesis, JABBA and SPiCT read.

Each function takes a fit, a survey result, or the table or file of either. All three programs work on the log
scale, so years that are not estimable or are zero are left out with a warning. `min_se` is a floor under the
standard errors of the logarithm.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Ints, Table
from fishpower._errors import InputError, listing, warn
from fishpower.tables.build import make_table
from fishpower.tables.series import Index, Series, index_series, open_index
from fishpower.tables.write import Destination, jabba_files, write_csv, write_folder, write_text

__all__ = ["jabba", "spict", "stock_synthesis"]

_LONGEST_SPAN = 10_000


class JabbaTables(NamedTuple):
    """The arguments `cpue` and `se` of JABBA's build_jabba."""

    cpue: Table
    se: Table


def stock_synthesis(
    index: Index,
    path: Destination | None = None,
    *,
    fleet: int = 1,
    month: float = 7,
    min_se: float = 0.0,
    terminator: bool = True,
) -> str:
    """Return the index's rows for a Stock Synthesis 3.30 data file, and write them to path if it is given.

    A row is year, month, fleet, observation and the standard error of its logarithm, so the fleet's error
    distribution must be 0 (lognormal) or Student's t. terminator=False leaves off the row that starts -9999,
    so that another fleet's rows can follow. A negative fleet keeps the rows out of the likelihood.

    >>> index = {"year": [2020, 2021], "estimate": [5.0, 8.0], "cv": [0.1, 0.2]}
    >>> print(stock_synthesis(index, fleet=3), end="")
    #_year month fleet obs se_log
    2020 7 3 5 0.099751345
    2021 7 3 8 0.1980422
    -9999 0 0 0 0
    """
    if isinstance(fleet, bool) or not isinstance(fleet, Integral) or fleet == 0:
        raise InputError(f"fleet={fleet!r} must be the fleet's number in the data file, counting from 1.")
    _check_month(month)
    series = _series(index, min_se)
    if series.years[0] < 0:
        raise InputError(f"Stock Synthesis would skip the year {series.years[0]}: it is negative.")
    rows = (
        f"{year} {month:g} {fleet} {value:.8g} {se:.8g}\n" for year, value, se in zip(*series, strict=True)
    )
    text = "#_year month fleet obs se_log\n" + "".join(rows) + ("-9999 0 0 0 0\n" if terminator else "")
    if path is not None:
        write_text(text, path)
    return text


def jabba(
    index: Index | Mapping[str, Index],
    folder: Destination | None = None,
    *,
    years: Iterable[int] | None = None,
    min_se: float = 0.0,
) -> JabbaTables:
    """Return JABBA's tables `cpue` and `se`, and write jabba_cpue.csv and jabba_se.csv to folder if given.

    Both have a row for each of years, which must be those of JABBA's catch table (by default, the index's
    first to last), and NaN, written as NA, where there is no value. A mapping of names to indices gives a
    column for each.

    >>> index = {"year": [2020, 2022], "estimate": [5.0, 8.0], "cv": [0.1, 0.2]}
    >>> jabba(index, years=range(2019, 2023)).cpue["index"].to_list()
    [nan, 5.0, nan, 8.0]
    """
    named = index if isinstance(index, Mapping) and index and "estimate" not in index else {"index": index}
    sources = {str(name): open_index(one) for name, one in named.items()}
    if "year" in sources:
        raise InputError("An index has no column 'estimate', or is named 'year'. Rename it.")
    found = {name: _series(source, min_se) for name, source in sources.items()}
    span = _catch_years(years, np.concatenate([series.years for series in found.values()]))
    cpue, se = {"year": span}, {"year": span}
    for name, series in found.items():
        inside = np.isin(series.years, span)
        if not inside.any():
            raise InputError(f"No year of {name!r} lies in the catch years, {span[0]} to {span[-1]}.")
        if not inside.all():
            warn(f"Left out of {name!r}, as outside the catch years: {listing(series.years[~inside], 12)}.")
        for columns, values in ((cpue, series.estimates), (se, series.log_se)):
            columns[name] = np.full(len(span), np.nan)
            columns[name][series.years[inside] - span[0]] = values[inside]
    as_pandas = any(source.is_pandas for source in sources.values())
    tables = JabbaTables(make_table(cpue, as_pandas), make_table(se, as_pandas))
    if folder is not None:
        write_folder(folder, jabba_files(*tables))
    return tables


def spict(index: Index, path: Destination | None = None, *, month: float = 7, min_se: float = 0.0) -> Table:
    """Return the table of SPiCT's timeI, obsI and stdevfacI, and write it to path as CSV if that is given.

    timeI is year + (month - 1) / 12, so mid-year by default. stdevfacI multiplies a standard deviation that
    SPiCT estimates, so it is the standard error of the logarithm scaled to a mean of 1.

    >>> index = {"year": [2020, 2021], "estimate": [5.0, 8.0], "cv": [0.1, 0.1]}
    >>> spict(index).rows()
    [(2020.5, 5.0, 1.0), (2021.5, 8.0, 1.0)]
    """
    _check_month(month)
    source = open_index(index)
    years, estimates, errors = _series(source, min_se)
    columns = {"timeI": years + (month - 1) / 12, "obsI": estimates, "stdevfacI": errors / errors.mean()}
    table = make_table(columns, source.is_pandas)
    if path is not None:
        write_csv(table, path)
    return table


def _series(index: Index, min_se: float) -> Series:
    if not (isinstance(min_se, Real) and 0 <= min_se < math.inf):
        raise InputError(f"min_se={min_se!r} must be a standard error of 0 or more, such as 0.2.")
    series = index_series(index)
    if (unknown := ~np.isfinite(series.log_se)).any():
        raise InputError(
            f"The index has no standard error in {listing(series.years[unknown])}, and the assessment model "
            "needs one. Compute it with standard errors, or take those years out of its table."
        )
    errors = np.maximum(series.log_se, min_se)
    if (exact := errors == 0).any():
        raise InputError(
            f"The standard error is 0 in {listing(series.years[exact])}, as it is in a reference year, and "
            "an assessment model would take that as exact. Compute the index with no reference year, or set "
            "a floor with min_se (--export-min-se)."
        )
    return series._replace(log_se=errors)


def _check_month(month: object) -> None:
    if isinstance(month, bool) or not (isinstance(month, Real) and 1 <= float(month) < 13):
        raise InputError(f"month={month!r} must be from 1 to below 13: 7 is 1 July, and 7.5 is mid-July.")


def _catch_years(years: Iterable[int] | None, observed: Ints) -> Ints:
    if years is None:
        if np.ptp(observed) > _LONGEST_SPAN:
            raise InputError(f"The index runs from {observed.min()} to {observed.max()}. Are those years?")
        return np.arange(observed.min(), observed.max() + 1)
    span = np.array(list(years) if isinstance(years, Iterable) else [])
    is_numbers = span.ndim == 1 and len(span) > 0 and span.dtype.kind in "iuf"
    if not (is_numbers and (span == np.round(span[0]) + np.arange(len(span))).all()):
        raise InputError("years must be every year of the catch table in order, such as range(1950, 2024).")
    return span.astype(np.int64)
