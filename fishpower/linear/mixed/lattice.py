"""The cells on which fields live, on the sphere or on a plane.

Cell (i, j) spans [i dx, (i + 1) dx) x [j dy, (j + 1) dy). A cell that is absent is land: correlation goes
round it. Two cells that share a side are linked with the weight side / distance between their centres, so
that the Laplacian of the links is that of finite volumes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

EARTH_RADIUS = 6371.0088  # km


class Lattice:
    """A set of cells, numbered along its narrow side so that its matrices have a narrow band.

    i and j may repeat cells. With degrees they number longitudes and latitudes, and otherwise km.

    Attributes
    ----------
    sides : (float, float)
        dx and dy.
    degrees : bool
    size : int
    i, j : ndarray of int, shape (size,)
        Longitudes run east from the widest gap between them, past 180 if they cross the date line.
    areas : ndarray, shape (size,)
        Of whole cells, in square km.
    """

    def __init__(self, i: Ints, j: Ints, sides: tuple[float, float], *, degrees: bool) -> None:
        self.sides = sides
        self.degrees = degrees
        self._around = _cells_around(i, sides[0]) if degrees else None
        self._west = int(i.min()) if self._around is None else _western_edge(i, self._around)
        self._south = int(j.min())
        self._height = int(j.max()) - self._south + 1
        self._keys = np.unique(self._key(i, j))
        east, north = np.divmod(self._keys, self._height)
        is_wide = len(np.unique(east)) >= len(np.unique(north))
        order = np.lexsort((north, east) if is_wide else (east, north))
        self._numbers = order.argsort()
        self.i = self._west + east[order]
        self.j = self._south + north[order]
        self.size = len(order)
        self.areas = np.full(self.size, sides[0] * sides[1])
        if degrees:
            south, top = self._parallels()
            self.areas = EARTH_RADIUS**2 * np.radians(sides[0]) * (np.sin(top) - np.sin(south))

    def unrolled(self, i: Ints) -> Ints:
        """Return longitudes as the lattice numbers them."""
        return i if self._around is None else self._west + (i - self._west) % self._around

    def _key(self, i: Ints, j: Ints) -> Ints:
        return (self.unrolled(i.astype(np.int64)) - self._west) * self._height + (j - self._south)

    def _parallels(self) -> tuple[Floats, Floats]:
        """Return each cell's southern and northern edge, in radians."""
        south, north = np.radians(np.clip(np.add.outer([0, 1], self.j) * self.sides[1], -90, 90))
        return south, north

    def find(self, i: Ints, j: Ints) -> Ints:
        """Return the number of each cell, or -1 if it is not in the lattice."""
        keys = self._key(i, j)
        places = self._keys.searchsorted(keys).clip(max=self.size - 1)
        is_found = (self._keys[places] == keys) & (j >= self._south) & (j < self._south + self._height)
        return np.where(is_found, self._numbers[places], -1)

    @property
    def centres(self) -> tuple[Floats, Floats]:
        return centres_of(self.i, self.sides[0]), centres_of(self.j, self.sides[1])

    @property
    def typical_side(self) -> float:
        """In km."""
        return float(np.sqrt(np.median(self.areas)))

    @property
    def span(self) -> float:
        """The side of a square with the lattice's area, in km."""
        return float(np.sqrt(self.areas.sum()))

    def links(self) -> csr_array:
        """Return the weights of the links between neighbours, as a symmetric matrix."""
        from scipy.sparse import csr_array

        dx, dy = self.sides
        eastward = np.full(self.size, dy / dx)
        northward = np.full(self.size, dx / dy)
        if self.degrees:
            south, north = self._parallels()
            eastward /= np.cos((south + north) / 2)
            northward *= np.cos(north)
        cells = np.tile(np.arange(self.size), 2)
        neighbours = np.append(self.find(self.i + 1, self.j), self.find(self.i, self.j + 1))
        linked = (neighbours >= 0) & (neighbours != cells)
        weights = np.append(eastward, northward)[linked]
        half = csr_array((weights, (cells[linked], neighbours[linked])), shape=(self.size, self.size))
        return half + half.T

    def regions(self) -> Ints:
        """Number each cell by its group of cells that are joined side to side."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.links(), directed=False)[1]

    def size_if_coarser(self, multiple: int) -> int:
        """Return the number of cells, were their sides so many times as long."""
        return np.unique([self.i // multiple, self.j // multiple], axis=1).shape[1]


def centres_of(numbers: Ints, side: float) -> Floats:
    """Rounded, so that a side of 0.1 gives 54.35 and not 54.35000000000001."""
    return np.round((numbers + 0.5) * side, 10 - int(np.floor(np.log10(side))))


def _cells_around(i: Ints, side: float) -> int | None:
    """Return the cells in a full circle of longitude, or None if that is no whole number and need not be."""
    around = round(360 / side)
    if abs(around * side - 360) < 1e-6:
        return around
    if np.ptp(i) * side > 180:
        raise InputError(
            f"Cells {side:g} degrees wide do not fit round the globe, and these longitudes may pass from one "
            "end of their scale to the other. Choose a width that divides 360."
        )
    return None


def _western_edge(i: Ints, around: int) -> int:
    """Return the column that follows the widest gap, on the scale of the longitudes as they were given."""
    least = int(i.min())
    used = np.unique((i - least) % around)
    gaps = np.diff(used, append=around)
    if gaps[-1] == gaps.max():
        return least
    west = least + int(used[gaps.argmax() + 1])
    passes_360 = west + around - gaps.max() >= around
    return west - around if passes_360 else west
