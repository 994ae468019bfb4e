"""The wording of a survey's summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from fishpower._errors import listing
from fishpower._result import Facts
from fishpower._text import Summary
from fishpower.survey.diagnostics import describe_interaction
from fishpower.survey.options import TITLES
from fishpower.survey.trend import TrendComparison, describe_trend


def summarise(title: str, columns: Sequence[Facts], warnings: Sequence[str]) -> Summary:
    """Return the summary from the facts of each catch column."""
    lines = _shared_lines(columns[0]) + [line for facts in columns for line in _column_lines(facts)]
    lines += [("Warning", warning) for warning in warnings]
    return Summary.of(f"{title}, {TITLES[columns[0]['method']]}", lines)


def summarise_classes(facts: Facts, dropped: Mapping[str, int]) -> Summary:
    """Return one summary for all the classes, which share their tows."""
    classes = facts["columns"]
    fullest = max(classes.values(), key=lambda column: column["n_tows"])
    lines = [
        *_shared_lines(fullest),
        ("Classes", f"{len(classes):,} of {facts['by']}: {listing(classes, 12)}"),
        ("Index", f"{fullest['units']}, and so for each class"),
        ("Tows", f"{fullest['n_tows']:,} used"),
        *(("Dropped", f"{rows:,} for {reason}") for reason, rows in dropped.items()),
        *_design_lines(fullest),
        *(("Warning", warning) for warning in facts["warnings"]),
    ]
    return Summary.of(f"Survey indices by {facts['by']}, {TITLES[facts['method']]}", lines)


def _design_lines(facts: Facts) -> list[tuple[str, object]]:
    return [
        ("Design", f"{facts['n_strata']:,} strata of area {facts['area']:,.8g}, {facts['n_years']:,} years"),
        ("Design", f"{len(facts['missed']):,} cells missed, {len(facts['one_tow_cells']):,} with one tow"),
    ]


def _shared_lines(facts: Facts) -> list[tuple[str, object]]:
    """Return the lines of a summary that are the same for every catch column."""
    lines = [("Data", facts["source"]), *(("Read as", note) for note in facts["reading"])]
    if facts["one_tow"]:
        lines.append(("One-tow rule", facts["one_tow"]))
    caveat = ""
    if facts["interval"] == "cautious" and facts["n_years"] > 1:
        caveat = ", from the larger of the year's CV and the series' (cautious)"
    elif facts["method"] != "model":
        caveat = "; too narrow where catches are skewed and tows are few"
        caveat += ": choose the interval 'cautious'" if facts["n_years"] > 1 else ""
    return [*lines, ("Intervals", f"{100 * facts['confidence']:g}%, on the log scale{caveat}")]


def _column_lines(facts: Facts) -> list[tuple[str, object]]:
    """Return the lines of a summary that describe one catch column."""
    dropped = facts["dropped"]
    tows = facts["n_tows"]
    zeros = facts["n_zero"]
    all_dropped = dropped | facts["dropped_catch_rows"]
    lines: list[tuple[str, object]] = [
        ("Index", facts["units"]),
        ("Tows", f"{tows:,} used, {sum(dropped.values()):,} dropped"),
        *(("Dropped", f"{rows:,} for {reason}") for reason, rows in all_dropped.items()),
        *_design_lines(facts),
        ("Zeros", f"{zeros:,} ({zeros / tows:.0%}); {facts['zeros']}"),
    ]
    if model := facts["model"]:
        on = f"on {model['df']:,} degrees of freedom"
        if "sigma2" in model:
            lines.append(("Sigma^2", f"{model['sigma2']:.6g} {on} ({model['residual_variance']})"))
        else:
            lines.append(("Dispersion", f"{model['dispersion']:.6g} {on}; the errors are robust to it"))
            misfit = f"cells depart from the model by a CV of {model['misfit']:.2f}; the errors include it"
            lines.append(("Misfit", misfit))
        lines.append(("Interaction", describe_interaction(model["interaction"])))
        lines.append(("Level", f"expected / observed catch = {model['expected_over_observed']:.3f}"))
    if trend := facts["trend"]:
        lines.append(("Trend", describe_trend(TrendComparison(**trend))))
    return lines
