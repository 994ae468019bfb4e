"""Warnings about the indices and variances of both models, and in the priors of `sample`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from fishpower._arrays import Floats
from fishpower._text import number
from fishpower.biomass.constant_recruitment.model import ConstantRecruitmentModel
from fishpower.biomass.priors import InverseGamma, Variance, quantiles
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import chance

# A posterior that is flat from a bound to its median has 5% of its draws in the tenth nearest the bound.
_PILED = 0.025
# K and R are both uncertain, and a stock that truly starts unfished can come out a third above.
_WELL_ABOVE = 1.5
# A survey that runs every third year leaves at most this many years unseen.
_MAX_UNSEEN_YEARS = 2
# A posterior median lies far outside a prior that has less than this beyond it.
_PRIOR_TAIL = 0.01
_LARGE_VARIANCE = 1.0


def early_end_warning(indices: Collection[Observations]) -> str | None:
    """Return a warning if every index ends years before the catches do."""
    last_seen = max(index.last_observed_year for index in indices)
    last_year = next(iter(indices)).years[-1]
    if last_year - last_seen <= _MAX_UNSEEN_YEARS:
        return None
    return (
        f"No index informs the fit after {last_seen}, so the biomass of {last_year} is a projection over "
        f"{last_year - last_seen} years from the catches alone. Add a recent index, or end the catches in "
        f"{last_seen} and report that year."
    )


def process_warnings(prior: Variance, draws: Floats) -> list[str]:
    """Return a warning if the draws of the process variance lie far outside its prior."""
    if not isinstance(prior, InverseGamma):
        return []
    lower, upper = quantiles(prior, np.array([_PRIOR_TAIL, 1 - _PRIOR_TAIL]))
    median = float(np.median(draws))
    if lower <= median <= upper:
        return []
    if median > upper:
        meaning = (
            "The index moves more than catches and steady recruitment explain, as after very strong year "
            "classes or a change in catchability. Do not rely on the reference points or the projections. "
            "Check the index and its errors, and compare with another process_variance."
        )
    else:
        meaning = "The stock is steadier than that prior allows. Compare with another process_variance."
    return [
        f"The process variance, {number(median)}, is far outside its prior, of which "
        f"{1 - 2 * _PRIOR_TAIL:.0%} lies from {number(lower)} to {number(upper)}. {meaning}"
    ]


def known_variance_warnings(variances: Mapping[str, object]) -> list[str]:
    """Return a warning for each of {name: known value or prior} that looks like a number of per cent."""
    return [
        f"{name} is {value:g}, so errors of a factor of {number(np.exp(np.sqrt(value)))} are usual. It is "
        "the variance of a logarithm: a CV of 20% is 0.04."
        for name, value in variances.items()
        if isinstance(value, float) and value > _LARGE_VARIANCE
    ]


def start_warnings(space: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    ratio = np.median(draws["B"][..., 0] / draws["R"]) / space.dynamics.per_recruit(0)
    if ratio <= _WELL_ABOVE:
        return []
    return [
        f"The biomass of {space.data.years[0]} is {ratio:.2f} times the unfished level B0. The model then "
        "explains a decline without fishing, and its status is too hopeful. Use fp.biomass.assess "
        "(fishpower assess), which ties the start to B0 and lets recruitment fall with the stock."
    ]


def bound_warnings(space: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    piles = list(_piles(space, draws))
    # A stock of unknown size is flat from 0 to an upper bound. Only the chosen bound is worth naming.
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
    space: ConstantRecruitmentModel, draws: Mapping[str, Floats]
) -> Iterator[tuple[str, str, float, float, float]]:
    for name, prior in space.priors.items():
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
