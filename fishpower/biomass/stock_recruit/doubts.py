"""What there is to doubt in an assessment whose chains have mixed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import listing
from fishpower.biomass.stock_recruit.space import Space
from fishpower.biomass.stock_recruit.stock import Stock

# The data have said little where the posterior of log B0 keeps this share of the prior's standard deviation.
# The catches alone, by ruling out the prior's lower half, would leave 0.6.
_UNINFORMED = 0.5
# A narrower prior than this is the user's knowledge of the scale, and is meant to settle it.
_VAGUE = 0.5
_FAR_FROM_PRIOR = 2.5
_NEARLY_ALL = 0.8
_ENOUGH_DRAWS = 1000


def stock_doubts(space: Space, draws: Mapping[str, Floats]) -> Iterator[str]:
    step = max(1, draws["B0"].size // _ENOUGH_DRAWS)
    B0, h, years = draws["B0"].ravel()[::step], draws["h"].ravel()[::step], space.data.years
    biomass, prior = draws["B"].reshape(-1, len(years))[::step], space.B0
    if (last := np.median(biomass[:, -1] / B0)) > 1:
        yield (
            f"The biomass of {years[-1]} is {last:.2f} times the unfished level. If the stock was fished "
            f"before {years[0]}, give the earlier catches, or a start_depletion such as Beta(2, 2)."
        )
    sizes = np.log(B0 / prior.median) / prior.log_sd
    if abs(gap := np.median(sizes)) > _FAR_FROM_PRIOR:
        yield (
            f"The data and the prior of B0 disagree: the posterior's median, {np.median(B0):.4g}, lies "
            f"{abs(gap):.1f} standard deviations from the prior's, {prior.median:.4g}. Check the prior's "
            "unit, and compare with another prior."
        )
    elif sizes.std() > _UNINFORMED and prior.log_sd > _VAGUE:
        yield (
            f"The data say little about the stock's size: log B0 keeps {sizes.std():.0%} of its prior's "
            "spread. The biomass, the MSY and the harvest rates follow that prior. Compare with another B0."
        )
    if len(stripped := years[np.median(space.data.catch / biomass, axis=0) > _NEARLY_ALL]):
        yield (
            f"The catch is over {_NEARLY_ALL:.0%} of the biomass in {listing(stripped)}. Check those "
            "catches, and M."
        )
    if (rate := Stock(space.dynamics, space.recruit_age, 1.0, float(np.median(h))).u_MSY) > _NEARLY_ALL:
        yield (
            f"The MSY is taken at a harvest rate of {rate:.2f}, since recruitment hardly falls with the "
            "stock. It is no safe limit: judge the stock by its depletion, or lower the steepness."
        )
