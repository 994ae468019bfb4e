"""Landings that come finer than the strata: what tells their rows apart, and what to doubt in their sum."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError, listing
from fishpower.landings.reading import USUAL_STRATA
from fishpower.landings.units import Units, group
from fishpower.linear.codes import Codes, encode_fixed_width
from fishpower.tables.source import Labels, Source

_SPECIES = {"species", "taxon", "spp", "stock", "espece", "espèce"}
_TOTALS = {"total", "totals", "all", "sum", "subtotal"}


class Finer(NamedTuple):
    """With no columns, the rows are not finer, and two for one stratum are a mistake."""

    columns: dict[str, Labels]  # those that differ among the rows of a stratum, by the table's own names
    remarks: list[str]
    doubts: list[str]


def finer_landings(source: Source, table: Units, weight: str, strata_named: bool) -> Finer:
    """Find the columns that the landings are summed over."""
    keys = list(table.codes)
    ids, examples = table.group(keys)
    if len(examples) == table.n_rows:
        return Finer({}, [], [])
    used = {source.resolve(name) for name in (*keys, *table.numbers) if source.matches(name)}
    others = _labels(source, [name for name in source.columns if name not in used], table.n_rows)
    codes = {name: _codes(labels) for name, labels in others.items()}
    apart = {
        name: others[name] for name, own in codes.items() if (own.values != own.values[examples][ids]).any()
    }
    if not apart:
        return Finer({}, [], [])
    remark = (
        f"The {table.n_rows:,} rows of landings were summed over {listing(apart)}, "
        f"to {len(examples):,} by {' and '.join(keys) or 'nothing'}."
    )
    doubts = [doubt for name, labels in apart.items() for doubt in _doubts(name, labels, strata_named)]
    weights = table.numbers[weight]
    whole = [Codes(ids.astype(np.int32), len(examples)), encode_fixed_width(np.nan_to_num(weights))[0]]
    same = group([*whole, *(codes[name] for name in apart)], table.n_rows)[0]
    if (twice := (np.bincount(same)[same] > 1) & (weights > 0)).any():
        doubts.append(
            f"{twice.sum():,} rows of landings are the same as another in every column, such as one for "
            f"{table.describe(int(twice.argmax()), keys)}. All were added: remove any that were entered "
            "twice."
        )
    return Finer(apart, [remark], doubts)


def _labels(source: Source, columns: Sequence[str], n_rows: int) -> dict[str, Labels]:
    """Read what can be read as labels. No number comes from these columns, so none may stop the run."""
    try:
        rows = source.read(columns, []) if columns else None
    except InputError:
        if len(columns) == 1:
            return {}
        return {name: own for one in columns for name, own in _labels(source, [one], n_rows).items()}
    return dict(rows.labels) if rows and rows.n_rows == n_rows else {}


def _codes(labels: Labels) -> Codes:
    codes, size = labels.codes.levels(), len(labels.levels)
    known = codes if labels.missing is None else np.where(labels.missing, size, codes)
    return Codes(known.astype(np.int32), size + 1)


def _doubts(column: str, labels: Labels, strata_named: bool) -> list[str]:
    name, levels = column.casefold().strip(), labels.levels.tolist()
    summed = f"The landings were summed over column {column!r}"
    if name in _SPECIES:
        return [f"{summed} ({listing(levels)}). If the samples are of one of these, keep only its rows."]
    if totals := _among(levels, _TOTALS):
        return [f"{summed}, which holds {totals[0]!r}. If those rows are sums of the others, remove them."]
    if name in USUAL_STRATA and not strata_named:
        return [f"{summed}, which the samples lack. Add it to them, or name the strata to confirm this."]
    return []


def _among(levels: Sequence[object], words: Collection[str]) -> list[str]:
    return [level for level in levels if isinstance(level, str) and level.casefold() in words]
