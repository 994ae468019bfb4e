"""Several species in one `fishpower fit`: a folder for each, and their main tables stacked beside those."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fishpower._errors import InputError, handling_warnings
from fishpower.cli import _options

if TYPE_CHECKING:
    from fishpower.tables.source import Source

# Windows lets no folder have these names, and CON is a likely code for conger.
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", re.IGNORECASE)


def catch_columns(typed: list[str] | None, source: Source) -> list[str]:
    """Split at commas, except in the very name of a column, such as 'Catch, kg'."""
    columns = []
    for text in typed or ["catch"]:
        try:
            is_one = "," not in text or source.matches(text)
            columns += [text] if is_one else _options.rejoined(_options.column_names(text), source)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--catch {error}.") from None
    return columns


def arguments_of_each(args: argparse.Namespace, species: list[str]) -> list[argparse.Namespace]:
    """Return the arguments with one catch each and, for several, a folder and warnings of their own."""
    each = [argparse.Namespace(**vars(args) | {"catch": column}) for column in species]
    taken: set[str] = set()
    for own in each if len(each) > 1 else ():
        # A column's name is the user's text: it must not lead out of the folder, nor into another's.
        folder = re.sub(r"[^\w-]+", "_", own.catch)[:60].strip("_") or "species"
        while folder.casefold() in taken or _DEVICE.fullmatch(folder):
            folder += "_"
        taken.add(folder.casefold())
        own.out = args.out and args.out / folder
        own.warnings = []
    return each


@contextmanager
def named(own: argparse.Namespace, several: bool) -> Iterator[None]:
    """Name the species in what the terminal shows, and keep its warnings for its own report."""
    if not several:
        yield
        return
    from fishpower.power.species import about

    def keep(message: str) -> str:
        own.warnings.append(message)
        return message

    with about(own.catch), handling_warnings(keep):
        yield
