"""Tables of flags: how a command lists its own, and those that several commands share.

    _MODEL = Group("model", column("vessel", "the vessel"), integer("--degree", "of the series", 1))
    FLAGS = [Flag("logbook", "one row a haul", "LOGBOOK"), _MODEL, THREADS]

    fp.method(args.logbook, **keywords(args, _MODEL, THREADS))

Flags are not derived from the functions' signatures, because --help would then load numpy.
"""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from fishpower.tables.source import Source

# An escaped comma, quoted text, or a bracket or comma. The apostrophe in a word opens no quotation.
_MARKS = re.compile(r"""\\,|"[^"]*"|(?<!\w)'[^']*'|`[^`]*`|[(),\[\]]""")


class Flag:
    """A flag or a positional argument.

    Attributes
    ----------
    names : list of str
        Its spellings, given with spaces between them, as in "--m --M".
    dest : str
        Its name among the parsed arguments.
    keyword : str or None
        The keyword that `keywords` passes it as. By default that is `dest`; None if it is not passed on.
    settings : dict
        The keywords of `ArgumentParser.add_argument`.
    """

    def __init__(
        self,
        names: str,
        meaning: str,
        metavar: str | tuple[str, ...] | None = None,
        *,
        keyword: str | None = "",
        **settings: Any,
    ) -> None:
        self.names = names.split()
        self.dest: str = settings.get("dest", self.names[0].removeprefix("--").replace("-", "_"))
        self.keyword = self.dest if keyword == "" else keyword
        self.settings = {"help": meaning, **settings}
        if metavar:
            self.settings["metavar"] = metavar


class Either:
    """Flags of which at most one may be given.

    Attributes
    ----------
    members : tuple of Flag
    """

    def __init__(self, *members: Flag) -> None:
        self.members = members


class Group:
    """Flags under one heading of the help.

    Attributes
    ----------
    title : str
    members : tuple of Flag or Either
    """

    def __init__(self, title: str, *members: Flag | Either) -> None:
        self.title = title
        self.members = members


FlagRow: TypeAlias = Flag | Either | Group


def add_flags(parser: argparse.ArgumentParser, rows: Sequence[FlagRow]) -> None:
    """Add a table of flags to a parser."""
    for row in rows:
        section = parser.add_argument_group(row.title) if isinstance(row, Group) else parser
        for member in row.members if isinstance(row, Group) else [row]:
            holder = section.add_mutually_exclusive_group() if isinstance(member, Either) else section
            for flag in _flattened([member]):
                holder.add_argument(*flag.names, **flag.settings)
    lists_of_columns = [flag.dest for flag in _flattened(rows) if flag.settings.get("type") is column_names]
    parser.set_defaults(column_flags=lists_of_columns)


def keywords(args: argparse.Namespace, *rows: FlagRow) -> dict[str, Any]:
    """Return the values of these flags, each under its keyword."""
    return {flag.keyword: getattr(args, flag.dest) for flag in _flattened(rows) if flag.keyword}


def _flattened(rows: Iterable[FlagRow]) -> Iterator[Flag]:
    for row in rows:
        yield from [row] if isinstance(row, Flag) else _flattened(row.members)


def flag_of(name: str) -> str:
    """Return the flag for a name in Python: --box-weight for box_weight."""
    return f"--{name.replace('_', '-')}"


def switch(names: str, meaning: str, **settings: Any) -> Flag:
    """Return a flag that takes no value."""
    return Flag(names, meaning, action="store_true", **settings)


def number(names: str, meaning: str, metavar: str | tuple[str, ...] = "X", **settings: Any) -> Flag:
    """Return a flag that takes a number, or one for each name in a tuple of metavars."""
    if isinstance(metavar, tuple):
        settings["nargs"] = len(metavar)
    return Flag(names, meaning, metavar, type=float, **settings)


def integer(names: str, meaning: str, minimum: int, **settings: Any) -> Flag:
    """Return a flag that takes a whole number."""
    return Flag(names, meaning, "N", type=whole_number(minimum), **settings)


def choice(names: str, meaning: str, choices: Sequence[object], **settings: Any) -> Flag:
    """Return a flag that takes one of some choices. The first is the default, and the help says so."""
    meaning = f"{meaning} (default: {choices[0]})".lstrip()
    return Flag(names, meaning, choices=choices, default=choices[0], **settings)


def column(role: str, meaning: str, *, optional: bool = False) -> Flag:
    """Return the flag that names the column with this role. Unless optional, its default is the role."""
    default = None if optional else role
    return Flag(flag_of(role), f"{meaning} (default: {default or 'none'})", "COLUMN", default=default)


def column_list(names: str, meaning: str, metavar: str = "COLUMNS", **settings: Any) -> Flag:
    """Return a flag that takes columns with commas between them."""
    return Flag(names, meaning, metavar, type=column_names, **settings)


def column_names(text: str) -> list[str]:
    r"""Split 'area,season' at the commas outside brackets and quotes; '\,' is a comma within a name.

    The table is not open yet, so a name such as 'Area, ICES' is split too, and `rejoin_columns` mends it.
    """
    cuts: list[int] = []
    opened: list[int] = []
    for mark in _MARKS.finditer(text):
        if mark[0] == ",":
            cuts.append(mark.start())
        elif mark[0] in "([":
            opened.append(len(cuts))
        elif mark[0] in ")]" and opened:
            del cuts[opened.pop() :]
    spans = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    names = [text[before + 1 : end].replace(r"\,", ",") for before, end in spans]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name; write columns as area,season")
    return names


def rejoined(names: Sequence[str], source: Source) -> list[str]:
    """Join the neighbours that are one column's name together, unless each is a column of its own."""
    found = []
    start = 0
    while start < len(names):
        runs = (names[start:end] for end in range(len(names), start + 1, -1))
        whole = (run for run in runs if source.matches(",".join(run)) and not all(map(source.matches, run)))
        run = next(whole, names[start : start + 1])
        found.append(",".join(run))
        start += len(run)
    return found


def rejoin_columns(args: argparse.Namespace, source: Source) -> None:
    """Mend, in place, the names of this table's columns that any flag has split at a comma."""
    for flag in getattr(args, "column_flags", ()):
        given = getattr(args, flag) or []
        for names in given if given and isinstance(given[0], list) else [given]:
            names[:] = rejoined(names, source)


def whole_number(minimum: int) -> Callable[[str], int]:
    """Return an argparse type for whole numbers from a minimum upwards."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} must be a whole number of {minimum} or more")
        return int(text)

    return parse


def _share(text: str) -> float:
    problem = argparse.ArgumentTypeError(f"{text!r} must lie between 0 and 1, such as 0.95")
    try:
        share = float(text)
    except ValueError:
        raise problem from None
    if not 0 < share < 1:
        raise problem
    return share


def _folder(text: str) -> Path:
    # An unset shell variable gives empty text, which Path would read as the current folder.
    if not text:
        raise argparse.ArgumentTypeError("the folder's name is empty; use . for the current folder")
    return Path(text)


def number_list(text: str, separator: str = ",") -> list[float]:
    """Parse '1.5,2'."""
    problem = argparse.ArgumentTypeError(f"{text!r} must be numbers with {separator!r} between them")
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        raise problem from None
    if not all(map(math.isfinite, values)):
        raise problem
    return values


def out(contents: str) -> Flag:
    """Return --out; contents names the files that the command writes there."""
    return Flag("--out", f"write {contents} into this folder", "DIR", type=_folder, keyword=None)


def seed(default: int | None = None) -> Flag:
    """Return --seed, for the library's rng."""
    unset = "a new one each run" if default is None else default
    return integer("--seed", f"random seed (default: {unset})", 0, default=default, keyword="rng")


THREADS = integer("--threads", "threads to use (default: the available cores)", 1)
CONFIDENCE = Flag("--confidence", "of the intervals (default: 0.95)", "SHARE", type=_share, default=0.95)
