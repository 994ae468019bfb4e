"""Figures from a posterior as text, with no more precision than the draws and the model can claim."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Table
from fishpower._result import column_names_of
from fishpower._text import number

_CHANCES = ("green", "yellow", "orange", "red")
# Columns that repeat what the user gave.
_GIVEN = ("catch", "steepness", "start_depletion")


def chance(share: float, sign: str = "%") -> str:
    """Return a share in whole per cent. Draws cannot show that something is impossible, or certain."""
    if share < 0.01:
        return f"<1{sign}"
    if share > 0.99:
        return f">99{sign}"
    return f"{100 * share:.0f}{sign}"


def as_given(value: float) -> str:
    """Return an input, such as a catch, without the noise of binary fractions."""
    return f"{value:,.10g}"


def readable_cells(table: Table) -> dict[str, list[str]]:
    """Return the columns of floats of a table as text: chances in per cent, and the rest to three digits."""
    cells = {}
    names = column_names_of(table)
    for name in names:
        values = np.asarray(table[name])
        if values.dtype.kind != "f":
            continue
        if "statistic" in names and name != "p":
            # A predictive check's statistics are in standard deviations, and many are 0 but for noise.
            cells[name] = [f"{value:z.2f}" for value in values.tolist()]
        else:
            cells[name] = [_cell(name, value) for value in values.tolist()]
    return cells


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column in _CHANCES or column.startswith("p_"):
        return chance(value)
    if column in _GIVEN:
        return as_given(value)
    if column == "p":
        return p_value(value)
    if column == "r_hat":
        return f"{value:.3f}"
    if column.startswith("ess_"):
        return f"{value:,.0f}"
    if column == "mase":
        return f"{value:.2f}"
    return number(value) if value else "0"


def p_value(p: float) -> str:
    """Return a p-value to two decimals, and never as 0 or 1."""
    if p < 0.01:
        return "<0.01"
    return ">0.99" if p > 0.99 else f"{p:.2f}"
