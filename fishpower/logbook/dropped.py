"""The rows that were dropped: how many for each reason, and in which years."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Ints
from fishpower.linear.codes import Codes
from fishpower.logbook.levels import Levels, unite

ZERO_CATCH = "zero catch"
OUTSIDE_CORE = "vessel outside the core fleet"


class Years(NamedTuple):
    """The year of each row of a batch."""

    codes: Codes
    levels: Levels
    missing: Flags | None


@dataclass(frozen=True, eq=False)
class Dropped(Mapping[str, int]):
    """Maps a reason to its rows. Those of batches add up."""

    counts: Mapping[str, int] = field(default_factory=dict)
    # By reason, with labels as they were read. Rows with a year and no quarter or month give the year alone.
    years: Mapping[str, Levels] = field(default_factory=dict)

    @classmethod
    def of(cls, reason: str, rows: Ints, years: Years | None) -> Dropped:
        """Return the record of the rows at these places in a batch."""
        counts = {reason: len(rows)}
        if years is not None and years.missing is not None:
            rows = rows[~years.missing[rows]]
        if years is None or not len(rows):
            return cls(counts)
        return cls(counts, {reason: years.levels.take(years.codes.keep(rows).occurring().nonzero()[0])})

    def __getitem__(self, reason: str) -> int:
        return self.counts[reason]

    def __iter__(self) -> Iterator[str]:
        return iter(self.counts)

    def __len__(self) -> int:
        return len(self.counts)

    def __add__(self, other: Dropped) -> Dropped:
        years = dict(self.years)
        for reason, theirs in other.years.items():
            mine = years.get(reason, theirs)
            is_new = len(mine.parts) == len(theirs.parts) and not mine.equals(theirs)
            years[reason] = unite([mine, theirs])[0] if is_new else mine
        return Dropped(Counter(self.counts) + Counter(other.counts), years)

    def lost_years(self, fitted: Levels) -> dict[str, Levels]:
        """Return, by reason, the years that have dropped rows and are not among those fitted."""
        lost = {
            reason: own.take(np.flatnonzero(Levels(fitted.parts[: len(own.parts)]).find(own) < 0))
            for reason, own in self.years.items()
        }
        return {reason: own for reason, own in lost.items() if own.size}
