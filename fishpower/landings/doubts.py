"""What there is to doubt in raised numbers, in words."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import listing
from fishpower.landings.borrow import Loans
from fishpower.landings.design import Design, Level, name_of
from fishpower.landings.estimate import Variance


def _names(design: Design, level: Level, chosen: Flags) -> str:
    return listing(f"({design.name(level, int(unit))})" for unit in np.flatnonzero(chosen))


def doubts_of(design: Design, loans: Loans, variance: Variance, dropped: dict[str, int]) -> list[str]:
    doubts, unit, left = list(design.doubts), design.keys.unit, loans.left
    raised = design.domain_weight * loans.reach
    if left.n_rows:
        weights = left.numbers["value"]
        names = (name_of(left, row, design.domain_keys) for row in np.argsort(-weights, kind="stable"))
        doubts.append(
            f"Landings with no sample are NOT in the numbers: a weight of {weights.sum():,.7g}, or "
            f"{weights.sum() / (weights.sum() + raised.sum()):.1%} of all, in "
            f"{listing(f'({name})' for name in names)}. Raise them from sampled strata that you name "
            "(borrow), or merge them with such strata."
        )

    def lone(chosen: Flags) -> str:
        share = raised[chosen].sum() / raised.sum()
        names = _names(design, design.domain, chosen)
        return f"Only one {unit} was sampled in {names}, with {share:.1%} of the weight"

    if variance.unknown.any():
        rule = ", or use lone='adjust' (--lone adjust)," * (design.domain.size > 1)
        doubts.append(
            f"{lone(variance.unknown)}, so the total is given with no variance. "
            f"Merge strata or categories{rule} to get one."
        )
    if variance.adjusted.any():
        doubts.append(
            f"{lone(variance.adjusted)}. By lone='adjust', the variance there is the square of the {unit}'s "
            "departure from the other strata's numbers per unit of weight, which tends to be too large."
        )
    if variance.undivided.any():
        doubts.append(
            f"In {_names(design, design.stratum, variance.undivided)} a stage has one sampled unit of "
            f"several, so the between-{unit} variance, which includes every stage, stands in for the "
            "three-stage one."
        )
    if dropped:
        doubts.append(
            f"{sum(dropped.values()):,} rows of fish were dropped ({listing(dropped)}). If they were part of "
            "the measured weight, the numbers are too low."
        )
    return doubts
