"""Rows that are no hauls: notes below a table, a last row of totals, and a spreadsheet's subtotals.

A word such as Total is never enough, since a vessel may be called that. The numbers must agree, or a label
must be missing.
"""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower.tables.notes import Notes, counted
from fishpower.tables.options import ReadOptions
from fishpower.tables.values.labels import Labels

Verdict = Literal["drop", "keep", "warn", "ask"]

MAX_FOOTNOTES = 30

TOTAL = r"(grand |sub-?|sous-)?(total(s|e|es|t|en)?|totaux|sum|summ?a|somme|soma|i ?alt|gesamt|samtals)"
_TOTAL_ALONE = re.compile(rf"\W*{TOTAL}( g\S+ral| geral| [0-9]{{4}}| ?\(.*\))?\W*", re.IGNORECASE)
_TOTAL_FIRST = re.compile(rf"\W*({TOTAL}|all|ensemble|tous|todos|alle)\b", re.IGNORECASE)
_NOTE_FIRST = re.compile(r"# |\W*(sources?|notes?|notas?|fuente|kilde|merknad|nb) ?:", re.IGNORECASE)
_LIKE_PROSE = re.compile(r"^[#*(]|: |\S+ \S+ \S|^[0-9]+ [a-z]")
# Fewer rows than this can add up to the next one by chance.
_ROWS_BEYOND_CHANCE = 10

# A column's position, and whether the cells are plain ("Total", "Marie Total") or may be names ("Total
# Eclipse", "Baie de Somme").
Kind = tuple[int, bool]

HINT = r"tota|sum|som|i ?alt|gesamt|samtals|ergebnis|\b(?:alle?|tous|toutes|tod[oa]s|ensemble)\b"
_ALL = re.compile(r"\W*(?:alle?|tous|toutes|tod[oa]s|ensemble)(?P<what>\s.+?)?\W*", re.IGNORECASE)
_AFTER = re.compile(rf"(.+?)[\s:-]+(?:{TOTAL}|ergebnis)\W*", re.IGNORECASE)
_BEFORE = re.compile(rf"\W*{TOTAL}[\s:-]+(?:(?:for|of|de|du|pour) )?(?P<of>.+)", re.IGNORECASE)
_LARGE_SHARE = 0.8
_TOLERANCE = 5e-3  # totals are often of figures that were later rounded
# Different sums that it takes to drop rows which may be hauls by their name, or by another of their numbers.
_DECISIVE_SUMS = 4


def is_footnote(cells: list[str], is_ragged: bool, after_blank: bool) -> bool:
    """Tell a remark below the table from a row that was cut short."""
    if any(cells[1:]):
        return is_ragged and bool(_NOTE_FIRST.match(cells[0]))
    has_words = any(map(str.isalpha, cells[0]))
    return has_words and (after_blank or bool(_NOTE_FIRST.match(cells[0]) or _LIKE_PROSE.search(cells[0])))


def says_total(cell: str) -> bool:
    return bool(_TOTAL_ALONE.fullmatch(cell))


class RunningTotal:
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
    """The signs of whether the last row holds totals.

    Attributes
    ----------
    novel_cells : list of str
        Those not met above in their column.
    numbers : list of (float, RunningTotal)
        Its value in each column of numbers, with the rows above.
    rows_above : int
    lacks_label : bool
    new_labels, known_labels : int
        How many of its labels are new, and how many were met above.
    """

    novel_cells: list[str]
    numbers: list[tuple[float, RunningTotal]]
    rows_above: int
    lacks_label: bool
    new_labels: int
    known_labels: int

    def verdict(self) -> Verdict:
        """Return 'drop', 'keep', 'warn' (and keep) or 'ask'.

        A row is dropped on two signs out of three: the word, the sums, and a blank where a label belongs.
        A vessel may be called Total, and a catch may equal the sum of the others. So in a short table the
        sums count only if none of the row's other numbers is like a haul's.
        """
        words = sum(map(says_total, self.novel_cells))
        hinted = words > 0 or any(map(_TOTAL_FIRST.match, self.novel_cells))
        tolerance = _TOLERANCE if words else 1e-6
        sums = self.rows_above > 1 and any(
            above.adds_up_to(value, tolerance) and above.is_exceeded_by(value)
            for value, above in self.numbers
        )
        is_by_chance = self.rows_above < _ROWS_BEYOND_CHANCE and any(
            above.is_unrelated_to(value, tolerance) for value, above in self.numbers
        )
        if sums and is_by_chance and not words:
            return "warn" if hinted else "keep"
        if (sums and not is_by_chance and (hinted or self.lacks_label)) or (words and self.lacks_label):
            return "drop"
        if words:
            stands_out = any(above.is_exceeded_by(value) for value, above in self.numbers)
            is_like_a_haul = words == 1 and self.known_labels > 0 and not stands_out
            return "warn" if is_like_a_haul else "ask"
        if sums and self.rows_above >= _ROWS_BEYOND_CHANCE:
            return "ask" if self.new_labels else "warn"
        return "keep"


def total_words(cells: Sequence[str], labels: Collection[str] = ()) -> dict[str, bool]:
    """Return the cells that speak of a total, and whether each does so plainly. labels are the column's."""
    if not re.search(HINT, "\n".join(cells).lower()):
        return {}
    found = {}
    known = set(labels)
    for cell in (cell for cell in cells if len(cell) < 200):
        if says_total(cell):
            found[cell] = True
        elif after := _AFTER.fullmatch(cell):
            found[cell] = after[1] in known or not labels
        elif before := _BEFORE.fullmatch(cell):
            found[cell] = before["of"] in known
        elif every := _ALL.fullmatch(cell):
            found[cell] = not every["what"]
    return found


class LabelColumn(NamedTuple):
    """A column of labels in one batch, which may mark subtotals.

    Attributes
    ----------
    position : int
        In the row, counting from 0.
    labels : Labels
    words : dict of str to bool
        Its labels that speak of a total, and whether each does so plainly.
    is_used : bool
        Whether the pass asked for it. If not, it is read for its words alone.
    """

    position: int
    labels: Labels
    words: dict[str, bool]
    is_used: bool


class Subtotals:
    """Each kind of row is judged once, so that every pass drops the same rows whatever columns it reads."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self._notes = notes
        self._are_totals = dict[Kind, bool]()
        self._conditions = [condition.casefold() for condition in options.where]
        self.are_sought = options.totals_row != "keep"
        self._hinted: list[int] | None = None

    def positions(self, hinted: Callable[[], list[int]]) -> list[int]:
        """Return the columns to read for their words alone. hinted gives those that seem to have some."""
        if self._hinted is None:
            self._hinted = hinted() if self.are_sought else []
        return [*self._hinted, *(position for (position, _), is_so in self._are_totals.items() if is_so)]

    def unnamed(self, column: str, words: dict[str, bool]) -> dict[str, bool]:
        """Return a column's words for a total, less those that a condition on that column names.

        Whoever names a total in a condition knows of those rows, and may want them.
        """
        conditions = [condition for condition in self._conditions if column.casefold() in condition]
        patterns = [text.replace("%", "*") for condition in conditions for text in condition.split("'")[1::2]]
        patterns = [pattern for pattern in patterns if re.search(HINT, pattern)]
        named = {cell for cell in words for pattern in patterns if _is_like(cell.casefold(), pattern)}
        return {cell: is_plain for cell, is_plain in words.items() if cell not in named}

    def among(
        self,
        columns: list[LabelColumn],
        numbers: list[Floats],
        earlier: list[float],
        *,
        where: Callable[[int], str],
        is_last: bool,
    ) -> Flags:
        """Tell which rows of a batch are subtotals.

        earlier is the sum of each column of numbers over the earlier batches. is_last says that the batch
        ends the table.
        """
        kinds: dict[Kind, Flags] = {}
        found, lacks_label = np.zeros((2, len(columns[0].labels.codes.values)), bool)
        for position, labels, words, is_used in columns:
            if is_used and labels.missing is not None:
                lacks_label |= labels.missing
            for is_plain in set(words.values()):
                is_word = np.array([words.get(level) is is_plain for level in labels.levels])
                rows = is_word[labels.codes.levels()]
                if labels.missing is not None:
                    rows &= ~labels.missing
                if rows.any():
                    kinds[position, is_plain] = rows
        plain = [rows for (_, is_plain), rows in kinds.items() if is_plain]
        for kind, rows in sorted(kinds.items(), key=lambda pair: not pair[0][1]):
            is_foot = is_last and not rows[:-1].any() and not found.any()  # which has rules of its own
            if kind not in self._are_totals and not is_foot:
                # A vessel called Total Eclipse is among the hauls that a plain subtotal adds up.
                every = np.any([rows, *plain], axis=0)
                evidence = (_evidence(rows, every, *pair) for pair in zip(numbers, earlier, strict=True))
                verdict = _verdict(rows, every, lacks_label, evidence, is_plain=kind[1])
                if numbers or verdict == "drop":
                    self._are_totals[kind] = verdict == "drop"
                if verdict == "warn":
                    self._notes.warn(
                        f"subtotals {kind}",
                        f"{counted(int(rows.sum()), 'row')} may hold totals and not a haul, the first at "
                        f"{where(int(rows.argmax()))}. They are kept, since it is not certain that "
                        "they add up the rows above. If they are totals, leave them out with where= "
                        "(--where).",
                    )
            if self._are_totals.get(kind):
                found |= rows
        return found


def _is_like(cell: str, pattern: str) -> bool:
    return cell == pattern or fnmatch.fnmatchcase(cell, pattern)


class _SubtotalEvidence(NamedTuple):
    """What one column of numbers says of some rows that may be subtotals.

    Attributes
    ----------
    sums : ndarray, shape (n_sums,)
        Their values that add up several hauls, if most of the rows add up.
    is_like_hauls : bool
        Whether they hold numbers that are no sum, no mean and no repeat of the row above.
    stands_out : bool
        Whether they are far larger than the hauls.
    """

    sums: Floats
    is_like_hauls: bool
    stands_out: bool


def _verdict(
    rows: Flags, every: Flags, lacks_label: Flags, evidence: Iterable[_SubtotalEvidence], *, is_plain: bool
) -> Verdict:
    """Return 'drop', 'keep' or 'warn' for some rows with a word for a total, among every such row.

    Each number that adds up the hauls above is a sign, and so is each row that lacks a label. One sign may be
    a coincidence, so it takes two; for a word that may be a name, they must come from different columns.
    """
    if every.all():
        return "keep"
    columns = list(evidence)
    n_sums = sum(len(column.sums) for column in columns)
    n_distinct_sums = sum(len(np.unique(column.sums)) for column in columns)
    is_like_hauls = any(column.is_like_hauls for column in columns)
    are_unlabelled = lacks_label[rows].mean() >= _LARGE_SHARE > lacks_label[~every].mean()
    n_unlabelled = int(lacks_label[rows].sum()) if are_unlabelled else 0
    if n_distinct_sums >= _DECISIVE_SUMS or (is_plain and n_unlabelled >= 2):
        return "drop"
    n_kinds_of_sign = sum(len(column.sums) > 0 for column in columns) + (n_unlabelled > 0)
    n_signs = n_sums + n_unlabelled if is_plain else n_kinds_of_sign
    if n_signs >= 2 and not is_like_hauls:
        return "drop"
    if is_plain:
        return "warn" if n_sums or any(column.stands_out for column in columns) else "keep"
    return "warn" if n_sums > 1 or (n_sums and not is_like_hauls) else "keep"


def _evidence(rows: Flags, every: Flags, column: Floats, earlier: float) -> _SubtotalEvidence:
    """A row adds up if it is the sum of the hauls since an earlier row with a word, or since the top."""
    is_known = np.isfinite(column)
    values = np.where(is_known, column, 0)
    claimed = values[rows]
    slack = _TOLERANCE * np.abs(claimed)
    positions = np.flatnonzero(rows)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        running = earlier + np.cumsum(values * ~every)
        starts = np.sort(np.append(running[every], 0))
        nearest = starts.take(np.searchsorted(starts, running[rows] - claimed - slack), mode="clip")
        adds_up = np.abs(running[rows] - nearest - claimed) <= slack
        # The sum of one row, or of zeros, says nothing.
        is_telling = adds_up & (claimed > 0) & (claimed > values[positions - 1] + slack)

        n_hauls = np.cumsum(is_known & ~every)
        means = np.diff(running[every], prepend=earlier) / np.diff(n_hauls[every], prepend=0)
        is_mean = np.abs(means[rows[every]] - claimed) <= slack
        is_explained = adds_up | is_mean | ~is_known[rows] | (claimed == values[positions - 1])
        stands_out = np.median(claimed) > 2 * np.median(values[~every]) > 0
    return _SubtotalEvidence(
        sums=claimed[is_telling] if adds_up.mean() >= _LARGE_SHARE else np.empty(0),
        is_like_hauls=bool(is_explained.mean() < _LARGE_SHARE),
        stands_out=bool(stands_out),
    )
