"""From a table to the hauls that can be used, sorted by vessel, and from a column to its sorted values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower._result import Facts
from fishpower.hermite.checks import check_points
from fishpower.linear.codes import cross
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.columns import as_column, to_numbers
from fishpower.tables.values.labels import find_levels


class FleetHauls(NamedTuple):
    """The complete hauls, sorted by vessel.

    Attributes
    ----------
    vessel : ndarray of int, shape (hauls,)
        Indices into the labels of FleetNames.
    catch, effort : ndarray of float, shape (hauls,)
    trip, stratum : ndarray of int, shape (hauls,), or None
        Codes, if those columns were named.
    """

    vessel: Ints
    catch: Floats
    effort: Floats
    trip: Ints | None
    stratum: Ints | None

    def take(self, rows: Ints | Flags | slice) -> FleetHauls:
        return FleetHauls._make(None if column is None else column[rows] for column in self)


class FleetNames(NamedTuple):
    """What the user calls things, and what there is to say of the table that was read.

    Attributes
    ----------
    catch, effort : str
        The names of those columns.
    vessels : ndarray, shape (vessels,)
        The labels, by code.
    strata : ndarray, shape (strata,), or None
    as_pandas : bool
    notes, warnings : list of str
    facts : dict
        Those of the reading, such as a join's counts.
    """

    catch: str
    effort: str
    vessels: Array
    strata: Array | None
    as_pandas: bool
    notes: list[str]
    facts: Facts
    warnings: list[str]


def read_hauls(
    source: Source,
    *,
    vessel: str,
    catch: str,
    effort: str,
    trip: str | None,
    strata: Sequence[str],
    threads: int,
) -> tuple[FleetHauls, FleetNames, dict[str, int]]:
    """Return the complete rows, their names, and the others counted under the first reason that applies."""
    labels = list(dict.fromkeys([vessel, *strata, *([] if trip is None else [trip])]))
    batch = source.read(labels, [catch, effort], threads)
    gaps = {name: batch.labels[name].missing for name in labels}
    for name in (catch, effort):
        values = batch.numbers[name]
        batch.refuse(np.isinf(values), name, "Correct the infinite value, or leave it empty to drop the row.")
        batch.refuse(
            values < 0, name, "It cannot be negative: correct it, or leave it empty to drop the row."
        )
        gaps[name] = np.isnan(values)
    kept = np.ones(batch.n_rows, bool)
    dropped = {}
    for name, missing in gaps.items():
        if missing is not None and (count := int(np.count_nonzero(missing & kept))):
            dropped[f"missing {name}"] = count
            kept &= ~missing
    if not kept.any():
        reasons = listing(f"{count:,} for {reason}" for reason, count in dropped.items())
        raise InputError(f"Every row was dropped: {reasons}. Check the columns named.")

    stratum, stratum_names = _crossed(batch, strata, threads) if strata else (None, None)
    hauls = FleetHauls(
        vessel=batch.labels[vessel].codes.levels(),
        catch=batch.numbers[catch],
        effort=batch.numbers[effort],
        trip=None if trip is None else batch.labels[trip].codes.levels(),
        stratum=stratum,
    )
    names = FleetNames(
        catch=catch,
        effort=effort,
        vessels=batch.labels[vessel].levels,
        strata=stratum_names,
        as_pandas=source.is_pandas,
        notes=list(source.notes),
        facts=source.facts,
        warnings=source.warnings,
    )
    rows = np.flatnonzero(kept)
    return hauls.take(rows[grouping_order(hauls.vessel[rows])]), names, dropped


def _crossed(batch: Batch, strata: Sequence[str], threads: int) -> tuple[Ints, Array]:
    """Return each row's stratum, and the strata's labels: 'a:b' where several columns are crossed."""
    columns = [batch.labels[name] for name in strata]
    codes, parents = cross([column.codes for column in columns], threads)
    parts = [column.levels[parent] for column, parent in zip(columns, parents, strict=True)]
    joined = (":".join(map(str, level)) for level in zip(*parts, strict=True))
    return codes.levels(), parts[0] if len(parts) == 1 else np.fromiter(joined, object)


def read_values(values: ArrayLike, allow_negative: bool) -> tuple[Floats, int]:
    """Return the values in ascending order, and how many were missing."""
    column = as_column(values, "values")
    if len(column) == 0:
        raise InputError("There are no values. An anamorphosis needs two or more that differ.")
    given = to_numbers(column, "values", lambda row: f"position {row}")
    # Sorted, with NaN last, the two ends vouch for every value.
    ascending = np.sort(given)
    ascending = ascending[: np.searchsorted(ascending, np.nan)]
    if len(ascending) and (np.isinf(ascending[[0, -1]]).any() or (ascending[0] < 0 and not allow_negative)):
        check_points(given, "values", signed=True)
        first = int((given < 0).argmax())
        raise InputError(
            f"The values hold {given[first]:g} at position {first}. A catch or an effort cannot be negative: "
            "correct it, or pass allow_negative=True for a variable that can."
        )
    if len(ascending) == 0 or ascending[0] == ascending[-1]:
        state = f"{ascending[0]:g}" if len(ascending) else "missing"
        raise InputError(f"All the values are {state}. An anamorphosis needs two or more that differ.")
    return ascending, len(given) - len(ascending)


def grouping_order(codes: Ints) -> Ints:
    # numpy sorts 16-bit numbers by counting, in one pass or two.
    return np.argsort(codes.astype(np.uint16) if codes.max() < 1 << 16 else codes, kind="stable")


def find_code(levels: Array, wanted: object, kind: str) -> int:
    """Return the code of a vessel or a stratum, named as the user would."""
    label = ":".join(map(str, wanted)) if isinstance(wanted, tuple) else wanted
    if (code := int(find_levels(levels, [label])[0])) < 0:
        raise InputError(
            f"There is no {kind} {wanted!r}.{suggestion(label, levels)} Choose among {listing(levels, 10)}."
        )
    return code
