"""One HTML report, built block by block. Everything given to it is text, never markup.

A page opens with what was found and the warnings, and closes with the summary and the call. A method's
`fill_page` gets one that already has all but the first:

    def fill_page(page: Page, result: Indices) -> None:
        page.finding("The index fell by 3% a year.")
        page.section("Index", "Stratified means, raised to the survey area.")
        page.figure(plot_survey_index(result), "The index with its 95% band.")
        page.table(result.table, columns=["year", "estimate", "cv"])
        page.facts({"Tows": 1200, "Mean CV": 0.21})
"""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from fishpower._arrays import Table
from fishpower._errors import gravest_first, is_remark, printable, reworded
from fishpower._result import Excerpt, Result, column_names_of, excerpt, format_cell
from fishpower._text import Summary
from fishpower._version import __version__
from fishpower.report.draw.chart import Chart
from fishpower.report.draw.svg import svg_of
from fishpower.report.html.template import TEMPLATE
from fishpower.tables.output import put_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MAX_OPEN_ROWS = 8
# Such a CSV adds about 30 MB, beyond which a report can no longer be posted or opened with ease.
_MAX_EMBEDDED_ROWS = 200_000
# In digits. The page holds this many in the widest of the usual fonts, and longer text wraps.
_PAGE_WIDTH = 106
_PADDING = 2.5
_WIDEST_TEXT = 32
# Half as fine again as the page shows it, which keeps print sharp.
_DOTS_PER_INCH = 150
_SHOWN_DOTS_PER_INCH = 100


class _ShownTable(NamedTuple):
    """A table as a page shows it.

    Attributes
    ----------
    pieces : list of Excerpt
        Its first rows, cut between columns to fit the page's width.
    n_rows, n_shown : int
    csv : str or None
        The whole table in base 64, unless it is too long.
    """

    pieces: list[Excerpt]
    n_rows: int
    n_shown: int
    csv: str | None

    @classmethod
    def of(
        cls, table: Table, columns: Sequence[str] | None, max_rows: int, cells: Mapping[str, Sequence[str]]
    ) -> _ShownTable:
        names = columns or column_names_of(table)
        head = excerpt({name: cells.get(name, table[name]) for name in names}, max_rows)
        is_number = [found or name in cells for name, found in zip(names, head.is_number, strict=True)]
        head = head._replace(is_number=is_number)
        csv = None
        if head.n_rows <= _MAX_EMBEDDED_ROWS:
            put_csv(table, file := io.BytesIO())
            csv = base64.b64encode(file.getvalue()).decode()
        return cls(_pieces(head), head.n_rows, len(head.rows), csv)

    @property
    def is_long(self) -> bool:
        return self.n_shown * len(self.pieces) > _MAX_OPEN_ROWS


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


class _Section(NamedTuple):
    """A part of the page under one heading, as the template takes it.

    Attributes
    ----------
    title : str
    blocks : list of dict
        Its paragraphs, facts and figures.
    tables : list of dict
        They follow the blocks.
    """

    title: str
    blocks: list[dict[str, Any]]
    tables: list[dict[str, Any]]


class Page:
    """A report while it is being built.

    Attributes
    ----------
    title : str
    _findings, _warnings : list of str
    _sections : list of _Section
        The first has no title.
    _summary : list of (str, str)
    _reasons, _files : set of str
        The reasons given so far for leaving a part out, and the names that downloads have taken.
    """

    def __init__(self, title: str, call: str = "") -> None:
        self.title = printable(title)
        self._call = printable(call)
        self._findings: list[str] = []
        self._warnings: list[str] = []
        self._sections = [_Section("", [], [])]
        self._summary: list[tuple[str, str]] = []
        self._reasons: set[str] = set()
        self._files: set[str] = set()

    @classmethod
    def about(cls, result: Result, call: str, warnings: Iterable[str] = ()) -> Page:
        """Start the page of a result, whose summary's first line is the title."""
        summary: Summary = result.summary()
        page = cls(summary.heading, call)
        page._summary = [(printable(heading), printable(text)) for heading, text in summary.lines]
        for warning in [*result._facts().get("warnings", ()), *warnings]:
            page.warning(warning)
        return page

    def finding(self, *sentences: str) -> None:
        """Add a paragraph to what was found, at the head of the page. Empty sentences are passed over."""
        if text := " ".join(filter(None, sentences)):
            self._findings.append(printable(text))

    def warning(self, text: str) -> None:
        """Add a warning or a remark, by its rank, unless the page says it already."""
        text = reworded(text, printable(text))
        if not self._has_warned(text):
            self._warnings = [*(earlier for earlier in self._warnings if earlier not in text), text]

    def _has_warned(self, text: str) -> bool:
        return any(text in warning for warning in self._warnings)

    def left_out(self, what: str, reason: str) -> None:
        """Say that a part cannot be had, and why, unless the page has given that reason."""
        if self._has_warned(printable(reason)) or reason in self._reasons:
            reason = "The reason is given above."
        self._reasons.add(reason)
        self.text(f"{what}: left out. {reason}")

    def section(self, title: str, text: str = "") -> None:
        """Start a section, with a paragraph that says how to read it."""
        self._sections.append(_Section(printable(title), [], []))
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._sections[-1].blocks.append({"kind": "text", "text": printable(text)})

    def facts(self, facts: Mapping[str, object]) -> None:
        """Add names with their values. Floats are rounded for reading."""
        pairs = [(printable(name), format_cell(value)) for name, value in facts.items()]
        self._sections[-1].blocks.append({"kind": "facts", "pairs": pairs})

    def table(
        self,
        table: Table,
        caption: str = "",
        *,
        columns: Sequence[str] | None = None,
        max_rows: int = 60,
        name: str = "",
        is_main: bool = False,
        cells: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """Add a pandas or polars table, or a mapping of columns, with all of it to download as name.csv.

        A long one is folded away, and cut. The main one is printed even so. cells has the text to show for
        any columns whose numbers are not to be rounded in the usual way.
        """
        section = self._sections[-1]
        stem = re.sub(r"\W+", "_", name or section.title).strip("_").lower()[:60] or "table"
        stems = [stem, *(f"{stem}_{k + 2}" for k in range(len(self._files)))]
        stem = next(candidate for candidate in stems if candidate not in self._files)
        self._files.add(stem)
        shown = _ShownTable.of(table, columns, max_rows, cells or {})
        section.tables.append(
            {"caption": printable(caption), "shown": shown, "file": f"{stem}.csv", "is_main": is_main}
        )

    def figure(self, figure: Chart | Figure, caption: str = "") -> None:
        """Add a chart or a figure as an image, whose size does not grow with the number of points drawn."""
        if isinstance(figure, Chart):
            text, width, _ = svg_of(figure)
            kind = "svg+xml"
            image = text.encode()
        else:
            stream = io.BytesIO()
            figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
            kind = "png"
            image = stream.getvalue()
            width = round(figure.get_figwidth() * _SHOWN_DOTS_PER_INCH)
        source = f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
        self._sections[-1].blocks.append(
            {"kind": "figure", "caption": printable(caption), "source": source, "width": width}
        )

    def html(self) -> str:
        """Return the whole document."""
        for heading, text in self._summary:
            if heading == "Warning":
                self.warning(text)
        said = {text for whole in self._warnings for text in (whole, whole.partition(": ")[2])}
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
        )
        return environment.from_string(TEMPLATE).render(
            title=self.title,
            findings=self._findings,
            warnings=[text for text in gravest_first(self._warnings) if not is_remark(text)],
            remarks=[text for text in self._warnings if is_remark(text)],
            sections=self._sections,
            summary=[line for line in self._summary if line[0] != "Warning" and line[1] not in said],
            call=self._call,
            version=__version__,
        )
