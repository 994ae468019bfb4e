"""What a reader of a fit must be told, in words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fishpower._arrays import Array, Ints
from fishpower._errors import listing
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


def disconnected(split: list[str]) -> list[str]:
    if not split:
        return []
    return [
        "The design is disconnected, or some terms are confounded: levels in different groups cannot be "
        f"compared, and those outside the reference's group are NaN. {' '.join(split)}"
    ]


def aliased_covariates(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"The slope of {listing(names)} cannot be told apart from the other terms, and is NaN. Leave it out."
    ]


def separation(
    rows: int, is_presence: bool, lost: Mapping[str, Array], slopes: list[str], keeps_presence: bool = False
) -> list[str]:
    """Report separated rows. lost gives, for each term, the levels that are left with no other row."""
    if not rows:
        return []
    named = [f"{name} {listing(levels, 4)}" for name, levels in lost.items() if len(levels)]
    named += [f"the slope of {listing(slopes)}"] if slopes else []
    fitted = "a presence of exactly 0 or 1" if is_presence else "a catch of exactly 0"
    text = f"Separation: {rows:,} rows are fitted with {fitted}, and say nothing about the other effects."
    if not named:
        return [f"{text} They share no single level: a combination of terms separates them."]
    scale = " on the log odds" if is_presence else ""
    outcome = "Those that caught something keep a delta estimate." if keeps_presence else "They are NaN."
    return [f"{text} These are not finitely estimable{scale}: {'; '.join(named)}. {outcome}"]


NO_RESIDUAL_DF = (
    "The model has as many parameters as rows, so there are no standard errors. Use fewer levels."
)
NEARLY_DEPENDENT = (
    "Some terms are very nearly confounded, so rounding may reach the eighth digit of their effects. Check "
    "for covariates that almost repeat each other or a factor."
)
