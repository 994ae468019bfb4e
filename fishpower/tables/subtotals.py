"""Rows within a table that add up the rows above them, as a spreadsheet's subtotals do."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower.tables import foot
from fishpower.tables.labels import Labels
from fishpower.tables.notes import Notes, counted
from fishpower.tables.options import Options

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


class Subtotals:
    """Each kind of row is judged once, so that every pass drops the same rows whatever columns it reads."""

    def __init__(self, options: Options, notes: Notes) -> None:
        self._notes, self._are_totals = notes, dict[Kind, bool]()
        # Whoever names a total in a condition knows of those rows, and may want them.
        quoted = [text for condition in options.where for text in condition.split("'")[1::2]]
        self.are_sought = options.totals_row != "keep" and not total_words(quoted)
        self._hinted: list[int] | None = None

    def places(self, hinted: Callable[[], list[int]]) -> list[int]:
        """Return the columns to read for their words alone. hinted gives those that seem to have some."""
        if self._hinted is None:
            self._hinted = hinted() if self.are_sought else []
        return [*self._hinted, *(place for (place, _), is_so in self._are_totals.items() if is_so)]

    def among(
        self,
        columns: list[tuple[int, tuple[Labels, dict[str, bool]]]],
        n_used: int,
        numbers: tuple[list[Floats], list[float]],
        where: Callable[[int], str],
        is_last: bool,
    ) -> Flags:
        """Return the subtotals of a batch.

        columns are labels by place, with their words for a total; the model uses the first n_used. numbers
        are the columns of numbers, and the sum of each over the earlier batches.
        """
        kinds: dict[Kind, Flags] = {}
        found, lacks_label = np.zeros((2, len(columns[0][1][0].codes.values)), bool)
        for k, (place, (labels, words)) in enumerate(columns):
            if k < n_used and labels.missing is not None:
                lacks_label |= labels.missing
            for is_plain in set(words.values()):
                rows = np.array([words.get(own) is is_plain for own in labels.levels])[labels.codes.levels()]
                if (rows := rows if labels.missing is None else rows & ~labels.missing).any():
                    kinds[place, is_plain] = rows
        plain = [rows for (_, is_plain), rows in kinds.items() if is_plain]
        for kind, rows in sorted(kinds.items(), key=lambda item: not item[0][1]):
            is_foot = is_last and not rows[:-1].any() and not found.any()  # which has rules of its own
            if kind not in self._are_totals and not is_foot:
                # A vessel called Total Eclipse is among the hauls that a plain subtotal adds up.
                verdict = _verdict(rows, np.any([rows, *plain], axis=0), lacks_label, *numbers)
                if numbers[0] or verdict == "drop":
                    self._are_totals[kind] = verdict == "drop"
                if verdict == "doubt" and kind[1]:
                    self._notes.doubt(
                        f"subtotals {kind}",
                        f"{counted(int(rows.sum()), 'row')} may hold totals and not a haul, the first at "
                        f"{where(int(rows.argmax()))}. They are kept, since they do not add up the rows "
                        "above. If they are totals, leave them out with where= (--where).",
                    )
            if self._are_totals.get(kind):
                found |= rows
        return found


def _verdict(
    rows: Flags, every: Flags, lacks_label: Flags, numbers: list[Floats], before: list[float]
) -> str:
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
