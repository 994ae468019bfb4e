"""The summary of a fit, as text."""

from __future__ import annotations

from collections.abc import Iterable

from fishpower._errors import gravest_first, is_remark
from fishpower._result import Facts
from fishpower._text import Summary


def origin_lines(facts: Facts) -> list[tuple[str, str]]:
    weighted = "" if facts["weights"] is None else f", weighted by {facts['weights']}"
    return [
        ("Model", facts["formula"] + weighted),
        ("Data", facts["source"]),
        *(("Read as", note) for note in facts["reading"]),
    ]


def dropped_lines(facts: Facts) -> list[tuple[str, str]]:
    return [("Dropped", f"{rows:,} for {reason}") for reason, rows in facts["dropped"].items()]


def outcome_lines(facts: Facts) -> list[tuple[str, str]]:
    return [
        ("Levels", ", ".join(f"{name} {size:,}" for name, size in facts["levels"].items())),
        ("Components", f"{facts['n_components']:,}"),
        *([("Iterations", str(facts["iterations"]))] if "iterations" in facts else []),
        *_fit_lines(facts),
        *warning_lines(facts["warnings"]),
    ]


def warning_lines(messages: Iterable[str]) -> list[tuple[str, str]]:
    """Return the warnings with the gravest first, and then the remarks under a heading of their own."""
    return [("Remark" if is_remark(message) else "Warning", message) for message in gravest_first(messages)]


def summarise(facts: Facts) -> Summary:
    rows = ("Rows", f"{facts['n_obs']:,} fitted, {sum(facts['dropped'].values()):,} dropped")
    lines = [*origin_lines(facts), rows, *dropped_lines(facts), *_choice_lines(facts), *outcome_lines(facts)]
    shape = ""
    for name, word in [("tweedie_power", "power"), ("theta", "theta")]:
        if name in facts:
            se = facts.get(f"{name}_se")
            shape = f" ({word} {facts[name]:g}{'' if se is None else f', estimated with se {se:.2g}'})"
    return Summary.of(f"Fishing power and abundance, {facts['family']}{shape}", lines)


def _choice_lines(facts: Facts) -> list[tuple[str, str]]:
    lines = []
    if core := facts.get("core_fleet"):
        kept = f"{core['vessels_kept']:,} of {core['vessels']:,} vessels"
        lines.append(("Core fleet", f"{kept} and {core['catch_share']:.1%} of the catch ({core['rule']})"))
    for name, knots in facts.get("knots", {}).items():
        between = " to " if len(knots) == 2 else ", "
        lines.append(("Curve", f"{name} on {between.join(f'{knot:.6g}' for knot in knots)}"))
    if random := facts.get("random"):
        lines.append(
            ("Random", f"variances by {random['method']}; log-likelihood {random['log_likelihood']:.8g}")
        )
        lines += [("Random", f"{name}: {variance:.4g}") for name, variance in random["variances"].items()]
    if fields := facts.get("fields"):
        lines += _field_lines(fields)
    if "creep" in facts:
        lines.append(("Effort creep", f"{100 * facts['creep']:g}% a year, as set; taken out of the index"))
    return lines


def fields_in_words(fields: Facts) -> str:
    """Return what sets one model of fields apart from another with the same formula."""
    years = {"independent": "independent", "ar1": "AR(1)", "walk": "a walk", "constant": "all alike"}
    dx, dy = fields["cell"]
    cells = f"{fields['n_cells']:,} cells of {dx:g} x {dy:g} {'degrees' if fields['degrees'] else 'km'}"
    return f"{cells}; years {years[fields['kind']]}"


def _field_lines(fields: Facts) -> list[tuple[str, str]]:
    found = (
        f"{name}: {value:.4g}{' km' if name.startswith('range') else ''}"
        for name, value in fields["correlations"].items()
    )
    domain = f"the cells that were fished, {fields['area']:,.0f} square km"
    if fields["domain"] is not None:
        domain = f"{fields['domain']}, an area of {fields['area']:,.6g}"
    return [
        ("Fields", fields_in_words(fields)),
        *(("Fields", line) for line in found),
        ("Domain", domain),
    ]


def _fit_lines(facts: Facts) -> list[tuple[str, str]]:
    if "parts" in facts:
        lines = [(name.capitalize(), _part_line(part)) for name, part in facts["parts"].items()]
        if facts.get("presence_share", 1) < 0.9995:
            lines.insert(
                1, ("Presence", f"each year's is a mean over {facts['presence_share']:.1%} of the rows")
            )
        return lines
    most, least = ("", "") if facts.get("rank_is_exact", True) else ("at most ", "at least ")
    left = f"leaving {least}{facts['df_residual']:,} residual degrees of freedom"
    rank = ("Rank", f"{most}{facts['rank']:,}, {left}")
    if "steps" not in facts:
        return [rank, ("RSS", f"{facts['rss']:.8g}"), ("Sigma^2", f"{facts['sigma2']:.6g}")]
    return [
        *([("Separated", f"{facts['n_separated']:,} rows")] if facts["n_separated"] else []),
        rank,
        ("Deviance", f"{facts['deviance']:.8g}, after {facts['steps']} steps"),
        ("Dispersion", f"{facts['sigma2']:.6g}"),
    ]


def _part_line(part: Facts) -> str:
    separated = f" ({part['n_separated']:,} separated)" if part["n_separated"] else ""
    return (
        f"{part['n_obs']:,} rows{separated}, rank {part['rank']:,}, deviance {part['deviance']:.8g}, "
        f"dispersion {part['sigma2']:.6g}"
    )
