"""Warnings about an assessment, besides what leaves its status unsettled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import listing
from fishpower._text import number
from fishpower.biomass.beverton_holt.model import BevertonHoltModel, Stock, variance_of
from fishpower.biomass.messages import known_variance_warnings, process_warnings

_FAR_FROM_PRIOR = 2.5
# About how closely an index's mean level follows the biomass, on the log scale, however well q is known.
_LEVEL_SD = 0.1
_NEARLY_ALL = 0.8
_ENOUGH_DRAWS = 1000


def stock_warnings(model: BevertonHoltModel, draws: Mapping[str, Floats]) -> Iterator[str]:
    step = max(1, draws["B0"].size // _ENOUGH_DRAWS)
    years = model.data.years
    B0 = draws["B0"].ravel()[::step]
    h = draws["h"].ravel()[::step]
    biomass = draws["B"].reshape(-1, len(years))[::step]
    prior = model.B0
    if (last := np.median(biomass[:, -1] / B0)) > 1:
        yield (
            f"The biomass of {years[-1]} is {last:.2f} times the unfished level. If the stock was fished "
            f"before {years[0]}, give the earlier catches, or a known start_depletion."
        )
    sizes = np.log(B0 / prior.median) / prior.log_sd
    if abs(gap := np.median(sizes)) > _FAR_FROM_PRIOR:
        yield (
            f"The data and the prior of B0 disagree: the posterior's median, {number(np.median(B0))}, lies "
            f"{abs(gap):.1f} standard deviations from the prior's, {number(prior.median)}. Check the prior's "
            "unit, and compare with another prior."
        )
    yield from _catchability_warnings(model, biomass)
    yield from process_warnings(model.process_variance, draws["process_variance"])
    variances = {variance_of(name): model.observation_variance[name] for name in model.data.indices}
    yield from known_variance_warnings({"process_variance": model.process_variance, **variances})
    if len(stripped := years[np.median(model.data.catch / biomass, axis=0) > _NEARLY_ALL]):
        yield (
            f"The catch is over {_NEARLY_ALL:.0%} of the biomass in {listing(stripped)}. Check those "
            "catches, and M."
        )
    if (rate := Stock(model.dynamics, model.recruit_age, 1.0, float(np.median(h))).u_MSY) > _NEARLY_ALL:
        yield (
            f"The MSY is taken at a harvest rate of {rate:.2f}, since recruitment hardly falls with the "
            "stock. It is no safe limit: judge the stock by its depletion, or lower the steepness."
        )


def _catchability_warnings(model: BevertonHoltModel, biomass: Floats) -> Iterator[str]:
    """Compare each prior of q with the index over the biomass.

    The draws of q would not do: a tight prior holds them, and the index's variance takes up the conflict.
    """
    for name, prior in model.q.items():
        index = model.data.indices[name]
        seen = index.observed
        present = biomass[:, seen] - model.timing[name] * index.catch[seen]
        implied = np.exp(np.median(np.log(index.index[seen] / present).mean(axis=1)))
        if abs(np.log(implied / prior.median)) > _FAR_FROM_PRIOR * np.hypot(prior.log_sd, _LEVEL_SD):
            yield (
                f"The data and the prior of q for {name!r} disagree: the index is {number(implied)} times "
                f"the fitted biomass, and the prior's median is {prior.median:g}. Check that q is for a "
                "biomass in the unit of the catches."
            )
