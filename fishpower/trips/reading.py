"""From one row a trip and stratum to one record a trip: check, drop and count, and sort by vessel."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._core.trips import grouping as trip_rows
from fishpower._errors import InputError, listing
from fishpower.linear.codes import Codes
from fishpower.logbook.clean import BatchYears, Dropped, encode_term, missing_in
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import ModelSpec, Term
from fishpower.logbook.time_steps import in_time_order
from fishpower.tables.source import Batch

_REMEDIES = {
    "vessel": "A trip has one vessel. If each vessel numbers its own trips, name the trip by both columns: "
    "trip=[{name!r}, {trip!r}] (--trip {name},{trip}).",
    "year": "A trip has one year: give all its rows the year in which it ended. If trip numbers restart each "
    "year, name the trip by both columns: trip=[{name!r}, {trip!r}] (--trip {name},{trip}).",
    "catch": "The catch is the trip's total, repeated on each of its rows or given on just one. If each row "
    "holds a part of it, add the parts with sum_catch=True (--sum-catch).",
    "weights": "A trip has one weight.",
}


@dataclass(frozen=True)
class Trips:
    """The trips that are fitted, sorted by vessel. Every level has a trip, and every trip some time.

    Attributes
    ----------
    times : csr_array, (trips, strata)
        The time fished. Its indices are int32 and ascend in each row.
    vessel, year : ndarray of int, (trips,)
        Indices in `levels`. The years are all 0 if the model has none.
    catch, weights : ndarray of float, (trips,)
        Each trip's total catch, and its prior weight.
    trip : ndarray of int, (trips,)
        Indices in `names`.
    names : Levels
        The labels of the trips, also of those that were dropped.
    levels : dict of str to Levels
        By role.
    dropped : Dropped
        The rows of the table that were dropped.
    n_rows : int
        The rows that were kept.
    n_empty : int
        The trips that were dropped for their zero catch.
    warnings : list of str
        What the user must be told about the dropping.
    """

    times: csr_array
    vessel: Ints
    year: Ints
    catch: Floats
    weights: Floats
    trip: Ints
    names: Levels
    levels: dict[str, Levels]
    dropped: Dropped
    n_rows: int
    n_empty: int
    warnings: list[str]


class _TripRows(NamedTuple):
    """The rows of the table that belong to a trip.

    Attributes
    ----------
    batch : Batch
        The whole table.
    term : Term
        The columns that name a trip.
    names : Levels
        The labels of the trips.
    kept : ndarray of int, or slice
        The rows of `batch` that name a trip.
    trip : ndarray of int, (kept,)
        The index in `names` of each.
    """

    batch: Batch
    term: Term
    names: Levels
    kept: Ints | slice
    trip: Ints

    def single(
        self, role: str, name: str, values: Array, known: Flags | None, levels: Levels | None
    ) -> Array:
        """Return each trip's one value, or -1 where none of its rows gives it."""
        given = slice(None) if known is None else np.flatnonzero(known[self.kept])
        trip = self.trip[given]
        values = values[self.kept][given]
        by_trip = np.full(self.names.size, -1, values.dtype)
        if not trip_rows.one_value(trip, values, by_trip):
            first = int((by_trip[trip] != values).argmax())
            both = [first, int(np.flatnonzero(trip == trip[first])[-1])]
            shown = (values[both] if levels is None else levels.take(values[both]).shown()).tolist()
            rows = np.arange(self.batch.n_rows)[self.kept][given][both]
            label = self.names.take(trip[[first]]).shown()[0]
            raise InputError(
                f"Column {name!r} differs within trip {str(label)!r}: it is {shown[0]!r} at "
                f"{self.batch.where(int(rows[0]))} and {shown[1]!r} at {self.batch.where(int(rows[1]))}. "
                + _REMEDIES[role].format(name=name, trip=self.term.name)
            )
        return by_trip

    def any(self, flagged: Flags) -> Flags:
        found = np.zeros(self.names.size, bool)
        found[self.trip[np.flatnonzero(flagged[self.kept])]] = True
        return found


def gather_trips(
    batch: Batch, design: ModelSpec, trip: Term, *, keep_zeros: bool, sum_catch: bool, threads: int
) -> Trips:
    """Return the usable trips. design.effort names the time, and its stratum may not be None.

    The catch covers the whole of a trip, so a trip is dropped whole if one of its rows cannot be used.
    """
    if batch.n_rows >= 2**30:
        raise InputError("There are more than a billion rows. Add up each trip's rows by stratum first.")
    for column in design.number_columns:
        values = batch.numbers[column]
        batch.refuse(np.isinf(values), column, "Correct the infinite value, or leave it empty.")
        batch.refuse(values < 0, column, "It cannot be negative: correct it, or leave it empty.")
    rows, warnings = _rows_with_a_trip(batch, trip, threads)
    time = batch.numbers[str(design.effort)]
    faults: list[tuple[str, Flags]] = []

    codes = {"year": np.zeros(rows.names.size, np.int32)}
    levels = {}
    years_of: dict[str, Levels] = {}  # the years of the rows dropped for each reason
    for term in design.terms:
        own, levels[term.role] = encode_term(batch, term, threads)
        missing = missing_in(batch, term)
        if term.role == "year":
            levels["year"], in_time = in_time_order(term, levels["year"])
            own = Codes(own.looked_up(in_time), own.size)
            if missing is not None and len(term.columns) > 1:
                whole = batch.labels[term.columns[0]]
                reason = f"missing {term.name}"
                years = BatchYears(whole.codes, Levels((whole.levels,)), whole.missing)
                years_of |= Dropped.of(reason, missing.nonzero()[0], years).years
            if (nameless := missing_in(batch, trip)) is not None:
                years = BatchYears(own, levels["year"], missing)
                years_of |= Dropped.of(f"missing {trip.name}", nameless.nonzero()[0], years).years
        if term.role == "stratum":
            codes["stratum"] = own.levels()[rows.kept]
            if missing is not None:
                faults.append((f"missing {term.name}", rows.any(missing & (time != 0))))
        else:
            known = None if missing is None else ~missing
            codes[term.role] = rows.single(term.role, term.name, own.levels(), known, levels[term.role])
            faults.append((f"missing {term.name}", codes[term.role] < 0))
    catch = _trip_numbers(rows, "catch", design.catch, added=sum_catch)
    weights = _trip_numbers(rows, "weights", design.weights) if design.weights else np.ones(len(catch))
    faults += [
        (f"missing {design.catch}", ~(catch >= 0)),
        (f"missing {design.effort}", rows.any(np.isnan(time))),
        (f"missing {design.weights}", weights < 0),
        ("zero weight", weights == 0),
    ]

    lengths = trip_rows.count(rows.trip, len(catch))
    time = time[rows.kept]
    trip_of_row = rows.trip
    stratum = codes["stratum"]
    dropped = Counter({f"missing {trip.name}": batch.n_rows - len(time)})
    if (idle := time == 0).any():
        dropped["zero time"] = int(idle.sum())
        time = time[~idle]
        trip_of_row = trip_of_row[~idle]
        stratum = stratum[~idle]
        lengths = trip_rows.count(trip_of_row, len(catch))
    usable = lengths > 0

    def note_years(reason: str, trips: Flags) -> None:
        if "year" in levels and len(own := np.unique(codes["year"][trips & (codes["year"] >= 0)])):
            years_of[reason] = levels["year"].take(own)

    note_years("zero time", ~usable)

    def drop(reason: str, faulty: Flags) -> None:
        if faulty.any():
            if reason != "a year with no catch":  # which has its own warning
                note_years(reason, faulty & usable)
            dropped[reason] += int(lengths[faulty & usable].sum())
            usable[faulty] = False

    for reason, faulty in faults:
        drop(reason, faulty)
    n_usable = np.count_nonzero(usable)
    if not keep_zeros:
        drop("zero catch", catch == 0)
    n_empty = int(n_usable - np.count_nonzero(usable))
    for role in ("vessel", "year"):
        if keep_zeros and role in levels and usable.any():
            # At a power or an index of zero, such trips say nothing about any other effect.
            barren = _barren(codes[role][usable], catch[usable], levels[role].size)
            if barren.any():
                drop(f"a {role} with no catch", barren[codes[role]])
                warnings.append(
                    f"Nothing was caught for the {role} {listing(levels[role].shown()[barren])}. Its effect "
                    "is zero, which has no logarithm, so it is left out of the tables."
                )
    if not usable.any():
        counts = ", ".join(f"{n:,} for {reason}" for reason, n in (+dropped).items())
        raise InputError(f"No trip can be fitted, because every row was dropped: {counts}.")

    chosen = np.flatnonzero(usable).astype(np.int32)
    order = trip_rows.by_vessel(chosen, codes["vessel"], lengths, levels["vessel"].size)
    time, stratum, starts = trip_rows.arrange(order, lengths, trip_of_row, stratum, time)
    stratum, levels["stratum"] = _without_gaps(stratum, levels["stratum"])
    vessel, levels["vessel"] = _without_gaps(codes["vessel"].take(order), levels["vessel"])
    year = codes["year"].take(order)
    if "year" in levels:
        year, levels["year"] = _without_gaps(year, levels["year"])
    times = csr_array((time, stratum, starts), shape=(len(order), levels["stratum"].size))
    times.sum_duplicates()
    return Trips(
        times=times,
        vessel=vessel,
        year=year,
        catch=catch.take(order),
        weights=weights.take(order),
        trip=order,
        names=rows.names,
        levels=levels,
        dropped=Dropped(+dropped, years_of),
        n_rows=len(stratum),
        n_empty=n_empty,
        warnings=warnings,
    )


def _rows_with_a_trip(batch: Batch, term: Term, threads: int) -> tuple[_TripRows, list[str]]:
    codes, names = encode_term(batch, term, threads)
    trip = codes.levels()
    missing = missing_in(batch, term)
    if missing is None:
        return _TripRows(batch, term, names, slice(None), trip), []
    message = (
        f"Rows with no {term.name!r} were dropped ({missing.sum():,}, the first at "
        f"{batch.where(int(missing.argmax()))}). If they belong to fitted trips, those trips' time is too "
        "short for their catch: name the trip on every row."
    )
    return _TripRows(batch, term, names, np.flatnonzero(~missing), trip[~missing]), [message]


def _trip_numbers(rows: _TripRows, role: str, column: str, added: bool = False) -> Floats:
    """Return a number for each trip; -1 or NaN where it is not known."""
    values = rows.batch.numbers[column]
    if added:
        return np.bincount(rows.trip, values[rows.kept], rows.names.size).astype(float)
    unknown = np.isnan(values)
    return rows.single(role, column, values, ~unknown if unknown.any() else None, None)


def _barren(codes: Ints, catch: Floats, size: int) -> Flags:
    return (np.bincount(codes, minlength=size) > 0) & (np.bincount(codes, catch, size) == 0)


def _without_gaps(codes: Ints, levels: Levels) -> tuple[Ints, Levels]:
    used = trip_rows.count(codes, levels.size) > 0
    if used.all():
        return codes, levels
    return (np.cumsum(used) - 1).astype(np.int32)[codes], levels.take(np.flatnonzero(used))
