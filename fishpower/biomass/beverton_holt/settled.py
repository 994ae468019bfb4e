"""Whether the data can tell a stock's status, and if not, why and what would settle it.

One catch holds a stock steady at two levels, a high and a low one. Only a record that shows the stock's
response to fishing, from a known start, tells them apart. Without one the posterior takes the high level, so
its chance of green says more about the model than about the stock.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower.biomass.beverton_holt.model import BevertonHoltModel
from fishpower.biomass.messages import early_end_warning
from fishpower.biomass.priors import Share

NOT_SETTLED = "The status is not settled."

# A fishery was under way if its first catch is over this share of its largest.
_FIRST_CATCH = 1 / 3
# The first year may be only partly recorded, so the mean of the first three is held to this share too.
_FIRST_THREE_CATCHES = 1 / 2
# A prior of the starting depletion with a larger standard deviation holds both the high and the low level.
_VAGUE_START = 0.1
# The data have said little where the posterior of log B0 keeps this share of the prior's standard deviation.
# The catches alone, by ruling out the prior's lower half, would leave 0.6.
_UNINFORMED = 0.5
# A prior of B0 with at most this log SD is the user's knowledge of the scale, and is meant to settle it.
_KNOWN_SIZE = 0.5


class Obstacle(NamedTuple):
    """One reason why a status is not settled.

    Attributes
    ----------
    name : str
        Its key in summary.json: "start", "size", "index" or "chains".
    reason, remedy : str
        A short sentence each, which fit above a plot.
    warning : str or None
        The reason with its figures and the remedy with its arguments. None if another warning has them.
    """

    name: str
    reason: str
    remedy: str
    warning: str | None

    def __str__(self) -> str:
        return f"{self.reason} {self.remedy}"


def find_obstacles(model: BevertonHoltModel, B0: Floats, *, converged: bool) -> list[Obstacle]:
    """Return every reason why the status is not settled, given the draws of B0."""
    found = [_unknown_start(model), _unknown_size(model, B0), _no_recent_index(model)]
    if not converged:
        found.append(Obstacle("chains", "The chains have not mixed.", "Run them for longer.", None))
    return [obstacle for obstacle in found if obstacle is not None]


def _unknown_start(model: BevertonHoltModel) -> Obstacle | None:
    start = model.start_depletion
    is_vague = isinstance(start, Share) and start.sd > _VAGUE_START
    if model.start_is_given and not is_vague:
        return None
    catch = model.data.catch
    first_year = model.data.years[0]
    if catch[0] > _FIRST_CATCH * catch.max():
        sign = f"the catch of {first_year} is {_part_of_largest(catch[0] / catch.max())}"
    elif catch[:3].mean() > _FIRST_THREE_CATCHES * catch.max():
        sign = f"the first three catches average {_part_of_largest(catch[:3].mean() / catch.max())}"
    else:
        return None
    if is_vague:
        assumption = f"The prior {start} is too vague to say how depleted the stock was by then."
    else:
        assumption = "The fit takes the stock to be unfished then, and so may call an overfished one healthy."
    return Obstacle(
        "start",
        "The records start on a fishery already under way.",
        "Give the earlier catches, or a known starting depletion.",
        f"The records start on a fishery already under way: {sign}. {assumption} Give the earlier catches, "
        f"even roughly. Or give start_depletion (--start-depletion), the biomass of {first_year} over B0, "
        f"from outside these data: a number, which is 1 if fishing did begin then, or a prior with an SD of "
        f"at most {_VAGUE_START}.",
    )


def _part_of_largest(share: float) -> str:
    return "about the largest" if share > 0.95 else f"{share:.0%} of the largest"


def _unknown_size(model: BevertonHoltModel, B0: Floats) -> Obstacle | None:
    prior_sd = model.B0.log_sd
    posterior_sd = np.log(B0).std()
    # Half of a prior that is wider than the default is still no knowledge.
    if prior_sd <= _KNOWN_SIZE or posterior_sd <= _UNINFORMED * min(prior_sd, 1.0):
        return None
    return Obstacle(
        "size",
        "The data leave the stock's size to the prior.",
        "Give a survey's catchability q, or a known B0.",
        f"The data say little about the stock's size: the SD of log B0 is {posterior_sd:.2f}, against "
        f"{prior_sd:g} in its prior. The biomass, the MSY and the harvest rates follow that prior. Give the "
        "scale from outside these data: a prior on the q of a swept-area or acoustic survey (q, --q), or one "
        f"on B0 (B0, --B0) with a log SD of at most {_KNOWN_SIZE}.",
    )


def _no_recent_index(model: BevertonHoltModel) -> Obstacle | None:
    indices = [index for index in model.data.indices.values() if not index.is_ignored]
    if not indices:
        reason = "Every index has errors so large that it is ignored."
        return Obstacle("index", reason, "If they are in per cent, divide them by 100.", None)
    if (message := early_end_warning(indices)) is None:
        return None
    last_seen = max(index.last_observed_year for index in indices)
    return Obstacle(
        "index",
        f"The indices end in {last_seen}, and the catches in {model.data.years[-1]}.",
        f"Add a recent index, or end the catches in {last_seen}.",
        message,
    )
