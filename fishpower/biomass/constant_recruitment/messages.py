"""Warnings about the priors of `sample`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from fishpower._arrays import Floats
from fishpower._text import number
from fishpower.biomass.constant_recruitment.model import ConstantRecruitmentModel
from fishpower.biomass.priors import InverseGamma
from fishpower.biomass.wording import chance

# A posterior that is flat from a bound to its median has 5% of its draws in the tenth nearest the bound.
_PILED = 0.025
# K and R are both uncertain, and a stock that truly starts unfished can come out a third above.
_WELL_ABOVE = 1.5


def start_warnings(model: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    """Return a warning if the first year's biomass is well above the unfished level."""
    ratio = np.median(draws["B"][..., 0] / draws["R"]) / model.dynamics.per_recruit(0)
    if ratio <= _WELL_ABOVE:
        return []
    return [
        f"The biomass of {model.data.years[0]} is {ratio:.2f} times the unfished level B0. The model then "
        "explains a decline without fishing, and its status is too hopeful. Use fp.biomass.assess "
        "(fishpower assess), which ties the start to B0 and lets recruitment fall with the stock."
    ]


def bound_warnings(model: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    """Return a warning for each bound of a prior against which the posterior piles up."""
    piles = list(_piles(model, draws))
    # A stock of unknown size is flat from 0 to an upper bound. Only the upper one is worth naming.
    return [
        f"The posterior of {name} piles against the {side} bound of its prior, {bound:g}: {chance(share)} of "
        f"the draws lie between it and {number(edge)}, so the bound shapes the results. "
        + (
            "Widen it and compare, unless you know it to hold."
            if bound
            else "The data cannot tell it from 0."
        )
        for name, side, bound, edge, share in [pile for pile in piles if pile[2] > 0] or piles
    ]


def _piles(
    model: ConstantRecruitmentModel, draws: Mapping[str, Floats]
) -> Iterator[tuple[str, str, float, float, float]]:
    """Yield the parameter, the side, the bound, the pile's other edge, and the share of the draws in it."""
    for name, prior in model.priors.items():
        if isinstance(prior, InverseGamma):
            continue
        values = draws[name].ravel()
        middle = np.median(values[:: max(1, len(values) // 2000)])
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            # A tenth of the way to the median: in ratio, since these posteriors have long right tails.
            edge = bound * (middle / bound) ** 0.1 if bound > 0 else 0.1 * middle
            share = np.mean(values <= edge if side == "lower" else values >= edge)
            if share > _PILED and (bound > 0 or np.mean(values <= 0.1 * edge) > 0.1 * _PILED):
                yield name, side, bound, edge, share
