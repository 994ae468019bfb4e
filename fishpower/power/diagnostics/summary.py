"""The diagnostics of a fit in a few lines."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fishpower._errors import InputError
from fishpower._text import Summary
from fishpower.model.summary import warning_lines
from fishpower.power.diagnostics.model import DiagnosticModel


def summarise(checks: DiagnosticModel) -> Summary:
    lines = [("Model", checks.fit.formula), ("Rows", f"{checks.fit.n_obs:,} fitted")]
    topics: dict[str, Callable[[DiagnosticModel], Iterator[str]]] = {"Terms": _terms, "Residuals": _residuals}
    if checks.fit.design.with_role("year") is not None:
        topics["Influence"] = _influence
    for heading, topic in topics.items():
        try:
            lines += [(heading, text) for text in topic(checks)]
        except InputError as error:
            lines.append((heading, f"left out. {error}"))
    lines += warning_lines(checks.doubts)
    return Summary.of(f"Diagnostics of a {checks.fit.family.name} fit", lines)


def _terms(checks: DiagnosticModel) -> Iterator[str]:
    columns = checks.term_columns()
    shares = ", ".join(
        f"{term} {share:.1%}"
        for term, share in zip(columns["term"][1:], columns["explained"][1:], strict=True)
    )
    yield f"explain {columns['cumulative'][-1]:.1%} of the deviance, added in turn: {shares}"


def _residuals(checks: DiagnosticModel) -> Iterator[str]:
    columns = checks.qq_columns()
    yield f"{columns['rank'][-1]:,}, from {columns['residual'][0]:.3g} to {columns['residual'][-1]:.3g}"
    for factor, term in enumerate(checks.fit.design.terms):
        by_level = checks.variance_columns(factor, 0.95)
        uneven = np.count_nonzero((by_level["lower"] > 1) | (by_level["upper"] < 1))
        tested = np.count_nonzero(np.isfinite(by_level["ratio"]))
        yield f"uneven variance in {uneven:,} of {tested:,} levels of {term.name}, where chance gives 5%"


def _influence(checks: DiagnosticModel) -> Iterator[str]:
    for term, own in checks.influences.items():
        if own.n:
            trend = f"{own.trend(checks.times):+.1%} a {'step' if checks.timing is None else 'year'}"
            yield f"{checks.fit.design.term_names[term]}: {own.overall:.1%} overall, {trend}"
