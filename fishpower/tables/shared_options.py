"""One set of options for several tables, such as tows and their catches, which have different columns."""

from __future__ import annotations

from collections.abc import Sequence

from fishpower._errors import InputError
from fishpower.tables.expressions.parser import parse
from fishpower.tables.source import Source


def own_columns(names: Sequence[str], table: Source, tables: Sequence[Source]) -> list[str]:
    """Return the names that the table has, and those that none has, for it to refuse."""
    return [name for name in names if table.matches(name) or not any(own.matches(name) for own in tables)]


def own_conditions(texts: Sequence[str], table: Source, tables: Sequence[Source]) -> list[str]:
    """Return the conditions, or their parts between 'and's, whose columns the table has."""
    columns = list(dict.fromkeys(name for own in tables for name in own.columns))

    def matches(name: str) -> list[str]:
        return next(filter(None, (own.matches(name) for own in tables)), [])

    found = []
    for text in texts:
        for part in parse(text, "any of the tables", columns, matches).operands("and"):
            names = [node.value for node in part.nodes() if node.kind == "column"]
            if not any(all(map(own.matches, names)) for own in tables):
                raise InputError(
                    f"No one table has all the columns of the condition {text[part.start : part.stop]!r}. "
                    "Join conditions on different tables with 'and'."
                )
            if all(map(table.matches, names)):
                found.append(text[part.start : part.stop])
    return found
