"""What was detected in reading, in words."""

from __future__ import annotations

from collections.abc import Iterable

from fishpower._errors import listing, warn
from fishpower.tables.options import override


class Notes:
    """One line a subject, so that a second pass over the rows repeats nothing."""

    def __init__(self) -> None:
        self.lines: dict[str, str] = {}
        self._missing: dict[str, set[str]] = {}

    def say(self, subject: str, line: str) -> None:
        self.lines[subject] = line

    def doubt(self, subject: str, line: str) -> None:
        """Note something, and warn of it the first time."""
        if subject not in self.lines:
            self.say(subject, line)
            warn(line)

    def missing(self, column: str, cells: Iterable[str], could_be_labels: bool = False) -> None:
        """Note which cells of a column, other than empty ones, were taken as missing."""
        taken = self._missing.setdefault(column, set())
        taken.update(cell for cell in cells if cell)
        if taken:
            remedy = f"; {override('missing', '')} keeps them as labels" if could_be_labels else ""
            shown = listing(map(repr, sorted(taken)), 12)
            self.say(f"missing {column}", f"taken as missing in {column!r}: {shown}{remedy}")


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def quoted(cell: str) -> str:
    """Return a cell for a message, cut short if it is long."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
