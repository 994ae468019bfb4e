"""The report of a result as HTML, from the module that draws its method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

from fishpower._errors import InputError, gravest_first, handling_warnings, warn
from fishpower._result import Result


class ReportModules(NamedTuple):
    """Where a kind of result is drawn. The modules are named in full, and load on first use.

    Attributes
    ----------
    page : str
        It has `fill_page(page, result, **options)`.
    plots : str
        Its `__all__` lists the `plot_*` functions, so it loads matplotlib. A separate `page` does not.
    """

    page: str
    plots: str


_LOGBOOK_PLOTS = "fishpower.report.logbook.plots"
_STOCK_PLOTS = "fishpower.report.stocks.plots"
# By the value of `Result._report`.
REPORTS = {
    "logbook.page": ReportModules("fishpower.report.logbook.page", _LOGBOOK_PLOTS),
    "logbook.comparison": ReportModules("fishpower.report.logbook.comparison", _LOGBOOK_PLOTS),
    "logbook.pooled": ReportModules("fishpower.report.logbook.pooled", _LOGBOOK_PLOTS),
    "logbook.trips": ReportModules("fishpower.report.logbook.trips", _LOGBOOK_PLOTS),
    "hermite": ReportModules("fishpower.report.hermite", "fishpower.report.hermite"),
    "survey": ReportModules("fishpower.report.survey", "fishpower.report.survey"),
    "stocks.assessment": ReportModules("fishpower.report.stocks.assessment", _STOCK_PLOTS),
    "stocks.biomass": ReportModules("fishpower.report.stocks.biomass", _STOCK_PLOTS),
    "landings": ReportModules("fishpower.report.landings", "fishpower.report.landings"),
}
HOW_TO_INSTALL = (
    "Plots and the HTML report need matplotlib and jinja2. "
    'To get them, run this in your clone of fishpower: pip install ".[plot]"'
)


def html_of(result: Result, call: str | None = None, warnings: Iterable[str] = (), **options: object) -> str:
    """Return a result's report. call replaces its recorded one, and options go to its `fill_page`."""
    if not isinstance(result, Result):
        raise InputError(
            f"A report is made from a result, such as that of fp.fit, and not from a {type(result).__name__}."
        )
    require_extra()
    from fishpower.report.html.page import Page

    page = Page.about(result, call or result._call, warnings)
    raised: list[str] = []
    if result._report:
        modules = REPORTS[result._report]
        with handling_warnings(raised.append), _settings(modules):
            import_module(modules.page).fill_page(page, result, **options)
    # A warning that only a table or a plot raises belongs on the page as well as in the terminal.
    for message in gravest_first(dict.fromkeys(raised)):
        page.warning(message)
        warn(message)
    return page.html()


def _settings(modules: ReportModules) -> AbstractContextManager[None]:
    if modules.page != modules.plots:
        return nullcontext()
    from fishpower.report.draw.mpl import report_settings

    return report_settings()


def has_extra() -> bool:
    """Tell whether the extra `plot` is installed."""
    return all(find_spec(name) for name in ("matplotlib", "jinja2"))


def require_extra() -> None:
    """Say how to install the extra `plot`, if it is missing."""
    if not has_extra():
        raise ModuleNotFoundError(HOW_TO_INSTALL)


def plot_functions() -> Iterator[tuple[str, Callable[..., object]]]:
    """Yield every plot with its name. A module is loaded only when its turn comes."""
    for module in map(import_module, dict.fromkeys(modules.plots for modules in REPORTS.values())):
        yield from ((name, getattr(module, name)) for name in module.__all__ if name.startswith("plot_"))
