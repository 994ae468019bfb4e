"""The wording of an assessment's summary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

from fishpower._arrays import Array
from fishpower._errors import listing
from fishpower._text import Summary
from fishpower.biomass.reading import Observations
from fishpower.biomass.stock_recruit.model import STEEPNESSES, AssessmentModel, unmixed_refits
from fishpower.biomass.stock_recruit.status import QUADRANTS
from fishpower.biomass.summary import Lines, about_data, about_draws

_RATIOS = {"depletion": "B/B0", "B_over_BMSY": "B/B_MSY", "u_over_uMSY": "u/u_MSY"}
_TOO_FEW_RUNS = 0.05


def summarise(model: AssessmentModel, confidence: float) -> Summary:
    space = model.space
    indices = [_about_index(name, one, space.timing[name]) for name, one in space.data.indices.items()]
    constants = asdict(space.dynamics) | {"recruit_age": space.recruit_age}
    lines = about_data(model, indices, constants, space.prior_texts()) + about_draws(model, confidence)
    failed = [f"{name} (p = {one.p:.2g})" for name, one in model.runs.items() if one.p < _TOO_FEW_RUNS]
    verdict = (
        f"residuals keep their sign too long in {listing(failed, 15)}" if failed else "no index fails at 5%"
    )
    by_steepness = model.sensitivity_columns(STEEPNESSES, confidence, None, model.threads)
    lines += [("Runs test", verdict), *_about_status(model, by_steepness, confidence)]
    lines += [("Warning", doubt) for doubt in (*model.doubts, unmixed_refits(by_steepness)) if doubt]
    return Summary.of("Stock assessment: delay-difference model with a stock-recruit curve", lines)


def _about_index(name: str, data: Observations, timing: float) -> str:
    years, errors = data.years[data.observed], data.se[data.observed]
    text = f"{name}: {len(years)} years in {years[0]}-{years[-1]}, timing {timing:g}"
    return text + (f", log SE {errors.min():.2g} to {errors.max():.2g}" if errors.any() else "")


def _about_status(model: AssessmentModel, by_steepness: Mapping[str, Array], confidence: float) -> Lines:
    last, heading = model.last_ratios(), f"In {model.years[-1]}"
    own, unlikely = last.intervals(confidence) | last.chances(), model.unlikely_steepnesses(confidence)

    def row(name: str, columns: Mapping[str, Array], n: int) -> str:
        cells = (
            "{:.2f} ({:.2f}-{:.2f})".format(*(columns[ratio + end][n] for end in ("", "_lower", "_upper")))
            for ratio in _RATIOS
        )
        chances = f"{columns['green'][n]:5.0%}{columns['red'][n]:6.0%}"
        return f"{name:<11}{''.join(f'{cell:<18} ' for cell in cells)}{chances}"

    texts = [
        "Kobe quadrants: " + ", ".join(f"{name} {own[name][0]:.0%}" for name in QUADRANTS),
        f"{'steepness':<11}{''.join(f'{name:<19}' for name in _RATIOS.values())}green   red",
        row("as fitted", own, 0),
        *(row(f"{h:g}{' *' * (h in unlikely)}", by_steepness, n) for n, h in enumerate(STEEPNESSES)),
        *[f"* Outside the {100 * confidence:g}% interval of steepness as fitted."] * bool(unlikely),
        "Status leans on steepness, which data seldom tell well. Quote the range within its interval.",
    ]
    return [(heading, text) for text in texts]
