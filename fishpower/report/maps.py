"""Maps of effort, density and residuals."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError, check_choice
from fishpower.power.diagnostics.grid import Maps
from fishpower.report.chart import Axis, Cells, Chart, Panel, shortened

KINDS = ("effort", "density", "residual", "late_residual")
FEWEST_RESIDUALS = 5
_RISING = ("#f6e8a6", "#7fcdbb", "#1d91c0", "#0c2c84")
_WARMING = ("#fbf0c0", "#f9b063", "#d9532b", "#6a0d3c")
# Grey and not white in the middle, so that a cell at zero differs from one with no rows.
_DIVERGING = ("#08457e", "#5ba3d0", "#e3e3e0", "#ee9a55", "#9c3500")
_WIDEST, _TALLEST = 6.7, 4.4  # inches of map


def map_chart(maps: Maps, kind: str) -> Chart:
    check_choice("kind", kind, KINDS)
    (positions, x_edges, y_edges), cells = maps.grid, _cells(maps, kind)
    names, aspect = (shortened(positions.x), shortened(positions.y)), 1.0
    if positions.degrees:
        names = "Longitude (°E)", "Latitude (°N)"
        aspect = 1 / max(np.cos(np.radians((y_edges[0] + y_edges[-1]) / 2)), 0.2)
    shape = float(aspect * np.ptp(y_edges) / np.ptp(x_edges))
    height = min(_TALLEST, _WIDEST * shape)
    panel = Panel(Axis(names[0]), Axis(names[1]), [cells], aspect=aspect)
    return Chart([[panel]], max(height, 1.5) + 0.65, max(height / shape, 1.5) + 1.8)


def _cells(maps: Maps, kind: str) -> Cells:
    """The few cells beyond the ends of the colours take the last, and do not wash out the rest."""
    edges = maps.grid[1:]
    if kind == "effort":
        values = np.where(maps.n > 0, maps.n, np.nan) if maps.effort is None else maps.effort
        return Cells(
            *edges, values, _RISING, *_span(values), True, "Rows" if maps.effort is None else "Effort"
        )
    if kind == "density":
        if np.isnan(maps.density).all():
            raise InputError("The model has no strata whose effects can be compared.")
        return Cells(*edges, maps.density, _WARMING, *_span(maps.density), True, "Relative density")
    n, means = (maps.n_residuals, maps.residual) if kind == "residual" else (maps.n_late, maps.late_residual)
    if n is None or means is None:
        raise InputError("Late residuals need a model with two or more years.")
    if not (enough := n >= FEWEST_RESIDUALS).any():
        raise InputError(f"No cell of the map has {FEWEST_RESIDUALS} residuals.")
    reach = max(float(np.quantile(np.abs(means[enough]), 0.97)), 0.1)
    return Cells(*edges, np.where(enough, means, np.nan), _DIVERGING, -reach, reach, False, "Mean residual")


def _span(values: Floats) -> tuple[float, float]:
    low, high = np.nanquantile(values, [0.05, 0.995])
    return max(min(low, high / 1.5), high / 1000), high
