"""One HTML report, built block by block. Everything given to it is text, never markup.

A method's `fill_page` gets a page that already has the title, the warnings, the call and the summary:

    def fill_page(page: Page, result: Indices) -> None:
        page.section("Index", "Stratified means, raised to the survey area.")
        page.figure(plot_survey_index(result), "The index with its 95% band.")
        page.table(result.table, columns=["year", "estimate", "cv"])
        page.facts({"Tows": 1200, "Mean CV": 0.21})
"""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jinja2

from fishpower._arrays import Table
from fishpower._errors import printable
from fishpower._result import Model, Result, excerpt, format_cell, model_of
from fishpower._text import Summary
from fishpower._version import __version__
from fishpower.report.chart import Chart
from fishpower.report.svg import svg_of
from fishpower.report.template import TEMPLATE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Half as fine again as the page shows it, which keeps print sharp.
_DOTS_PER_INCH = 150
_SHOWN_DOTS_PER_INCH = 100


class Page:
    def __init__(self, title: str, call: str = "") -> None:
        self._title, self._call = printable(title), printable(call)
        self._warnings: list[str] = []
        self._blocks: list[dict[str, Any]] = []

    @classmethod
    def about(cls, result: Result[Model], call: str, warnings: Iterable[str] = ()) -> Page:
        """Start the page of a result with its summary, whose first line is the title."""
        summary, warnings = result.summary(), [*model_of(result).facts().get("warnings", ()), *warnings]
        summary = summary.without(warnings) if isinstance(summary, Summary) else summary
        if isinstance(summary, str):
            title, _, body = summary.partition("\n")
            page = cls(title, call)
            page.section("Summary")
            page.preformatted(body)
        else:
            page = cls(type(result).__name__, call)
            page.section("Summary")
            page.table(summary)
        for warning in warnings:
            page.warning(warning)
        return page

    def warning(self, text: str) -> None:
        """Add to the warnings at the head of the page, once."""
        if printable(text) not in self._warnings:
            self._warnings.append(printable(text))

    def section(self, title: str, text: str = "") -> None:
        """Start a section, with a paragraph that says how to read it."""
        self._blocks.append({"kind": "section", "text": printable(title)})
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._blocks.append({"kind": "text", "text": printable(text)})

    def preformatted(self, text: str) -> None:
        """Add lines whose spacing matters."""
        self._blocks.append({"kind": "lines", "text": "\n".join(map(printable, text.split("\n")))})

    def facts(self, facts: Mapping[str, object] | Iterable[tuple[str, object]]) -> None:
        """Add names with their values. Floats are rounded for reading."""
        pairs = facts.items() if isinstance(facts, Mapping) else facts
        self._blocks.append({"kind": "facts", "pairs": [(printable(k), format_cell(v)) for k, v in pairs]})

    def table(
        self, table: Table, caption: str = "", *, columns: Sequence[str] | None = None, most_rows: int = 60
    ) -> None:
        """Add a pandas or polars table, or a mapping of columns. A longer one is cut, with a note."""
        shown = excerpt({name: table[name] for name in columns} if columns else table, most_rows)
        self._blocks.append({"kind": "table", "caption": printable(caption), "table": shown})

    def figure(self, figure: Chart | Figure, caption: str = "") -> None:
        """Add a chart or a figure as an image, whose size does not grow with the number of points drawn."""
        if isinstance(figure, Chart):
            text, width, _ = svg_of(figure)
            kind, image = "svg+xml", text.encode()
        else:
            figure.savefig(
                stream := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None}
            )
            kind, image, width = "png", stream.getvalue(), round(figure.get_figwidth() * _SHOWN_DOTS_PER_INCH)
        source = f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
        self._blocks.append(
            {"kind": "figure", "caption": printable(caption), "source": source, "width": width}
        )

    def html(self) -> str:
        """Return the whole document."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
        )
        return environment.from_string(TEMPLATE).render(
            title=self._title,
            call=self._call,
            warnings=self._warnings,
            blocks=self._blocks,
            version=__version__,
        )
