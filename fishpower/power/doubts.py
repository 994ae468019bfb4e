"""What a reader of a fit must be told, in words."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from fishpower._arrays import Array, Ints
from fishpower._errors import listing, printable
from fishpower.power.terms import Design, Levels, Term
from fishpower.tables.labels import find_levels

# Dropping more than this share of zero catches is worth a warning.
MANY_ZEROS = 0.05
_GROUPS_NAMED = 5
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?")


def zero_catches(dropped: Mapping[str, int], n_obs: int) -> list[str]:
    zeros = dropped.get("zero catch", 0)
    if zeros <= MANY_ZEROS * (zeros + n_obs):
        return []
    return [
        f"{zeros:,} rows ({zeros / (zeros + n_obs):.0%}) have a zero catch and were dropped. The index "
        "describes positive catches only, and is biased if the share of zeros changes. To keep them, "
        "use a delta, Poisson or Tweedie family."
    ]


def years_without_catch(zero_years: frozenset[str], design: Design, levels: list[Levels]) -> list[str]:
    """Name the years that lost all their rows to zero catches: they may be the most telling of the series."""
    if not zero_years or (year := design.with_role("year")) is None:
        return []
    labels = np.array(sorted(zero_years), object)
    lost = labels[find_levels(levels[year].parts[0], labels) < 0]
    if not len(lost):
        return []
    return [
        f"The index has no row for {listing(lost)}, where hauls were made and no usable one caught anything. "
        "A delta, Poisson or Tweedie family keeps such years."
    ]


def split_groups(
    terms: tuple[Term, ...], levels: list[Levels], groups: list[Ints], counts: list[Ints]
) -> list[str]:
    """Name the groups of every factor whose levels cannot all be compared."""
    split = []
    for term, own, group, rows in zip(terms, levels, groups, counts, strict=True):
        if (n_groups := int(group.max())) > 1:
            named = [
                f"({k}) {listing(own.take(np.flatnonzero(group == k)).shown(), 4)} "
                f"[{rows[group == k].sum():,} rows]"
                for k in range(1, min(n_groups, _GROUPS_NAMED) + 1)
            ]
            more = f"; and {n_groups - _GROUPS_NAMED:,} more" if n_groups > _GROUPS_NAMED else ""
            split.append(f"{term.name!r} falls into {n_groups:,} groups: {'; '.join(named)}{more}.")
    if not split:
        return []
    return [
        "The design is disconnected, or some terms are confounded: levels in different groups cannot be "
        f"compared, and those outside the reference's group are NaN. {' '.join(split)}"
    ]


def spelled_apart(terms: tuple[Term, ...], fleets: list[list[Levels]]) -> list[str]:
    """Name the labels that fleets seem to spell in different ways, as when one has read "04" as a number."""
    found = []
    for k, term in enumerate(terms):
        for place, column in enumerate(term.columns):
            spelled = [set(map(str, levels[k].parts[place])) for levels in fleets]
            alike: dict[object, set[str]] = {}
            for label in sorted(set().union(*spelled)):
                alike.setdefault(_without_spelling(label), set()).add(label)
            # Labels that one fleet uses side by side are meant to differ.
            pairs = [
                " and ".join(repr(printable(label)) for label in sorted(labels))
                for labels in alike.values()
                if len(labels) > 1 and not any(labels <= own for own in spelled)
            ]
            if pairs:
                found.append(
                    f"The fleets spell labels of {column!r} in different ways, and these are kept apart: "
                    f"{listing(pairs, 3)}. If they are the same, spell them alike and reduce again."
                )
    return list(dict.fromkeys(found))


def _without_spelling(label: str) -> object:
    return Decimal(label.replace(",", ".")) if _NUMBER.fullmatch(label) else label.casefold()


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
