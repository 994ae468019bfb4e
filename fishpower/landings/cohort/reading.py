"""The catches of a cohort analysis: read from a table, and brought to one year where they cover several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing, printable, warn
from fishpower._validation import check_amounts, check_covariance, check_number
from fishpower.landings.lengths import Growth, lower_bounds
from fishpower.landings.numbers_at_length import NumbersAtLength
from fishpower.landings.raising.length_weight import PRODUCTS_WARNING, LengthWeight, check_classes
from fishpower.landings.raising.reading import optional
from fishpower.landings.strata import CatchAtLength, NumbersByGear, find_year, several_years_warning
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.columns import is_from


class CatchTable(NamedTuple):
    """A table of catches at length, as the arguments of cohort_analysis.

    Attributes
    ----------
    lower_lengths : ndarray, shape (n_classes,)
    catches : ndarray, shape (n_classes,), or a dict of them by gear
    covariance : ndarray, shape (n_gears * n_classes, n_gears * n_classes)
        Diagonal.
    n_years : float or None
    """

    lower_lengths: Floats
    catches: Floats | dict[str, Floats]
    covariance: Floats
    n_years: float | None


class CatchPeriod(NamedTuple):
    """The time that the catches cover.

    Attributes
    ----------
    names : list of str
        The years, where they are known.
    n_years : float
        The catches are to be divided by this.
    line : str or None
        For the summary.
    warnings : list of str
    """

    names: list[str]
    n_years: float
    line: str | None
    warnings: list[str]


class YearlyCatch(NamedTuple):
    """One year's catch, ready for the analysis.

    Attributes
    ----------
    bounds : ndarray, shape (n_classes,)
    by_gear : NumbersByGear
        Already divided by the period's n_years.
    period : CatchPeriod
    as_pandas : bool
        Whether the tables of the result are to be pandas'.
    df : float
        The degrees of freedom of the covariance: the mean of the classes', weighted by their numbers.
    shifted_by : Growth or None
        What shifted the lengths to mid-year.
    sum_of_products : float or None
        The weight of raised numbers at mid-class over their landed weight.
    warnings : sequence of str
    """

    bounds: Floats
    by_gear: NumbersByGear
    period: CatchPeriod
    as_pandas: bool
    df: float = np.inf
    shifted_by: Growth | None = None
    sum_of_products: float | None = None
    warnings: Sequence[str] = ()


def read_catches(
    source: Source,
    *,
    length: str,
    catch: str,
    catch_se: str | None,
    gear_column: str,
    year: str | None = None,
    n_years: float | None = None,
) -> CatchTable:
    """Return the catches of one year, or the sum of all. A class that a gear has no row for counts as 0."""
    if not source.has(catch) and source.has("estimate"):
        raise InputError(
            f"There is no column {catch!r} in {source.name}. If `fishpower landings` wrote it, give the "
            "numbers.json beside it, which has the covariance; otherwise add --catch estimate."
        )
    gear = optional([source], "gear", gear_column)
    dated = "year" if year is not None or source.has("year") else None
    columns = [length, catch, *([catch_se] if catch_se else [])]
    rows = source.read([name for name in (gear, dated) if name], columns)
    for column in columns:
        values = rows.numbers[column]
        rows.refuse(~(np.isfinite(values) & (values >= 0)), column, "Give a number of 0 or more.")
    if not catch_se and source.has("se"):
        warn("The column 'se' is not used. Add --catch-se se if it holds the errors of the catches.")
    lengths = rows.numbers[length]
    (gears, names) = _labels(rows, gear, "gear")
    # Where no gear has a length twice, the table is one set of catches, whatever its years say.
    repeats = len(np.unique(np.column_stack([gears, lengths]), axis=0)) < rows.n_rows
    years, known = _labels(rows, dated if repeats or year is not None else None, "year")
    kept = np.arange(rows.n_rows) if year is None else np.flatnonzero(years == find_year(known, year))
    for gear_code, year_code in np.unique(np.column_stack([gears, years])[kept], axis=0):
        lower_bounds(
            f"column {length!r}" + (f" for {printable(names[gear_code])}" if gear else ""),
            lengths[(gears == gear_code) & (years == year_code)],
        )
    if year is None and n_years is None and len(known) > 1:
        n_years = len(known)
        warn(several_years_warning(known.tolist()))
    bounds, classes = np.unique(lengths[kept], return_inverse=True)
    used, gears = np.unique(gears[kept], return_inverse=True)
    catches, variances = np.zeros((2, len(used), len(bounds)))
    np.add.at(catches, (gears, classes), rows.numbers[catch][kept])
    if catch_se:
        np.add.at(variances, (gears, classes), rows.numbers[catch_se][kept] ** 2)
    by_gear = dict(zip(names[used].tolist(), catches, strict=True))
    return CatchTable(bounds, by_gear if gear else catches[0], np.diag(variances.ravel()), n_years)


def _labels(rows: Batch, column: str | None, role: str) -> tuple[Ints, Array]:
    if column is None:
        return np.zeros(rows.n_rows, int), np.array([""])
    codes, levels, missing = rows.labels[column]
    if missing is not None:
        raise InputError(
            f"Column {column!r} is empty at {rows.where(int(missing.argmax()))}. Name the {role}."
        )
    return codes.levels(), levels


def given_catch(
    lower_lengths: ArrayLike, catches: Any, covariance: Any, n_years: float | None
) -> YearlyCatch:
    """Return the yearly catch from the arrays that were given to cohort_analysis."""
    period = _period([], n_years)
    bounds = lower_bounds("lower_lengths", lower_lengths)
    by_gear = _yearly(_check_catches(catches, covariance, len(bounds)), period.n_years)
    return YearlyCatch(bounds, by_gear, period, is_from(catches, "pandas", "Series", "DataFrame"))


def _check_catches(catches: Any, covariance: Any, size: int) -> NumbersByGear:
    if catches is None:
        raise InputError("Give the catches, one number for each of lower_lengths.")
    if is_from(catches, "pandas", "DataFrame") or is_from(catches, "polars", "DataFrame"):
        catches = {gear: catches[gear] for gear in catches.columns}
    names = list(catches) if isinstance(catches, Mapping) else []
    named = {f"catches[{gear!r}]": catches[gear] for gear in names} or {"catches": catches}
    vectors = [check_amounts(name, values) for name, values in named.items()]
    for name, vector in zip(named, vectors, strict=True):
        if vector.shape != (size,):
            raise InputError(
                f"{name} has the shape {vector.shape}, and there are {size} lower lengths. Give one catch a "
                "class; the last class has no upper bound."
            )
    n = size * len(vectors)
    if isinstance(covariance, Mapping):
        if set(covariance) != set(names):
            raise InputError(
                f"covariance must have the same gears as the catches: {listing(names) or 'none'}."
            )
        matrix = block_diag(*(check_covariance(f"covariance[{g!r}]", covariance[g], size) for g in names))
    elif covariance is None:
        matrix = np.zeros((n, n))
    else:
        matrix = check_covariance("covariance", covariance, n, n + 4)  # the four parameters may follow
    return NumbersByGear(names, np.array(vectors), matrix, None)


def raised_catch(
    raised: NumbersAtLength,
    *,
    year: object,
    n_years: float | None,
    relation: LengthWeight | None,
    Linf: float,
) -> YearlyCatch:
    """Return the yearly catch from raised numbers, checked against their weight if there is a relation."""
    catch, period = _catch_to_analyse(raised, year, n_years)
    by_gear = catch.gears or NumbersByGear([], catch.numbers[None], catch.covariance, catch.with_growth)
    warnings = list(raised._warnings)  # noqa: SLF001
    ratio = None
    if relation:
        ratio, warning = check_classes(
            relation, raised.lower_lengths, catch.numbers, landed=catch.landed_weight, longest=Linf
        )
        if warning and not any(earlier.startswith(PRODUCTS_WARNING) for earlier in warnings):
            warnings.append(warning)
    return YearlyCatch(
        bounds=raised.lower_lengths,
        by_gear=_yearly(by_gear, period.n_years),
        period=period,
        as_pandas=raised._as_pandas,  # noqa: SLF001
        df=float(catch.df @ catch.numbers / max(catch.numbers.sum(), 1e-300)),
        shifted_by=raised.growth,
        sum_of_products=ratio,
        warnings=warnings,
    )


def _catch_to_analyse(
    raised: NumbersAtLength, year: object, n_years: float | None
) -> tuple[CatchAtLength, CatchPeriod]:
    """Return the catch of the year that was asked for, or else that of all years, and what it covers."""
    years = raised._years  # noqa: SLF001
    whole = raised._catch  # noqa: SLF001
    if year is not None:
        if years is None or not years.names:
            raise InputError(
                f"year={year!r} cannot be chosen: these numbers do not record their years. Raise the samples "
                "again with the year among the strata."
            )
        name = years.names[find_year(years.names, year)]
        if len(years.names) > 1 and name not in years.by_year:
            raise InputError(
                f"Year {name} was pooled with others. Raise the samples with the year among the strata, and "
                "unmerged."
            )
        return years.by_year.get(name, whole), _period([name], n_years)
    if years is None and n_years is None:
        return whole, CatchPeriod(
            [], 1.0, "not in this file, so taken as one; if it holds more, give n_years", []
        )
    names = years.names if years else []
    if years is None or n_years is not None or years.n_years == 1:
        return whole, _period(names, n_years)
    return whole, _period(names, years.n_years)._replace(warnings=[several_years_warning(names)])


def _period(names: list[str], n_years: float | None) -> CatchPeriod:
    span = 1.0 if n_years is None else check_number("n_years", n_years, above=0)
    if span != 1:
        line = f"the yearly mean of {span:g} years" + (f": {listing(names)}" if names else "")
    else:
        line = listing(names) + (", taken as one year's catch" if len(names) > 1 else "")
    return CatchPeriod(names, span, line or None, [])


def _yearly(by_gear: NumbersByGear, n_years: float) -> NumbersByGear:
    """Divide the catches by the years. Their covariance may go on to the parameters, which stay."""
    scale = np.where(np.arange(len(by_gear.covariance)) < by_gear.numbers.size, 1 / n_years, 1)
    with_growth = None if by_gear.with_growth is None else by_gear.with_growth / n_years
    return NumbersByGear(
        by_gear.names, by_gear.numbers / n_years, by_gear.covariance * np.outer(scale, scale), with_growth
    )
