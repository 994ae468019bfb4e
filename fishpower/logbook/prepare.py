"""What is found from the rows before they are fitted, each at the cost of a pass.

That is the core fleet, the knots of curves, and Mundlak's covariate: each vessel's mean year, which takes up
a drift in power as the fleet turns over.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import check_integer
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.logbook.clean import CleanBatch, Dropped, nothing_to_fit, read_hauls, require_second_pass
from fishpower.logbook.curves import Spread, curves_of, with_knots
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import MEAN_YEAR, ByVessel, Core, ModelSpec, Term
from fishpower.logbook.sums import cross_products_of
from fishpower.logbook.time_steps import checked_creep, whole_years
from fishpower.tables.source import Source
from fishpower.tables.values.time_labels import known_timing


class CoreRule(NamedTuple):
    """What a vessel must have fished to belong to the core fleet. The defaults keep every vessel.

    Attributes
    ----------
    min_years : int
        Years in which it has at least `min_rows_per_year` rows.
    min_rows : int
        Rows in all.
    min_rows_per_year : int
        Rows that make a year count.
    """

    min_years: int = 1
    min_rows: int = 1
    min_rows_per_year: int = 1

    def checked(self, spec: ModelSpec) -> CoreRule:
        rule = CoreRule(*(check_integer(name, minimum) for name, minimum in self._asdict().items()))
        if rule != CoreRule() and spec.with_role("vessel") is None:
            raise InputError(
                "A core fleet needs a vessel. Name its column, or leave out min_years, min_rows and "
                "min_rows_per_year."
            )
        if max(rule.min_years, rule.min_rows_per_year) > 1 and spec.with_role("year") is None:
            raise InputError("A core fleet by years needs a year. Name its column with year= or --year.")
        return rule

    def describe(self) -> str:
        """Return the rule in words, such as 'at least 3 years and 100 rows'."""
        years = "1 year" if self.min_years == 1 else f"{self.min_years:,} years"
        conditions = []
        if self.min_rows_per_year > 1:
            conditions.append(f"{years} of {self.min_rows_per_year:,} or more rows")
        elif self.min_years > 1:
            conditions.append(years)
        if self.min_rows > 1:
            conditions.append(f"{self.min_rows:,} rows")
        return "at least " + " and ".join(conditions)


def _catch_by(n_factors: int, catch: str, hauls: CleanBatch) -> CleanBatch:
    rows = Rows(hauls.rows.factors[:n_factors], hauls.numbers(catch))
    return replace(hauls, rows=rows, levels=hauls.levels[:n_factors])


def core_fleet(spec: ModelSpec, rule: CoreRule, source: Source, threads: int, *, zeros: bool) -> Core:
    """Return the vessels, and which of them meet the rule. Raise InputError if none does."""
    n_factors = 1 if spec.with_role("year") is None else 2
    hauls = read_hauls(source, spec, threads, zeros=zeros)
    sums, levels = cross_products_of(hauls.map(partial(_catch_by, n_factors, spec.catch))).finish(source)
    rows, _, totals = sums.margins[0]
    catch = np.maximum(totals[:, -1] + rows * sums.shift[-1], 0)
    years = np.ones(len(rows), np.int64)
    if n_factors == 2:
        year_of = whole_years(spec.terms[1], levels[1])
        cells = sums.renamed(1, year_of, int(year_of.max()) + 1).cells(0, 1)
        years = np.add.reduceat(cells.weights >= rule.min_rows_per_year, cells.starts[:-1], dtype=np.int64)
    kept = (rows >= rule.min_rows) & (years >= rule.min_years)
    if not kept.any():
        greatest = f"{rows.max():,} rows" + (f" and {years.max():,} such years" if n_factors == 2 else "")
        raise InputError(
            f"No vessel has {rule.describe()}: the most are {greatest}. Ask less of the core fleet."
        )
    facts = {
        **rule._asdict(),
        "rule": rule.describe(),
        "vessels_kept": int(kept.sum()),
        "vessels": len(kept),
        "rows_kept": int(rows[kept].sum()),
        "rows": int(rows.sum()),
        "catch_share": float(catch[kept].sum() / catch.sum()) if catch.any() else float("nan"),
    }
    return Core(levels[0], kept, facts)


def check_mundlak(spec: ModelSpec) -> None:
    if spec.with_role("vessel") not in spec.random or spec.with_role("year") is None:
        raise InputError(
            "mundlak=True (--mundlak) mends a random vessel's pull on the index, so it needs a year in the "
            "model and the vessel among the random terms."
        )


def times_of(term: Term, years: Levels) -> Floats:
    """Return each level's time from the first. Labels that tell none are counted in order."""
    timing = known_timing(years.parts, term.columns)
    return np.arange(years.size, dtype=float) if timing is None else timing.times - timing.times.min()


def mean_years(sums: CrossProducts, times: Floats) -> Floats:
    """Return each vessel's weighted mean time less the average vessel's, or 0 where it has no row.

    The vessels are factor 0 of the sums, and the years factor 1.
    """
    weights = sums.margins[0].weights
    means = sums.cells(0, 1).times(times[:, None], 1)[:, 0] / np.where(weights > 0, weights, 1)
    return np.where(weights > 0, means - means[weights > 0].mean(), 0)


def with_mean_year(spec: ModelSpec, source: Source, threads: int, *, zeros: bool) -> ModelSpec:
    """Return the design with Mundlak's covariate."""
    require_second_pass(source, "Mundlak's covariate")
    sums, levels = cross_products_of(read_hauls(source, spec, threads, zeros=zeros).map(_by_year)).finish(
        source
    )
    covariate = ByVessel(levels[0], mean_years(sums, times_of(spec.terms[1], levels[1])))
    slopes = (*spec.straight, MEAN_YEAR, *spec.covariates[len(spec.straight) :])
    return replace(spec, covariates=slopes, mean_year=covariate)


def _by_year(hauls: CleanBatch) -> CleanBatch:
    rows = Rows(hauls.rows.factors[:2], np.zeros(len(hauls.rows.y)), hauls.rows.weights)
    return replace(hauls, rows=rows, levels=hauls.levels[:2])


def with_choices(spec: ModelSpec, splines: object, polynomials: object, creep: object) -> ModelSpec:
    """Return the design with its creep and its curves, whose knots may not be placed yet."""
    curves = [*curves_of("spline", splines or ()), *curves_of("polynomial", polynomials or ())]
    year = spec.with_role("year")
    spec = replace(spec, creep=checked_creep(creep, None if year is None else spec.terms[year].name))
    spec = spec.with_curves(curves)
    for curve in curves:
        if spec.covariate_columns.count(curve.column) > 1:
            raise InputError(
                f"{curve.column!r} is in the model twice. A curve holds the straight line, so name it once."
            )
    return spec


def with_knots_and_core_fleet(
    spec: ModelSpec, rule: CoreRule, source: Source, threads: int, *, zeros: bool
) -> ModelSpec:
    """Return the design with its core fleet and knots. Each costs a pass over the rows, a batch at a time."""
    if rule == CoreRule() and all(curve.knots for curve in spec.curves):
        return spec
    # The same rows are usable, and no basis is needed to tell which.
    plain = replace(spec, covariates=tuple(spec.covariate_columns), curves=())
    if rule != CoreRule():
        require_second_pass(source, "A core fleet")
        plain = replace(plain, core=core_fleet(plain, rule, source, threads, zeros=zeros))
    spreads: dict[str, Spread] = {}
    if unplaced := [curve.column for curve in spec.curves if not curve.knots]:
        require_second_pass(source, "A polynomial, or a spline whose knots are not given,")
        found = read_hauls(source, plain, threads, zeros=zeros).map_reduce(partial(_spreads, unplaced))
        spreads, dropped = found or ({}, Dropped())
        if not (spreads and len(spreads[unplaced[0]].values)):
            raise nothing_to_fit(source, dropped)
    curves = [curve if curve.knots else with_knots(curve, spreads[curve.column]) for curve in spec.curves]
    return replace(spec, core=plain.core).with_curves(curves)


def _spreads(columns: list[str], hauls: CleanBatch) -> tuple[dict[str, Spread], Dropped]:
    return {column: Spread.of(hauls.numbers(column)) for column in columns}, hauls.dropped
