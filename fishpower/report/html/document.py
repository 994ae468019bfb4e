"""The report of a result as HTML, from the module that draws its method."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from fishpower._errors import InputError, gravest_first, handling_warnings, warn
from fishpower._result import Result

# The modules that offer plot_* functions, and so load matplotlib. The other reports are made of charts.
PLOTTING = ("logbook.plots", "hermite", "survey", "stocks.plots", "landings")
HOW_TO_INSTALL = (
    "Plots and the HTML report need matplotlib and jinja2. "
    'To get them, run this in your clone of fishpower: pip install ".[plot]"'
)


def html_of(result: Result, call: str | None = None, warnings: Iterable[str] = (), **options: object) -> str:
    if not isinstance(result, Result):
        raise InputError(
            f"A report is made from a result, such as that of fp.fit, and not from a {type(result).__name__}."
        )
    require_extra()
    from fishpower.report.html.page import Page

    page = Page.about(result, call or result._call, warnings)
    home = result._report
    raised: list[str] = []
    with handling_warnings(raised.append), _settings(home):
        for module in modules_of([home] if home else []):
            module.fill_page(page, result, **options)
    # A doubt that only a table or a plot raises belongs on the page as well as in the terminal.
    for message in gravest_first(dict.fromkeys(raised)):
        page.warning(message)
        warn(message)
    return page.html()


def _settings(home: str) -> AbstractContextManager[None]:
    if home not in PLOTTING:
        return nullcontext()
    from fishpower.report.draw.mpl import report_settings

    return report_settings()


def has_extra() -> bool:
    return all(find_spec(name) for name in ("matplotlib", "jinja2"))


def require_extra() -> None:
    if not has_extra():
        raise ModuleNotFoundError(HOW_TO_INSTALL)


def modules_of(methods: Iterable[str]) -> Iterator[ModuleType]:
    return (import_module(f"fishpower.report.{name}") for name in methods)
