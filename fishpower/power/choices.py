"""What must be settled from the rows before they are fitted: the core fleet, and the knots of curves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError, listing, warn
from fishpower.linear.sums import Rows
from fishpower.power.basis import Curve, curves_of
from fishpower.power.creep import checked_creep
from fishpower.power.hauls import Hauls, clean
from fishpower.power.sample import require_second_pass
from fishpower.power.stream import batches_with_progress
from fishpower.power.tally import Tally, add_tallies, nothing_to_fit
from fishpower.power.terms import Core, Design
from fishpower.tables.source import Source

_MOST_DISTINCT = 1 << 20


class CoreRule(NamedTuple):
    min_years: int = 1
    min_rows: int = 1
    min_rows_per_year: int = 1

    def checked(self, design: Design) -> CoreRule:
        for name, least in self._asdict().items():
            if isinstance(least, bool) or not isinstance(least, Integral) or least < 1:
                raise InputError(f"{name}={least!r} must be a whole number of 1 or more.")
        if max(self.min_years, self.min_rows_per_year) > 1 and design.with_role("year") is None:
            raise InputError("A core fleet by years needs a year. Name its column with year= or --year.")
        return CoreRule(*map(int, self))

    def describe(self) -> str:
        each = f" of {self.min_rows_per_year:,} or more rows" if self.min_rows_per_year > 1 else ""
        years = [f"{self.min_years:,} year{'s' * (self.min_years > 1)}{each}"]
        rows = [f"{self.min_rows:,} rows"]
        return "at least " + " and ".join(
            years * bool(each or self.min_years > 1) + rows * (self.min_rows > 1)
        )


def with_choices(design: Design, splines: Any, polynomials: Any, creep: Any) -> Design:
    """Return the design with its creep and its curves, whose knots may not be placed yet."""
    curves = [*curves_of("spline", splines or ()), *curves_of("polynomial", polynomials or ())]
    year = design.with_role("year")
    design = replace(design, creep=checked_creep(creep, None if year is None else design.terms[year].name))
    design = design.with_curves(curves)
    for curve in curves:
        if design.covariate_columns.count(curve.column) > 1:
            raise InputError(
                f"{curve.column!r} is in the model twice. A curve holds the straight line, so name it once."
            )
    return design


def settled(design: Design, rule: CoreRule, source: Source, threads: int, *, zeros: bool) -> Design:
    """Return the design with its core fleet and knots. Each costs a pass over the rows, a batch at a time."""
    if rule == CoreRule() and all(curve.knots for curve in design.curves):
        return design
    # The same rows are usable, and no basis is needed to tell which.
    plain = replace(design, covariates=tuple(design.covariate_columns), curves=())
    if rule != CoreRule():
        require_second_pass(source, "A core fleet")
        plain = replace(plain, core=_core(plain, rule, source, threads, zeros))
    spreads = {curve.column: _Spread() for curve in design.curves if not curve.knots}
    if spreads:
        require_second_pass(source, "A polynomial, or a spline whose knots are not given,")
        dropped: Counter[str] = Counter()
        for hauls, _ in _usable(plain, source, threads, zeros):
            dropped.update(hauls.dropped)
            for column, spread in spreads.items():
                spread.add(hauls.rows.covariates[plain.covariates.index(column)])
        if not all(len(spread.values) for spread in spreads.values()):
            raise nothing_to_fit(source, dropped)
    curves = [curve if curve.knots else spreads[curve.column].place(curve) for curve in design.curves]
    return replace(design, core=plain.core).with_curves(curves)


def _usable(design: Design, source: Source, threads: int, zeros: bool) -> Iterator[tuple[Hauls, Floats]]:
    for batch in batches_with_progress(source, design, threads):
        hauls, catch = clean(batch, design, threads, keep_zeros=zeros), batch.numbers[design.catch]
        yield hauls, catch if hauls.kept is None else catch[hauls.kept]


def _core(design: Design, rule: CoreRule, source: Source, threads: int, zeros: bool) -> Core:
    both = 1 if design.with_role("year") is None else 2
    tally = add_tallies(
        Tally.of(replace(own, rows=Rows(own.rows.factors[:both], catch), levels=own.levels[:both]), threads)
        for own, catch in _usable(design, source, threads, zeros)
    )
    sums, levels = tally.settled(source)
    rows, _, totals = sums.margins[0]
    catch = np.maximum(totals[:, -1] + rows * sums.shift[-1], 0)
    years = np.ones(len(rows), np.int64)
    if both == 2:
        cells = sums.cells(0, 1)
        years = np.add.reduceat(1 * (cells.weights >= rule.min_rows_per_year), cells.starts[:-1])
    kept = (rows >= rule.min_rows) & (years >= rule.min_years)
    if not kept.any():
        most = f"{rows.max():,} rows" + (f" and {years.max():,} such years" if both == 2 else "")
        raise InputError(f"No vessel has {rule.describe()}: the most are {most}. Ask less of the core fleet.")
    if both == 2:
        fished = np.zeros(cells.width, bool)
        fished[cells.columns[np.repeat(kept, np.diff(cells.starts))]] = True
        if not fished.all():
            lost = listing(levels[1].shown()[~fished], 12)
            warn(f"No vessel of the core fleet fished in {lost}, so the index has no value there.")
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


class _Spread:
    """The distinct values of a column with their counts, whatever the batches and their order.

    Past a million of them, their last bits are dropped until they fit, which moves a knot by very little.
    """

    def __init__(self) -> None:
        self.values, self.counts, self._lost_bits = np.empty(0), np.empty(0), 0
        self._low, self._high = np.inf, -np.inf

    def add(self, x: Floats) -> None:
        if len(x) == 0:
            return
        self._low, self._high = min(self._low, x.min()), max(self._high, x.max())
        values, counts = np.unique(x, return_counts=True)
        values, counts = np.concatenate([self.values, values]), np.concatenate([self.counts, counts])
        order = values.argsort(kind="stable")
        values, counts = values[order], counts[order]
        while True:
            values = (values.view(np.int64) >> self._lost_bits << self._lost_bits).view(np.float64)
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            if len(starts) <= _MOST_DISTINCT:
                break
            self._lost_bits += 4
        self.values, self.counts = values[starts], np.add.reduceat(counts, starts)

    def place(self, curve: Curve) -> Curve:
        """Return the curve with its ends at the extremes, and a spline's other knots at even quantiles."""
        if len(self.values) <= curve.df:
            raise InputError(
                f"{curve.name} needs {curve.df + 1} distinct values, and {curve.column!r} has "
                f"{len(self.values)} in the fitted rows. Give fewer degrees of freedom, or make it a factor."
            )
        if curve.kind == "polynomial":
            return curve._replace(knots=(float(self._low), float(self._high)))
        ends = np.cumsum(self.counts)
        ranks = (ends[-1] - 1) * np.arange(1, curve.df) / curve.df
        below, above = (self.values[ends.searchsorted(to(ranks), "right")] for to in (np.floor, np.ceil))
        inner = below + (above - below) * (ranks % 1)
        inner = np.unique(inner[(inner > self._low) & (inner < self._high)])
        placed = curve._replace(
            df=len(inner) + 1, knots=(float(self._low), *inner.tolist(), float(self._high))
        )
        if placed.df < curve.df:
            warn(
                f"So many values of {curve.column!r} are equal that knots coincide: {curve.name} becomes "
                f"{placed.name}. To place the knots yourself, give them as a list."
            )
        return placed
