"""The summary of a fit, as text."""

from __future__ import annotations

from typing import Any

from fishpower._text import Summary


def summarise(facts: dict[str, Any]) -> Summary:
    dropped = facts["dropped"]
    weighted = "" if facts["weights"] is None else f", weighted by {facts['weights']}"
    lines = [
        ("Model", facts["formula"] + weighted),
        ("Data", facts["source"]),
        *(("Read as", note) for note in facts["reading"]),
        ("Rows", f"{facts['n_obs']:,} fitted, {sum(dropped.values()):,} dropped"),
        *(("Dropped", f"{rows:,} for {reason}") for reason, rows in dropped.items()),
        ("Levels", ", ".join(f"{name} {size:,}" for name, size in facts["levels"].items())),
        ("Components", f"{facts['n_components']:,}"),
        ("Rank", f"{facts['rank']:,}, leaving {facts['df_residual']:,} residual degrees of freedom"),
        ("RSS", f"{facts['rss']:.8g}"),
        ("Sigma^2", f"{facts['sigma2']:.6g}"),
        *(("Warning", doubt) for doubt in facts["warnings"]),
    ]
    return Summary.of(f"Fishing power and abundance, {facts['family']}", lines)
