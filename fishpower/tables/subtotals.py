"""Rows within a table that add up the rows above them, as a spreadsheet's subtotals do."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower.tables import foot

# A column's place, and whether the cells are plain ("Total", "Marie Total") or may be names ("Total
# Eclipse").
Kind = tuple[int, bool]

HINT = "tota|sum|som|i ?alt|gesamt|samtals|ergebnis"
_AFTER = re.compile(rf"(.+?)[\s:-]+(?:{foot.TOTAL}|ergebnis)\W*", re.IGNORECASE)
_BEFORE = re.compile(rf"\W*{foot.TOTAL}[\s:-]+(?:(?:for|of|de|du|pour) )?(?P<of>.+)", re.IGNORECASE)
_MOST_OF_THEM = 0.8
_TOLERANCE = 5e-3  # totals are often of figures that were later rounded


def total_words(cells: Sequence[str], labels: Collection[str] = ()) -> dict[str, bool]:
    """Return the cells that speak of a total, and whether each does so plainly. labels are the column's."""
    if not re.search(HINT, "\n".join(cells).lower()):
        return {}
    found, known = {}, set(labels)
    for cell in (cell for cell in cells if len(cell) < 200):
        if foot.says_total(cell):
            found[cell] = True
        elif after := _AFTER.fullmatch(cell):
            found[cell] = after[1] in known or not labels
        elif before := _BEFORE.fullmatch(cell):
            found[cell] = before["of"] in known
    return found


def verdict(rows: Flags, every: Flags, lacks_label: Flags, numbers: list[Floats], before: list[float]) -> str:
    """Return 'drop', 'keep' or 'doubt' for some rows with a word for a total, among every such row.

    They are dropped if most of them lack a label, or are the sum of the hauls since an earlier such row or
    since the top. before gives each column's sum over the earlier batches.
    """
    if every.all():
        return "keep"
    if lacks_label[rows].mean() >= _MOST_OF_THEM > lacks_label[~every].mean():
        return "drop"
    stands_out = False
    for column, earlier in zip(numbers, before, strict=True):
        values = np.where(np.isfinite(column), column, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            running = earlier + np.cumsum(values * ~every)
            starts, own = np.sort(np.append(running[every], 0)), values[rows]
            slack = _TOLERANCE * own
            nearest = starts.take(np.searchsorted(starts, running[rows] - own - slack), mode="clip")
            adds_up = np.abs(running[rows] - nearest - own) <= slack
            # The sum of one row, or of zeros, says nothing.
            telling = adds_up & (own > 0) & (own > values[np.flatnonzero(rows) - 1] + slack)
            if adds_up.mean() >= _MOST_OF_THEM and telling.any():
                return "drop"
            stands_out |= bool(np.median(own) > 2 * np.median(values[~every]) > 0)
    return "doubt" if stands_out else "keep"
