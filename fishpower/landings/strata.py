"""Numbers at length by stratum, and their sums over strata with the covariance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.lengths import Growth, errors_of


class Parts(NamedTuple):
    """The numbers in parts, such as gears, with the covariance of all of them, part after part."""

    names: Sequence[Hashable]
    numbers: Floats  # parts x classes
    covariance: Floats
    with_growth: Floats | None  # the covariance of each number with Linf and K


class Samples(NamedTuple):
    """The sampled strata: independent, but for the errors of conversion and growth.

    Each has one layer of classes, or one a category where categories are lent to other strata.
    """

    numbers: Floats  # strata x layers x classes
    covariance: Floats  # strata x layers x classes x layers x classes
    df: Floats
    shared: Floats  # errors x strata x layers x classes


class Strata(NamedTuple):
    """The strata that have numbers.

    Each is a sum of multiples of the samples: its own, or those it borrows.
    """

    labels: dict[str, Array]
    weights: Floats
    shares: sparse.csr_array  # these strata x the layers of every sampled stratum
    samples: Samples

    def multiples(self, chosen: Ints | slice = slice(None)) -> Floats:
        """Return the multiple of each sampled stratum and layer that is in some strata together."""
        return self.shares[chosen].sum(axis=0).reshape(self.samples.numbers.shape[:2])

    def total(self, chosen: Ints | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return the numbers, covariance and Satterthwaite's degrees of freedom of some strata together."""
        multiples = self.multiples(chosen)
        shared, blocks = self.shared(multiples), self._sampling(multiples, multiples)
        own, df = blocks.diagonal(axis1=1, axis2=2), self.samples.df[multiples.any(axis=1)]
        sampling, noise = own.sum(axis=0), (own**2 / df[:, None]).sum(axis=0)
        effective = np.divide(sampling**2, noise, out=np.full(len(noise), float(df.sum())), where=noise > 0)
        return self._numbers(multiples), blocks.sum(axis=0) + shared.T @ shared, effective

    def _numbers(self, multiples: Floats) -> Floats:
        return np.einsum("sg,sgk->k", multiples, self.samples.numbers)

    def shared(self, multiples: Floats) -> Floats:
        return np.einsum("sg,esgk->ek", multiples, self.samples.shared)

    def _sampling(self, left: Floats, right: Floats) -> Floats:
        """Return the covariance of two sums from each sample that is in both: another's NaN stays out."""
        both = left.any(axis=1) & right.any(axis=1)
        return np.einsum("sg,sgkhl,sh->skl", left[both], self.samples.covariance[both], right[both])

    def members(self, column: str) -> dict[Hashable, Ints]:
        if column not in self.labels:
            raise InputError(f"{column!r} is not a column of the strata: {listing(self.labels) or 'none'}.")
        levels, ids = np.unique(self.labels[column], return_inverse=True)
        return {level: np.flatnonzero(ids == place) for place, level in enumerate(levels.tolist())}

    def only(self, chosen: Ints) -> Strata:
        labels = {column: own[chosen] for column, own in self.labels.items()}
        return Strata(labels, self.weights[chosen], self.shares[chosen], self.samples)

    def with_growth(self, growth: Growth | None) -> Floats | None:
        return None if growth is None else self.shared(self.multiples())[-2:].T @ errors_of(growth)

    def parts(self, column: str, growth: Growth | None) -> Parts:
        members = self.members(column)
        each = [self.multiples(own) for own in members.values()]
        shared = np.hstack([self.shared(multiples) for multiples in each])
        sampling = np.block([[self._sampling(left, right).sum(axis=0) for right in each] for left in each])
        numbers = np.array([self._numbers(multiples) for multiples in each])
        with_growth = shared[-2:].T @ errors_of(growth) if growth else None
        return Parts(list(members), numbers, sampling + shared.T @ shared, with_growth)
