"""fp.fit: from a logbook to a fitted model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

from fishpower._errors import InputError, warn
from fishpower._machine import thread_count
from fishpower._result import records_call
from fishpower.linear.model import LinearModel
from fishpower.power.families import NamedFamily
from fishpower.power.grouped_fit import GroupedFit
from fishpower.power.logbook import Logbook
from fishpower.power.result import Fit
from fishpower.power.sample import Sample
from fishpower.power.stream import tally_of
from fishpower.power.terms import Columns, Design
from fishpower.tables.read import open_table


@records_call("fp.fit")
def fit(
    data: Any,
    *,
    catch: str = "catch",
    effort: str | None = "effort",
    vessel: Columns = "vessel",
    stratum: Columns | None = "stratum",
    year: str | None = None,
    factors: str | Iterable[Columns] = (),
    covariates: Columns = (),
    weights: str | None = None,
    family: str = "lognormal",
    tweedie_power: float | None = None,
    grouped: bool = False,
    threads: int | None = None,
) -> Fit:
    """Fit ln(catch / effort) = vessel + stratum + year + factors + covariates + error, on all the rows.

    data is a path, a pandas, polars or Arrow table, a mapping of columns, or an iterable of such tables; the
    other arguments name its columns. stratum, and each of factors, may be a list of columns to cross.
    stratum=None leaves it out, and effort=None takes catch as a CPUE. A row of weight m has variance
    sigma^2 / m. Rows with a missing value, or a zero effort or weight, are dropped and counted.

    The families "lognormal" and "gamma" drop and count zero catches too. "poisson" (quasi-Poisson) and
    "tweedie" keep them; like "gamma", they fit ln E(catch) with ln(effort) as an offset, and a variance in
    proportion to the mean to the power 1, tweedie_power or 2. "delta-lognormal" and "delta-gamma" fit the
    same terms twice: to the log odds of any catch, and to the positive rows. All but "lognormal" hold the
    rows in memory.

    Files, iterables and Dask DataFrames are summed in batches. grouped=True says that each vessel's rows are
    together: vessels are then forgotten as they end, and one that comes back is an error.

    The model is Robson's (1966) without a year and Gavaris's (1980) with one; it is solved exactly by
    eliminating the boats one by one (Laurec and Perodou, 1987).

    >>> logbook = {"vessel": list("AABB"), "stratum": [1, 2, 1, 2], "catch": [1, 2, 3, 6], "effort": [1] * 4}
    >>> fit(logbook).powers(reference="A")["estimate"].round(6).to_list()
    [1.0, 3.0]
    """
    chosen = NamedFamily.of(family, tweedie_power)
    threads = thread_count(threads)
    design = Design.of(
        catch=catch,
        effort=effort,
        vessel=vessel,
        stratum=stratum,
        year=year,
        factors=factors,
        covariates=covariates,
        weights=weights,
    )
    source = open_table(data)
    if grouped:
        if family != "lognormal":
            raise InputError(
                f"The {family} family holds all the rows, so it cannot be grouped. Leave that out."
            )
        result = cast(Fit, GroupedFit(source, design, threads))  # it answers every call that a Fit does
    elif family == "lognormal":
        tally = tally_of(source, design, threads)
        sums, levels = tally.settled(source)
        result = Fit(
            Logbook(source, design, levels, sums, threads), LinearModel(sums, threads), tally.dropped
        )
    else:
        sample, dropped = Sample.held(source, design, threads, zeros=chosen.keeps_zeros)
        result = Fit._of(chosen, chosen.fit(sample), dropped)
    for doubt in result._doubts:
        warn(doubt)
    return result
