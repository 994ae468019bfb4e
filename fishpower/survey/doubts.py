"""What there is to doubt in the model index, in words."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import listing
from fishpower.survey.diagnostics import SIGNIFICANCE, describe_interaction, interaction_test
from fishpower.survey.logs import LogFit
from fishpower.survey.tows import Tows

_GROUPS_NAMED = 4
# Where the model holds, a survey of a few hundred tows seldom misses its own total catch by this factor.
_DOUBTFUL_LEVEL = 4 / 3


def name_groups(tows: Tows, groups: Ints) -> str:
    of_strata, of_years = np.split(groups, [len(tows.strata)])
    named = [
        f"strata {listing(tows.strata[of_strata == k], 4)} in {listing(tows.years[of_years == k], 4)}"
        for k in range(min(groups.max() + 1, _GROUPS_NAMED))
    ]
    return "; ".join(named) + ("; and more" if groups.max() >= _GROUPS_NAMED else "")


def model_doubts(tows: Tows, fit: LogFit, df: int) -> list[str]:
    doubts = []
    if (test := interaction_test(fit))["p"] < SIGNIFICANCE:
        doubts.append(
            f"The stratum x year interaction is significant: {describe_interaction(test)}. The model leaves "
            "it out, so it smooths real shifts of the stock and its errors omit that bias. Compare with the "
            "stratified mean."
        )
    if (missed := tows.moments.n == 0).any():
        doubts.append(f"Strata were missed ({tows.name_cells(missed)}). The model fills those cells.")
    if fit.groups.max() > 0:
        doubts.append(
            f"The positive tows fall into unlinked groups ({name_groups(tows, fit.groups)}). The index "
            "assumes that, in any one year, positive catches are on average as large in each group's strata."
        )
    if not df:
        doubts.append(
            "Too few tows are fitted to leave a residual variance, so the index is not corrected for bias "
            "and has no errors. Use the stratified method."
        )
    return doubts


def level_doubts(tows: Tows, cells: Floats, level: float) -> list[str]:
    """Doubt a model that misses the total catch by much, and by more than a few large tows explain."""
    errors = tows.catch - cells.take(tows.cell)
    if (
        not (level > _DOUBTFUL_LEVEL or level < 1 / _DOUBTFUL_LEVEL)
        or errors.sum() ** 2 < 4 * errors @ errors
    ):
        return []
    return [
        f"The model expects {level:.2f} times the catch that the tows took. The catches may not be lognormal "
        "with one variance: read the index as relative, and see the probit plot."
    ]
