"""Warnings about random terms: variances that are barely known, and a random vessel that moves the index."""

from __future__ import annotations

from typing import cast

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.linear import graph
from fishpower._errors import Impact, RankedWarning, listing
from fishpower.linear.mixed.henderson import MixedModelEquations
from fishpower.logbook.prepare import mean_years, times_of
from fishpower.model.checks import sparse_levels
from fishpower.model.component import ComponentFit
from fishpower.model.derived.variances import count_levels, with_variances

_FEW_LEVELS = 5
_REJECTED = 0.05


def random_term_warnings(parts: list[ComponentFit]) -> list[str]:
    spec = parts[-1].frame.spec
    if not spec.random:
        return []
    texts: list[str] = []
    for place, part, _ in with_variances(parts):
        texts += sparse_levels.poor_variances(part, place)
        texts += sparse_levels.biased_years(part, place)
    texts += _barely_known(parts)
    if spec.ignored_weights is not None:
        texts.append(
            f"The weights {spec.ignored_weights!r} are not used. A weight is a precision, and a count has "
            "none to set: beside random terms it would invent a variance between levels. Put the size of a "
            "haul in the effort, or use family='tweedie'."
        )
    if spec.with_role("vessel") in spec.random:
        texts += _linked_by_assumption(parts[-1])
        if spec.with_role("year") is not None and spec.mean_year is None:
            texts += _drift(parts)
    return texts


def _barely_known(parts: list[ComponentFit]) -> list[str]:
    held: list[str] = []
    zeros: list[str] = []
    few: list[str] = []
    for place, part, estimates in with_variances(parts):
        for factor, is_held, is_zero in zip(
            part.variances, estimates.is_held, estimates.is_zero, strict=True
        ):
            name = f"{part.frame.spec.terms[factor].name!r}{place}"
            if is_held:
                held.append(name)
            elif is_zero:
                zeros.append(name)
            elif count_levels(part, factor) < _FEW_LEVELS and factor not in part.frame.spec.field_terms:
                few.append(name)
    texts: list[str] = []
    if held:
        text = (
            f"The few rows that are fitted cannot tell the variance of {listing(held)} from the other terms, "
            "as when each level has one catch. It is set to zero."
        )
        texts.append(RankedWarning(text, Impact.OTHER_RESULTS))
    if zeros:
        text = (
            f"The variance of {listing(zeros)} is estimated at zero, so its effects are all 1 and the fit is "
            "that without it. The table of variances says how large it may be."
        )
        texts.append(RankedWarning(text, Impact.NONE))
    if few:
        text = f"With under {_FEW_LEVELS} levels, the variance of {listing(few)} is barely known."
        texts.append(RankedWarning(f"{text} Make it fixed.", Impact.INTERVALS))
    return texts


def _linked_by_assumption(part: ComponentFit) -> list[str]:
    spec = part.frame.spec
    sums, _ = part.equations.sums.compacted()
    split = []
    for role in ("year", "stratum"):
        if (factor := spec.with_role(role)) is not None:
            cells = sums.pairs[0, factor] if (0, factor) in sums.pairs else sums.pairs[factor, 0]
            if (count := graph.components(cells.starts, cells.columns, cells.width)[1]) > 1:
                split.append(f"{spec.terms[factor].name!r} falls into {count:,} groups")
    if not split:
        return []
    return [
        f"{' and '.join(split)} that share no vessel. They are compared only by the assumption that their "
        "vessels fish equally well on average, which the data cannot check."
    ]


def _drift(parts: list[ComponentFit]) -> list[str]:
    """Test whether power goes with a vessel's mean year: the score test of Mundlak's covariate."""
    from scipy.special import ndtr

    tests = [(*test, place) for place, part, _ in with_variances(parts) if (test := _mean_year_test(part))]
    if not tests:
        return []
    score, slope, bias, place = max(tests, key=lambda test: abs(test[0]))
    if (p := 2 * len(tests) * ndtr(-abs(score))) >= _REJECTED:
        return []
    return [
        f"Vessels that fished later are {'better' if slope > 0 else 'worse'}{place} "
        f"({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'}). A random vessel assumes that they are not, and "
        f"pulls the index towards nominal CPUE: by about {np.expm1(bias):+.1%} or more from the first year "
        "to the last. Keep the vessel fixed, or add mundlak=True (--mundlak)."
    ]


def _mean_year_test(part: ComponentFit) -> tuple[float, float, float] | None:
    """Return the score, the covariate's slope, and what leaving it out adds to the last year over the first.

    The covariate is constant within vessels, so its normal equation comes from the ridge alone. The vessel
    is factor 0, and the year factor 1.
    """
    if part.omits(0) or part.omits(1):
        return None
    model = cast(MixedModelEquations, part.information)
    ridge = model.prior.ridge[0]
    times = times_of(part.frame.spec.terms[1], part.frame.levels[1])[part.level_indices[1]]
    cross_products: Floats = np.zeros(model.size)
    cross_products[model.blocks[0]] = ridge * mean_years(model.sums, times)
    solved = model.inverse_times(cross_products[:, None])[:, 0]
    sum_of_squares = (cross_products**2).sum() / ridge
    information = sum_of_squares - (cross_products * solved).sum()
    if not information > 1e-13 * sum_of_squares or np.ptp(cross_products) < 1e-9 * ridge:
        return None
    slope = (cross_products * part.coefficients).sum() / information
    by_year = solved[model.blocks[1]]
    bias = -slope * (by_year[times.argmax()] - by_year[times.argmin()])
    return slope * np.sqrt(information / part.dispersion), slope, bias
