"""The wording of an assessment's summary."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from fishpower._arrays import Array
from fishpower._errors import listing
from fishpower._text import number
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED, Obstacle
from fishpower.biomass.beverton_holt.status import QUADRANTS, RATIOS, START, STEEPNESS, RunsTest
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import chance

FIRST_LOOK = "This is a first look at the stock, and no substitute for its assessment."
ONLY_ASSUMED = "What follows shows where the assumptions lead, and is no finding."
AGREEMENT_IS_NO_PROOF = "Starts that agree settle nothing: each fit may favour a large, lightly fished stock."
TOO_FEW_RUNS = 0.05


def verdict(obstacles: Sequence[Obstacle]) -> list[str]:
    if not obstacles:
        return [f"The status is settled, as far as catches and indices can settle it. {FIRST_LOOK}"]
    return [NOT_SETTLED, *map(str, obstacles), ONLY_ASSUMED]


def about_runs(tests: Mapping[str, RunsTest]) -> str:
    failed = [f"{name} (p = {test.p:.1g})" for name, test in tests.items() if test.p < TOO_FEW_RUNS]
    if not failed:
        return "no index fails at 5%"
    return f"residuals keep their sign too long in {listing(failed, 15)}"


def about_index(name: str, data: Observations, timing: float) -> str:
    years = data.years[data.observed]
    errors = data.se[data.observed]
    text = f"{name}: {len(years)} years in {years[0]}-{years[-1]}, timing {timing:g}"
    return text + (f", log SE {errors.min():.2g} to {errors.max():.2g}" if errors.any() else "")


def about_steepness(
    fitted: Mapping[str, Array],
    refitted: Mapping[str, Array],
    *,
    unlikely: list[float],
    confidence: float,
    is_settled: bool,
) -> list[str]:
    """Return the last year's status as fitted and at fixed steepnesses, with chances if it is settled."""
    texts = []
    if is_settled:
        chances = ", ".join(f"{name} {chance(fitted[name][0])}" for name in QUADRANTS)
        texts.append(f"Kobe quadrants: {chances}")
    quadrants = shown_quadrants(is_settled)
    texts.append(_line("steepness", RATIOS.values(), quadrants))
    texts.append(_row("as fitted", fitted, 0, quadrants))
    for n, h in enumerate(refitted[STEEPNESS.column]):
        texts.append(_row(f"{h:g} *" if h in unlikely else f"{h:g}", refitted, n, quadrants))
    if unlikely:
        texts.append(f"* Outside the {100 * confidence:g}% interval of steepness as fitted.")
    texts.append("Status leans on steepness, which data seldom tell. Quote the range within its interval.")
    return texts


def about_starts(refitted: Mapping[str, Array], first_year: int, *, is_settled: bool) -> list[str]:
    """Return the last year's status at fixed starting depletions, with chances if it is settled."""
    quadrants = shown_quadrants(is_settled)
    texts = [_line("start B/B0", RATIOS.values(), quadrants)]
    for n, start in enumerate(refitted[START.column]):
        texts.append(
            _row(f"{start:g}" if refitted["converged"][n] else f"{start:g} !", refitted, n, quadrants)
        )
    # A start far from the truth often mixes slowly, which does not discredit the fit itself.
    if not refitted["converged"].all():
        texts.append("! This fit has not converged. Raise warmup, and draws or thin.")
    texts.append(f"Only knowledge of the fishery before {first_year} can choose among these starts.")
    if not is_settled:
        texts.append(AGREEMENT_IS_NO_PROOF)
    return texts


def shown_quadrants(is_settled: bool) -> tuple[str, ...]:
    """Return the quadrants whose chances stand beside a status."""
    return ("green", "red") if is_settled else ()


def _row(name: str, columns: Mapping[str, Array], n: int, quadrants: Iterable[str]) -> str:
    ratios = [_interval(*(columns[ratio + end][n] for end in ("", "_lower", "_upper"))) for ratio in RATIOS]
    return _line(name, ratios, [chance(columns[quadrant][n]) for quadrant in quadrants])


def _line(name: str, ratios: Iterable[str], chances: Iterable[str]) -> str:
    cells = [f"{name:<11}", *(f"{cell:<18} " for cell in ratios), *(f"{cell:>6}" for cell in chances)]
    return "".join(cells).rstrip()


def _interval(estimate: float, lower: float, upper: float) -> str:
    texts = [f"{value:.2f}" if value < 10 else number(value) for value in (estimate, lower, upper)]
    return "{} ({}-{})".format(*texts)
