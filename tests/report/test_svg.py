"""Charts as SVG, read back as a person would: marks against the ticks beside them."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fishpower.report.draw.chart import Axis, Chart, ColourGrid, Line, Panel, years
from fishpower.report.draw.scales import Scale
from fishpower.report.draw.svg import svg_of


def parsed(*panels):
    return ElementTree.fromstring(svg_of(Chart([panels]))[0])


def read_off(image, which, places, log=False):
    """Return the values at these places along x or y, from the ticks' labels."""
    anchor, shift = ("middle", 0) if which == "x" else ("end", 4)
    ticks = [own for own in image.findall(".//{*}text") if own.get("text-anchor") == anchor]
    values = np.array([float(own.text.replace(",", "").replace("−", "-")) for own in ticks])
    at = [float(own.get(which)) - shift for own in ticks]
    assert len(set(values)) == len(values) >= 2
    found = np.polyval(np.polyfit(at, np.log(values) if log else values, 1), places)
    return np.exp(found) if log else found


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_points_lie_at_their_values(seed, log):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=8).round(1) + 10 * np.arange(8) - 30
    y = 10.0 ** rng.integers(-8, 12) * rng.lognormal(0, 10 ** rng.uniform(-4, 0.7), 8)
    image = parsed(Panel(y=Axis(log=log), marks=[Line(x, y, dot=3)]))
    across, up = np.array([[own.get("cx"), own.get("cy")] for own in image.findall(".//{*}circle")], float).T
    assert_allclose(read_off(image, "x", across), x, atol=0.05)
    found, y = (np.log(own) if log else own for own in (read_off(image, "y", up, log), y))
    assert_allclose(found, y, rtol=0, atol=0.005 * np.ptp(y))


@pytest.mark.parametrize("low", [0.062, 0.55, 0.72, 1.1, 8])
@pytest.mark.parametrize("span", [1.3, 2.4, 2.6, 4.5, 9, 60])
def test_no_end_of_a_logarithmic_axis_is_bare(low, span):
    scale = Scale(Axis(log=True), low, low * span)
    places, names = scale.ticks(6)
    assert_allclose([float(name) for name in names], places)
    assert np.diff([0, *scale.shares(places), 1]).max() < 0.56 and scale.shares(places[0]) < 0.45


@pytest.mark.parametrize("log", [False, True])
def test_a_short_axis_has_two_ticks(log):
    rng = np.random.default_rng(1)
    for low, span in zip(rng.lognormal(0, 2, 300), 1 + rng.lognormal(0, 2, 300), strict=True):
        assert len(Scale(Axis(log=log), low, low * span).ticks(2).positions) >= 2


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("values", [[], [np.nan], [0, 0], [3], [1, np.inf], [1e-300, 1e300], [-1, 1e-17]])
def test_awkward_values_give_an_image_with_finite_coordinates(values, log):
    panel = Panel(years(), Axis(log=log, low=None if log else 0))
    panel.series(2000 + np.arange(len(values)), values, np.zeros(len(values)), values, name="a")
    text = svg_of(Chart([[panel]]))[0]
    assert ElementTree.fromstring(text) is not None and not re.search("nan|inf", text)


def test_a_missing_value_leaves_a_gap():
    image = parsed(Panel(marks=[Line(range(5), [1, 2, np.nan, 3, 4], "#123456")]))
    (line,) = (own for own in image.findall(".//{*}path") if own.get("stroke") == "#123456")
    assert line.get("d").count("M") == 2


def test_cells_are_coloured_by_value_and_the_first_row_is_lowest():
    values = np.array([[0, 0, np.nan], [np.nan, 1, 5]])
    image = parsed(
        Panel(marks=[ColourGrid(np.arange(4), np.arange(3), values, ["#000000", "#ff0000"], 0, 1)])
    )
    grid = image.find(".//{*}g[@transform]")
    assert {own.get("stroke"): own.get("d") for own in grid} == {"#000000": "M0 0.5H2", "#ff0000": "M1 1.5H3"}
    assert float(grid.get("transform").split()[3]) < 0


def test_labels_stay_text_and_many_points_stay_small():
    panel, names = Panel(), ["<script>&", "漁船\x1b"]
    panel.ranked(names, [1, 2], [0, 1], [2, 3])
    assert {"<script>&", r"漁船\x1b"} <= {own.text for own in parsed(panel).findall(".//{*}text")}
    panel, values = Panel(), np.random.default_rng(0).normal(size=200_000)
    panel.ranked(np.arange(len(values)), values, values - 1, values + 1)
    assert len(svg_of(Chart([[panel]]))[0]) < 150_000
