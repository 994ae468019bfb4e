"""fp.fit_trips: fishing powers and an index from trips whose catch spans several strata."""

from __future__ import annotations

from fishpower._errors import InputError
from fishpower._machine import serial_blas, thread_count
from fishpower._result import records_call
from fishpower._validation import check_integer
from fishpower.logbook.spec import Columns, ModelSpec, Term, column_names
from fishpower.tables.open import Data, open_hauls, open_table
from fishpower.tables.source import Source
from fishpower.trips.model import TripModel
from fishpower.trips.reading import gather_trips
from fishpower.trips.result import TripFit
from fishpower.trips.solver import solve_trips
from fishpower.trips.system import ScaleName, TripProblem, scale_named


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
    scale: ScaleName = "log",
    weights: str | None = None,
    sum_catch: bool = False,
    max_iterations: int = 200,
    threads: int | None = None,
) -> TripFit:
    """Fit catch[trip] = P[vessel] D[year] sum_j A_j time[trip, j], with A_j >= 0.

    The model is that of Annex B of Laurec and Perodou (1987). Prefer the Poisson or the gamma scale, with
    robust errors: the log scale credits long trips with power when hauls are skewed.

    Parameters
    ----------
    data : path, DataFrame or any other table that `fit` takes
        One row a trip and stratum, with the time fished there. The vessel, the year and the weight are the
        same on all the rows of a trip.
    trip : str or list of str, default "trip"
        The column that names a trip, or the columns to cross.
    vessel : str or list of str, default "vessel"
        The column of vessels, or the columns to cross.
    stratum : str or list of str, default "stratum"
        The column of strata, or the columns to cross.
    time : str, default "time"
        The column of the time fished in the row's stratum.
    catch : str, default "catch"
        The column of the trip's total catch, repeated on each of its rows or given on just one.
    catches : path or DataFrame, optional
        A second table, with any number of rows a trip, that holds `catch` and the columns of `trip`. A trip's
        rows there are added up, and a trip with none caught 0.
    tow : str or list of str, optional
        The columns that name a haul. The tables are then joined haul by haul as in `fit`, and a trip's catch
        is that of its hauls together.
    year : str or list of str, optional
        The column of years, or a year and its quarter or month. An index needs it.
    scale : {"log", "poisson", "gamma", "natural"}, default "log"
        "poisson" (quasi-Poisson) and "gamma" fit the mean catch: a trip of weight m has the variance
        sigma^2 fitted / m and sigma^2 fitted^2 / m. "log" is least squares on the logarithm of both sides,
        and "natural" (also spelled "linear" or "raw") on the catch itself, both with the variance
        sigma^2 / m. The log and gamma scales drop trips that caught nothing.
    weights : str, optional
        The column of the trips' weights, m.
    sum_catch : bool, default False
        Whether each row holds a part of the catch, so that a trip's is the sum of its rows.
    max_iterations : int, default 200
        A fit that has not converged within so many is an InputError.
    threads : int, optional
        The most threads to use. The default is that of `fit`.

    Returns
    -------
    TripFit
        The powers P, the index D and the densities A.

    Examples
    --------
    >>> rows = {
    ...     "trip": [1, 2, 3, 3, 4], "vessel": list("AABBB"), "stratum": list("xyxyx"),
    ...     "time": [1, 1, 2, 1, 1], "catch": [10, 30, 100, 100, 20],
    ... }
    >>> fit_trips(rows).powers(reference="A")["estimate"].round(6).to_list()
    [1.0, 2.0]
    """
    fitted_on = scale_named(scale)
    max_iterations = check_integer("max_iterations", max_iterations)
    trip_term = Term("trip", column_names("trip", trip))
    if stratum is None or not isinstance(time, str):
        raise InputError("stratum and time must name columns: a row gives the time fished in one stratum.")
    if vessel is None:
        raise InputError(
            "A fit of trips needs a vessel. If there is none, name a fleet or a gear in its place."
        )
    threads = thread_count(threads)
    spec = ModelSpec.of(catch=catch, effort=time, vessel=vessel, stratum=stratum, year=year, weights=weights)
    if catches is not None and tow is None:
        source = _joined_by_trip(open_table(data), open_table(catches), trip_term, catch, sum_catch=sum_catch)
    else:
        source = open_hauls(data, catches, tow, [catch])
        sum_catch = sum_catch or tow is not None
    labels = list(dict.fromkeys([*trip_term.columns, *spec.label_columns]))
    batch = source.read(labels, spec.number_columns, threads)
    trips = gather_trips(
        batch, spec, trip_term, keep_zeros=fitted_on.keeps_zeros, sum_catch=sum_catch, threads=threads
    )
    with serial_blas:
        solution = solve_trips(TripProblem(trips, fitted_on, threads), max_iterations)
        model = TripModel(solution, spec, source, bool(sum_catch))
    model.warn()
    return TripFit(model)


def _joined_by_trip(rows: Source, catches: Source, trip: Term, catch: str, *, sum_catch: bool) -> Source:
    """Return the rows with their trip's total catch on each."""
    if sum_catch:
        raise InputError("A trip's rows in catches are always added up. Leave out sum_catch (--sum-catch).")
    if rows.columns == catches.columns:
        raise InputError(
            "The logbook is also the catches, so its time would count once for each species. Give tow "
            "(--tow): the columns that name one spell of fishing, such as the trip and the stratum."
        )
    return open_hauls(rows, catches, trip.columns, [catch], keep_repeats=True)
