"""A logbook with its vessels eliminated: what one fleet sends to a pool."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fishpower._text import Summary
from fishpower.linear.pooled import Eliminated
from fishpower.linear.sums import Sums
from fishpower.power.reduction_file import read_reduction, write_reduction
from fishpower.power.terms import Design, Levels, align

# Stands where the vessels' labels were.
FLEET = Levels((np.zeros(1, np.int64),))


class Reduction:
    """What `reduce` returns: H, z, and counts by level. It holds no vessel label and no row.

    n_obs rows of n_vessels vessels went in, and `dropped` counts the other rows by reason.
    """

    # Of the data that it was made from; a file keeps neither.
    _is_pandas = False
    _notes: Sequence[str] = ()

    def __init__(
        self, design: Design, levels: list[Levels], eliminated: Eliminated, dropped: Counter[str]
    ) -> None:
        self._design, self._levels, self._eliminated = design, levels, eliminated
        self.n_obs, self.n_vessels, self.dropped = eliminated.sums.n, eliminated.n_boats, dict(dropped)

    @classmethod
    def _of(
        cls, design: Design, levels: list[Levels], sums: Sums, dropped: Counter[str], threads: int
    ) -> Reduction:
        return cls(design, [FLEET, *levels[1:]], Eliminated.of(sums, threads), dropped)

    def _plus(self, other: Reduction) -> Reduction:
        levels, mine, theirs = align(self._levels, self._eliminated, other._levels, other._eliminated)
        return Reduction(self._design, levels, mine + theirs, Counter(self.dropped) + Counter(other.dropped))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the reduction to a file, whole or not at all."""
        write_reduction(path, self._design, self._levels, self._eliminated, self.dropped)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Reduction:
        """Read a file that `save` wrote, in this release or an earlier one."""
        design, levels, eliminated, dropped = read_reduction(path)
        return cls(design, [FLEET, *levels], eliminated, dropped)

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, and the numbers of levels, as text."""
        named = zip(self._design.terms[1:], self._levels[1:], strict=True)
        return Summary.of(
            "Reduction of one fleet's logbook",
            [
                ("Model", self._design.formula),
                *(("Read as", note) for note in self._notes),
                ("Rows", f"{self.n_obs:,} reduced, {sum(self.dropped.values()):,} dropped"),
                *(("Dropped", f"{rows:,} for {reason}") for reason, rows in self.dropped.items()),
                ("Vessels", f"{self.n_vessels:,}, eliminated"),
                *(("Levels", f"{term.name} {own.size:,}") for term, own in named),
            ],
        )

    def __repr__(self) -> str:
        return f"Reduction({self._design.formula!r}, n_obs={self.n_obs}, n_vessels={self.n_vessels})"
