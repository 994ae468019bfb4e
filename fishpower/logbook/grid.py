"""From a position, or an ICES rectangle's code, to the cell of a grid that holds it."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._validation import as_number
from fishpower.linear.codes import encode_integers
from fishpower.linear.mixed.lattice import centres_of
from fishpower.tables.source import Batch
from fishpower.tables.values.labels import Labels

# The columns of labels that a grid adds to a batch: the centre of each row's cell.
CELL_COLUMNS = ("(cell x)", "(cell y)")
ICES_SIDES = (1.0, 0.5)

# Positions are often rounded to the very edge of a cell, and may have been stored in single precision.
_EDGE_DEGREES = 2e-5
_EDGE_KM = 5e-4
_MAX_CELL_NUMBER = 1e9
_RECTANGLE = re.compile(r"([0-9]{1,2}) ?([A-HJ-M])([0-9])")
# Each letter spans ten degrees, but A has only four. There is no I.
_WESTERN_EDGES = {"A": -44} | dict(zip("BCDEFGHJKLM", range(-40, 70, 10), strict=True))
_FIRST_RECTANGLE_ROW = 71  # half degrees from the equator to the row before 01, which starts at 36 degrees
_LATITUDE = re.compile(r"(?:^|[\W_])lat|lat(?:itude)?$|northing", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?:^|[\W_])(?:lon|lng)|lon(?:g|gitude)?$|easting", re.IGNORECASE)
_ORDER = "Give the longitude and then the latitude, in degrees; for km, add degrees=False (--projected)."


class Grid(NamedTuple):
    """How rows are put into cells. Cell (i, j) spans [i dx, (i + 1) dx) x [j dy, (j + 1) dy).

    Attributes
    ----------
    columns : tuple of str
        x and y, or one column of ICES rectangles.
    sides : (float, float)
        dx and dy.
    degrees : bool
        Whether x and y are longitude and latitude, or else km.
    """

    columns: tuple[str, ...]
    sides: tuple[float, float]
    degrees: bool

    @classmethod
    def of(cls, coordinates: object, cell: object, degrees: object) -> Grid:
        """Check the arguments of `fit`."""
        if not isinstance(degrees, bool | np.bool_):
            raise InputError(f"degrees must be True or False, not {degrees!r}.")
        is_ices = isinstance(cell, str) and cell.lower() == "ices"
        columns = tuple(coordinates) if isinstance(coordinates, list | tuple) else (coordinates,)
        is_named = all(isinstance(column, str) for column in columns)
        allowed_counts = (1, 2) if is_ices else (2,)
        if not is_named or len(set(columns)) != len(columns) or len(columns) not in allowed_counts:
            raise InputError(
                "coordinates must name two columns, such as ('lon', 'lat'). With cell='ices' it may name one "
                "column of rectangle codes."
            )
        if is_ices and not degrees:
            raise InputError("ICES rectangles are in degrees. Leave out degrees=False (--projected).")
        grid = cls(columns, ICES_SIDES if is_ices else _checked_sides(cell, bool(degrees)), bool(degrees))
        if not grid.has_codes and _LATITUDE.search(grid.columns[0]) and _LONGITUDE.search(grid.columns[1]):
            x, y = grid.columns
            raise InputError(f"The coordinates {x!r} and {y!r} seem to be swapped. Name {y!r} first.")
        return grid

    @property
    def has_codes(self) -> bool:
        return len(self.columns) == 1

    @property
    def label_columns(self) -> tuple[str, ...]:
        return self.columns if self.has_codes else ()

    @property
    def number_columns(self) -> tuple[str, ...]:
        return () if self.has_codes else self.columns

    def cells_at(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Return i and j at some finite positions."""
        tolerance = _EDGE_DEGREES if self.degrees else _EDGE_KM
        if self.degrees:
            y = np.minimum(y, 90 - 2 * tolerance)  # the pole belongs to the cell below it
        i, j = (
            np.floor((values + min(tolerance, side / 1000)) / side).astype(np.int64)
            for values, side in zip((x, y), self.sides, strict=True)
        )
        return i, j

    def cells_of(self, batch: Batch) -> tuple[Ints, Ints, Flags | None]:
        """Return each row's i and j, and the rows that have no position. Refuse an impossible one."""
        if self.has_codes:
            return _rectangles(batch, self.columns[0])
        x, y = (batch.numbers[column] for column in self.columns)
        self._refuse_impossible(batch)
        missing = np.isnan(x + y)
        if not missing.any():
            return *self.cells_at(x, y), None
        # They are given another row's cell, which keeps the range of the codes short.
        known = int(missing.argmin())
        x, y = (np.where(missing, np.nan_to_num(values[known]), values) for values in (x, y))
        return *self.cells_at(x, y), missing

    def _refuse_impossible(self, batch: Batch) -> None:
        x_name, y_name = self.columns
        x = batch.numbers[x_name]
        y = batch.numbers[y_name]
        blank = "If it stands for an unknown position, leave it empty or name it with missing=."
        if not self.degrees:
            for name, values, side in zip(self.columns, (x, y), self.sides, strict=True):
                batch.refuse(np.abs(values) > _MAX_CELL_NUMBER * side, name, f"That is no position. {blank}")
            return
        is_polar = np.abs(y) > 90
        if is_polar.any() and not (np.abs(x) > 90).any() and (np.abs(y) <= 360).all():
            swap = f"That is no latitude, and the coordinates may be swapped: name {y_name!r} first. {blank}"
            batch.refuse(is_polar, y_name, swap)
        batch.refuse(is_polar, y_name, f"That is no latitude. {_ORDER} {blank}")
        batch.refuse(np.abs(x) > 360, x_name, f"That is no longitude. {_ORDER} {blank}")

    def with_cells(self, batch: Batch, threads: int) -> Batch:
        """Return the batch with the CELL_COLUMNS."""
        *numbers, missing = self.cells_of(batch)
        labels = dict(batch.labels)
        for name, of_rows, side in zip(CELL_COLUMNS, numbers, self.sides, strict=True):
            codes, distinct = encode_integers(np.asarray(of_rows), threads)
            labels[name] = Labels(codes, centres_of(distinct, side), missing)
        return replace(batch, labels=labels)


def _checked_sides(cell: object, degrees: bool) -> tuple[float, float]:
    given = list(cell) if isinstance(cell, list | tuple | np.ndarray) else [cell]
    sides = [as_number(side) for side in given]
    if len(sides) not in (1, 2) or not all(0 < side < np.inf for side in sides):
        raise InputError(
            f"cell must be the side of a cell in the units of the coordinates, a pair of sides, or 'ices', "
            f"not {cell!r}."
        )
    if degrees and not (min(sides) >= 1e-5 and max(sides) <= 90):
        raise InputError(
            f"cell={cell!r} is no side in degrees. For coordinates in km, add degrees=False (--projected)."
        )
    return sides[0], sides[-1]


def _rectangles(batch: Batch, column: str) -> tuple[Ints, Ints, Flags | None]:
    codes, labels, missing = batch.labels[column]
    cells = np.array([_rectangle(str(label)) or (0, 0) for label in labels], np.int64).reshape(-1, 2)
    if not len(cells):  # every label is missing
        return np.zeros(batch.n_rows, np.int64), np.zeros(batch.n_rows, np.int64), missing
    i, j = (codes.looked_up(numbers).astype(np.int64) for numbers in cells.T)
    is_bad = j == 0 if missing is None else (j == 0) & ~missing
    if is_bad.any():
        row = int(is_bad.argmax())
        raise InputError(
            f"Column {column!r} is {str(labels[codes.levels()[row]])!r} at {batch.where(row)}, which is no "
            "ICES rectangle such as 31F2. Correct it, or leave it empty. A spreadsheet turns a code such as "
            "37E5 into a number, unless its column is text."
        )
    return i, j, missing


def _rectangle(code: str) -> tuple[int, int] | None:
    match = _RECTANGLE.fullmatch(code.strip().upper())
    if match is None or not int(match[1]) or (match[2] == "A" and match[3] > "3"):
        return None
    return _WESTERN_EDGES[match[2]] + int(match[3]), _FIRST_RECTANGLE_ROW + int(match[1])
