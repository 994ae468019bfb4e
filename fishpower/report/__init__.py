"""Plots of results, and one self-contained HTML report of each. Both need the extra `plot`.

    fp.report.write(result, "report.html")
    fp.report.plot_trip_index(result).savefig("index.png")

Each method has a module with `fill_page(page, result)` and one with its `plot_<thing>(result, ...) -> Figure`
functions: `html.document.REPORTS` lists them. All load on first use, so importing this package loads no
plotting library.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fishpower._result import Result
from fishpower.report.html import document

if TYPE_CHECKING:
    from fishpower.model.covariance.options import SeKind

    # So that editors see what __getattr__ gives.
    from fishpower.report.hermite import *  # noqa: F403
    from fishpower.report.landings import *  # noqa: F403
    from fishpower.report.logbook.plots import *  # noqa: F403
    from fishpower.report.stocks.plots import *  # noqa: F403
    from fishpower.report.survey import *  # noqa: F403

__all__ = ["write"]


def write(
    result: Result,
    path: str | os.PathLike[str],
    *,
    call: str | None = None,
    se: SeKind | None = None,
    cluster: str | Sequence[str] | None = None,
    coordinates: Sequence[str] | None = None,
    degrees: bool = True,
) -> None:
    """Write the report of any fishpower result as one HTML file, which appears whole or not at all.

    The file needs no network and no script.

    Parameters
    ----------
    result : result
        What a method returned, such as a `Fit` or a `SurveyIndex`.
    path : str or path-like
        The file to write.
    call : str, optional
        The text to show as the call that made the report. By default it is the call that made the result.
    se : {"classical", "robust", "cluster", "jackknife", "bootstrap"}, optional
        For a result of `fit` or `diagnose`: the standard errors, as for `Fit.index`. Classical by default.
    cluster : str or sequence of str, optional
        With those errors, the columns that name what is independent, as for `Fit.index`.
    coordinates : pair of str, optional
        For a result of `fit` or `diagnose`: the columns of longitude and latitude. They add the maps and the
        correlation in space.
    degrees : bool, default True
        False if the coordinates are on a plane.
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
        for offered, plot in document.plot_functions():
            if offered == name:
                globals()[name] = plot
                return plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *(dict(document.plot_functions()) if document.has_extra() else ())])
