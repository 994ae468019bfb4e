"""Numbers at length by stratum, and their sums over strata with the covariance.

The years that raised numbers cover: a cohort analysis needs the catch of one.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.lengths import Growth, errors_of
from fishpower.landings.raising.design import SamplingDesign, labels_of
from fishpower.landings.raising.reading import LandingsAggregation
from fishpower.landings.raising.units import Units
from fishpower.tables.values.labels import find_levels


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


_SEASONS = ("quarter", "month")


class Catch(NamedTuple):
    """Numbers at length, and all that a cohort analysis needs with them."""

    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    with_growth: Floats | None
    gears: Parts | None

    @classmethod
    def of(cls, strata: Strata, gear: str | None, growth: Growth | None) -> Catch:
        gears = strata.parts(gear, growth) if gear in strata.labels else None
        return cls(*strata.total(), float(strata.weights.sum()), strata.with_growth(growth), gears)


class Years(NamedTuple):
    names: list[str]  # none where the tables have no year
    n_years: int  # of years' landings: one season that runs over New Year is 1
    each: dict[str, Catch]  # where there are several, those that are strata of their own


def years_of(
    design: SamplingDesign,
    reported: Units,
    strata: Strata,
    finer: LandingsAggregation,
    year: str | None,
    gear: str | None,
    growth: Growth | None,
) -> Years:
    """Return the years whose landings are in the numbers. reported holds the labels of the strata."""
    rows = design.landings
    columns = {key.casefold().strip(): own.levels[own.codes.levels()] for key, own in finer.columns.items()}
    columns |= {key.casefold(): own for key, own in labels_of(rows, design.keys.strata).items()}
    if year is None or year.casefold() not in columns:
        return Years([], 1, {})
    of_row, of_stratum, _ = rows.match(reported, design.domain_keys[: len(design.keys.strata)])
    landed = rows.numbers["value"] > 0
    levels, years = np.unique(columns[year.casefold()], return_inverse=True)
    raised = np.unique(years[landed & np.isin(of_row, of_stratum)])
    names = [str(name) for name in levels[raised].tolist()]
    counted = landed & np.isin(years, raised)
    seasons = (np.unique(columns[key], return_inverse=True)[1] for key in _SEASONS if key in columns)
    count = 1 if any(_never_repeats(own[counted], years[counted]) for own in seasons) else len(names)
    members = strata.members(year) if year in strata.labels and len(names) > 1 else {}
    each = {
        str(name): Catch.of(strata.only(own), gear, growth)
        for name, own in members.items()
        if str(name) in names
    }
    return Years(names, count, each)


def _never_repeats(seasons: Ints, years: Ints) -> bool:
    return len(np.unique(np.column_stack([seasons, years]), axis=0)) == len(np.unique(seasons))


def find_year(known: Array | Sequence[str], year: object) -> int:
    if (place := int(find_levels(np.array(known, object), [year])[0])) < 0:
        raise InputError(f"year={year!r} is not among the years of the catches: {listing(known, 20)}.")
    return place


def mean_doubt(names: Sequence[object]) -> str:
    return (
        f"The catches are those of {len(names)} years ({listing(names)}), so their yearly mean is analysed. "
        "Choose one with year= (--year), or say how many whole years they make with n_years= (--n-years)."
    )
