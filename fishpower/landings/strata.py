"""Numbers at length by stratum, and their sums over strata, gears and years, with the covariance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.lengths import Growth, independent_errors
from fishpower.landings.raising.design import SamplingDesign, labels_of
from fishpower.landings.raising.reading import LandingsAggregation
from fishpower.landings.raising.units import UnitTable
from fishpower.tables.values.labels import find_levels

_SEASONS = ("quarter", "month")


class NumbersByGear(NamedTuple):
    """Numbers at length by gear, with their joint covariance. Its rows run through one gear after another.

    Attributes
    ----------
    names : sequence
        The gears. It is empty where the numbers are not divided, and then n_gears is 1.
    numbers : ndarray, shape (n_gears, n_classes)
    covariance : ndarray, shape (n_gears * n_classes, n_gears * n_classes)
        Where a user gave it so, it has four more rows and columns: Linf, K, M and the terminal F/Z.
    with_growth : ndarray, shape (n_gears * n_classes, 2), or None
        The covariance of each number with Linf and K, if lengths were shifted.
    """

    names: Sequence[Hashable]
    numbers: Floats
    covariance: Floats
    with_growth: Floats | None


class SampledStrata(NamedTuple):
    """The sampled strata: independent, but for the errors of conversion and growth.

    Each has one layer of classes, or one a category where categories are lent to other strata.

    Attributes
    ----------
    numbers : ndarray, shape (n_strata, n_layers, n_classes)
    covariance : ndarray, shape (n_strata, n_layers, n_classes, n_layers, n_classes)
        From sampling.
    df : ndarray, shape (n_strata,)
        The degrees of freedom of that covariance.
    shared : ndarray, shape (n_errors, n_strata, n_layers, n_classes)
        What one standard deviation of each independent error of conversion or growth does to the
        numbers. The two of growth, if any, come last.
    """

    numbers: Floats
    covariance: Floats
    df: Floats
    shared: Floats


class ReportedStrata(NamedTuple):
    """The strata that have numbers. Each is a sum of multiples of sampled strata: itself, or its lenders.

    Attributes
    ----------
    labels : dict of str to ndarray, shape (n_strata,)
        By column.
    weights : ndarray, shape (n_strata,)
        The landed weights.
    shares : sparse array, shape (n_strata, n_sampled_strata * n_layers)
        The multiples.
    samples : SampledStrata
    """

    labels: dict[str, Array]
    weights: Floats
    shares: sparse.csr_array
    samples: SampledStrata

    def multiples(self, strata: Ints | slice = slice(None)) -> Floats:
        """Return the multiple of each sampled stratum and layer that is in some strata together."""
        return self.shares[strata].sum(axis=0).reshape(self.samples.numbers.shape[:2])

    def total(self, strata: Ints | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return the numbers, covariance and Satterthwaite's degrees of freedom of some strata together."""
        multiples = self.multiples(strata)
        shared = self.shared(multiples)
        blocks = self._sampling(multiples, multiples)
        variances = blocks.diagonal(axis1=1, axis2=2)
        df = self.samples.df[multiples.any(axis=1)]
        sampling = variances.sum(axis=0)
        noise = (variances**2 / df[:, None]).sum(axis=0)
        effective = np.divide(sampling**2, noise, out=np.full(len(noise), float(df.sum())), where=noise > 0)
        return self._numbers(multiples), blocks.sum(axis=0) + shared.T @ shared, effective

    def _numbers(self, multiples: Floats) -> Floats:
        return np.einsum("sg,sgk->k", multiples, self.samples.numbers)

    def shared(self, multiples: Floats) -> Floats:
        """Return (errors, classes): what each error of conversion or growth does to a sum of the samples."""
        return np.einsum("sg,esgk->ek", multiples, self.samples.shared)

    def _sampling(self, left: Floats, right: Floats) -> Floats:
        """Return the covariance of two sums from each sample that is in both: another's NaN stays out."""
        both = left.any(axis=1) & right.any(axis=1)
        return np.einsum("sg,sgkhl,sh->skl", left[both], self.samples.covariance[both], right[both])

    def members(self, column: str) -> dict[Hashable, Ints]:
        """Return the strata that have each label of a column."""
        if column not in self.labels:
            raise InputError(f"{column!r} is not a column of the strata: {listing(self.labels) or 'none'}.")
        levels, ids = np.unique(self.labels[column], return_inverse=True)
        return {level: np.flatnonzero(ids == code) for code, level in enumerate(levels.tolist())}

    def only(self, strata: Ints) -> ReportedStrata:
        labels = {column: names[strata] for column, names in self.labels.items()}
        return ReportedStrata(labels, self.weights[strata], self.shares[strata], self.samples)

    def by_year(self, column: str | None, names: list[str]) -> dict[str, ReportedStrata]:
        """Return the strata of each of several years, but for those that were merged or are no stratum."""
        members = self.members(column) if column in self.labels and len(names) > 1 else {}
        return {str(year): self.only(strata) for year, strata in members.items() if str(year) in names}

    def with_growth(self, growth: Growth | None) -> Floats | None:
        return None if growth is None else self.shared(self.multiples())[-2:].T @ independent_errors(growth)

    def by_gear(self, column: str, growth: Growth | None) -> NumbersByGear:
        members = self.members(column)
        of_gears = [self.multiples(strata) for strata in members.values()]
        shared = np.hstack([self.shared(multiples) for multiples in of_gears])
        sampling = np.block(
            [[self._sampling(left, right).sum(axis=0) for right in of_gears] for left in of_gears]
        )
        numbers = np.array([self._numbers(multiples) for multiples in of_gears])
        with_growth = shared[-2:].T @ independent_errors(growth) if growth else None
        return NumbersByGear(list(members), numbers, sampling + shared.T @ shared, with_growth)


class CatchAtLength(NamedTuple):
    """Numbers at length, and all that a cohort analysis needs with them.

    Attributes
    ----------
    numbers : ndarray, shape (n_classes,)
    covariance : ndarray, shape (n_classes, n_classes)
    df : ndarray, shape (n_classes,)
        The degrees of freedom of each variance.
    landed_weight : float
    with_growth : ndarray, shape (n_classes, 2), or None
        The covariance of each number with Linf and K, if lengths were shifted.
    gears : NumbersByGear or None
        Present if gear is a stratum.
    """

    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    with_growth: Floats | None
    gears: NumbersByGear | None

    @classmethod
    def of(cls, strata: ReportedStrata, gear: str | None, growth: Growth | None) -> CatchAtLength:
        gears = strata.by_gear(gear, growth) if gear in strata.labels else None
        weight = float(strata.weights.sum())
        return cls(*strata.total(), landed_weight=weight, with_growth=strata.with_growth(growth), gears=gears)


class CatchYears(NamedTuple):
    """The years that raised numbers cover. A cohort analysis needs the catch of one.

    Attributes
    ----------
    names : list of str
        Empty where the tables have no year.
    n_years : int
        How many years' landings they make: one season that runs over New Year is 1.
    by_year : dict of str to CatchAtLength
        Where there are several years, those that are strata of their own.
    """

    names: list[str]
    n_years: int
    by_year: dict[str, CatchAtLength]


def years_landed(
    design: SamplingDesign, reported: UnitTable, aggregation: LandingsAggregation, year: str | None
) -> tuple[list[str], int]:
    """Return the names and n_years of CatchYears. reported holds the labels of the strata with numbers."""
    rows = design.landings
    columns = {
        key.casefold().strip(): labels.levels[labels.codes.levels()]
        for key, labels in aggregation.columns.items()
    }
    columns |= {key.casefold(): labels for key, labels in labels_of(rows, design.keys.strata).items()}
    if year is None or year.casefold() not in columns:
        return [], 1
    of_row, of_stratum, _ = rows.match(reported, design.stratum.keys)
    landed = rows.numbers["value"] > 0
    levels, years = np.unique(columns[year.casefold()], return_inverse=True)
    raised = np.unique(years[landed & np.isin(of_row, of_stratum)])
    names = [str(name) for name in levels[raised].tolist()]
    counted = landed & np.isin(years, raised)
    seasons = (np.unique(columns[key], return_inverse=True)[1] for key in _SEASONS if key in columns)
    is_one_season = any(_never_repeats(season[counted], years[counted]) for season in seasons)
    return names, 1 if is_one_season else len(names)


def _never_repeats(seasons: Ints, years: Ints) -> bool:
    """Tell whether each season occurs in one year only."""
    return len(np.unique(np.column_stack([seasons, years]), axis=0)) == len(np.unique(seasons))


def find_year(known: Array | Sequence[str], year: object) -> int:
    if (index := int(find_levels(np.array(known, object), [year])[0])) < 0:
        raise InputError(f"year={year!r} is not among the years of the catches: {listing(known, 20)}.")
    return index


def several_years_warning(names: Sequence[object]) -> str:
    return (
        f"The catches are those of {len(names)} years ({listing(names)}), so their yearly mean is analysed. "
        "Choose one with year= (--year), or say how many whole years they make with n_years= (--n-years)."
    )
