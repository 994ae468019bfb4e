"""The sea over which the fields' density is summed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError
from fishpower.logbook.grid import Grid
from fishpower.tables.source import Source
from fishpower.tables.values.labels import Labels

AREA = "area"


class Domain(NamedTuple):
    """Places with an area. A cell may hold several, each with its own habitat.

    Attributes
    ----------
    name : str or None
        Of the table. None where the domain is the cells that were fished.
    i, j : ndarray of int, shape (places,)
        The cell of each.
    areas : ndarray, shape (places,)
    numbers, labels : mapping of str to ndarray, and to Labels
        The columns of the model that the table has too: its habitat.
    """

    name: str | None
    i: Ints
    j: Ints
    areas: Floats
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Labels]


def read_domain(
    table: Source,
    grid: Grid,
    year: Sequence[str],
    factors: Sequence[Sequence[str]],
    covariates: Sequence[str],
) -> Domain:
    """Read the places, with those of the model's factors and covariates whose columns the table has."""
    for column in (*grid.columns, AREA):
        if not table.has(column):
            needed = ", ".join(map(repr, grid.columns))
            raise InputError(f"A domain needs the columns {needed} and {AREA!r}. {table.no_column(column)}")
    if in_time := [column for column in year if table.has(column)]:
        raise InputError(
            f"The domain has the column {in_time[0]!r}, but it must be the same in every year. Give each "
            "place once, without that column."
        )
    # A factor of the logbook may be called area too, and is then no size.
    of_habitat = [columns for columns in factors if all(c != AREA and table.has(c) for c in columns)]
    labels = list(dict.fromkeys(column for columns in of_habitat for column in columns))
    numbers = [column for column in covariates if column != AREA and table.has(column)]
    all_labels = list(dict.fromkeys([*grid.label_columns, *labels]))
    batch = table.read(all_labels, list(dict.fromkeys([*grid.number_columns, AREA, *numbers])))

    remedy = "Every place of the domain needs one: fill it in, or take the row out."
    for column, values in batch.numbers.items():
        batch.refuse(~np.isfinite(values), column, f"That is no value. {remedy}")
    for column, (_, _, missing) in batch.labels.items():
        if missing is not None:
            raise InputError(
                f"Column {column!r} has no value at {batch.where(int(missing.argmax()))}. {remedy}"
            )
    areas = batch.numbers[AREA]
    batch.refuse(areas < 0, AREA, "An area cannot be negative.")
    if not areas.any():
        raise InputError(f"Every {AREA} in {table.name} is 0. Give the area of sea at each place.")
    i, j, _ = grid.cells_of(batch)
    habitat = {column: batch.numbers[column].copy() for column in numbers}
    return Domain(
        table.name, i, j, areas.copy(), habitat, {column: batch.labels[column] for column in labels}
    )
