"""Fishing powers from a pooled solution, by going over the vessels again a few at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError
from fishpower._machine import serial_blas
from fishpower._passes import Batches
from fishpower.linear.base import comparable_groups
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.inference.contrasts import recentred_diagonal
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.linear.ols.pooled import PooledLinearModel, same_rows, without_vessels
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.sums import LabelledCrossProducts
from fishpower.tables.source import Source

_Sum = TypeVar("_Sum")


class RecoveredVessels:
    """The vessels of one fleet in a pool, in the order of their labels.

    It is made from `vessels`, which are tallies of whole vessels. `members` are the fleets that were pooled:
    the errors hold only if these rows are one of them, so every pass checks that.

    Attributes
    ----------
    levels : Levels
        The vessels' labels.
    counts, weights : ndarray, (vessels,)
        The rows of each, and their total weight.
    effects : ndarray of float, (vessels,)
        The log powers, before any reference.
    groups : ndarray of int, (vessels,)
        Each one's group of comparable vessels.
    """

    def __init__(
        self,
        pool: PooledLinearModel,
        levels: list[Levels],
        members: list[CrossProducts],
        source: Source,
        vessels: Batches[LabelledCrossProducts],
    ) -> None:
        self._pool = pool
        self._pool_levels = levels
        self._members = members
        self._source = source
        self._vessels = vessels
        labels, *figures = zip(*self._pass(_figures), strict=True)
        self._as_read, indices = unite(labels)
        self.levels, self._final_index = self._as_read.map(source.final_labels).distinct()
        order = np.argsort(self._final_index[np.concatenate(indices)])
        self.counts, self.weights, self.effects, probes = (np.concatenate(parts)[order] for parts in figures)
        self.groups = comparable_groups(probes, self.counts)

    def _pass(self, function: Callable[[Levels, LinearModel], _Sum]) -> _Sum:
        """Add up a function of some vessels and of the pooled model with those vessels back in it."""

        def of_labelled(labelled: LabelledCrossProducts) -> tuple[CrossProducts, _Sum] | None:
            if (sums := labelled.sums) is None:
                return None
            for factor, pooled in enumerate(self._pool_levels[1:], 1):
                if (indices := pooled.find(labelled.levels[factor])).min() < 0:
                    raise self._not_a_member()
                sums = sums.renamed(factor, indices, pooled.size)
            return without_vessels(sums), function(labelled.levels[0], self._pool.with_vessels(sums))

        found = self._vessels.map_reduce(of_labelled)
        if found is None or not any(same_rows(member, found[0]) for member in self._members):
            raise self._not_a_member()
        return found[1]

    def _not_a_member(self) -> InputError:
        return InputError(
            f"The rows of {self._source.name} are not those that went into this fit, or have changed since. "
            "Give exactly the logbook that was reduced, or reduce it again."
        )

    def variances(self, lambdas: Floats) -> Floats:
        """Return the diagonal of R G11 R'. G11 lambda takes one pass to gather and one to hand back."""
        diagonal, product = np.full((2, len(lambdas)), np.nan)

        def indices_of(vessels: Levels) -> Array:
            if (indices := self._as_read.find(vessels)).min() < 0:
                raise self._not_a_member()
            return self._final_index[indices]

        def gather(vessels: Levels, model: LinearModel) -> Floats:
            weights = lambdas[indices_of(vessels), None]
            return model.eliminated_from(np.pad(weights, ((0, self._pool.size), (0, 0))))

        def hand_back(solved: Floats, vessels: Levels, model: LinearModel) -> list[tuple[Array, ...]]:
            indices = indices_of(vessels)
            block = model.blocks[0]
            variances = model.inverse_diagonal(block)
            return [(indices, variances, model.back_substitute(solved, lambdas[indices, None])[block, 0])]

        with serial_blas:
            solved = self._pool.system.solve(self._pass(gather))
            for indices, *entries in self._pass(partial(hand_back, solved)):
                diagonal[indices], product[indices] = entries
        if np.isnan(diagonal).any():
            raise self._not_a_member()
        return recentred_diagonal(diagonal, product, lambdas)


def _figures(vessels: Levels, model: LinearModel) -> list[tuple[Levels, Array, Floats, Floats, Floats]]:
    block = model.blocks[0]
    margin = model.sums.margins[0]
    return [(vessels, margin.counts, margin.weights, model.coefficients[block], model.null_probes[block])]
