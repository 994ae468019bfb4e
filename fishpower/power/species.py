"""fp.fit_species: one model fitted to each of several columns of catch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fishpower._errors import InputError, handling_warnings, printable, reworded
from fishpower.logbook.hauls import require_second_pass
from fishpower.power.fit import fit
from fishpower.power.result import Fit
from fishpower.tables.read import Data, open_table
from fishpower.tables.source import Source


def fit_species(data: Data, catch: Sequence[str], **options: Any) -> dict[str, Fit]:
    """Return {column: fit} for each column in catch. The options are those of `fit`.

    Each species has its own usable rows, and so its own core fleet and knots. Warnings name their species.

    >>> logbook = {"vessel": list("AABB"), "stratum": [1, 2, 1, 2], "cod": [1, 2, 3, 6], "ling": [4, 2, 2, 1]}
    >>> fits = fit_species(logbook, ["cod", "ling"], effort=None)
    >>> [round(one.powers(reference="A")["estimate"][1], 6) for one in fits.values()]
    [3.0, 0.5]
    """
    source = open_table(data)
    fits = {}
    for column in checked_species(source, catch):
        with about(column):
            fits[column] = fit(source, catch=column, **options)
    return fits


def checked_species(source: Source, catch: object) -> list[str]:
    """Refuse a wrong column before any species is fitted."""
    columns = [catch] if isinstance(catch, str) else list(catch) if isinstance(catch, Iterable) else []
    if not columns or not all(isinstance(column, str) for column in columns):
        raise InputError("catch must be a list of columns, one for each species.")
    if len(columns) > 1:
        require_second_pass(source, "A further species")
        resolved = [source.resolve(column) for column in columns]
        if twice := [column for column in resolved if resolved.count(column) > 1]:
            raise InputError(f"The catch {twice[0]!r} is named twice. Name each species once.")
    return columns


@contextmanager
def about(species: str) -> Iterator[None]:
    """Put the species at the head of every warning and InputError."""
    head = f"{printable(species)}: "
    try:
        with handling_warnings(lambda message: reworded(message, head + message)):
            yield
    except InputError as error:
        raise InputError(f"{head}{error}") from None
