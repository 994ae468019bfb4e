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
from fishpower.logbook.clean import ZERO_CATCH, BatchYears, Dropped, encode_term, missing_in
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
        self, role: str, name: str, values: Array, known: Flags | None, levels: Levels | None = None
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

    def numbers(self, role: str, column: str, *, added: bool = False) -> Floats:
        """Return a number for each trip: its one value, or its rows' sum. It is -1 or NaN if not known."""
        values = self.batch.numbers[column]
        if added:
            return np.bincount(self.trip, values[self.kept], self.names.size).astype(float)
        unknown = np.isnan(values)
        return self.single(role, column, values, ~unknown if unknown.any() else None)

    def any(self, flagged: Flags) -> Flags:
        """Flag the trips that have a flagged row."""
        found = np.zeros(self.names.size, bool)
        found[self.trip[np.flatnonzero(flagged[self.kept])]] = True
        return found


class _TripFactors(NamedTuple):
    """The vessel, the year and the strata of every trip, usable or not.

    Attributes
    ----------
    codes : dict of str to ndarray of int
        By role. "vessel" and "year" have one code a trip, which is -1 if it is missing; the years are all 0
        if the model has none. "stratum" has one for each row that names a trip.
    levels : dict of str to Levels
        By role.
    missing : list of (str, ndarray of bool, (trips,))
        For each term, the reason for dropping a trip that lacks it, and those trips.
    lost_years : dict of str to Levels
        By reason, the years of the rows that lack a trip, or a quarter or month.
    """

    codes: dict[str, Ints]
    levels: dict[str, Levels]
    missing: list[tuple[str, Flags]]
    lost_years: dict[str, Levels]


class _TripSelection:
    """The trips that are still usable, and the record of the rows that have been dropped.

    Attributes
    ----------
    usable : ndarray of bool, (trips,)
        At first, those that have a row with some time.
    counts : Counter of str
        The rows dropped for each reason. A count may be 0.
    years : dict of str to Levels
        The years of those rows, by reason.
    """

    def __init__(self, factors: _TripFactors, lengths: Ints, counts: dict[str, int]) -> None:
        self._factors = factors
        self._lengths = lengths
        self.usable = lengths > 0
        self.counts = Counter(counts)
        self.years = dict(factors.lost_years)
        self._note_years("zero time", ~self.usable)

    def _note_years(self, reason: str, trips: Flags) -> None:
        year = self._factors.codes["year"]
        if "year" in self._factors.levels and len(found := np.unique(year[trips & (year >= 0)])):
            self.years[reason] = self._factors.levels["year"].take(found)

    def drop(self, reason: str, faulty: Flags, *, note_years: bool = True) -> int:
        """Drop those of the faulty trips that are still usable, and return how many they are."""
        if not faulty.any():
            return 0
        dropped = faulty & self.usable
        if note_years:
            self._note_years(reason, dropped)
        self.counts[reason] += int(self._lengths[dropped].sum())
        self.usable[faulty] = False
        return int(np.count_nonzero(dropped))

    def drop_levels_without_catch(self, role: str, catch: Floats) -> list[str]:
        """Drop the vessels or the years that caught nothing, and return the warning if there are any.

        At a power or an index of zero, their trips say nothing about any other effect.
        """
        if role not in self._factors.levels or not self.usable.any():
            return []
        levels = self._factors.levels[role]
        codes = self._factors.codes[role][self.usable]
        has_trips = np.bincount(codes, minlength=levels.size) > 0
        empty = has_trips & (np.bincount(codes, catch[self.usable], levels.size) == 0)
        if not empty.any():
            return []
        # A year that is lost in this way is named below, and needs no second warning.
        self.drop(f"a {role} with no catch", empty[self._factors.codes[role]], note_years=role != "year")
        return [
            f"Nothing was caught for the {role} {listing(levels.shown()[empty])}. Its effect "
            "is zero, which has no logarithm, so it is left out of the tables."
        ]


def gather_trips(
    batch: Batch, spec: ModelSpec, trip: Term, *, keep_zeros: bool, sum_catch: bool, threads: int
) -> Trips:
    """Return the usable trips. design.effort names the time, and its stratum may not be None.

    The catch covers the whole of a trip, so a trip is dropped whole if one of its rows cannot be used.
    """
    _check_numbers(batch, spec)
    rows, warnings = _rows_with_a_trip(batch, trip, threads)
    factors = _trip_factors(rows, spec, threads)
    catch = rows.numbers("catch", spec.catch, added=sum_catch)
    weights = rows.numbers("weights", spec.weights) if spec.weights else np.ones(len(catch))

    # A row with no time is dropped alone, since it adds nothing to its trip.
    time = batch.numbers[str(spec.effort)][rows.kept]
    trip_of_row = rows.trip
    stratum = factors.codes["stratum"]
    idle = time == 0
    counts = {f"missing {trip.name}": batch.n_rows - len(time), "zero time": int(np.count_nonzero(idle))}
    if counts["zero time"]:
        time = time[~idle]
        trip_of_row = trip_of_row[~idle]
        stratum = stratum[~idle]
    lengths = trip_rows.count(trip_of_row, len(catch))

    selection = _TripSelection(factors, lengths, counts)
    for reason, faulty in factors.missing:
        selection.drop(reason, faulty)
    selection.drop(f"missing {spec.catch}", ~(catch >= 0))
    selection.drop(f"missing {spec.effort}", rows.any(np.isnan(batch.numbers[str(spec.effort)])))
    selection.drop(f"missing {spec.weights}", weights < 0)
    selection.drop("zero weight", weights == 0)
    n_empty = 0
    if keep_zeros:
        warnings += selection.drop_levels_without_catch("vessel", catch)
        warnings += selection.drop_levels_without_catch("year", catch)
    else:
        n_empty = selection.drop(ZERO_CATCH, catch == 0)
    dropped = Dropped(+selection.counts, selection.years)  # unary plus leaves out the counts of 0
    if not selection.usable.any():
        reasons = ", ".join(f"{n:,} for {reason}" for reason, n in dropped.items())
        raise InputError(f"No trip can be fitted, because every row was dropped: {reasons}.")

    levels = dict(factors.levels)
    usable = np.flatnonzero(selection.usable).astype(np.int32)
    order = trip_rows.by_vessel(usable, factors.codes["vessel"], lengths, levels["vessel"].size)
    time, stratum, starts = trip_rows.arrange(order, lengths, trip=trip_of_row, stratum=stratum, time=time)
    stratum, levels["stratum"] = _without_gaps(stratum, levels["stratum"])
    vessel, levels["vessel"] = _without_gaps(factors.codes["vessel"].take(order), levels["vessel"])
    year = factors.codes["year"].take(order)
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
        dropped=dropped,
        n_rows=len(stratum),
        n_empty=n_empty,
        warnings=warnings,
    )


def _check_numbers(batch: Batch, spec: ModelSpec) -> None:
    if batch.n_rows >= 2**30:
        raise InputError("There are more than a billion rows. Add up each trip's rows by stratum first.")
    for column in spec.number_columns:
        values = batch.numbers[column]
        batch.refuse(np.isinf(values), column, "Correct the infinite value, or leave it empty.")
        batch.refuse(values < 0, column, "It cannot be negative: correct it, or leave it empty.")


def _trip_factors(rows: _TripRows, spec: ModelSpec, threads: int) -> _TripFactors:
    """Code the model's terms. Raise InputError if a trip has two vessels or two years."""
    factors = _TripFactors({"year": np.zeros(rows.names.size, np.int32)}, {}, [], {})
    for term in spec.terms:
        codes, levels = encode_term(rows.batch, term, threads)
        missing = missing_in(rows.batch, term)
        if term.role == "year":
            levels, in_time = in_time_order(term, levels)
            codes = Codes(codes.looked_up(in_time), codes.size)
            factors.lost_years.update(_years_of_unlabelled(rows, term, BatchYears(codes, levels, missing)))
        factors.levels[term.role] = levels
        if term.role != "stratum":
            known = None if missing is None else ~missing
            factors.codes[term.role] = rows.single(term.role, term.name, codes.levels(), known, levels=levels)
            factors.missing.append((f"missing {term.name}", factors.codes[term.role] < 0))
            continue
        factors.codes["stratum"] = codes.levels()[rows.kept]
        if missing is not None:
            has_time = rows.batch.numbers[str(spec.effort)] != 0
            factors.missing.append((f"missing {term.name}", rows.any(missing & has_time)))
    return factors


def _years_of_unlabelled(rows: _TripRows, year: Term, years: BatchYears) -> dict[str, Levels]:
    """Return, by reason, the years of the rows that have no quarter or month, and of those with no trip."""
    found: dict[str, Levels] = {}
    if years.missing is not None and len(year.columns) > 1:
        whole_years = BatchYears.of_column(rows.batch, year.columns[0])
        found |= Dropped.of(f"missing {year.name}", years.missing.nonzero()[0], whole_years).years
    if (nameless := missing_in(rows.batch, rows.term)) is not None:
        found |= Dropped.of(f"missing {rows.term.name}", nameless.nonzero()[0], years).years
    return found


def _rows_with_a_trip(batch: Batch, term: Term, threads: int) -> tuple[_TripRows, list[str]]:
    codes, names = encode_term(batch, term, threads)
    trip = codes.levels()
    missing = missing_in(batch, term)
    if missing is None:
        return _TripRows(batch, term, names, kept=slice(None), trip=trip), []
    message = (
        f"Rows with no {term.name!r} were dropped ({missing.sum():,}, the first at "
        f"{batch.where(int(missing.argmax()))}). If they belong to fitted trips, those trips' time is too "
        "short for their catch: name the trip on every row."
    )
    return _TripRows(batch, term, names, kept=np.flatnonzero(~missing), trip=trip[~missing]), [message]


def _without_gaps(codes: Ints, levels: Levels) -> tuple[Ints, Levels]:
    """Return the codes and the levels, without the levels that do not occur."""
    used = trip_rows.count(codes, levels.size) > 0
    if used.all():
        return codes, levels
    return (np.cumsum(used) - 1).astype(np.int32)[codes], levels.take(np.flatnonzero(used))
