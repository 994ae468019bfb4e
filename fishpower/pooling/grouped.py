"""Rows that come vessel by vessel: each vessel is eliminated as it ends, and only H is kept (PUIS2)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fishpower._errors import InputError, printable
from fishpower._passes import Batches
from fishpower.logbook.clean import CleanBatch, Dropped, nothing_to_fit, read_hauls
from fishpower.logbook.levels import Levels, relabel, unite
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.sums import LabelledCrossProducts
from fishpower.pooling.reduction import ReducedFleet
from fishpower.tables.source import Source


def whole_vessels(source: Source, spec: ModelSpec, threads: int) -> Batches[LabelledCrossProducts]:
    """Return tallies of vessels whose rows have all been read. They are made here, in order."""
    return Batches([source], partial(_whole_vessels, spec, threads), threads)


def _whole_vessels(spec: ModelSpec, threads: int, source: Source) -> Iterator[LabelledCrossProducts]:
    """A batch's last vessel is held over."""
    seen: set[object] = set()
    met: list[Levels] = []
    current = None
    held = LabelledCrossProducts(None, [], Dropped())
    for hauls in read_hauls(source, spec, threads):
        codes = hauls.rows.factors[0].levels()
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        # More runs than vessels means that one came back, and it is among these.
        firsts = firsts[: hauls.levels[0].size + 1]
        runs = hauls.levels[0].take(codes[firsts])
        boundary = None
        labels = zip(*(part.tolist() for part in runs.parts), strict=True)
        for first, vessel in zip(firsts, labels, strict=True):
            if vessel != current:
                if vessel in seen:
                    raise _came_back(":".join(map(str, vessel)), f" at {_where(hauls, int(first))}")
                seen.add(vessel)
                current = vessel
                boundary = first
        if len(firsts):
            met.append(runs)
        if boundary is None:
            held += LabelledCrossProducts.of(hauls, threads)
        else:
            ended = replace(hauls, rows=hauls.rows.keep(slice(boundary)))
            yield held + LabelledCrossProducts.of(ended, threads)
            last = replace(hauls, rows=hauls.rows.keep(slice(boundary, None)), dropped=Dropped())
            held = LabelledCrossProducts.of(last, threads)
    if met:
        _check_spellings(unite(met)[0], source)
    yield held


def _check_spellings(vessels: Levels, source: Source) -> None:
    """Labels such as 7 and 7.0 prove to be one vessel only when the whole file has been read."""
    final, indices = vessels.map(source.final_labels).distinct()
    if final.size < vessels.size:
        raise _came_back(final.shown()[np.bincount(indices).argmax()], " under another spelling")


def _where(hauls: CleanBatch, row: int) -> str:
    return hauls.batch.where(int(row if hauls.kept is None else np.flatnonzero(hauls.kept)[row]))


def _came_back(vessel: object, where: str) -> InputError:
    return InputError(
        f"The rows were said to be grouped by vessel, but vessel {printable(vessel)!r} comes back{where}. "
        "Sort the rows by vessel, or leave out grouped=True (--grouped)."
    )


def reduce_grouped(source: Source, spec: ModelSpec, threads: int) -> ReducedFleet:
    """Return the reduction of rows that come vessel by vessel, in one pass."""

    def reduced(labelled: LabelledCrossProducts) -> tuple[ReducedFleet | None, Dropped]:
        if labelled.sums is None:
            return None, labelled.dropped
        return ReducedFleet.of(spec, labelled.levels, labelled.sums, threads), labelled.dropped

    total, dropped = whole_vessels(source, spec, threads).map_reduce(reduced)
    if total is None:
        raise nothing_to_fit(source, dropped)
    levels, eliminated = relabel(total.levels, total.eliminated, source.final_labels)
    return ReducedFleet(spec, levels, eliminated, dropped, as_pandas=source.is_pandas, notes=source.notes)
