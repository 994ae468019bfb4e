"""One set of options for several tables, such as tows and their catches, which have different columns."""

from __future__ import annotations

from collections.abc import Sequence

from fishpower._errors import InputError
from fishpower.tables.expressions.parser import parse
from fishpower.tables.source import Source


def columns_for_table(names: Sequence[str], table: Source, tables: Sequence[Source]) -> list[str]:
    """Return the names that the table has, and those that none has, for it to refuse."""
    return [name for name in names if table.matches(name) or not any(other.matches(name) for other in tables)]


def conditions_for_table(texts: Sequence[str], table: Source, tables: Sequence[Source]) -> list[str]:
    """Return the conditions, or their parts between 'and's, whose columns the table has."""
    columns = list(dict.fromkeys(name for other in tables for name in other.columns))

    def matches(name: str) -> list[str]:
        return next(filter(None, (other.matches(name) for other in tables)), [])

    found = []
    for text in texts:
        for part in parse(text, "any of the tables", columns, matches).operands("and"):
            names = [node.value for node in part.nodes() if node.kind == "column"]
            if not any(all(map(other.matches, names)) for other in tables):
                raise InputError(
                    f"No one table has all the columns of the condition {text[part.start : part.stop]!r}. "
                    "Join conditions on different tables with 'and'."
                )
            if all(map(table.matches, names)):
                found.append(text[part.start : part.stop])
    return found
