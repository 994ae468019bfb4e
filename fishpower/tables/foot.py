"""The foot of a table: notes below it, and a last row that holds totals in place of a haul."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats

MOST_FOOTNOTES = 30

TOTAL = r"(grand |sub-?|sous-)?(total(s|e|es|t|en)?|totaux|sum|summ?a|somme|soma|i ?alt|gesamt|samtals)"
_TOTAL_ALONE = re.compile(rf"\W*{TOTAL}( g\S+ral| geral| [0-9]{{4}}| ?\(.*\))?\W*", re.IGNORECASE)
_TOTAL_FIRST = re.compile(rf"\W*({TOTAL}|all|ensemble|tous|todos|alle)\b", re.IGNORECASE)
_NOTE_FIRST = re.compile(r"# |\W*(sources?|notes?|notas?|fuente|kilde|merknad|nb) ?:", re.IGNORECASE)
_LIKE_PROSE = re.compile(r"^[#*(]|: |\S+ \S+ \S|^[0-9]+ [a-z]")
# Fewer rows than this can add up to the next one by chance.
_ROWS_BEYOND_CHANCE = 10


def is_footnote(cells: list[str], is_ragged: bool, after_blank: bool) -> bool:
    """Tell a remark below the table from a row that was cut short."""
    if any(cells[1:]):
        return is_ragged and bool(_NOTE_FIRST.match(cells[0]))
    has_words = any(map(str.isalpha, cells[0]))
    return has_words and (after_blank or bool(_NOTE_FIRST.match(cells[0]) or _LIKE_PROSE.search(cells[0])))


def says_total(cell: str) -> bool:
    return bool(_TOTAL_ALONE.fullmatch(cell))


class Above:
    """What the rows above the last one add up to, in one column of numbers."""

    def __init__(self) -> None:
        self.total = 0.0
        self._latest = np.empty(0)

    def add(self, values: Floats) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            total = values.sum()
            self.total += float(np.nansum(values) if np.isnan(total) else total)
        self._latest = values if len(values) else self._latest

    def is_exceeded_by(self, value: float) -> bool:
        return not np.isnan(value) and not (self._latest >= value).any()

    def adds_up_to(self, value: float, tolerance: float) -> bool:
        return 0 < self.total < np.inf and abs(value - self.total) <= tolerance * self.total

    def is_unrelated_to(self, value: float, tolerance: float) -> bool:
        """Tell whether a number is like a haul's: not their sum, their mean or the last one again."""
        known = self._latest[np.isfinite(self._latest)]
        if not (np.isfinite(value) and len(known)) or self.adds_up_to(value, tolerance):
            return False
        return bool(value != known[-1] and abs(value - self.total / len(known)) > tolerance * abs(value))


class LastRow(NamedTuple):
    novel_cells: list[str]  # those not met above in their column
    numbers: list[tuple[float, Above]]
    rows_above: int
    lacks_label: bool
    new_labels: int
    known_labels: int

    def verdict(self) -> str:
        """Return 'drop', 'keep', 'doubt' (keep, and warn) or 'ask'.

        A row is dropped on two signs out of three: the word, the sums, and a blank where a label belongs.
        A vessel may be called Total, and a catch may equal the sum of the others. So in a short table the
        sums count only if none of the row's other numbers is like a haul's.
        """
        words = sum(map(says_total, self.novel_cells))
        hinted = words > 0 or any(map(_TOTAL_FIRST.match, self.novel_cells))
        tolerance = 5e-3 if words else 1e-6  # totals are often of figures that were later rounded
        sums = self.rows_above > 1 and any(
            above.adds_up_to(value, tolerance) and above.is_exceeded_by(value)
            for value, above in self.numbers
        )
        is_by_chance = self.rows_above < _ROWS_BEYOND_CHANCE and any(
            above.is_unrelated_to(value, tolerance) for value, above in self.numbers
        )
        if sums and is_by_chance and not words:
            return "doubt" if hinted else "keep"
        if (sums and not is_by_chance and (hinted or self.lacks_label)) or (words and self.lacks_label):
            return "drop"
        if words:
            stands_out = any(above.is_exceeded_by(value) for value, above in self.numbers)
            is_like_a_haul = words == 1 and self.known_labels > 0 and not stands_out
            return "doubt" if is_like_a_haul else "ask"
        if sums and self.rows_above >= _ROWS_BEYOND_CHANCE:
            return "ask" if self.new_labels else "doubt"
        return "keep"
