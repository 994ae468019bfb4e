"""The clusters of a sandwich, a jackknife or a bootstrap, and what they cannot speak for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes, cross
from fishpower.linear.design import compacted
from fishpower.model.part import Part

FEW_CLUSTERS = 20


class Clusters:
    """The vessels, or the labels of some columns crossed. Only clusters with a row in use count."""

    def __init__(self, parts: list[Part], columns: Sequence[str] | None) -> None:
        sample = parts[0].sample
        terms = [term.columns for term in sample.design.terms]
        vessel = sample.design.with_role("vessel")
        if columns is None and vessel is None:
            raise InputError(
                "The model has no vessel to cluster by. Name a column with cluster= (--cluster)."
            )
        columns = terms[vessel or 0] if columns is None else tuple(columns)
        self.name, purpose = ":".join(columns), "Clustering"
        if columns in terms:
            self.fitted = sample.whole(purpose)
            codes = self.fitted.rows.factors[terms.index(columns)]
        else:
            self.fitted = sample.whole(purpose, columns)
            for column, labels in self.fitted.labels.items():
                if labels.missing is not None:
                    where = self.fitted.name_row(int(labels.missing.argmax()))
                    raise InputError(
                        f"Column {column!r} is empty at {where}, so that row has no cluster. Fill it in, or "
                        "leave the row out."
                    )
            codes, _ = cross([own.codes for own in self.fitted.labels.values()], thread_count(sample.threads))
        in_use = np.zeros(len(codes.values), bool)
        for part in parts:
            in_use |= True if part.used is None else part.used
        used, _ = compacted(codes.keep(in_use))
        self._codes, self.count = np.zeros(len(in_use), np.int32), used.size
        self._codes[in_use] = used.values
        if self.count < 2:
            raise InputError(
                f"All the rows are in one cluster of {self.name!r}. Name another column, or use se='robust'."
            )

    @property
    def description(self) -> str:
        return f"{self.name} ({self.count:,} clusters)"

    def of(self, part: Part) -> Codes:
        """Return the cluster of each row that a part uses."""
        return Codes(self._codes if part.used is None else self._codes[part.used], self.count)

    def lone(self, part: Part, factor: int) -> Flags:
        """Tell the levels whose rows in a part all lie in one cluster, where their residuals sum to zero."""
        codes = self.fitted.rows.factors[factor]
        levels, clusters = (
            codes.levels() if part.used is None else codes.levels()[part.used],
            self.of(part).values,
        )
        one = np.full(codes.size, -1, np.int32)
        one[levels] = clusters
        lone = one >= 0
        lone[levels[one.take(levels) != clusters]] = False
        return lone

    def covers(self, part: Part, factor: int) -> bool:
        """Whether no level of a factor spans two clusters, so that they say nothing about its effects."""
        return bool(self.lone(part, factor)[part.places[factor]].all())
