"""Positions and ICES codes fall in the right cells, and the cells link up round the globe."""

import numpy as np
import pytest

import fishpower as fp
from fishpower.linear.mixed.lattice import EARTH_RADIUS, Lattice
from fishpower.logbook.grid import Grid


def cells_of_codes(*codes):
    batch = fp.open_table({"code": list(codes)}).read(["code"], [])
    return Grid.of("code", "ices", True).cells_of(batch)


@pytest.mark.parametrize(
    ("code", "west", "south"),
    [
        ("01A0", -44, 36),
        ("01A3", -41, 36),
        ("01B0", -40, 36),
        ("37E5", -5, 54),
        ("31F2", 2, 51),
        (" 40 h0", 20, 55.5),
        ("70J0", 30, 70.5),
        ("99M8", 68, 85),
    ],
)
def test_the_corner_of_a_rectangle(code, west, south):
    i, j, _ = cells_of_codes(code)
    assert (i[0], j[0] / 2) == (west, south)


@pytest.mark.parametrize("code", ["00F2", "31I2", "31A4", "31F", "3700000"])
def test_what_is_no_rectangle_is_named(code):
    with pytest.raises(fp.InputError, match=f"'{code}'.*no ICES rectangle"):
        cells_of_codes("31F2", code)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("side", "degrees", "end"), [(0.1, True, 360), (1 / 12, True, 360), (1.2, False, 8000)]
)
def test_a_position_on_an_edge_is_in_the_cell_that_starts_there(side, degrees, end, dtype):
    numbers = np.arange(-round(end / side / 2), round(end / side))
    edges = (numbers * side).astype(dtype).astype(float)
    grid = Grid.of(("x", "y"), side, degrees)
    assert (grid.cells_at(edges, 0 * edges)[0] == numbers).all()
    assert (grid.cells_at(edges - side / 100, 0 * edges)[0] == numbers - 1).all()


def test_the_whole_globe_has_its_area_and_no_seam():
    i, j = np.indices((36, 18)).reshape(2, -1)
    lattice = Lattice(i - 18, j - 9, (10, 10), degrees=True)
    assert lattice.areas.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2)
    assert ((lattice.links() > 0).sum(axis=1) == np.where(np.isin(lattice.j, (-9, 8)), 3, 4)).all()


def test_a_width_that_does_not_divide_360_is_refused_across_the_seam():
    with pytest.raises(fp.InputError, match="divides 360"):
        Lattice(np.array([-257, 256]), np.array([0, 0]), (0.7, 0.7), degrees=True)


@pytest.mark.parametrize("cell", [0, -1, np.nan, "1 degree", (1, 2, 3), 100])
def test_a_bad_cell_is_refused(cell):
    with pytest.raises(fp.InputError, match="cell"):
        Grid.of(("lon", "lat"), cell, True)
