"""Catches listed one row a species, length or age, added up to the tows. A tow with no row caught nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.survey.checks import LARGEST, Listing
from fishpower.tables.labels import Labels, find_levels, whole_numbers
from fishpower.tables.source import Batch

_BYTES_A_TOW_AND_CLASS = 80
# So that 0.3 falls in the class from 0.3 when the width is 0.1.
_ROUNDING = 1e-9
_NO_TOW, _NO_CLASS = "catch row with no tow", "catch row with no class"


class Caught(NamedTuple):
    totals: dict[Hashable, Floats]  # of each tow, by catch column or by class; NaN where unknown
    dropped: dict[str, int]  # rows of catches
    doubts: list[str]


@contextmanager
def about(table: str) -> Iterator[None]:
    """Say in an error which of the tables it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the {table}: {error}") from error


def missing(labels: Labels) -> Flags:
    return np.zeros(len(labels.codes.values), bool) if labels.missing is None else labels.missing


def amounts(batch: Batch, column: str, remedy: str) -> Floats:
    values = batch.numbers[column]
    batch.refuse((values < 0) | (values > LARGEST), column, remedy)
    return values


def unnamed(batch: Batch, tow: Sequence[str]) -> Flags:
    """Tell which rows name no tow. A name may lack some parts: not every country numbers its stations."""
    return np.logical_and.reduce([missing(batch.labels[name]) for name in tow])


def _codes(labels: Labels) -> Ints:
    """Return codes from 1, with 0 for a missing label."""
    return np.where(missing(labels), 0, labels.codes.levels() + 1).astype(np.int64)


def _crossed(columns: Sequence[Ints]) -> Ints:
    """Return one code, from 0, for each combination."""
    key = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        key = np.unique(key * (codes.max() + 1) + codes, return_inverse=True)[1]
    return key


def _name_tow(batch: Batch, tow: Sequence[str], row: int) -> str:
    parts = ((name, batch.labels[name]) for name in tow)
    return listing(
        (
            f"{name} {'empty' if missing(own)[row] else own.levels[own.codes.levels()[row]]}"
            for name, own in parts
        ),
        len(tow),
    )


def match_tows(tows: Batch, rows: Batch, tow: Sequence[str]) -> Ints:
    """Return the tow of each row of catches, or -1."""
    columns = []
    for name in tow:
        ours, theirs = tows.labels[name], rows.labels[name]
        places = find_levels(ours.levels, theirs.levels)
        renamed = np.append(0, np.where(places < 0, len(ours.levels), places) + 1)
        columns.append(np.concatenate([_codes(ours), renamed[_codes(theirs)]]))
    key = _crossed(columns)
    named = np.flatnonzero(~unnamed(tows, tow))
    if (repeated := np.bincount(key[named], minlength=1) > 1).any():
        first, second = named[key[named] == repeated.argmax()][:2]
        raise InputError(
            f"Two tows have the same name ({_name_tow(tows, tow, first)}), at {tows.where(first)} and "
            f"{tows.where(second)}. Add to tow the columns that tell them apart, such as the year and the "
            "ship, or keep one row a tow."
        )
    places = np.full(key.max() + 1, -1)
    places[key[named]] = named
    if ((of_row := places[key[tows.n_rows :]]) < 0).all():
        raise InputError(
            f"No row of the catches names one of the tows. The first has {_name_tow(rows, tow, 0)}, and the "
            f"first tow has {_name_tow(tows, tow, 0)}. Spell the labels alike in both tables."
        )
    return of_row


def gather_tows(
    rows: Batch, labels: Sequence[str], tow: Sequence[str], shared: Sequence[str]
) -> tuple[Batch, Ints]:
    """Return one row a combination of labels, and each row's place there. Its rows must agree in shared."""
    # Rows that name no tow stay apart, to be dropped and counted one by one.
    apart = unnamed(rows, tow) * np.arange(1, rows.n_rows + 1)
    of_row = _crossed([*(_codes(rows.labels[name]) for name in labels), apart])
    first = np.unique(of_row, return_index=True)[1]
    for name in shared:
        values = rows.numbers[name]
        same = np.isclose(values, values[first][of_row], rtol=1e-12, atol=0, equal_nan=True)
        rows.refuse(
            ~same, name, "Another row of that tow differs. Add to tow the columns that tell tows apart."
        )
    chosen = np.zeros(rows.n_rows, bool)
    chosen[first] = True
    starts = np.flatnonzero(chosen)
    tows = Batch(
        len(starts),
        {
            name: Labels(own.codes.keep(chosen), own.levels, missing(own)[chosen])
            for name, own in rows.labels.items()
        },
        {name: rows.numbers[name][chosen] for name in shared},
        lambda row: rows.where(int(starts[row])),
    )
    return tows, np.searchsorted(starts, first)[of_row]


def add_up(rows: Batch, of_row: Ints, n_tows: int, catches: Sequence[str], listed: Listing) -> Caught:
    """Return each tow's catch. One row whose amount is unknown makes its tow's, in its class, unknown."""
    raised, doubts = _raised(rows, catches, listed.subsampling)
    matched, dropped = of_row >= 0, {}
    if not matched.all():
        dropped[_NO_TOW], first = int((~matched).sum()), int(matched.argmin())
        doubts.append(
            f"Rows of the catches name no tow, and are left out: {dropped[_NO_TOW]:,} of {rows.n_rows:,}, as "
            f"at {rows.where(first)} ({_name_tow(rows, listed.tow, first)}). That is right for tows that "
            "were left out on purpose. If a label is misspelt, its tow is taken as empty."
        )
    if listed.by is None:
        totals: dict[Hashable, Floats] = {
            name: np.bincount(of_row[matched], own[matched], n_tows) for name, own in raised.items()
        }
        return Caught(totals, dropped, doubts)

    (catch,) = raised.values()
    of_class, classes = _classes(rows, matched, listed.by, listed.classes)
    require_memory(
        _BYTES_A_TOW_AND_CLASS * n_tows * len(classes),
        f"A table of {n_tows:,} tows by {len(classes):,} classes",
        f"Group the values of {listed.by!r} with classes.",
    )
    used, lacking = matched & (of_class >= 0), matched & (of_class < 0)
    grid = np.bincount(of_class[used] * n_tows + of_row[used], catch[used], len(classes) * n_tows)
    grid = grid.reshape(len(classes), n_tows)
    unmeasured = (
        missing(rows.labels[listed.by]) if listed.classes is None else np.isnan(rows.numbers[listed.by])
    )
    grid[:, of_row[matched & unmeasured & np.isnan(catch)]] = np.nan
    if (lost := lacking & (catch > 0)).any():
        dropped[_NO_CLASS] = int(lost.sum())
        doubts.append(
            f"Rows of the catches have no class of {listed.by!r}, and are left out: {dropped[_NO_CLASS]:,}, "
            f"as at {rows.where(int(lost.argmax()))}. They hold "
            f"{100 * catch[lost].sum() / np.nansum(catch[matched]):.3g}% of the catch, by which the classes "
            "together fall short."
        )
    return Caught(dict(zip(classes.tolist(), grid, strict=True)), dropped, doubts)


def _raised(
    rows: Batch, catches: Sequence[str], subsampling: str | None
) -> tuple[dict[str, Floats], list[str]]:
    remedy = "A catch is 0 or more. Where it is unknown, leave it empty or name its code as missing."
    raised = {name: amounts(rows, name, remedy) for name in catches}
    if subsampling is None:
        return raised, []
    factor, caught = rows.numbers[subsampling], np.logical_or.reduce([own > 0 for own in raised.values()])
    rows.refuse(
        caught & ((factor <= 0) | (factor > LARGEST)),
        subsampling,
        "A subsampling factor is the whole catch over the part measured: 1 where all of it was.",
    )
    doubts = []
    if (below := caught & (factor < 1)).any():
        doubts.append(
            f"The subsampling factor {subsampling!r} is below 1 in {below.sum():,} rows, as at "
            f"{rows.where(int(below.argmax()))}. It multiplies the catch: if it is the share measured, give "
            "its inverse."
        )
    return {name: own * np.where(own > 0, factor, 1) for name, own in raised.items()}, doubts


def _classes(
    rows: Batch, matched: Flags, by: str, classes: float | tuple[float, ...] | None
) -> tuple[Ints, Array]:
    """Return each row's class or -1, and the classes: labels, or else lower bounds."""
    if classes is None:
        of_row, levels = _codes(rows.labels[by]) - 1, rows.labels[by].levels
    else:
        values = amounts(
            rows, by, "A length or an age is 0 or more. Where it is unknown, name its code as missing."
        )
        if isinstance(classes, tuple):
            levels = np.array(classes)
        else:
            levels = np.round(np.unique(np.floor(values[values >= 0] / classes + _ROUNDING)) * classes, 9)
        of_row = np.where(np.isnan(values), -1, np.searchsorted(levels, values * (1 + 1e-12), "right") - 1)
    occurs = np.bincount(of_row[matched] + 1, minlength=len(levels) + 1)[1:] > 0
    if not occurs.any():
        raise InputError(f"No row of the catches has a class of {by!r}. Check that column, and the classes.")
    kept = occurs | isinstance(classes, tuple)
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[of_row], whole_numbers(levels[kept])
