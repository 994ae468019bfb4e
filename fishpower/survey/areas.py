"""The strata's areas, from a table, a mapping or a column of the tows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError, listing
from fishpower.survey.catches import amounts, missing
from fishpower.tables.columns import is_from
from fishpower.tables.labels import Labels, find_levels
from fishpower.tables.matching import about
from fishpower.tables.read import Data, open_table
from fishpower.tables.source import Batch, Source

if TYPE_CHECKING:
    import pandas as pd


class Areas(NamedTuple):
    of_strata: Floats  # by the tows' levels
    never_towed: list[object]
    notes: list[str]


def open_keyed(data: Data, key: str, value: str) -> Source:
    """Open a table, or a mapping or pandas Series of single numbers as the columns key and value."""
    if is_from(data, "pandas", "Series"):
        series = cast("pd.Series", data)
        data = {key: list(series.index), value: series.to_numpy()}
    elif isinstance(data, Mapping) and all(own is None or np.isscalar(own) for own in data.values()):
        data = {key: list(data), value: list(data.values())}
    return open_table(data)


def read_areas(areas: Data, strata: Labels, stratum: str, area: str) -> Areas:
    with about("areas"):
        source = open_keyed(areas, stratum, area)
        batch = source.read([stratum], [area])
        values = amounts(batch, area, "An area must be above 0.")
    listed, named = batch.labels[stratum], np.flatnonzero(~missing(batch.labels[stratum]))
    codes = listed.codes.levels()[named]
    if (repeated := np.bincount(codes, minlength=1) > 1).any():
        first, second = named[codes == repeated.argmax()][:2]
        raise InputError(
            f"The areas have duplicate rows for stratum {listing(listed.levels[repeated])}, as at "
            f"{batch.where(first)} and {batch.where(second)}. Keep one row a stratum."
        )
    by_level = np.full(len(listed.levels) + 1, np.nan)
    by_level[codes] = values[named]
    places = find_levels(listed.levels, strata.levels)
    _require_areas(strata.levels, by_level[places], f" The areas list {listing(listed.levels)}.")
    notes = [f"areas: {note}" for note in source.notes]
    if nameless := batch.n_rows - len(named):
        notes.append(f"areas: {nameless:,} rows with no stratum were dropped")
    return Areas(by_level[places], list(np.delete(listed.levels, places)), notes)


def read_areas_in_tows(batch: Batch, stratum: str, area: str) -> Areas:
    strata, values = batch.labels[stratum], amounts(batch, area, "An area must be above 0.")
    given, codes = ~missing(strata) & ~np.isnan(values), strata.codes.levels()
    of_strata = np.full(len(strata.levels), np.nan)
    of_strata[codes[given]] = values[given]
    batch.refuse(
        given & (values != of_strata[codes]),
        area,
        "Another tow of that stratum has another area. Give each stratum one area.",
    )
    _require_areas(strata.levels, of_strata, "")
    return Areas(of_strata, [], [])


def _require_areas(strata: Array, areas: Floats, hint: str) -> None:
    if (lacking := ~(areas > 0)).any():
        raise InputError(
            f"There is no area for stratum {listing(strata[lacking])}. Give each an area above 0, or remove "
            f"its tows.{hint}"
        )
