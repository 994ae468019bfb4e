"""Fishing powers from a pooled solution, by going over the vessels again a few at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._machine import serial_blas
from fishpower.linear.contrasts import recentred_diagonal
from fishpower.linear.estimable import comparable_groups
from fishpower.linear.model import LinearModel
from fishpower.linear.pooled import PooledModel, same_rows, without_boats
from fishpower.linear.sums import Sums
from fishpower.power.tally import Tally
from fishpower.power.terms import Levels, unite
from fishpower.tables.labels import join_levels
from fishpower.tables.source import Source


class Recovery:
    """The vessels of one fleet in a pool, in the order of their labels.

    vessels() yields tallies of whole vessels, the same each time. members are the fleets that were pooled:
    the errors hold only if these rows are one of them, so every pass checks that. A few numbers a vessel
    are all that is kept.
    """

    def __init__(
        self,
        pool: PooledModel,
        levels: list[Levels],
        members: list[Sums],
        source: Source,
        vessels: Callable[[], Iterable[Tally]],
    ) -> None:
        self._pool, self._pool_levels, self._members = pool, levels, members
        self._source, self._vessels = source, vessels
        labels, figures = [], []
        for own, model in self._models():
            boats, margin = model.blocks[0], model.sums.margins[0]
            labels.append(own)
            figures.append(
                (margin.counts, margin.weights, model.coefficients[boats], model.null_probes[boats])
            )
        as_read = Levels(
            tuple(join_levels(list(parts)) for parts in zip(*(own.parts for own in labels), strict=True))
        )
        self.levels, (self._places,) = unite([Levels(tuple(map(source.settle, as_read.parts)))])
        self._order = np.argsort(self._places)
        self.counts, self.weights, self.effects, probes = (
            np.concatenate(column)[self._order] for column in zip(*figures, strict=True)
        )
        self.groups = comparable_groups(probes, self.counts)

    def _models(self) -> Iterator[tuple[Levels, LinearModel]]:
        total: Sums | None = None
        for tally in self._vessels():
            if (sums := tally.sums) is None:
                continue
            for factor, pooled in enumerate(self._pool_levels[1:], 1):
                if (places := pooled.find(tally.levels[factor])).min() < 0:
                    raise self._not_a_member()
                sums = sums.renamed(factor, places, pooled.size)
            total = without_boats(sums) if total is None else total + without_boats(sums)
            yield tally.levels[0], self._pool.with_boats(sums)
        if total is None or not any(same_rows(member, total) for member in self._members):
            raise self._not_a_member()

    def _not_a_member(self) -> InputError:
        return InputError(
            f"The rows of {self._source.name} are not those that went into this fit, or have changed since. "
            "Give exactly the logbook that was reduced, or reduce it again."
        )

    def _with_lambdas(self, lambdas: Floats) -> Iterator[tuple[LinearModel, Floats]]:
        start, as_read = 0, lambdas[self._places]
        for own, model in self._models():
            if start + own.size > len(as_read):
                raise self._not_a_member()
            yield model, as_read[start : start + own.size, None]
            start += own.size
        if start != len(as_read):
            raise self._not_a_member()

    def variances(self, lambdas: Floats) -> Floats:
        """Return the diagonal of R G11 R'. G11 lambda takes one pass to gather and one to hand back."""
        right, diagonals = np.zeros((self._pool.size, 1)), []
        with serial_blas:
            for model, own in self._with_lambdas(lambdas):
                right += model.eliminated_from(np.pad(own, ((0, self._pool.size), (0, 0))))
                diagonals.append(model.inverse_diagonal(model.blocks[0]))
            solved = self._pool.system.solve(right)
            products = [
                model.back_substitute(solved, own)[model.blocks[0], 0]
                for model, own in self._with_lambdas(lambdas)
            ]
        return recentred_diagonal(
            np.concatenate(diagonals)[self._order], np.concatenate(products)[self._order], lambdas
        )
