"""What a reader of a fit must be told, in words."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Ints
from fishpower._errors import Impact, RankedWarning, listing
from fishpower.logbook.levels import Levels

_GROUPS_NAMED = 5


def groups_of(name: str, levels: Levels, groups: Ints, counts: Ints, counted: str) -> str:
    n_groups = int(groups.max())
    named = [
        f"({k}) {listing(levels.take(np.flatnonzero(groups == k)).shown(), 4)} "
        f"[{counts[groups == k].sum():,} {counted}]"
        for k in range(1, min(n_groups, _GROUPS_NAMED) + 1)
    ]
    more = f"; and {n_groups - _GROUPS_NAMED:,} more" if n_groups > _GROUPS_NAMED else ""
    return f"{name!r} falls into {n_groups:,} groups: {'; '.join(named)}{more}."


def disconnected(split: list[str], *, splits_years: bool) -> list[str]:
    if not split:
        return []
    text = (
        "The design is disconnected, or some terms are confounded: levels in different groups cannot be "
        f"compared, and those outside the reference's group are NaN. {' '.join(split)}"
    )
    return [RankedWarning(text, Impact.MISSING_YEARS if splits_years else Impact.OTHER_RESULTS)]


def aliased_covariates(names: list[str]) -> list[str]:
    if not names:
        return []
    text = (
        f"The slope of {listing(names)} cannot be told apart from the other terms, and is NaN. Leave it out."
    )
    return [RankedWarning(text, Impact.OTHER_RESULTS)]


def crossed_year(term: str) -> str:
    return RankedWarning(
        f"Each year has its own levels of {term!r}, so no year has a single effect and there is no plain "
        "index. Weight the cells by their areas with area_index() (--areas), or make that term random.",
        Impact.MISSING_YEARS,
    )


NO_RESIDUAL_DF = RankedWarning(
    "The model has as many parameters as rows, so there are no standard errors. Use fewer levels.",
    Impact.INTERVALS,
)
BOUNDED_RANK = RankedWarning(
    "The large factors repeat each other in too many ways to count, so the rank is an upper bound. The "
    "residual degrees of freedom may be too few, errors slightly too large, and the df of anova() off. What "
    "is estimable was still tested. For an exact rank, leave out a factor that is nested in another.",
    Impact.OTHER_RESULTS,
)
NEARLY_DEPENDENT = RankedWarning(
    "Some terms are very nearly confounded, so rounding may reach the eighth digit of their effects. Check "
    "for covariates that almost repeat each other or a factor.",
    Impact.NONE,
)
