"""The wording of an assessment's summary."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict

from fishpower._arrays import Array
from fishpower._errors import listing
from fishpower._text import Summary, number
from fishpower.biomass.beverton_holt.posterior import AssessmentModel
from fishpower.biomass.beverton_holt.sensitivity import START, STEEPNESS
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED
from fishpower.biomass.beverton_holt.status import QUADRANTS, RATIOS
from fishpower.biomass.constant_recruitment.posterior import Lines, about_data, about_draws
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import chance

FIRST_LOOK = "This is a first look at the stock, and no substitute for its assessment."
ONLY_ASSUMED = "What follows shows where the assumptions lead, and is no finding."
AGREEMENT_IS_NO_PROOF = "Starts that agree settle nothing: each fit may favour a large, lightly fished stock."
TOO_FEW_RUNS = 0.05


def summarise(model: AssessmentModel, confidence: float) -> Summary:
    space = model.space
    indices = [_about_index(name, one, space.timing[name]) for name, one in space.data.indices.items()]
    constants = asdict(space.dynamics) | {"recruit_age": space.recruit_age}
    lines: Lines = [("Status", text) for text in _verdict(model)]
    lines += about_data(model, indices, constants, space.prior_texts())
    lines += about_draws(model, confidence)
    lines.append(("Runs test", _about_runs(model)))
    lines += [(f"In {model.years[-1]}", text) for text in _about_status(model, confidence)]
    unmixed = STEEPNESS.unmixed(model.usual_sensitivity(STEEPNESS, confidence))
    lines += [("Warning", message) for message in (*model.warnings, unmixed) if message]
    return Summary.of("Stock assessment: delay-difference model with a stock-recruit curve", lines)


def _verdict(model: AssessmentModel) -> list[str]:
    if model.status_is_settled:
        return [f"The status is settled, as far as catches and indices can settle it. {FIRST_LOOK}"]
    return [NOT_SETTLED, *(f"{one.reason} {one.remedy}" for one in model.obstacles), ONLY_ASSUMED]


def _about_runs(model: AssessmentModel) -> str:
    failed = [f"{name} (p = {one.p:.1g})" for name, one in model.runs.items() if one.p < TOO_FEW_RUNS]
    return (
        f"residuals keep their sign too long in {listing(failed, 15)}" if failed else "no index fails at 5%"
    )


def _about_index(name: str, data: Observations, timing: float) -> str:
    years, errors = data.years[data.observed], data.se[data.observed]
    text = f"{name}: {len(years)} years in {years[0]}-{years[-1]}, timing {timing:g}"
    return text + (f", log SE {errors.min():.2g} to {errors.max():.2g}" if errors.any() else "")


def _about_status(model: AssessmentModel, confidence: float) -> list[str]:
    """Return the last year's status as fitted and under other assumptions, with chances if it is settled."""
    last = model.last_ratios()
    fitted = last.intervals(confidence) | last.chances()
    quadrants = ("green", "red") if model.status_is_settled else ()
    unlikely = model.unlikely_steepnesses(confidence)

    def line(name: str, ratios: Iterable[str], chances: Iterable[str]) -> str:
        cells = [f"{name:<11}", *(f"{cell:<18} " for cell in ratios), *(f"{cell:>6}" for cell in chances)]
        return "".join(cells).rstrip()

    def row(name: str, columns: Mapping[str, Array], n: int) -> str:
        ratios = [
            _interval(*(columns[ratio + end][n] for end in ("", "_lower", "_upper"))) for ratio in RATIOS
        ]
        return line(name, ratios, [chance(columns[quadrant][n]) for quadrant in quadrants])

    texts = []
    if model.status_is_settled:
        texts.append(
            "Kobe quadrants: " + ", ".join(f"{name} {chance(fitted[name][0])}" for name in QUADRANTS)
        )
    texts.append(line("steepness", RATIOS.values(), quadrants))
    texts.append(row("as fitted", fitted, 0))
    by_steepness = model.usual_sensitivity(STEEPNESS, confidence)
    for n, h in enumerate(by_steepness[STEEPNESS.column]):
        texts.append(row(f"{h:g} *" if h in unlikely else f"{h:g}", by_steepness, n))
    if unlikely:
        texts.append(f"* Outside the {100 * confidence:g}% interval of steepness as fitted.")
    texts.append("Status leans on steepness, which data seldom tell. Quote the range within its interval.")
    texts.append(line("start B/B0", RATIOS.values(), quadrants))
    by_start = model.usual_sensitivity(START, confidence)
    for n, start in enumerate(by_start[START.column]):
        texts.append(row(f"{start:g}" if by_start["converged"][n] else f"{start:g} !", by_start, n))
    # A start far from the truth often mixes slowly, which casts no doubt on the fit itself.
    if not by_start["converged"].all():
        texts.append("! This fit has not converged. Raise warmup, and draws or thin.")
    texts.append(f"Only knowledge of the fishery before {model.years[0]} can choose among these starts.")
    if not model.status_is_settled:
        texts.append(AGREEMENT_IS_NO_PROOF)
    return texts


def _interval(estimate: float, lower: float, upper: float) -> str:
    texts = [f"{value:.2f}" if value < 10 else number(value) for value in (estimate, lower, upper)]
    return "{} ({}-{})".format(*texts)
