"""A second pass over the rows of a fitted logbook, for what sums cannot give."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Flags
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes
from fishpower.linear.sums import Rows, Sums, sum_margins
from fishpower.power.hauls import clean
from fishpower.power.sample import FittedRows, changed, require_second_pass
from fishpower.power.terms import Design, Levels
from fishpower.tables.source import Batch, Source


@dataclass(frozen=True)
class Logbook:
    """Where the rows came from, and what they added up to when they were fitted."""

    source: Source
    design: Design
    levels: list[Levels]
    sums: Sums
    threads: int

    def reread(
        self, purpose: str, labels: Sequence[str] = (), numbers: Sequence[str] = ()
    ) -> Iterator[tuple[Rows, Batch, Flags | None]]:
        """Yield the fitted rows, coded as the fit's levels, each time with its batch and the rows kept of it.

        The batch also holds the further columns asked for. The rows are not copied at the time of the fit, so
        the last step checks that they still add up to the same: exhaust the iterator before using anything.
        """
        require_second_pass(self.source, purpose)
        columns = [*self.design.label_columns, *labels], [*self.design.number_columns, *numbers]
        return self._checked(self.source.batches(*columns, thread_count(self.threads)))

    def read(self, purpose: str, labels: Sequence[str] = (), numbers: Sequence[str] = ()) -> FittedRows:
        """Return all the fitted rows at once, with the further columns asked for."""
        require_second_pass(self.source, purpose)
        whole = self.source.read(
            list(dict.fromkeys([*self.design.label_columns, *labels])),
            list(dict.fromkeys([*self.design.number_columns, *numbers])),
            thread_count(self.threads),
        )
        ((rows, batch, kept),) = self._checked([whole])
        return FittedRows(rows, None, kept).with_columns(batch, labels, numbers)

    def _checked(self, batches: Iterable[Batch]) -> Iterator[tuple[Rows, Batch, Flags | None]]:
        threads, design = thread_count(self.threads), self.design
        found = [np.zeros((len(margin.counts), 2 + len(self.sums.shift))) for margin in self.sums.margins]
        for batch in batches:
            hauls = clean(batch, design, threads)
            rows = hauls.rows
            if len(rows.y):
                rows = rows._replace(
                    factors=[
                        self._recode(*each)
                        for each in zip(rows.factors, hauls.levels, self.levels, strict=True)
                    ]
                )
                margins, shift, _ = sum_margins(rows, threads)
                for total, (counts, weights, totals) in zip(found, margins, strict=True):
                    total += np.column_stack(
                        [counts, weights, totals + np.outer(weights, shift - self.sums.shift)]
                    )
            yield rows, batch, hauls.kept
        spread = np.sqrt(self.sums.gram.diagonal() / self.sums.margins[0].weights.sum())
        size = np.concatenate([[0, 1], spread + 1e-5 * np.abs(self.sums.shift)])
        for total, margin in zip(found, self.sums.margins, strict=True):
            expected = np.column_stack(margin)
            if not (
                np.abs(total - expected) <= 1e-9 * (np.outer(margin.weights, size) + np.abs(expected))
            ).all():
                raise changed(self.source)

    def _recode(self, codes: Codes, own: Levels, fitted: Levels) -> Codes:
        values = codes.looked_up(fitted.find(own))
        if values.min() < 0:
            raise changed(self.source)
        return Codes(values, fitted.size)
