"""A table as a page shows it: its first rows, in pieces that fit the page's width, and its whole CSV."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fishpower._arrays import Table
from fishpower._result import Excerpt, column_names_of, excerpt
from fishpower.tables.csv_text import put_csv

_MOST_OPEN_ROWS = 8
# Such a CSV adds about 30 MB, beyond which a report can no longer be posted or opened with ease.
_MOST_EMBEDDED_ROWS = 200_000
# In digits. The page holds this many in the widest of the usual fonts, and longer text wraps.
_PAGE_WIDTH, _PADDING, _WIDEST_TEXT = 106, 2.5, 32


class Shown(NamedTuple):
    pieces: list[Excerpt]
    n_rows: int
    n_shown: int
    csv: str | None  # in base 64

    @classmethod
    def of(
        cls, table: Table, columns: Sequence[str] | None, most_rows: int, cells: Mapping[str, Sequence[str]]
    ) -> Shown:
        names = columns or column_names_of(table)
        head = excerpt({name: cells.get(name, table[name]) for name in names}, most_rows)
        is_number = [found or name in cells for name, found in zip(names, head.is_number, strict=True)]
        head = head._replace(is_number=is_number)
        csv = None
        if head.n_rows <= _MOST_EMBEDDED_ROWS:
            put_csv(table, file := io.BytesIO())
            csv = base64.b64encode(file.getvalue()).decode()
        return cls(_pieces(head), head.n_rows, len(head.rows), csv)

    @property
    def is_long(self) -> bool:
        return self.n_shown * len(self.pieces) > _MOST_OPEN_ROWS


def _pieces(table: Excerpt) -> list[Excerpt]:
    """Cut a wide table between its columns. Each piece starts with the columns that name a row."""
    widths = []
    for k, name in enumerate(table.columns):
        cells = max((len(row[k]) for row in table.rows), default=0)
        heading = max(map(len, name.split() or [name]))
        widths.append(_PADDING + max(heading, cells if table.is_number[k] else min(cells, _WIDEST_TEXT)))
    is_named = len({tuple(row[:1]) for row in table.rows}) == len(table.rows)
    keys = list(range(min(len(widths), 1 if is_named else 2)))
    groups = [list(keys)]
    for k in range(len(keys), len(widths)):
        if len(groups[-1]) > len(keys) and sum(widths[j] for j in [*groups[-1], k]) > _PAGE_WIDTH:
            groups.append(list(keys))
        groups[-1].append(k)
    return [
        Excerpt(
            [table.columns[k] for k in group],
            [table.is_number[k] for k in group],
            [[row[k] for k in group] for row in table.rows],
            table.n_rows,
        )
        for group in groups
    ]
