"""What there is to doubt in raised numbers, in words."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import listing
from fishpower.landings.design import Design, Level
from fishpower.landings.estimate import Estimate


def _names(design: Design, level: Level, chosen: Flags) -> str:
    return listing(f"({design.name(level, int(unit))})" for unit in np.flatnonzero(chosen))


def doubts_of(
    design: Design, estimate: Estimate, unknown: Flags, undivided: Flags, dropped: dict[str, int]
) -> list[str]:
    doubts = list(design.doubts)
    *labels, weights = design.unsampled.items()
    if len(left := weights[1]):
        names = (", ".join(f"{key} {values[row]}" for key, values in labels) for row in range(len(left)))
        doubts.append(
            f"Landings with no sample are NOT in the numbers: a weight of {left.sum():,.7g}, or "
            f"{left.sum() / (left.sum() + design.domain_weight.sum()):.1%} of all, in "
            f"{listing(f'({name})' for name in names)}. Merge them with sampled strata to raise them."
        )
    if unknown.any():
        unit = "day" if design.keys.day else "trip"
        doubts.append(
            f"Only one {unit} was sampled in {_names(design, design.domain, unknown)}, so the total is given "
            "with no variance. Merge strata or categories to get one."
        )
    if undivided.any():
        doubts.append(
            f"In {_names(design, design.stratum, undivided)} a stage has one sampled unit of several, so the "
            "between-day variance, which includes every stage, stands in for the three-stage one."
        )
    if dropped:
        doubts.append(
            f"{sum(dropped.values()):,} rows of fish were dropped ({listing(dropped)}). If they were part of "
            "the measured weight, the numbers are too low."
        )
    return doubts
