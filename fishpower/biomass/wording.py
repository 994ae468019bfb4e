"""The lines that both summaries share, and figures as text, with no more precision than draws can claim."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fishpower._arrays import Table
from fishpower._result import column_names_of
from fishpower._text import number
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.reading import Fishery

_CHANCES = ("green", "yellow", "orange", "red")
# Columns that repeat what the user gave.
_GIVEN = ("catch", "steepness", "start_depletion")
# (heading, text), as Summary.of takes them.
Lines = list[tuple[str, object]]

_SHOWN = ("estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail")
_NAME_WIDTH = 21
_ROW = "{:>10}  {:>10} - {:<10} {:>6} {:>9} {:>9}"


def chance(share: float, sign: str = "%") -> str:
    """Return a share in whole per cent. Draws cannot show that something is impossible, or certain."""
    if share < 0.01:
        return f"<1{sign}"
    if share > 0.99:
        return f">99{sign}"
    return f"{100 * share:.0f}{sign}"


def as_given(value: float) -> str:
    """Return an input, such as a catch, without the noise of binary fractions."""
    return f"{value:,.10g}"


def readable_cells(table: Table) -> dict[str, list[str]]:
    """Return the columns of floats of a table as text: chances in per cent, and the rest to three digits."""
    cells = {}
    names = column_names_of(table)
    for name in names:
        values = np.asarray(table[name])
        if values.dtype.kind != "f":
            continue
        if "statistic" in names and name != "p":
            # A predictive check's statistics are in standard deviations, and many are 0 but for noise.
            cells[name] = [f"{value:z.2f}" for value in values.tolist()]
        else:
            cells[name] = [_cell(name, value) for value in values.tolist()]
    return cells


def _cell(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column in _CHANCES or column.startswith("p_"):
        return chance(value)
    if column in _GIVEN:
        return as_given(value)
    if column == "p":
        return p_value(value)
    if column == "r_hat":
        return f"{value:.3f}"
    if column.startswith("ess_"):
        return f"{value:,.0f}"
    if column == "mase":
        return f"{value:.2f}"
    return number(value) if value else "0"


def p_value(p: float) -> str:
    """Return a p-value to two decimals, and never as 0 or 1."""
    if p < 0.01:
        return "<0.01"
    return ">0.99" if p > 0.99 else f"{p:.2f}"


def about_data(
    data: Fishery, indices: list[str], constants: Mapping[str, float], priors: Mapping[str, str]
) -> Lines:
    lines: Lines = [("Catches", f"years {data.years[0]} to {data.years[-1]}")]
    lines += [("Index", text) for text in indices]
    lines += [("Read", note) for note in data.notes]
    lines += [("Dropped", f"{rows:,}: {reason}") for reason, rows in data.dropped.items()]
    lines.append(("Constants", ", ".join(f"{name} = {value:g}" for name, value in constants.items())))
    return lines + [("Priors", f"{name}: {prior}") for name, prior in priors.items()]


def about_draws(
    settings: McmcSettings, acceptance: Mapping[str, float], parameters: Table, confidence: float
) -> Lines:
    sweeps = "every sweep" if settings.thin == 1 else f"one sweep in {settings.thin:,}"
    draws = f"{settings.chains} x {settings.draws:,} draws, {sweeps} after {settings.warmup:,} of warm-up"
    interval = f"{100 * confidence:g}% interval"
    header = f"{'parameter':<{_NAME_WIDTH}}{'median':>10}  {interval:^23}  R-hat  bulk ESS  tail ESS"
    lines: Lines = [
        ("Sampler", f"{settings.sampler}; {draws}"),
        ("Accepted", ", ".join(f"{move} {chance(rate)}" for move, rate in acceptance.items())),
        ("Posterior", header),
    ]
    cells = readable_cells(parameters)
    for name, *figures in zip(parameters["parameter"], *(cells[column] for column in _SHOWN), strict=True):
        name = name.replace("observation_variance[", "variance[")
        # A long name takes a line of its own, so that the figures stay in their columns.
        if len(name) > _NAME_WIDTH:
            lines.append(("Posterior", name))
            name = "..."
        lines.append(("Posterior", name.ljust(_NAME_WIDTH) + _ROW.format(*figures)))
    return lines
