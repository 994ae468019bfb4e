"""The wording of a posterior's summary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from fishpower._text import Summary, number
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.model import PosteriorModel
from fishpower.biomass.reading import Observations
from fishpower.biomass.sampled import SampledModel
from fishpower.biomass.wording import chance, readable_cells

_SHOWN = ("estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail")
_NAME = 21
_ROW = "{:>10}  {:>10} - {:<10} {:>6} {:>9} {:>9}"
Lines = list[tuple[str, object]]


def summarise(model: PosteriorModel, confidence: float) -> Summary:
    space = model.space
    lines = about_data(model, [_about_index(space.data)], asdict(space.dynamics), space.prior_texts())
    lines += about_draws(model, confidence)
    lines.append(("MSY", _about_msy(space.dynamics, float(np.median(model.draws["R"])))))
    lines += [("Warning", doubt) for doubt in model.doubts]
    return Summary.of("Delay-difference biomass model", lines)


def _about_index(data: Observations) -> str:
    text, errors = f"{data.observed.sum()} years", data.se[data.observed]
    if errors.any():
        text += f"; log standard errors of {errors.min():.2g} to {errors.max():.2g} add to its variance"
    return text


def about_data(
    model: SampledModel, indices: list[str], constants: Mapping[str, float], priors: Mapping[str, str]
) -> Lines:
    lines: Lines = [("Catches", f"years {model.years[0]} to {model.years[-1]}")]
    lines += [("Index", text) for text in indices]
    lines += [("Read", note) for note in model.data.notes]
    lines += [("Dropped", f"{rows:,}: {reason}") for reason, rows in model.dropped.items()]
    lines.append(("Constants", ", ".join(f"{name} = {value:g}" for name, value in constants.items())))
    return lines + [("Priors", f"{name}: {prior}") for name, prior in priors.items()]


def about_draws(model: SampledModel, confidence: float) -> Lines:
    run, parameters = model.settings, model.parameters(confidence)
    sweeps = "every sweep" if run.thin == 1 else f"one sweep in {run.thin:,}"
    draws = f"{run.chains} x {run.draws:,} draws, {sweeps} after {run.warmup:,} of warm-up"
    interval = f"{100 * confidence:g}% interval"
    lines: Lines = [
        ("Sampler", f"{run.sampler}; {draws}"),
        ("Accepted", ", ".join(f"{move} {chance(rate)}" for move, rate in model.acceptance.items())),
        ("Posterior", f"{'parameter':<{_NAME}}{'median':>10}  {interval:^23}  R-hat  bulk ESS  tail ESS"),
    ]
    cells = readable_cells(parameters)
    for name, *figures in zip(parameters["parameter"], *(cells[name] for name in _SHOWN), strict=True):
        name = name.replace("observation_variance[", "variance[")
        # A long name takes a line of its own, so that the figures stay in their columns.
        *above, beside = [name] if len(name) <= _NAME else [name, "..."]
        lines += [("Posterior", text) for text in (*above, beside.ljust(_NAME) + _ROW.format(*figures))]
    return lines


def _about_msy(dynamics: Dynamics, R: float) -> str:
    if (rate := dynamics.best_harvest_rate()) is None:
        return (
            f"none: survival times a recruit's growth is {dynamics.recruit_gain:.2f}, not above 1, so with "
            "constant recruitment the yield is greatest when every fish is caught"
        )
    best = R * rate * dynamics.per_recruit(rate)
    return (
        f"{number(best)} at a harvest rate of {rate:.2f}; recruitment is constant, so this is no safe limit"
    )
