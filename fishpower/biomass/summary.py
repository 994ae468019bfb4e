"""The lines that the summaries of both models share."""

from __future__ import annotations

from collections.abc import Mapping

from fishpower._arrays import Table
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.reading import Fishery
from fishpower.biomass.wording import chance, readable_cells

# (heading, text), as Summary.of takes them.
Lines = list[tuple[str, object]]

_SHOWN = ("estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail")
_NAME_WIDTH = 21
_ROW = "{:>10}  {:>10} - {:<10} {:>6} {:>9} {:>9}"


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
