"""Catches listed one row a species, length or age, added up to the tows. A tow with no row caught nothing."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import require_memory
from fishpower.survey.options import MAX_VALUE, CatchLayout
from fishpower.tables.join.matching import BAD_CATCH, Matching
from fishpower.tables.join.tow_keys import NO_TOW, FirstRows, TowIndex, key_columns, name_of_tow
from fishpower.tables.reader import kept_rows
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.labels import Labels, whole_numbers

_BYTES_A_TOW_AND_CLASS = 80
# So that 0.3 falls in the class from 0.3 when the width is 0.1.
_ROUNDING = 1e-9
_NO_TOW = "catch row with no tow"
_NO_CLASS = "catch row with no class"


class TowCatches(NamedTuple):
    """The catches, added up by tow.

    Attributes
    ----------
    totals : dict of ndarray of float, shape (tows,)
        By catch column or by class. NaN where a tow's catch is unknown.
    dropped : dict of str to int
        The rows of catches that were left out, by reason.
    warnings : list of str
    """

    totals: dict[Hashable, Floats]
    dropped: dict[str, int]
    warnings: list[str]


def missing(labels: Labels) -> Flags:
    return np.zeros(len(labels.codes.values), bool) if labels.missing is None else labels.missing


def amounts(batch: Batch, column: str, remedy: str) -> Floats:
    values = batch.numbers[column]
    batch.refuse((values < 0) | (values > MAX_VALUE), column, remedy)
    return values


def unnamed(batch: Batch, tow: Sequence[str]) -> Flags:
    """Tell which rows name no tow. A name may lack some parts: not every country numbers its stations."""
    return np.logical_and.reduce([missing(batch.labels[name]) for name in tow])


def match_tows(
    source: Source, tows: Batch, catches: Source, rows: Batch, tow: Sequence[str]
) -> tuple[Ints, list[str]]:
    """Return the row among the tows of each row of catches, or -1; and the warnings of the join."""
    index = TowIndex(source, [tows], tow)
    of_tows = index.find(key_columns(tows, tow, source))
    named = np.flatnonzero(of_tows != NO_TOW)
    if index.n_repeats:
        repeated = np.bincount(of_tows[named]).argmax()
        first, second = np.flatnonzero(of_tows == repeated)[:2]
        raise InputError(
            f"Two tows have the same name ({name_of_tow(tows, tow, first)}), at {tows.where(first)} and "
            f"{tows.where(second)}. Add to tow the columns that tell them apart, such as the year and the "
            "ship, or keep one row a tow."
        )
    matching = Matching(index, catches)
    of_rows = matching.tows_of(rows)
    matching.check()
    row_of_tow = np.full(index.n_tows + 1, -1)
    row_of_tow[of_tows[named]] = named
    return row_of_tow[of_rows], matching.warnings


def gather_tows(
    source: Source,
    rows: Batch,
    key: Sequence[str],
    *,
    tow: Sequence[str],
    labels: Sequence[str] = (),
    numbers: Sequence[str],
) -> tuple[Batch, Ints]:
    """Return the first row with each key, and each row's index among those.

    Rows with one key must agree in labels and numbers. Rows that name no tow stay apart, to be dropped and
    counted one by one.
    """
    index = TowIndex(source, [rows], key)
    tows = np.where(unnamed(rows, tow), NO_TOW, index.find(key_columns(rows, key, source)))
    is_first = FirstRows(index, source, labels, numbers).of(rows, tows)
    indices = np.cumsum(is_first) - 1
    index_of_tow = np.empty(index.n_tows + 1, np.int64)
    index_of_tow[tows[is_first]] = indices[is_first]
    return kept_rows(rows, is_first), np.where(is_first, indices, index_of_tow[tows])


def add_up(rows: Batch, of_row: Ints, n_tows: int, catches: Sequence[str], layout: CatchLayout) -> TowCatches:
    """Return each tow's catch. One row whose amount is unknown makes its tow's, in its class, unknown."""
    raised, warnings = _raised(rows, catches, layout.subsampling)
    matched = of_row >= 0
    dropped = {}
    if not matched.all():
        dropped[_NO_TOW] = int((~matched).sum())
    if layout.by is None:
        totals: dict[Hashable, Floats] = {
            name: np.bincount(of_row[matched], catch[matched], n_tows) for name, catch in raised.items()
        }
        return TowCatches(totals, dropped, warnings)

    (catch,) = raised.values()
    of_class, classes = _classes(rows, matched, layout.by, layout.classes)
    require_memory(
        _BYTES_A_TOW_AND_CLASS * n_tows * len(classes),
        f"A table of {n_tows:,} tows by {len(classes):,} classes",
        f"Group the values of {layout.by!r} with classes.",
    )
    used = matched & (of_class >= 0)
    grid = np.bincount(of_class[used] * n_tows + of_row[used], catch[used], len(classes) * n_tows)
    grid = grid.reshape(len(classes), n_tows)
    unmeasured = (
        missing(rows.labels[layout.by]) if layout.classes is None else np.isnan(rows.numbers[layout.by])
    )
    grid[:, of_row[matched & unmeasured & np.isnan(catch)]] = np.nan
    if (lost := matched & (of_class < 0) & (catch > 0)).any():
        dropped[_NO_CLASS] = int(lost.sum())
        warnings.append(
            f"Rows of the catches have no class of {layout.by!r}, and are left out: {dropped[_NO_CLASS]:,}, "
            f"as at {rows.where(int(lost.argmax()))}. They hold "
            f"{100 * catch[lost].sum() / np.nansum(catch[matched]):.3g}% of the catch, by which the classes "
            "together fall short."
        )
    return TowCatches(dict(zip(classes.tolist(), grid, strict=True)), dropped, warnings)


def _raised(
    rows: Batch, catches: Sequence[str], subsampling: str | None
) -> tuple[dict[str, Floats], list[str]]:
    """Return each catch column times the subsampling factor, and any warning about that factor."""
    raised = {name: amounts(rows, name, BAD_CATCH) for name in catches}
    if subsampling is None:
        return raised, []
    factor = rows.numbers[subsampling]
    caught = np.logical_or.reduce([catch > 0 for catch in raised.values()])
    rows.refuse(
        caught & ((factor <= 0) | (factor > MAX_VALUE)),
        subsampling,
        "A subsampling factor is the whole catch over the part measured: 1 where all of it was.",
    )
    warnings = []
    if (below := caught & (factor < 1)).any():
        warnings.append(
            f"The subsampling factor {subsampling!r} is below 1 in {below.sum():,} rows, as at "
            f"{rows.where(int(below.argmax()))}. It multiplies the catch: if it is the share measured, give "
            "its inverse."
        )
    return {name: catch * np.where(catch > 0, factor, 1) for name, catch in raised.items()}, warnings


def _classes(
    rows: Batch, matched: Flags, by: str, classes: float | tuple[float, ...] | None
) -> tuple[Ints, Array]:
    """Return each row's class or -1, and the classes: labels, or else lower bounds."""
    if classes is None:
        labels = rows.labels[by]
        levels = labels.levels
        of_row = np.where(missing(labels), -1, labels.codes.levels().astype(np.int64))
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
    # Classes that the user listed stay, even if they are empty.
    kept = occurs | isinstance(classes, tuple)
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return renumbered[of_row], whole_numbers(levels[kept])
