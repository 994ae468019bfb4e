"""A logbook with its vessels eliminated: what one fleet sends to a pool."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fishpower._result import Facts, Model, ModelResult
from fishpower._text import Summary
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.ols.pooled import Eliminated
from fishpower.logbook.clean import Dropped
from fishpower.logbook.levels import Levels, align
from fishpower.logbook.spec import ModelSpec
from fishpower.model.summary import dropped_lines
from fishpower.pooling.stored import read_reduction, write_reduction

# Stands where the vessels' labels were.
FLEET = Levels((np.zeros(1, np.int64),))


@dataclass(frozen=True)
class ReducedFleet(Model):
    """One fleet, or a sum of fleets, with the vessels eliminated.

    Attributes
    ----------
    spec : ModelSpec
        The model's columns.
    levels : list of Levels
        Of each factor, with FLEET in place of the vessels.
    eliminated : Eliminated
        H, its right side and the sums by level.
    dropped : Dropped
        The rows that were not reduced.
    as_pandas : bool
        Whether the data came as pandas. A file does not keep it.
    notes : sequence of str
        How the data were read. A file does not keep them.
    """

    spec: ModelSpec
    levels: list[Levels]
    eliminated: Eliminated
    dropped: Dropped
    as_pandas: bool = False
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, spec: ModelSpec, levels: list[Levels], sums: CrossProducts, threads: int) -> ReducedFleet:
        """Eliminate the vessels from some sums. No dropped row is counted yet."""
        return cls(spec, [FLEET, *levels[1:]], Eliminated.of(sums, threads), Dropped())

    def __add__(self, other: ReducedFleet) -> ReducedFleet:
        levels, mine, theirs = align(self.levels, self.eliminated, other.levels, other.eliminated)
        as_pandas = self.as_pandas and other.as_pandas
        dropped = self.dropped + other.dropped
        return ReducedFleet(self.spec, levels, mine + theirs, dropped, as_pandas=as_pandas)

    def facts(self) -> Facts:
        return {
            "formula": self.spec.formula,
            "n_obs": self.eliminated.sums.n,
            "dropped": dict(self.dropped),
        }

    def main_table(self) -> None:
        return None


class Reduction(ModelResult[ReducedFleet]):
    """What `reduce` returns: H, z, and counts by level. It holds no vessel label and no row.

    Attributes
    ----------
    n_obs : int
        The rows that went in.
    n_vessels : int
        The vessels that were eliminated.
    dropped : dict of str to int
        The other rows, by reason.
    """

    def __init__(self, model: ReducedFleet) -> None:
        super().__init__(model)
        self.n_obs = model.eliminated.sums.n
        self.n_vessels = model.eliminated.n_vessels
        self.dropped = dict(model.dropped)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the reduction to a file, whole or not at all.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        fleet = self._model
        write_reduction(path, fleet.spec, fleet.levels, fleet.eliminated, dropped=fleet.dropped)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Reduction:
        """Read a file that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Reduction
            The reduction that was saved.
        """
        spec, levels, eliminated, dropped = read_reduction(path)
        return cls(ReducedFleet(spec, [FLEET, *levels], eliminated, dropped))

    def summary(self) -> Summary:
        """Describe the reduction.

        Returns
        -------
        Summary
            The model, the rows kept and dropped, and the numbers of levels, as text.
        """
        fleet = self._model
        named = zip(fleet.spec.terms[1:], fleet.levels[1:], strict=True)
        return Summary.of(
            "Reduction of one fleet's logbook",
            [
                ("Model", fleet.spec.formula),
                *(("Read as", note) for note in fleet.notes),
                ("Rows", f"{self.n_obs:,} reduced, {sum(self.dropped.values()):,} dropped"),
                *dropped_lines(fleet.facts()),
                ("Vessels", f"{self.n_vessels:,}, eliminated"),
                *(("Levels", f"{term.name} {levels.size:,}") for term, levels in named),
            ],
        )

    def __repr__(self) -> str:
        return f"Reduction({self._model.spec.formula!r}, n_obs={self.n_obs}, n_vessels={self.n_vessels})"
