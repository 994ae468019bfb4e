"""An index in the forms that Stock Synthesis, JABBA and SPiCT read.

Each function takes a fit, a survey result, or the table or file of either. All three programs work on the log
scale, so years that are not estimable or are zero are left out with a warning. `min_se` is a floor under the
standard errors of the logarithm. An index by quarter or month is observed at the middle of each step, and
`month` is for one by year. The year 2018/19 is written as 2018.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints, Table
from fishpower._errors import InputError, listing, printable, warn
from fishpower._validation import as_integer, as_number, check_number
from fishpower.tables.index_series import Index, TimedSeries, open_index, timed_series
from fishpower.tables.output import Destination, jabba_files, make_table, write_csv, write_folder, write_text

__all__ = ["JabbaTables", "jabba", "spict", "stock_synthesis"]

_MID_YEAR = 7
_MAX_SEASONS = 12
# The upper end of build_jabba's default q_bounds.
_JABBA_MAX_Q = 1000


class JabbaTables(NamedTuple):
    """The arguments `cpue` and `se` of JABBA's build_jabba, as `jabba` returns them.

    Attributes
    ----------
    cpue : DataFrame
        The column year, and one for each series, with NaN where it has no value.
    se : DataFrame
        The standard errors of their logarithms, in the same layout.
    """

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
    """Return the index's rows for a Stock Synthesis 3.30 data file.

    The errors are of the logarithm, so the fleet's error distribution must be 0 (lognormal) or Student's t.

    Parameters
    ----------
    index : result, table or path
        A fit, a survey result, or the table or file of either.
    path : path, optional
        A file to write the rows to.
    fleet : int, default 1
        The fleet's number in the data file. A negative one keeps the rows out of the likelihood.
    month : float, default 7
        When a yearly index is observed, from 1 to below 13: 7 is 1 July. An index by quarter or month
        is observed at the middle of each step.
    min_se : float, default 0.0
        A floor under the standard errors of the logarithm.
    terminator : bool, default True
        False leaves off the row that starts -9999, so that another fleet's rows can follow.

    Returns
    -------
    str
        A heading, then a line for each observation: year, month, fleet, value and standard error.

    Examples
    --------
    >>> index = {"year": [2020, 2021], "estimate": [5.0, 8.0], "cv": [0.1, 0.2]}
    >>> print(stock_synthesis(index, fleet=3), end="")
    #_year month fleet obs se_log
    2020 7 3 5 0.099751345
    2021 7 3 8 0.1980422
    -9999 0 0 0 0
    """
    fleet_number = as_integer(fleet)
    if not fleet_number:
        raise InputError(f"fleet={fleet!r} must be the fleet's number in the data file, counting from 1.")
    month = _checked_month(month)
    series = _series(index, min_se)
    if (years := series.timing.years)[0] < 0:
        raise InputError(f"Stock Synthesis would skip the year {years[0]}: it is negative.")
    rows = (
        f"{year} {when:g} {fleet_number} {value:.8g} {se:.8g}\n"
        for year, when, value, se in zip(
            years, _months(series, month), series.estimates, series.log_se, strict=True
        )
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
    """Return JABBA's tables `cpue` and `se`.

    JABBA steps by year, so each quarter or month is a series of its own, such as index_Q1. An index
    that reaches 1,000 brings a warning, since JABBA's default `q_bounds` may be too narrow for it.

    Parameters
    ----------
    index : result, table, path, or mapping of str to those
        A fit, a survey result, or the table or file of either. A mapping gives a column for each name.
    folder : path, optional
        Where to write jabba_cpue.csv and jabba_se.csv, with NA for a missing value.
    years : iterable of int, optional
        Every year of JABBA's catch table, in order. By default, the index's first to last.
    min_se : float, default 0.0
        A floor under the standard errors of the logarithm.

    Returns
    -------
    JabbaTables
        Two tables with one row a year: the column year, and one for each series.

    Examples
    --------
    >>> index = {"year": [2020, 2022], "estimate": [5.0, 8.0], "cv": [0.1, 0.2]}
    >>> jabba(index, years=range(2019, 2023)).cpue["index"].to_list()
    [nan, 5.0, nan, 8.0]
    """
    named = index if isinstance(index, Mapping) and index and "estimate" not in index else {"index": index}
    sources = {str(name): open_index(one) for name, one in named.items()}
    if "year" in sources:
        raise InputError("An index has no column 'estimate', or is named 'year'. Rename it.")
    seasons = [pair for name, source in sources.items() for pair in _by_season(name, _series(source, min_se))]
    if len(found := dict(seasons)) < len(seasons):
        raise InputError("An index has the name of a quarter or month of another. Rename it.")
    span = _catch_years(years, np.concatenate([series.timing.years for series in found.values()]))
    cpue = {"year": span}
    se = {"year": span}
    for name, series in found.items():
        inside = np.isin(series.timing.years, span)
        if not inside.any():
            raise InputError(f"No year of {name!r} lies in the catch years, {span[0]} to {span[-1]}.")
        if not inside.all():
            warn(f"Left out of {name!r}, as outside the catch years: {listing(series.labels[~inside], 12)}.")
        for columns, values in ((cpue, series.estimates), (se, series.log_se)):
            columns[name] = np.full(len(span), np.nan)
            columns[name][series.timing.years[inside] - span[0]] = values[inside]
    _warn_of_q_bounds({name: float(np.nanmax(cpue[name])) for name in found})
    as_pandas = any(source.is_pandas for source in sources.values())
    tables = JabbaTables(make_table(cpue, as_pandas), make_table(se, as_pandas))
    if folder is not None:
        write_folder(folder, jabba_files(*tables))
    return tables


def spict(index: Index, path: Destination | None = None, *, month: float = 7, min_se: float = 0.0) -> Table:
    """Return the index as SPiCT takes it.

    Parameters
    ----------
    index : result, table or path
        A fit, a survey result, or the table or file of either.
    path : path, optional
        A CSV file to write the table to.
    month : float, default 7
        When a yearly index is observed, from 1 to below 13: 7 is 1 July. An index by quarter or month
        is observed at the middle of each step.
    min_se : float, default 0.0
        A floor under the standard errors of the logarithm.

    Returns
    -------
    DataFrame
        One row an observation: timeI = year + (month - 1) / 12, obsI and stdevfacI. The last multiplies
        a standard deviation that SPiCT estimates, so it is the standard error of the logarithm scaled
        to a mean of 1.

    Examples
    --------
    >>> index = {"year": [2020, 2021], "estimate": [5.0, 8.0], "cv": [0.1, 0.1]}
    >>> spict(index).rows()
    [(2020.5, 5.0, 1.0), (2021.5, 8.0, 1.0)]
    """
    month = _checked_month(month)
    source = open_index(index)
    _, timing, estimates, errors = series = _series(source, min_se)
    columns = {
        "timeI": timing.years + (_months(series, month) - 1) / 12,
        "obsI": estimates,
        "stdevfacI": errors / errors.mean(),
    }
    table = make_table(columns, source.is_pandas)
    if path is not None:
        write_csv(table, path)
    return table


def _series(index: Index, min_se: float) -> TimedSeries:
    min_se = check_number("min_se", min_se, at_least=0, advice="It is a standard error, such as 0.2.")
    series = timed_series(index)
    if series.timing.is_split:
        warn(
            f"The year {printable(series.labels[0])} is written as {series.timing.years[0]}, and so on. "
            "Number the years of the catches in the same way."
        )
    if (unknown := ~np.isfinite(series.log_se)).any():
        raise InputError(
            f"The index has no standard error in {listing(series.labels[unknown])}, and the assessment model "
            "needs one. Compute it with standard errors, or take those years out of its table."
        )
    errors = np.maximum(series.log_se, min_se)
    if (exact := errors == 0).any():
        raise InputError(
            f"The standard error is 0 in {listing(series.labels[exact])}, as it is in a reference year, and "
            "an assessment model would take that as exact. Compute the index with no reference year, or set "
            "a floor with min_se (--export-min-se)."
        )
    return series._replace(log_se=errors)


def _months(series: TimedSeries, month: float) -> Floats:
    """Return when each value was observed, where 1 is the start of January."""
    if (fractions := series.timing.fractions) is None:
        return np.full(len(series.labels), float(month))
    if month != _MID_YEAR:
        raise InputError(
            f"The index tells its own time of year ({listing(series.labels, 3)}). Leave out month "
            "(--export-month)."
        )
    return np.round(1 + 12 * fractions, 9)


def _by_season(name: str, series: TimedSeries) -> list[tuple[str, TimedSeries]]:
    """Return series of at most one value a year, with their names."""
    labels, timing, estimates, log_se = series
    if timing.fractions is None or np.diff(timing.years).all():
        return [(name, series)]
    if timing.per_year > _MAX_SEASONS:
        raise InputError(
            f"JABBA takes one value a year in a series, and {name!r} goes by the {timing.unit}. Fit it by "
            "year, quarter or month."
        )
    # The allowance is for a decimal year that was rounded down, as February's 2018.083 is.
    seasons = np.minimum(timing.fractions * timing.per_year + 0.1, timing.per_year - 1).astype(int) + 1
    letter = {4: "Q", 12: "M"}.get(timing.per_year, "S")
    rows = {f"{name}_{letter}{k}": np.flatnonzero(seasons == k) for k in np.unique(seasons)}
    if not all(np.diff(timing.years[at]).all() for at in rows.values()):
        raise InputError(f"The steps of {name!r} are uneven. Fit it by year, quarter or month.")
    return [
        (season, TimedSeries(labels[at], timing.take(at), estimates[at], log_se[at]))
        for season, at in rows.items()
    ]


def _warn_of_q_bounds(peaks: dict[str, float]) -> None:
    """Whether the bound binds depends on the unit of the catches, which is not known here."""
    if large := [name for name, peak in peaks.items() if peak >= _JABBA_MAX_Q]:
        peak = max(peaks.values())
        warn(
            f"For JABBA, {listing(large)} reaches {peak:,.0f}. Its default q_bounds keep index / biomass "
            f"below {_JABBA_MAX_Q:,}, so it can stop, or overstate the biomass, unless the largest catch is "
            f"well above {peak / _JABBA_MAX_Q:,.0f} in its own unit. Give build_jabba "
            f"q_bounds = c(1e-30, 1e{math.ceil(math.log10(peak * _JABBA_MAX_Q))}), or divide the index by "
            "its mean."
        )


def _checked_month(month: object) -> float:
    if not 1 <= as_number(month) < 13:
        raise InputError(f"month={month!r} must be from 1 to below 13: 7 is 1 July, and 7.5 is mid-July.")
    return as_number(month)


def _catch_years(years: Iterable[int] | None, observed: Ints) -> Ints:
    if years is None:
        return np.arange(observed.min(), observed.max() + 1)
    span = np.array(list(years) if isinstance(years, Iterable) else [])
    is_numbers = span.ndim == 1 and len(span) > 0 and span.dtype.kind in "iuf"
    if not (is_numbers and (span == np.round(span[0]) + np.arange(len(span))).all()):
        raise InputError("years must be every year of the catch table in order, such as range(1950, 2024).")
    return span.astype(np.int64)
