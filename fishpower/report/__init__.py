"""Plots of results, and one self-contained HTML report of each. Both need the extra `plot`.

    fp.report.write(result, "report.html")
    fp.report.plot_trip_index(result).savefig("index.png")

Each method has a module here with `fill_page(page, result)`. Its `plot_<thing>(result, ...) -> Figure`
functions are beside it, or in `plots.py` for logbooks and trips and `stock_plots.py` for stocks. All load on
first use, so importing this package loads no plotting library.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from fishpower._result import Result
from fishpower.report.html import document

__all__ = ["write"]


def write(
    result: Result,
    path: str | os.PathLike[str],
    *,
    call: str | None = None,
    se: str | None = None,
    cluster: str | Sequence[str] | None = None,
    coordinates: Sequence[str] | None = None,
    degrees: bool = True,
) -> None:
    """Write the report of any fishpower result as one HTML file, which appears whole or not at all.

    The file needs no network and no script. It shows the call that made the result, or `call` if given.
    The rest are for a result of `fit` or `diagnose`. se and cluster choose the errors, as for `Fit.index`;
    they are classical by default. coordinates names the columns of longitude and latitude, or of plane
    coordinates with degrees=False, and adds the maps and the correlation in space.
    """
    from fishpower.tables.output import write_text

    options = {}
    if se or cluster or coordinates is not None:
        from fishpower.report.logbook.page import page_options

        options = page_options(result, se, cluster, coordinates, degrees)
    write_text(document.html_of(result, call, **options), path)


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
