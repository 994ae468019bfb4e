"""Rows that come vessel by vessel: each vessel is eliminated as it ends, and only H is kept (PUIS2)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fishpower._errors import InputError, printable
from fishpower._passes import Batches
from fishpower.logbook.clean import Dropped, Hauls, nothing_to_fit, read_hauls
from fishpower.logbook.levels import Levels, settle, unite
from fishpower.logbook.spec import Design
from fishpower.logbook.sums import Tally
from fishpower.pooling.reduction import ReducedFleet
from fishpower.tables.source import Source


def whole_vessels(source: Source, design: Design, threads: int) -> Batches[Tally]:
    """Return tallies of vessels whose rows have all been read. They are made here, in order."""
    return Batches([source], partial(_whole_vessels, design, threads), threads)


def _whole_vessels(design: Design, threads: int, source: Source) -> Iterator[Tally]:
    """A batch's last vessel is held over."""
    seen: set[object] = set()
    met: list[Levels] = []
    current, held = None, Tally(None, [], Dropped())
    for hauls in read_hauls(source, design, threads):
        codes = hauls.rows.factors[0].levels()
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        # More runs than vessels means that one came back, and it is among these.
        firsts = firsts[: hauls.levels[0].size + 1]
        runs = hauls.levels[0].take(codes[firsts])
        boundary = None
        for first, vessel in zip(
            firsts, zip(*(part.tolist() for part in runs.parts), strict=True), strict=True
        ):
            if vessel != current:
                if vessel in seen:
                    raise _came_back(":".join(map(str, vessel)), f" at {_where(hauls, int(first))}")
                seen.add(vessel)
                current, boundary = vessel, first
        if len(firsts):
            met.append(runs)
        if boundary is None:
            held += Tally.of(hauls, threads)
        else:
            yield held + Tally.of(replace(hauls, rows=hauls.rows.keep(slice(boundary))), threads)
            held = Tally.of(
                replace(hauls, rows=hauls.rows.keep(slice(boundary, None)), dropped=Dropped()), threads
            )
    if met:
        _check_spellings(unite(met)[0], source)
    yield held


def _check_spellings(vessels: Levels, source: Source) -> None:
    """Labels such as 7 and 7.0 prove to be one vessel only when the whole file has been read."""
    settled, (places,) = unite([Levels(tuple(source.settle(part) for part in vessels.parts))])
    if settled.size < vessels.size:
        raise _came_back(settled.shown()[np.bincount(places).argmax()], " under another spelling")


def _where(hauls: Hauls, row: int) -> str:
    return hauls.batch.where(int(row if hauls.kept is None else np.flatnonzero(hauls.kept)[row]))


def _came_back(vessel: object, where: str) -> InputError:
    return InputError(
        f"The rows were said to be grouped by vessel, but vessel {printable(vessel)!r} comes back{where}. "
        "Sort the rows by vessel, or leave out grouped=True (--grouped)."
    )


def reduce_grouped(source: Source, design: Design, threads: int) -> ReducedFleet:
    def reduced(tally: Tally) -> tuple[ReducedFleet | None, Dropped]:
        if tally.sums is None:
            return None, tally.dropped
        return ReducedFleet.of(design, tally.levels, tally.sums, Dropped(), threads), tally.dropped

    total, dropped = whole_vessels(source, design, threads).total(reduced)
    if total is None:
        raise nothing_to_fit(source, dropped)
    return ReducedFleet(
        design,
        *settle(total.levels, total.eliminated, source.settle),
        dropped,
        source.is_pandas,
        source.notes,
    )
