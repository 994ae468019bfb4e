"""The influence of spatial fields: how far the places that were fished stand above the whole domain.

Other terms are taken out of the index, so their influence is their mean over a year's rows. The fields stay
in it, summed over the domain. What they add to nominal CPUE is therefore their mean over the rows less that
sum. This does not depend on how a year's level is split between its effect and its field, which is arbitrary.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.model.fields.density import mean_chance
from fishpower.model.fields.posterior import PlacePosterior, Places
from fishpower.model.logbook_fit import LogbookModel


def fields_influence(fit: LogbookModel, n_rows: Floats) -> Floats:
    """Return the logarithm of both fields' influence by year, from the rows as (years, cells).

    Presence is averaged as a chance, and the size of a catch over the catches that are then expected.
    """
    year = fit.spec.require("year", "influence")
    everywhere = Places(np.arange(n_rows.shape[1]), {}, {})
    *presence, last = fit.with_reml_presence.parts
    weights = n_rows / n_rows.sum(axis=1, keepdims=True)
    if presence and presence[0].has_model:
        odds = PlacePosterior(presence[0], everywhere)
        weights = weights * mean_chance(odds.means, odds.variances)[0]
    share_caught = weights.sum(axis=1)
    log_index = fit.index_effects().log_effect + fit.log_creep(year)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_sizes = (weights * PlacePosterior(last, everywhere).means).sum(axis=1) / share_caught
        delta = np.log(share_caught) + log_sizes - log_index
    known = np.isfinite(delta)
    return np.where(known, delta - np.average(delta[known], weights=n_rows.sum(axis=1)[known]), np.nan)
