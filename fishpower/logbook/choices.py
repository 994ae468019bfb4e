"""What must be settled from the rows before they are fitted: the core fleet, and the knots of curves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from fishpower._errors import InputError
from fishpower.logbook.core_fleet import CoreRule, core_fleet
from fishpower.logbook.creep import checked_creep
from fishpower.logbook.curves import curves_of, with_knots
from fishpower.logbook.design import Design
from fishpower.logbook.dropped import Dropped
from fishpower.logbook.hauls import Hauls, nothing_to_fit, read_hauls, require_second_pass
from fishpower.logbook.spread import Spread
from fishpower.tables.source import Source


def with_choices(design: Design, splines: object, polynomials: object, creep: object) -> Design:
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
        plain = replace(plain, core=core_fleet(plain, rule, source, threads, zeros))
    spreads: dict[str, Spread] = {}
    if unplaced := [curve.column for curve in design.curves if not curve.knots]:
        require_second_pass(source, "A polynomial, or a spline whose knots are not given,")
        found = read_hauls(source, plain, threads, zeros=zeros).total(partial(_spreads, unplaced))
        spreads, dropped = found or ({}, Dropped())
        if not (spreads and len(spreads[unplaced[0]].values)):
            raise nothing_to_fit(source, dropped)
    curves = [curve if curve.knots else with_knots(curve, spreads[curve.column]) for curve in design.curves]
    return replace(design, core=plain.core).with_curves(curves)


def _spreads(columns: list[str], hauls: Hauls) -> tuple[dict[str, Spread], Dropped]:
    return {column: Spread.of(hauls.numbers(column)) for column in columns}, hauls.dropped
