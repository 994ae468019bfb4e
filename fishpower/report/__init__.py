"""Plots of results, and one self-contained HTML report of each. Both need the extra `plot`.

    fp.report.write(result, "report.html")
    fp.report.plot_trip_index(result).savefig("index.png")

Each method has a module here with `__all__`, its `plot_<thing>(result, ...) -> Figure` functions and
`fill_page(page, result)`. They load on first use, so importing this package loads no plotting library.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from fishpower._errors import FishpowerWarning, InputError, warn
from fishpower._result import Result, model_of

__all__ = ["write"]

_METHODS = ("power", "choices", "trips", "pooled", "hermite", "survey", "biomass", "landings")
_HOW_TO_INSTALL = (
    "Plots and the HTML report need matplotlib and jinja2. "
    'To get them, run this in your clone of fishpower: pip install ".[plot]"'
)


def write(result: Any, path: str | os.PathLike[str], *, call: str | None = None) -> None:
    """Write the report of any fishpower result as one HTML file, which appears whole or not at all.

    The file needs no network and no script. It shows the call that made the result, or `call` if given.
    """
    from fishpower.tables.write import write_text

    write_text(_html(result, call), path)


def _html(result: Any, call: str | None = None, doubts: Iterable[str] = (), **options: Any) -> str:
    if not (isinstance(result, Result) or hasattr(result, "_facts")):
        raise InputError(
            f"A report is made from a result, such as that of fp.fit, and not from a {type(result).__name__}."
        )
    _require_extra()
    from fishpower.report.page import Page
    from fishpower.report.style import report_settings

    page = Page.about(result, call or model_of(result).call, doubts)
    home = model_of(result).report
    with warnings.catch_warnings(record=True) as caught, report_settings():
        warnings.simplefilter("always", FishpowerWarning)
        for module in _modules([home] if home in _METHODS else []):
            module.fill_page(page, result, **options)
    # A doubt that only a table or a plot raises belongs on the page as well as in the terminal.
    for text, raised in {str(raised.message): raised for raised in caught}.items():
        if raised.category is FishpowerWarning:
            page.warning(text)
            warn(text)
        else:
            warnings.warn_explicit(raised.message, raised.category, raised.filename, raised.lineno)
    return page.html()


def _has_extra() -> bool:
    return all(find_spec(name) for name in ("matplotlib", "jinja2"))


def _require_extra() -> None:
    if not _has_extra():
        raise ModuleNotFoundError(_HOW_TO_INSTALL)


def _modules(methods: Iterable[str]) -> Iterator[ModuleType]:
    return (import_module(f"{__name__}.{name}") for name in methods if find_spec(f"{__name__}.{name}"))


def __getattr__(name: str) -> Any:
    if name.startswith("plot_"):
        _require_extra()
        for module in _modules(_METHODS):
            if name in module.__all__:
                globals()[name] = plot = getattr(module, name)
                return plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    offered = (name for module in _modules(_METHODS if _has_extra() else ()) for name in module.__all__)
    return sorted([*__all__, *(name for name in offered if name.startswith("plot_"))])
