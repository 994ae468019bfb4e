"""Flags that several commands share, so that each has one spelling, one check and one help text."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fishpower.tables.source import Source

# A parser or one of its groups: argparse has no public name for what they have in common.
Flags = argparse._ActionsContainer
# An escaped comma, quoted text, or a bracket or comma. The apostrophe in a word opens no quotation.
_MARKS = re.compile(r"""\\,|"[^"]*"|(?<!\w)'[^']*'|`[^`]*`|[(),\[\]]""")


def add_out(flags: Flags, contents: str) -> None:
    """Add --out; contents names the files that the command writes there."""
    flags.add_argument("--out", type=_folder, metavar="DIR", help=f"write {contents} into this folder")


def add_threads(flags: Flags) -> None:
    """Add --threads."""
    flags.add_argument(
        "--threads", type=whole_number(1), metavar="N", help="threads to use (default: the available cores)"
    )


def add_seed(flags: Flags, default: int | None = None) -> None:
    """Add --seed, for the library's rng."""
    unset = "a new one each run" if default is None else default
    flags.add_argument(
        "--seed", type=whole_number(0), default=default, metavar="N", help=f"random seed (default: {unset})"
    )


def add_confidence(flags: Flags) -> None:
    """Add --confidence."""
    flags.add_argument(
        "--confidence", type=_share, default=0.95, metavar="SHARE", help="of the intervals (default: 0.95)"
    )


def add_column(flags: Flags, name: str, meaning: str, *, required_by_model: bool = True) -> None:
    """Add --name COLUMN. A column that the model needs defaults to the flag's own name."""
    default = name if required_by_model else None
    flags.add_argument(
        f"--{name}", default=default, metavar="COLUMN", help=f"{meaning} (default: {default or 'none'})"
    )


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
    found, start = [], 0
    while start < len(names):
        runs = (names[start:end] for end in range(len(names), start + 1, -1))
        whole = (run for run in runs if source.matches(",".join(run)) and not all(map(source.matches, run)))
        run = next(whole, names[start : start + 1])
        found.append(",".join(run))
        start += len(run)
    return found


def column_flags(parser: argparse.ArgumentParser) -> list[str]:
    """Return where the flags that list columns keep their values."""
    return [action.dest for action in parser._actions if action.type is column_names]


def rejoin_columns(args: argparse.Namespace, source: Source) -> None:
    """Mend, in place, the names of this table's columns that any flag has split at a comma."""
    for flag in getattr(args, "column_flags", ()):
        given = getattr(args, flag) or []
        for names in given if given and isinstance(given[0], list) else [given]:
            names[:] = rejoined(names, source)


def whole_number(least: int) -> Callable[[str], int]:
    """Return an argparse type for whole numbers from least upwards."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} must be a whole number of {least} or more")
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


def add_references(flags: Flags, *roles: str) -> None:
    """Add --reference-vessel and the like."""
    for role in roles:
        flags.add_argument(
            f"--reference-{role}",
            action="append",
            metavar="LEVEL",
            help=f"the {role} set to 1; repeat for the geometric mean of several (default: of all)",
        )
