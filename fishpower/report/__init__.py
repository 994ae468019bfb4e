"""Plots of results, and one self-contained HTML report of each. Both need the extra `plot`.

    fp.report.write(result, "report.html")
    fp.report.plot_trip_index(result).savefig("index.png")

Each method has a module here with `fill_page(page, result)`. Its `plot_<thing>(result, ...) -> Figure`
functions are beside it, or in `plots.py` for the fits of logbooks and trips. All load on first use, so
importing this package loads no plotting library.
"""

from __future__ import annotations

import os
from typing import Any

from fishpower._result import Model, Result
from fishpower.report import document

__all__ = ["write"]


def write(result: Result[Model], path: str | os.PathLike[str], *, call: str | None = None) -> None:
    """Write the report of any fishpower result as one HTML file, which appears whole or not at all.

    The file needs no network and no script. It shows the call that made the result, or `call` if given.
    """
    from fishpower.tables.write import write_text

    write_text(document.html_of(result, call), path)


def __getattr__(name: str) -> Any:
    if name.startswith("plot_"):
        document.require_extra()
        for module in document.modules_of(document.PLOTTING):
            if name in module.__all__:
                globals()[name] = plot = getattr(module, name)
                return plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    offered = (
        name
        for module in document.modules_of(document.PLOTTING if document.has_extra() else ())
        for name in module.__all__
    )
    return sorted([*__all__, *(name for name in offered if name.startswith("plot_"))])
