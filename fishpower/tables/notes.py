"""What was detected in reading, in words."""

from __future__ import annotations

from collections.abc import Iterable

from fishpower._errors import listing, warn
from fishpower.tables.options import override


class Notes:
    """What was detected in reading. It has one line a subject, so that a second pass repeats nothing.

    Attributes
    ----------
    lines : dict of str to str
        By subject.
    taken : dict of str to set of str
        By column, the cells that were taken as missing.
    warnings : set of str
        The subjects whose lines are warnings.
    is_quiet : bool
        Whether warnings are only recorded, as on a worker, where nobody would see them.
    """

    def __init__(self) -> None:
        self.lines: dict[str, str] = {}
        self.taken: dict[str, set[str]] = {}
        self.warnings: set[str] = set()
        self.is_quiet = False

    def __add__(self, other: Notes) -> Notes:
        both = Notes()
        both.is_quiet = True
        both.absorb(self)
        both.absorb(other)
        return both

    def absorb(self, other: Notes) -> None:
        """Take in what was noted of another part of the table."""
        if other is not self:
            for subject, line in other.lines.items():
                (self.warn if subject in other.warnings else self.say)(subject, line)
            for column, cells in other.taken.items():
                self.missing(column, cells)

    def say(self, subject: str, line: str) -> None:
        self.lines[subject] = line

    def warn(self, subject: str, line: str) -> None:
        """Note something, and warn of it the first time."""
        if subject not in self.lines:
            self.say(subject, line)
            self.warnings.add(subject)
            if not self.is_quiet:
                warn(line)

    def hours(self, column: str) -> None:
        self.say(f"hours {column}", f"durations in {column!r} taken in hours")

    def is_in_hours(self, column: str) -> bool:
        return f"hours {column}" in self.lines

    def missing(self, column: str, cells: Iterable[str], could_be_labels: bool = False) -> None:
        """Note which cells of a column, other than empty ones, were taken as missing."""
        taken = self.taken.setdefault(column, set())
        taken.update(cell for cell in cells if cell)
        if taken:
            remedy = f"; {override('missing', '')} keeps them as labels" if could_be_labels else ""
            shown = listing(map(repr, sorted(taken)), 12)
            self.say(f"missing {column}", f"taken as missing in {column!r}: {shown}{remedy}")


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """Return the start of a library's message, to quote in one of ours."""
    return str(error).partition("\n")[0]


def quoted(cell: str) -> str:
    """Return a cell for a message, cut short if it is long."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
