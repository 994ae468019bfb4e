"""The years that raised numbers cover: a cohort analysis needs the catch of one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.landings.design import Design, labels_of
from fishpower.landings.finer import Finer
from fishpower.landings.lengths import Growth
from fishpower.landings.strata import Parts, Strata
from fishpower.landings.units import Units
from fishpower.tables.labels import find_levels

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
    design: Design,
    reported: Units,
    strata: Strata,
    finer: Finer,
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
