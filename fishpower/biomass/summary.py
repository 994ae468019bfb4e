"""The wording of a posterior's summary."""

from __future__ import annotations

from dataclasses import asdict

from fishpower._text import Summary
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.model import PosteriorModel

_SHOWN = ("parameter", "estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail")
_ROW = "{:<21}{:>10.5g}  {:>10.5g} - {:<10.5g} {:6.3f} {:9,.0f} {:9,.0f}"


def summarise(model: PosteriorModel, confidence: float) -> Summary:
    space, run, parameters = model.space, model.settings, model.parameters(confidence)
    data = space.data
    index = f"{data.observed.sum()} years"
    if data.se.any():
        errors = data.se[data.observed]
        index += f"; log standard errors of {errors.min():.3g} to {errors.max():.3g} add to its variance"
    lines: list[tuple[str, object]] = [
        ("Catches", f"years {data.years[0]} to {data.years[-1]}"),
        ("Index", index),
    ]
    lines += [("Read", note) for note in data.notes]
    lines += [("Dropped", f"{rows:,}: {reason}") for reason, rows in data.dropped.items()]
    lines.append(
        ("Constants", ", ".join(f"{name} = {value:g}" for name, value in asdict(space.dynamics).items()))
    )
    lines += [("Priors", f"{name}: {prior}") for name, prior in space.prior_texts().items()]
    sweeps = "every sweep" if run.thin == 1 else f"one sweep in {run.thin:,}"
    draws = f"{run.chains} x {run.draws:,} draws, {sweeps} after {run.warmup:,} of warm-up"
    lines.append(("Sampler", f"{run.sampler}; {draws}"))
    lines.append(("Accepted", ", ".join(f"{move} {rate:.0%}" for move, rate in model.acceptance.items())))
    interval = f"{100 * confidence:g}% interval"
    lines.append(("Posterior", f"{'parameter':<21}{'median':>10}  {interval:^23}  R-hat  bulk ESS  tail ESS"))
    rows = list(zip(*(parameters[name] for name in _SHOWN), strict=True))
    lines += [("Posterior", _ROW.format(*row)) for row in rows]
    lines.append(("MSY", _about_msy(space.dynamics, next(row[1] for row in rows if row[0] == "R"))))
    lines += [("Warning", doubt) for doubt in model.doubts]
    return Summary.of("Delay-difference biomass model", lines)


def _about_msy(dynamics: Dynamics, R: float) -> str:
    if (rate := dynamics.best_harvest_rate()) is None:
        return (
            f"none: survival times a recruit's growth is {dynamics.recruit_gain:.2f}, not above 1, so with "
            "constant recruitment the yield is greatest when every fish is caught"
        )
    best = R * rate * dynamics.per_recruit(rate)
    return f"{best:.4g} at a harvest rate of {rate:.2f}; recruitment is constant, so this is no safe limit"
