"""The end of every command: its files and its report, written to --out.

    files = result._files()
    written = deliver(args, files, result, inputs=[args.tows, args.areas])
    show_text(result.summary())
    show_delivered(args, written)

Deliver before printing: a reader that closes the pipe early, such as head, must not cost the user the files.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from fishpower._errors import InputError
from fishpower._result import Result
from fishpower.cli._terminal import as_typed, show_written, tell
from fishpower.report.html import document

if TYPE_CHECKING:
    from fishpower.tables.output import Destination

REPORT = "report.html"


def deliver(
    args: argparse.Namespace,
    files: Mapping[str, object],
    result: Result | None,
    inputs: Iterable[object] = (),
    *,
    options: Mapping[str, object] | None = None,
) -> list[str]:
    """Write {file name: table, dict or text} and the report of result to args.out; return their names.

    Without --out it does nothing. result=None writes no report. inputs are the paths that were read, or
    lists of them, and None is passed over. summary.json gains the command line. options are keywords for the
    method's fill_page, so that the report can use the same reference and errors as the files.
    """
    with Delivery() as delivery:
        return delivery.add(args, files, result, inputs, options=options)


class Delivery:
    """The folders of one run. They are written when the `with` block ends: all of them, or none.

    Attributes
    ----------
    _folders : dict
        For each folder, the content of each file by name.
    _failure : Exception or None
        The first error of a report, raised once the tables are written.
    _lacks_extra : bool
        Whether a report was left out because the extra `plot` is not installed.
    """

    def __init__(self) -> None:
        self._folders: dict[Destination, dict[str, object]] = {}
        self._failure: Exception | None = None
        self._lacks_extra = False

    def __enter__(self) -> Delivery:
        return self

    def add(
        self,
        args: argparse.Namespace,
        files: Mapping[str, object],
        result: Result | None,
        inputs: Iterable[object] = (),
        *,
        options: Mapping[str, object] | None = None,
    ) -> list[str]:
        """Take one folder's files, as `deliver` does."""
        if not args.out:
            return []
        has_report = result is not None and document.has_extra()
        self._lacks_extra |= result is not None and not has_report
        names = [*files, *([REPORT] if has_report else [])]
        refuse_to_overwrite(inputs, [args.out / name for name in names])
        contents = dict(files)
        command = command_line(args)
        if isinstance(facts := contents.get("summary.json"), Mapping):
            contents["summary.json"] = {**facts, "command": command}
        self._folders[args.out] = contents
        if result is not None and has_report:
            try:
                contents[REPORT] = document.html_of(
                    result, command, getattr(args, "warnings", ()), **options or {}
                )
            except Exception as error:  # raised later: a plot that fails must not cost the user the tables
                self._failure = self._failure or error
        return names

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is not None or not self._folders:
            return
        from fishpower.tables.output import write_folders

        write_folders(self._folders)
        notes = [
            f"The {REPORT} in {folder} is from an earlier run."
            for folder, contents in self._folders.items()
            if REPORT not in contents and Path(folder, REPORT).expanduser().exists()
        ]
        if self._lacks_extra:
            notes = ["No report was written.", *notes, document.HOW_TO_INSTALL]
        if notes:
            tell("note", " ".join(notes))
        if self._failure is not None:
            raise self._failure


def show_delivered(args: argparse.Namespace, names: list[str]) -> None:
    """Say what deliver wrote, if anything."""
    if names:
        show_written(args.out, names)


def command_line(args: argparse.Namespace) -> str:
    """Return the command as it could be typed again."""
    return as_typed(["fishpower", *getattr(args, "words", sys.argv[1:])])


def refuse_to_overwrite(inputs: Iterable[object], outputs: Iterable[Path]) -> None:
    """Raise InputError if an output is one of the inputs, under any name."""
    existing = [path for output in outputs if (path := output.expanduser()).exists()]
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if isinstance(given, list | tuple):
            refuse_to_overwrite(given, existing)
        elif isinstance(given, str | os.PathLike) and os.path.exists(path := Path(given).expanduser()):
            for output in existing:
                if output.samefile(path):
                    raise InputError(f"Writing {output} would replace an input. Give --out another folder.")
