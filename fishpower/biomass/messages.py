"""Warnings about the indices and the variances, which both models give."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from fishpower._arrays import Floats
from fishpower._text import number
from fishpower.biomass.priors import InverseGamma, Variance, quantiles
from fishpower.biomass.series import Observations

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
