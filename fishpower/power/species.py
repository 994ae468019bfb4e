"""fp.fit_species: one model fitted to each of several columns of catch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fishpower._errors import InputError, handling_warnings, printable, reworded
from fishpower.logbook.design import Columns
from fishpower.logbook.hauls import require_second_pass
from fishpower.power.fit import fit
from fishpower.power.result import Fit
from fishpower.tables.read import Data, open_hauls
from fishpower.tables.source import Source


def fit_species(
    data: Data,
    catch: Sequence[str],
    *,
    catches: Data | None = None,
    tow: Columns | None = None,
    **options: Any,
) -> dict[str, Fit]:
    """Return {column: fit} for each column in catch. The options are those of `fit`.

    Each species has its own usable rows, and so its own core fleet and knots. Warnings name their species.
    With catches, the columns are that table's, and it is read once for them all. Where it has one row a
    species, a formula gives each a column: "if(species = 'COD', kg, 0)".

    >>> logbook = {"vessel": list("AABB"), "stratum": [1, 2, 1, 2], "cod": [1, 2, 3, 6], "ling": [4, 2, 2, 1]}
    >>> fits = fit_species(logbook, ["cod", "ling"], effort=None)
    >>> [round(one.powers(reference="A")["estimate"][1], 6) for one in fits.values()]
    [3.0, 0.5]
    """
    source, columns = open_species(data, catches, tow, catch)
    fits = {}
    for column in columns:
        with about(column):
            fits[column] = fit(source, catch=column, **options)
    return fits


def open_species(
    data: Data, catches: Data | None, tow: Columns | None, catch: object
) -> tuple[Source, list[str]]:
    """Return the logbook and its columns of catch. A wrong one is refused before any species is fitted."""
    columns = [catch] if isinstance(catch, str) else list(catch) if isinstance(catch, Iterable) else []
    if not columns or not all(isinstance(column, str) for column in columns):
        raise InputError("catch must be a list of columns, one for each species.")
    source = open_hauls(data, catches, tow, columns)
    if len(columns) > 1:
        require_second_pass(source, "A further species")
        resolved = [source.resolve(column) for column in columns]
        if twice := [column for column in resolved if resolved.count(column) > 1]:
            raise InputError(f"The catch {twice[0]!r} is named twice. Name each species once.")
    return source, columns


@contextmanager
def about(species: str) -> Iterator[None]:
    """Put the species at the head of every warning and InputError."""
    head = f"{printable(species)}: "
    try:
        with handling_warnings(lambda message: reworded(message, head + message)):
            yield
    except InputError as error:
        raise InputError(f"{head}{error}") from None
