"""The flags that write an index for an assessment model, for every command that makes an index.

FLAGS = [..., EXPORTS]
check_exports(args, has_index=args.year is not None)  # in run, before the work
files |= export_files(args, index_table)  # then deliver the files
"""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING, Any

from fishpower._errors import InputError, suggestion
from fishpower.cli._flags import (
    Flag,
    Group,
    number,
)

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._result import Files

FORMATS = ("stock-synthesis", "jabba", "spict")
_ALIASES = {"ss": ("stock-synthesis",), "ss3": ("stock-synthesis",), "all": FORMATS}
# Each option of fishpower.export, and the formats that take it.
_USERS = {
    "fleet": ("stock-synthesis",),
    "month": ("stock-synthesis", "spict"),
    "years": ("jabba",),
    "min_se": FORMATS,
}


def _formats(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    formats = [form for name in names for form in _ALIASES.get(name, (name,))]
    for form in formats:
        if form not in FORMATS:
            raise argparse.ArgumentTypeError(
                f"{form!r} is not a format.{suggestion(form, FORMATS)} Use {', '.join(FORMATS)} or all."
            )
    return formats


def _span(text: str) -> range:
    match = re.fullmatch(r"(\d{1,4})[-:](\d{1,4})", text)
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} must be a first and a last year, such as 1950-2023")
    return range(int(match[1]), int(match[2]) + 1)


EXPORTS = Group(
    "exports (written to --out)",
    Flag(
        "--export",
        "the index for stock-synthesis, jabba or spict; several with commas, or all",
        "FORMATS",
        type=_formats,
        action="extend",
        default=[],
    ),
    Flag("--export-fleet", "Stock Synthesis fleet (default: 1)", "N", type=int),
    number("--export-month", "when a yearly index is observed (default: 7, mid-year)", "MONTH"),
    Flag(
        "--export-years",
        "the years of JABBA's catch table (default: those of the index)",
        "FIRST-LAST",
        type=_span,
    ),
    number("--export-min-se", "least standard error of the log (default: none)", "SE"),
)


def check_exports(args: argparse.Namespace, *, has_index: bool = True) -> None:
    """Refuse flags that would do nothing."""
    for option, formats in _USERS.items():
        if getattr(args, f"export_{option}") is not None and not set(formats) & set(args.export):
            raise InputError(f"--export-{option.replace('_', '-')} needs --export {' or '.join(formats)}.")
    if args.export and not args.out:
        raise InputError("--export writes files. Add --out DIR.")
    if args.export and not has_index:
        raise InputError("--export needs an index by year. Add --year COLUMN.")


def export_files(args: argparse.Namespace, index: Table | None) -> Files:
    """Return {file name: content} for the formats asked for. index is None where the model has no year."""
    check_exports(args, has_index=index is not None)
    if index is None or not args.export:
        return {}
    from fishpower import export
    from fishpower.tables.output import as_polars, jabba_files

    index = as_polars(index)

    def options(form: str) -> dict[str, Any]:
        given = {name: getattr(args, f"export_{name}") for name, users in _USERS.items() if form in users}
        return {name: value for name, value in given.items() if value is not None}

    files: Files = {}
    if "stock-synthesis" in args.export:
        files["stock_synthesis.txt"] = export.stock_synthesis(index, **options("stock-synthesis"))
    if "jabba" in args.export:
        files |= jabba_files(*export.jabba(index, **options("jabba")))
    if "spict" in args.export:
        files["spict.csv"] = export.spict(index, **options("spict"))
    return files
