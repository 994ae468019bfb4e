"""fp.fit_trips: fishing powers and an index from trips whose catch spans several strata."""

from __future__ import annotations

from fishpower._errors import InputError
from fishpower._machine import serial_blas, thread_count
from fishpower._result import records_call
from fishpower._validation import check_integer
from fishpower.logbook.spec import Columns, ModelSpec, Term
from fishpower.tables.open import Data, open_hauls, open_table
from fishpower.tables.source import Source
from fishpower.trips.model import TripModel
from fishpower.trips.reading import gather_trips
from fishpower.trips.result import TripFit
from fishpower.trips.solver import solve_trips
from fishpower.trips.system import Problem, scale_named


@records_call("fp.fit_trips")
def fit_trips(
    data: Data,
    *,
    trip: Columns = "trip",
    vessel: Columns = "vessel",
    stratum: Columns = "stratum",
    time: str = "time",
    catch: str = "catch",
    catches: Data | None = None,
    tow: Columns | None = None,
    year: Columns | None = None,
    scale: str = "log",
    weights: str | None = None,
    sum_catch: bool = False,
    max_iterations: int = 200,
    threads: int | None = None,
) -> TripFit:
    """Fit catch[trip] = P[vessel] D[year] sum_j A_j time[trip, j], with A_j >= 0.

    data has one row a trip and stratum, with the time fished there. catch is the trip's total, repeated on
    each of its rows or given on just one; with sum_catch it is the sum of the rows. The vessel, the year and
    the weight are the trip's too. trip, vessel and stratum may be lists of columns to cross.

    catches is a second table, with any number of rows a trip, that holds `catch` and the columns of `trip`.
    A trip's rows there are added up, and a trip with none caught 0. With tow, the tables are joined haul by
    haul as in `fit`, and a trip's catch is that of its hauls together.

    scale="poisson" (quasi-Poisson) and scale="gamma" fit the mean catch. A trip of weight m has the variance
    sigma^2 fitted / m and sigma^2 fitted^2 / m. Prefer them, with robust errors: scale="log", which is least
    squares on the logarithm of both sides, credits long trips with power when hauls are skewed.
    scale="natural" (also spelled "linear" or "raw") is least squares on the catch itself. On these two the
    variance is sigma^2 / m. The log and gamma scales drop trips that caught nothing. A fit that has not
    converged within max_iterations is an InputError.

    The model is that of Annex B of Laurec and Perodou (1987).

    >>> rows = {
    ...     "trip": [1, 2, 3, 3, 4], "vessel": list("AABBB"), "stratum": list("xyxyx"),
    ...     "time": [1, 1, 2, 1, 1], "catch": [10, 30, 100, 100, 20],
    ... }
    >>> fit_trips(rows).powers(reference="A")["estimate"].round(6).to_list()
    [1.0, 2.0]
    """
    fitted_on = scale_named(scale)
    max_iterations = check_integer("max_iterations", max_iterations)
    names = tuple(trip) if isinstance(trip, list | tuple) else (trip,)
    if not (names and all(isinstance(name, str) for name in names)):
        raise InputError("trip must be the name of a column, or a list of names.")
    if stratum is None or not isinstance(time, str):
        raise InputError("stratum and time must name columns: a row gives the time fished in one stratum.")
    if vessel is None:
        raise InputError(
            "A fit of trips needs a vessel. If there is none, name a fleet or a gear in its place."
        )
    threads = thread_count(threads)
    design = ModelSpec.of(
        catch=catch, effort=time, vessel=vessel, stratum=stratum, year=year, weights=weights
    )
    if catches is not None and tow is None:
        source = _joined_by_trip(open_table(data), open_table(catches), names, catch, sum_catch)
    else:
        source = open_hauls(data, catches, tow, [catch])
        sum_catch = sum_catch or tow is not None
    batch = source.read(list(dict.fromkeys([*names, *design.label_columns])), design.number_columns, threads)
    trips = gather_trips(
        batch,
        design,
        Term("trip", names),
        keep_zeros=fitted_on.keeps_zeros,
        sum_catch=sum_catch,
        threads=threads,
    )
    with serial_blas:
        solution = solve_trips(Problem(trips, fitted_on, threads), max_iterations)
        model = TripModel(solution, design, source, bool(sum_catch))
    model.warn()
    return TripFit(model)


def _joined_by_trip(
    rows: Source, catches: Source, trip: tuple[str, ...], catch: str, sum_catch: bool
) -> Source:
    """Return the rows with their trip's total catch on each."""
    if sum_catch:
        raise InputError("A trip's rows in catches are always added up. Leave out sum_catch (--sum-catch).")
    if rows.columns == catches.columns:
        raise InputError(
            "The logbook is also the catches, so its time would count once for each species. Give tow "
            "(--tow): the columns that name one spell of fishing, such as the trip and the stratum."
        )
    return open_hauls(rows, catches, trip, [catch], keep_repeats=True)
