"""A second pass over the rows of a fitted logbook, for what sums cannot give."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes
from fishpower.linear.sums import Rows, Sums, sum_margins
from fishpower.power.hauls import clean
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
        if not self.source.rereadable:
            raise InputError(
                f"{purpose} needs a second pass over the rows, and an iterator cannot be reread. Fit from "
                "a file, a list of batches, or a function that returns the batches each time it is called."
            )
        threads, design = thread_count(self.threads), self.design
        found = [np.zeros((len(margin.counts), 2 + len(self.sums.shift))) for margin in self.sums.margins]
        for batch in self.source.batches(
            [*design.label_columns, *labels], [*design.number_columns, *numbers], threads
        ):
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
                raise self._changed()

    def _recode(self, codes: Codes, own: Levels, fitted: Levels) -> Codes:
        values = fitted.find(own).astype(np.int32).take(codes.levels())
        if values.min() < 0:
            raise self._changed()
        return Codes(values, fitted.size)

    def _changed(self) -> InputError:
        return InputError(
            f"The rows of {self.source.name} have changed since they were fitted. Fit them again."
        )
