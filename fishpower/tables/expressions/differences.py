"""Notes and warnings on a difference in a formula, where it may not be the hours that were meant."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower.tables.expressions.inputs import TIME, FormulaRows, Input
from fishpower.tables.expressions.operations import DAY, Clock, Quantity, Timestamps
from fishpower.tables.expressions.parser import Node
from fishpower.tables.notes import quoted
from fishpower.tables.values.dates import LIKELY_DAY_NUMBERS

_ROWS_GLANCED_AT = 1024
# Six whole numbers in ten could be a time such as 2230, so it takes many of them to tell.
_MIN_PACKED_TIMES = 20


class Difference(NamedTuple):
    """One subtraction in a formula.

    Attributes
    ----------
    text : str
    sides : tuple of str
        What stands before and after the sign.
    is_of_columns : bool
        Whether both sides are stored columns.
    mentions_24 : bool
        Whether the formula sees to midnight or to days itself.
    inputs : iterable of Input
        Those of the whole formula.
    """

    text: str
    sides: tuple[str, ...]
    is_of_columns: bool
    mentions_24: bool
    inputs: Iterable[Input]

    def check(self, later: Quantity, earlier: Quantity, rows: FormulaRows) -> None:
        if isinstance(later, Timestamps) and isinstance(earlier, Timestamps):
            self._note_times(later, earlier, rows)
        elif isinstance(later, Clock) and isinstance(earlier, Clock) and not self.mentions_24:
            self._check_midnight(later, earlier, rows)
        elif isinstance(later, np.ndarray) and isinstance(earlier, np.ndarray) and self.is_of_columns:
            self._check_unit(later, earlier, rows)

    def _note_times(self, later: Timestamps, earlier: Timestamps, rows: FormulaRows) -> None:
        rows.audit.look_at_times(self.sides, n_timed(later), n_timed(earlier))
        shown = quoted(self.text)
        rows.notes.say(f"difference {shown}", f"{shown} taken in hours")
        if (np.isnan(later.offset) & ~np.isnan(later.local)).any():
            rows.notes.say(
                f"no zone {shown}", f"the times in {shown} have no zone, so no clock change counts"
            )

    def _check_midnight(self, later: Clock, earlier: Clock, rows: FormulaRows) -> None:
        backwards = (later.hours < earlier.hours) & (earlier.hours <= 24)
        has_dates = any(
            read.kind == TIME and isinstance(rows.values[read], Timestamps) for read in self.inputs
        )
        if backwards.any() and not has_dates:
            rows.notes.warn(
                f"midnight {self.text}",
                f"{quoted(self.text)} is negative at {rows.where(int(backwards.argmax()))}. If these are "
                f"times of day on either side of midnight, write ({self.text}) % 24. For spans of a day or "
                "more, add each one's date: (haul_date + hauled) - (shot_date + shot).",
            )

    def _check_unit(self, later: Floats, earlier: Floats, rows: FormulaRows) -> None:
        if not self.mentions_24 and _look_like_day_numbers(later, earlier):
            form = f"a spreadsheet's day numbers, it is in days. For hours, write ({self.text}) * 24"
        elif _look_like_packed_times(later, earlier):
            form = "times of day such as 2230, it is not in hours. Write each as floor(x/100) + x % 100 / 60"
        else:
            return
        line = f"{quoted(self.text)} is a difference of plain numbers. If they are {form}."
        rows.notes.warn(f"unit {self.text}", line)


def mentions_24(tree: Node) -> bool:
    """Tell whether a formula has the likes of % 24, + 24 or * 24."""
    terms = (part for node in tree.nodes() if node.kind != "/" for part in node.parts)
    return any(term.kind == "number" and float(term.value) == 24 for term in terms)


def n_timed(times: Timestamps) -> int:
    """Count the times that are not at midnight."""
    days = times.local / DAY
    return int(np.count_nonzero(np.floor(days) < days))


def _first_known(later: Floats, earlier: Floats) -> Floats:
    """Return some of the rows that have both numbers, with the shape (2, n_rows)."""
    pairs = np.array([later[:_ROWS_GLANCED_AT], earlier[:_ROWS_GLANCED_AT]])
    return pairs[:, np.isfinite(pairs).all(axis=0)]


def _look_like_day_numbers(later: Floats, earlier: Floats) -> bool:
    """Tell whether two columns of numbers may be a spreadsheet's times, as 43891.9375."""
    pairs = _first_known(later, earlier)
    in_range = (pairs >= LIKELY_DAY_NUMBERS.start) & (pairs < LIKELY_DAY_NUMBERS.stop)
    return bool((pairs % 1).any() and in_range.all() and np.median(np.abs(pairs[0] - pairs[1])) < 10)


def _look_like_packed_times(later: Floats, earlier: Floats) -> bool:
    """Tell whether two columns of numbers may be times of day with no colon, as 2230."""
    pairs = _first_known(later, earlier)
    minutes = pairs % 100
    if not ((pairs >= 0) & (pairs <= 2400) & (pairs % 1 == 0) & (minutes < 60)).all():
        return False
    # Depths that are rounded to 50 m pass so far, and so do small counts.
    return len(np.unique(pairs[pairs > 100])) >= _MIN_PACKED_TIMES and bool((minutes % 50).any())
