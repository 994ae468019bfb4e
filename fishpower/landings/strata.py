"""Numbers at length by stratum, and their sums over strata with the covariance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.lengths import Growth, errors_of


class Parts(NamedTuple):
    """The numbers in parts, such as gears, with the covariance of all of them, part after part."""

    names: Sequence[Hashable]
    numbers: Floats  # parts x classes
    covariance: Floats
    with_growth: Floats | None  # the covariance of each number with Linf and K


class Strata(NamedTuple):
    """Independent samples, tied together only by the errors of conversion and growth."""

    labels: dict[str, Array]
    numbers: Floats  # strata x classes
    covariance: Floats  # strata x classes x classes
    df: Floats
    shared: Floats  # errors x strata x classes

    def total(self, chosen: Ints | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return the numbers, covariance and Satterthwaite's degrees of freedom of some strata together."""
        shared = self.shared[:, chosen].sum(axis=1)
        covariance = self.covariance[chosen].sum(axis=0) + shared.T @ shared
        own, df = self.covariance[chosen].diagonal(axis1=1, axis2=2), self.df[chosen]
        sampling, noise = own.sum(axis=0), (own**2 / df[:, None]).sum(axis=0)
        effective = np.divide(sampling**2, noise, out=np.full(len(noise), float(df.sum())), where=noise > 0)
        return self.numbers[chosen].sum(axis=0), covariance, effective

    def members(self, column: str) -> dict[Hashable, Ints]:
        if column not in self.labels:
            raise InputError(f"{column!r} is not a column of the strata: {listing(self.labels) or 'none'}.")
        levels, ids = np.unique(self.labels[column], return_inverse=True)
        return {level: np.flatnonzero(ids == place) for place, level in enumerate(levels.tolist())}

    def with_growth(self, growth: Growth | None, chosen: Ints | slice = slice(None)) -> Floats | None:
        return None if growth is None else self.shared[-2:, chosen].sum(axis=1).T @ errors_of(growth)

    def parts(self, column: str, growth: Growth | None) -> Parts:
        members = self.members(column)
        shared = np.hstack([self.shared[:, own].sum(axis=1) for own in members.values()])
        covariance, size = shared.T @ shared, self.numbers.shape[1]
        for start, own in zip(range(0, len(covariance), size), members.values(), strict=True):
            covariance[start : start + size, start : start + size] += self.covariance[own].sum(axis=0)
        numbers = np.array([self.numbers[own].sum(axis=0) for own in members.values()])
        return Parts(
            list(members), numbers, covariance, shared[-2:].T @ errors_of(growth) if growth else None
        )
