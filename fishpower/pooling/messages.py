"""What only a pool of several fleets can get wrong, in words."""

from __future__ import annotations

import re
from decimal import Decimal

from fishpower._errors import listing, printable
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import Term

_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?")


def spelled_apart(terms: tuple[Term, ...], fleets: list[list[Levels]]) -> list[str]:
    """Name the labels that fleets seem to spell in different ways, as when one has read "04" as a number."""
    found = []
    for k, term in enumerate(terms):
        for position, column in enumerate(term.columns):
            spelled = [set(map(str, levels[k].parts[position])) for levels in fleets]
            alike: dict[object, set[str]] = {}
            for label in sorted(set().union(*spelled)):
                alike.setdefault(_without_spelling(label), set()).add(label)
            # Labels that one fleet uses side by side are meant to differ.
            pairs = [
                " and ".join(repr(printable(label)) for label in sorted(labels))
                for labels in alike.values()
                if len(labels) > 1 and not any(labels <= of_fleet for of_fleet in spelled)
            ]
            if pairs:
                found.append(
                    f"The fleets spell labels of {column!r} in different ways, and these are kept apart: "
                    f"{listing(pairs, 3)}. If they are the same, spell them alike and reduce again."
                )
    return list(dict.fromkeys(found))


def _without_spelling(label: str) -> object:
    return Decimal(label.replace(",", ".")) if _NUMBER.fullmatch(label) else label.casefold()
