"""Rows that come vessel by vessel: each vessel is eliminated as it ends, and only H is kept (PUIS2)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fishpower._errors import InputError, printable
from fishpower.power.hauls import Hauls, clean
from fishpower.power.reduction import Reduction
from fishpower.power.stream import batches_with_progress
from fishpower.power.tally import Tally, nothing_to_fit
from fishpower.power.terms import Design, Levels, settle, unite
from fishpower.tables.source import Batch, Source


def whole_vessels(source: Source, design: Design, threads: int) -> Iterator[Tally]:
    """Yield tallies of vessels whose rows have all been read. A batch's last vessel is held over."""
    seen: set[Any] = set()
    met: list[Levels] = []
    current, held = None, Tally(None, [], Counter())
    for batch in batches_with_progress(source, design, threads):
        hauls = clean(batch, design, threads)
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
                    raise _came_back(":".join(map(str, vessel)), f" at {_where(batch, hauls, int(first))}")
                seen.add(vessel)
                current, boundary = vessel, first
        if len(firsts):
            met.append(runs)
        if boundary is None:
            held += Tally.of(hauls, threads)
        else:
            yield held + Tally.of(replace(hauls, rows=hauls.rows.keep(slice(boundary))), threads)
            held = Tally.of(
                replace(hauls, rows=hauls.rows.keep(slice(boundary, None)), dropped=Counter()), threads
            )
    if met:
        _check_spellings(unite(met)[0], source)
    yield held


def _check_spellings(vessels: Levels, source: Source) -> None:
    """Labels such as 7 and 7.0 prove to be one vessel only when the whole file has been read."""
    settled, (places,) = unite([Levels(tuple(source.settle(part) for part in vessels.parts))])
    if settled.size < vessels.size:
        raise _came_back(settled.shown()[np.bincount(places).argmax()], " under another spelling")


def _where(batch: Batch, hauls: Hauls, row: int) -> str:
    return batch.where(int(row if hauls.kept is None else np.flatnonzero(hauls.kept)[row]))


def _came_back(vessel: object, where: str) -> InputError:
    return InputError(
        f"The rows were said to be grouped by vessel, but vessel {printable(vessel)!r} comes back{where}. "
        "Sort the rows by vessel, or leave out grouped=True (--grouped)."
    )


def reduce_grouped(source: Source, design: Design, threads: int) -> Reduction:
    total: Reduction | None = None
    dropped: Counter[str] = Counter()
    for tally in whole_vessels(source, design, threads):
        dropped += tally.dropped
        if tally.sums is not None:
            part = Reduction._of(design, tally.levels, tally.sums, Counter(), threads)
            total = part if total is None else total._plus(part)
    if total is None:
        raise nothing_to_fit(source, dropped)
    return Reduction(design, *settle(total._levels, total._eliminated, source.settle), dropped)
