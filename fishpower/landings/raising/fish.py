"""The one pass over the measured fish: each batch becomes counts by box and length, and is let go."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.landings.lengths import NUDGE, class_of
from fishpower.landings.raising.length_weight import LengthWeight, middles
from fishpower.landings.raising.units import UnitTable, group, one_value, refuse_negative
from fishpower.linear.codes import Codes, encode_fixed_width
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.labels import join_levels, sorted_distinct

MAX_CLASSES = 2000


@dataclass(frozen=True)
class FishColumns:
    """What to read from the fish table, and how to class it.

    Attributes
    ----------
    labels : sequence of str
        The columns that tie a fish to its box, and that of the measure.
    carried : sequence of str
        The numbers of the box, or of a unit above it, that its fish repeat.
    length : str
    count : str or None
    by_class : sequence of str
        One column of counts a class, in place of length and count.
    classes : ndarray, shape (n_classes,), or float
        Lower bounds, or a width.
    keep_lengths : bool
        The lengths are still to be converted or shifted, so the classes must wait.
    length_weight : LengthWeight or None
    step : float
        The lengths were rounded down to a multiple of this.
    """

    labels: Sequence[str]
    carried: Sequence[str]
    length: str
    count: str | None
    by_class: Sequence[str]
    classes: Floats | float
    keep_lengths: bool
    length_weight: LengthWeight | None
    step: float


class FishAtLength(NamedTuple):
    """Fish that are not yet in classes.

    Attributes
    ----------
    rows, lengths, counts : ndarray, shape (n_entries,)
        Unit rows[i] holds counts[i] fish of length lengths[i].
    """

    rows: Ints
    lengths: Floats
    counts: Floats


class MeasuredFish(NamedTuple):
    """The fish, by unit. A box that spans batches is several units.

    Attributes
    ----------
    units : UnitTable
    n_fish : ndarray, shape (n_units,)
    counts : tuple of ndarray, or FishAtLength
        The lower bounds (n_classes,) and the counts (n_units, n_classes), unless lengths are kept.
    dropped : dict of str to int
        The rows left out, by reason.
    weights : ndarray, shape (n_units,), or None
        By the length-weight relation, unless lengths are kept.
    """

    units: UnitTable
    n_fish: Floats
    counts: tuple[Floats, Floats] | FishAtLength
    dropped: dict[str, int]
    weights: Floats | None = None

    def only(self, kept: Flags) -> MeasuredFish:
        rows = np.flatnonzero(kept)
        counts: tuple[Floats, Floats] | FishAtLength
        if isinstance(self.counts, FishAtLength):
            unit, lengths, numbers = (values[kept[self.counts.rows]] for values in self.counts)
            counts = FishAtLength(np.searchsorted(rows, unit), lengths, numbers)
        else:
            counts = self.counts[0], self.counts[1][rows]
        weights = None if self.weights is None else self.weights[rows]
        return MeasuredFish(self.units.take(rows), self.n_fish[rows], counts, self.dropped, weights=weights)


def read_fish(source: Source, columns: FishColumns, threads: int) -> MeasuredFish:
    of_fish = list(columns.by_class) or [columns.length, *([columns.count] if columns.count else [])]
    dropped: Counter[str] = Counter()
    labels: dict[str, list[tuple[Array, Ints]]] = {key: [] for key in columns.labels}
    carried: dict[str, list[Floats]] = {name: [] for name in columns.carried}
    blocks: list[tuple[int, Floats]] = []
    kept: list[FishAtLength] = []
    weights: list[Floats] = []
    n_units = 0
    for batch in source.batches(columns.labels, [*of_fish, *columns.carried], threads):
        refuse_negative(batch, [*of_fish, *columns.carried])
        batch = _complete_rows(batch, [] if columns.by_class else of_fish, dropped)
        if not batch.n_rows:
            continue
        unit, examples = _unit_of_rows(batch, threads)
        for key, parts in labels.items():
            parts.append((batch.labels[key].levels, batch.labels[key].codes.keep(examples).levels()))
        box_at = partial(_box_at, batch)
        for name, values in carried.items():
            values.append(one_value(batch.numbers[name], unit, len(examples), column=name, unit_of=box_at))
        if columns.keep_lengths:
            rows, lengths, counts = _by_length(batch, unit, len(examples), columns, threads=threads)
            kept.append(FishAtLength(rows + n_units, lengths, counts))
        else:
            blocks.append(_by_class(batch, unit, len(examples), columns))
            if relation := columns.length_weight:
                weights.append(_weighed(batch, unit, blocks[-1][1], columns, relation=relation))
        n_units += len(examples)
    if not n_units:
        reasons = listing(f"{reason} ({rows:,} rows)" for reason, rows in dropped.items())
        raise InputError(f"No fish can be used: {reasons}. Fill these in.") if dropped else source.empty()

    joined = {key: _join(source, parts) for key, parts in labels.items()}
    units = UnitTable(
        "the fish table",
        n_units,
        codes={key: codes for key, (_, codes) in joined.items()},
        levels={key: levels for key, (levels, _) in joined.items()},
        numbers={name: np.concatenate(values) for name, values in carried.items()},
    )
    if kept:
        fish = FishAtLength(*map(np.concatenate, zip(*kept, strict=True)))
        return MeasuredFish(units, np.bincount(fish.rows, fish.counts, n_units), fish, dict(dropped))
    bounds, counts = _stacked(blocks, n_units, columns.classes)
    weighed = np.concatenate(weights) if weights else None
    return MeasuredFish(units, counts.sum(axis=1), (bounds, counts), dropped=dict(dropped), weights=weighed)


def _box_at(batch: Batch, row: int) -> str:
    parts = (f"{key} {labels.levels[labels.codes.levels()[row]]}" for key, labels in batch.labels.items())
    return f"{listing(parts, 20)}, at {batch.where(row)}"


def _complete_rows(batch: Batch, needed: Sequence[str], dropped: Counter[str]) -> Batch:
    """Return the rows that have every label and every needed number, and count the others in `dropped`."""
    gaps = [(key, labels.missing) for key, labels in batch.labels.items()]
    gaps += [(name, np.isnan(batch.numbers[name])) for name in needed]
    keep = np.ones(batch.n_rows, bool)
    for column, missing in gaps:
        if missing is not None and (lost := int(np.count_nonzero(missing & keep))):
            dropped[f"missing {column}"] += lost
            keep &= ~missing
    if keep.all():
        return batch
    rows = np.flatnonzero(keep)
    return replace(
        batch,
        n_rows=len(rows),
        labels={key: labels._replace(codes=labels.codes.keep(rows)) for key, labels in batch.labels.items()},
        numbers={name: values[rows] for name, values in batch.numbers.items()},
        where=lambda row: batch.where(int(rows[row])),
    )


def _unit_of_rows(batch: Batch, threads: int) -> tuple[Ints, Ints]:
    """Return each row's unit, and one row of each unit."""
    factors = [labels.codes for labels in batch.labels.values()]
    n = batch.n_rows
    # The fish of a box usually follow one another, and then only the first of each run need be crossed.
    starts = np.zeros(n, bool)
    starts[0] = True
    for factor in factors:
        starts[1:] |= factor.values[1:] != factor.values[:-1]
    if np.count_nonzero(starts) > n // 4:
        return group(factors, n, threads)
    heads = np.flatnonzero(starts)
    ids, examples = group([factor.keep(heads) for factor in factors], len(heads))
    return np.repeat(ids, np.diff(heads, append=n)), heads[examples]


def _lengths(batch: Batch, columns: FishColumns) -> tuple[Floats, Floats | None]:
    lengths = batch.numbers[columns.length]
    batch.refuse(lengths == 0, columns.length, "A length is above 0; leave an unknown one empty.")
    return lengths, batch.numbers[columns.count] if columns.count else None


def _by_length(batch: Batch, unit: Ints, n_units: int, columns: FishColumns, threads: int) -> FishAtLength:
    lengths, counts = _lengths(batch, columns)
    factors = [Codes(unit.astype(np.int32), n_units), encode_fixed_width(lengths)[0]]
    ids, examples = group(factors, batch.n_rows, threads)
    return FishAtLength(unit[examples], lengths[examples], np.bincount(ids, counts).astype(float))


def _by_class(batch: Batch, unit: Ints, n_units: int, columns: FishColumns) -> tuple[int, Floats]:
    """Return the number of the first class, and the counts by unit and class from there on."""
    if columns.by_class:
        filled = (np.nan_to_num(batch.numbers[name]) for name in columns.by_class)
        return 0, np.column_stack([np.bincount(unit, counts, n_units) for counts in filled])
    lengths, counts = _lengths(batch, columns)
    if isinstance(columns.classes, float):
        first, size = class_range(lengths.min(), lengths.max(), columns.classes)
        cell = (lengths * (NUDGE / columns.classes)).astype(np.intp)
        cell -= first
    else:
        first = 0
        size = len(columns.classes)
        remedy = f"That is below the first class, {columns.classes[0]:g}. Start the classes lower."
        batch.refuse(lengths < columns.classes[0] / NUDGE, columns.length, remedy)
        cell = _classes(lengths, columns.classes)
    require_cells(n_units, size)
    cell += unit * size
    return first, np.bincount(cell, counts, n_units * size).reshape(n_units, size)


def _weighed(
    batch: Batch, unit: Ints, by_class: Floats, columns: FishColumns, relation: LengthWeight
) -> Floats:
    """Weigh each unit's fish at their own lengths, so that the choice of classes changes nothing."""
    if columns.by_class:
        return by_class @ relation.of(middles(np.asarray(columns.classes)))
    lengths, counts = _lengths(batch, columns)
    weights = relation.of(lengths + columns.step / 2)
    return np.bincount(unit, weights if counts is None else weights * counts, len(by_class))


def _classes(lengths: Floats, bounds: Floats) -> Ints:
    """Return class_of(lengths), by a look-up in place of a search where the bounds allow it."""
    for per_unit in (1, 2, 10):
        ticks = bounds * per_unit
        if ticks[-1] < 1e6 and np.abs(ticks - ticks.round()).max() < 1e-13 * ticks[-1]:
            last = round(ticks[-1])
            table = class_of(np.arange(last + 1) / per_unit, bounds).clip(0)
            scaled = lengths * (NUDGE * per_unit)
            return table.take(np.minimum(scaled, last, out=scaled).astype(np.intp))
    return class_of(lengths, bounds).clip(0)


def class_range(shortest: float, longest: float, width: float) -> tuple[int, int]:
    """Return the number of the first class of this width that holds a fish, and how many classes follow."""
    if (longest - shortest) / width > MAX_CLASSES or longest / width > 1e9:
        raise InputError(
            f"Lengths run from {shortest:g} to {longest:g}, which makes over {MAX_CLASSES:,} classes of "
            f"width {width:g}. Check those lengths, or give wider classes."
        )
    first = int(shortest * (NUDGE / width))
    last = int(longest * (NUDGE / width))
    return first, last - first + 1


def even_bounds(first: int, size: int, width: float) -> Floats:
    return np.round(np.arange(first, first + size) * width, 10)


def require_cells(n_units: int, n_classes: int) -> None:
    require_memory(32.0 * n_units * n_classes, "The table of boxes by length class", "Use wider classes.")


def _stacked(
    blocks: list[tuple[int, Floats]], n_units: int, classes: Floats | float
) -> tuple[Floats, Floats]:
    """Return the lower bounds and the counts by unit and class, from the blocks that _by_class gave."""
    first = min(start for start, _ in blocks)
    size = max(start + block.shape[1] for start, block in blocks) - first
    if isinstance(classes, float):
        class_range(first * classes, (first + size - 1) * classes, classes)
        classes = even_bounds(first, size, classes)
    require_cells(n_units, size)
    counts = np.zeros((n_units, size))
    row = 0
    for start, block in blocks:
        counts[row : row + len(block), start - first : start - first + block.shape[1]] = block
        row += len(block)
    return classes, counts


def _join(source: Source, parts: list[tuple[Array, Ints]]) -> tuple[Array, Ints]:
    """Return one column's final levels and codes from those of its batches."""
    found = []
    codes = []
    start = 0
    for levels, batch_codes in parts:
        used = np.bincount(batch_codes, minlength=len(levels)) > 0
        found.append(levels[used])
        codes.append((np.cumsum(used) + (start - 1))[batch_codes])
        start += len(found[-1])
    levels, recoded = sorted_distinct(source.final_labels(join_levels(found)))
    return levels, recoded[np.concatenate(codes)]
