"""What the result of raising says about its sample: the summary's lines, the strata and the warnings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import listing
from fishpower.landings._design import SLACK, Design, Level
from fishpower.landings._estimate import Estimate
from fishpower.landings.lengths import chain_of

_FEW_DAYS = 4
_FEW_FISH = 10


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


def domain_table(design: Design, estimate: Estimate, counts: Floats, unknown: Flags) -> dict[str, Array]:
    domain = design.domain
    return design.labels(domain) | {
        "n_days": estimate.days_of_domain,
        "n_boxes": domain.children(design.box),
        "n_fish": domain.total(counts.sum(axis=1)).round(6),
        "measured_weight": domain.total(design.measured_weight),
        "landed_weight": design.domain_weight,
        "estimate": estimate.by_domain.sum(axis=1),
        "has_variance": ~unknown,
    }


def about(
    design: Design, estimate: Estimate, method: dict[str, Any], counts: Floats
) -> list[tuple[str, object]]:
    keys, n_fish = design.keys, counts.sum(axis=1)
    stages = (
        ("boxes", keys.box, design.box),
        ("boats" if keys.day else "trips", keys.boat, design.boat),
        ("days", keys.day, design.day),
    )
    units = ", ".join(f"{level.size:,} {name}" for name, named, level in stages if named)
    in_part = int((design.measured_weight < design.box_weight).sum())
    place = "above the day" if method["ordering"] == 1 else "within the boat"
    ordering = f"ordering {method['ordering']} (category {place})" if keys.category else "no categories"
    fractions = f", with fractions from {method['fractions']}" if "fractions" in method else ""
    remarks = list(design.remarks)
    if (share := _share_from_few_fish(design, estimate, n_fish, method["estimator"])) > 0.1:
        remarks.append(
            f"{share:.0%} of the numbers are raised by weight from samples of under {_FEW_FISH} fish, which "
            "overstates the small fish of a category."
        )
    if method["se"] != "three-stage" and (estimate.f1 >= 0.5).any():
        remarks.append("Half or more of a stratum was sampled: the three-stage variance allows for that.")
    if method["se"] == "between-day" and ((estimate.n_days > 1) & (estimate.n_days <= _FEW_DAYS)).any():
        remarks.append(f"A stratum has {_FEW_DAYS} sampled days or fewer: the jackknife is safer there.")
    return [
        ("Sample", f"{n_fish.sum():,.0f} fish from {units}; {in_part:,} measured in part"),
        ("Strata", f"{design.stratum.size}" + (f", by {' and '.join(keys.strata)}" if keys.strata else "")),
        ("Method", f"{method['estimator']}, {ordering}; {method['se']} variance{fractions}"),
        *(("Note", remark) for remark in remarks),
    ]


def _share_from_few_fish(design: Design, estimate: Estimate, n_fish: Floats, estimator: str) -> float:
    few = (n_fish < _FEW_FISH - 0.5) & (design.measured_weight < (1 - SLACK) * design.box_weight)
    if estimator == "stagewise":
        lot = design.lot
        in_part = lot.total(design.box_weight) < (1 - SLACK) * design.lot_weight
        few |= (in_part & (lot.total(n_fish) < _FEW_FISH - 0.5))[lot.of_box]
    raised = estimate.per_fish * n_fish
    return float(raised[few].sum() / raised.sum())


def relations_used(conversions: Mapping[Any, Any]) -> list[tuple[str, object]]:
    lines: list[tuple[str, object]] = []
    for measure, relations in conversions.items():
        chain = chain_of(f"conversions[{measure!r}]", relations)
        steps = (f"{link.alpha:.4g} L^{link.beta:.4g} (s {link.s:.3g})" for link in chain)
        lines.append(("Convert", f"{measure}: {', then '.join(steps)}"))
    return lines
