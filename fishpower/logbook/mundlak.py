"""Mundlak's covariate: each vessel's mean year, which takes up a drift in power as the fleet turns over."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower.linear.sums import Rows, Sums
from fishpower.logbook.design import MEAN_YEAR, ByVessel, Design, Term
from fishpower.logbook.hauls import Hauls, read_hauls, require_second_pass
from fishpower.logbook.levels import Levels
from fishpower.logbook.tally import tally_of
from fishpower.tables.source import Source
from fishpower.tables.years import known_timing


def check_mundlak(design: Design) -> None:
    if design.with_role("vessel") not in design.random or design.with_role("year") is None:
        raise InputError(
            "mundlak=True (--mundlak) mends a random vessel's pull on the index, so it needs a year in the "
            "model and the vessel among the random terms."
        )


def times_of(term: Term, years: Levels) -> Floats:
    """Return each level's time from the first. Labels that tell none are counted in order."""
    timing = known_timing(years.parts, term.columns)
    return np.arange(years.size, dtype=float) if timing is None else timing.times - timing.times.min()


def mean_years(sums: Sums, times: Floats) -> Floats:
    """Return each vessel's weighted mean time less the average vessel's, or 0 where it has no row.

    The vessels are factor 0 of the sums, and the years factor 1.
    """
    weights = sums.margins[0].weights
    means = sums.cells(0, 1).times(times[:, None], 1)[:, 0] / np.where(weights > 0, weights, 1)
    return np.where(weights > 0, means - means[weights > 0].mean(), 0)


def with_mean_year(design: Design, source: Source, threads: int, *, zeros: bool) -> Design:
    require_second_pass(source, "Mundlak's covariate")
    sums, levels = tally_of(read_hauls(source, design, threads, zeros=zeros).map(_by_year)).settled(source)
    covariate = ByVessel(levels[0], mean_years(sums, times_of(design.terms[1], levels[1])))
    slopes = (*design.straight, MEAN_YEAR, *design.covariates[len(design.straight) :])
    return replace(design, covariates=slopes, mean_year=covariate)


def _by_year(hauls: Hauls) -> Hauls:
    rows = Rows(hauls.rows.factors[:2], np.zeros(len(hauls.rows.y)), hauls.rows.weights)
    return replace(hauls, rows=rows, levels=hauls.levels[:2])
