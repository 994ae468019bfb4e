"""The areas of strata, from a mapping or a table."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError, listing, warn
from fishpower.logbook.clean import encode_term
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import Term
from fishpower.tables.open import open_table
from fishpower.tables.values.keyed import is_keyed, look_up
from fishpower.tables.values.labels import find_levels

# A mapping or a series of stratum to area, or a table. A series is known only by what it offers.
Areas: TypeAlias = Any


def read_areas(
    areas: Areas, size: str | None, columns: tuple[str, ...], strata: Levels
) -> tuple[Floats, float]:
    """Return the area of each fitted stratum, and that of all the strata given."""
    name = ":".join(columns)
    if is_keyed(areas):
        pairs = list(areas.items())
        given = [":".join(map(str, key)) if isinstance(key, tuple) else key for key, _ in pairs]
        stratum_indices = find_levels(strata.shown(), given)
        try:
            sizes = np.array([value for _, value in pairs], float)
        except (TypeError, ValueError):
            raise InputError("The areas must be numbers, such as {'north': 1200, 'south': 800}.") from None
    else:
        source = open_table(areas)
        if size is None:
            rest = [column for column in source.columns if column not in map(source.resolve, columns)]
            if len(rest) != 1:
                raise InputError(
                    f"Beside {name}, {source.name} has {listing(rest) or 'no column'}. Name the column of "
                    "the areas with size= or --area-size."
                )
            size = rest[0]
        batch = source.read(columns, [size])
        for column, labels in batch.labels.items():
            if labels.missing is not None:
                raise InputError(
                    f"Column {column!r} is empty at {batch.where(int(labels.missing.argmax()))}."
                )
        codes, levels = encode_term(batch, Term("stratum", columns), 1)
        given = list(levels.shown()[codes.levels()])
        sizes = batch.numbers[size]
        stratum_indices = strata.find(levels)[codes.levels()]
    if (bad := ~(np.isfinite(sizes) & (sizes >= 0))).any():
        first = int(bad.argmax())
        raise InputError(f"The area of {name} {listing([given[first]])} is {sizes[first]:g}. Give 0 or more.")
    fished = stratum_indices >= 0
    found = look_up(stratum_indices, sizes, strata.size, allow_zero=True)
    for wrong, fault in ((found.repeated, "more than one area"), (found.lacking, "no area")):
        if wrong.any():
            raise InputError(
                f"There is {fault} for {name} {listing(strata.shown()[wrong])}. Give each stratum one, and 0 "
                "to leave it out of the index."
            )
    if not sizes[fished].any():
        raise InputError("The area of every fitted stratum is 0. Give their sizes, in any unit.")
    if (never := ~fished & (sizes > 0)).any():
        warn(
            f"No fitted row is in {name} {listing(np.array(given, object)[never])}, so the index leaves out "
            f"that {sizes[never].sum() / sizes.sum():.1%} of the area."
        )
    return found.values, float(sizes.sum())
