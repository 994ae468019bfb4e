"""What was asked for, and the summary that says it back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fishpower.survey.checks import describe_interaction

TITLES = {"stratified": "stratified mean", "delta": "delta-lognormal", "model": "stratum + year model"}
METHODS = tuple(TITLES)


@dataclass(frozen=True)
class Settings:
    method: str
    per: str  # what one standardised catch is taken by
    total: bool
    one_tow: str | None
    constant: float | None
    residual_variance: str
    confidence: float
    source: str
    notes: list[str]
    is_pandas: bool

    def units(self, catch: str) -> str:
        return f"{catch} per {self.per}" + (" x survey area" if self.total else "")

    def zeros(self, count: int) -> str:
        """Say how the method took this many zeros in."""
        if self.constant is not None:
            return f"by an added constant, ln(catch + {self.constant:g}), taken off again afterwards"
        if self.method != "model":
            return "kept in the means" if self.method == "stratified" else "by the share of positive tows"
        return "by a presence part, logit(p) = stratum + year" if count else "no presence part was needed"


def shared_lines(facts: dict[str, Any]) -> list[tuple[str, object]]:
    """Return the lines of a summary that are the same for every catch column."""
    lines = [("Data", facts["source"]), *(("Read as", note) for note in facts["reading"])]
    if facts["one_tow"]:
        lines.append(("One-tow rule", facts["one_tow"]))
    caveat = "" if facts["model"] else "; too narrow where catches are skewed and tows are few"
    return [*lines, ("Intervals", f"{100 * facts['confidence']:g}%, on the log scale{caveat}")]


def own_lines(facts: dict[str, Any]) -> list[tuple[str, object]]:
    dropped, tows, zeros = facts["dropped"], facts["n_tows"], facts["n_zero"]
    lines: list[tuple[str, object]] = [
        ("Index", facts["units"]),
        ("Tows", f"{tows:,} used, {sum(dropped.values()):,} dropped"),
        *(("Dropped", f"{rows:,} for {reason}") for reason, rows in dropped.items()),
        ("Design", f"{facts['n_strata']:,} strata of area {facts['area']:,.8g}, {facts['n_years']:,} years"),
        ("Design", f"{len(facts['missed']):,} cells missed, {len(facts['one_tow_cells']):,} with one tow"),
        ("Zeros", f"{zeros:,} ({zeros / tows:.0%}); {facts['zeros']}"),
    ]
    if model := facts["model"]:
        residual = (
            f"{model['sigma2']:.6g} on {model['df']:,} degrees of freedom ({model['residual_variance']})"
        )
        lines += [("Sigma^2", residual), ("Interaction", describe_interaction(model["interaction"]))]
        lines.append(("Level", f"expected / observed catch = {model['expected_over_observed']:.3f}"))
    return lines
