"""What raising tells the user about its sample: the table of strata, lines of the summary, and warnings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import listing
from fishpower._result import Facts
from fishpower.landings.lengths import Relations, chain_of
from fishpower.landings.raising.design import SLACK, BorrowedStrata, SamplingDesign, Stage, labels_of, name_of
from fishpower.landings.raising.estimator import RaisingEstimator, StratumVariances

_FEW_DAYS = 4
_FEW_FISH = 10


def domain_table(
    design: SamplingDesign, estimate: RaisingEstimator, counts: Floats, variance: StratumVariances
) -> dict[str, Array]:
    """Return the columns of `RaisedSamples.strata`."""
    domain = design.domain
    return labels_of(design.domains, domain.keys) | {
        **({} if design.keys.day else {"n_trips": estimate.days_of_domain}),
        "n_days": estimate.days_of_domain,
        "n_boxes": domain.children(design.box),
        "n_fish": domain.total(counts.sum(axis=1)).round(6),
        "measured_weight": domain.total(design.measured_weight),
        "landed_weight": design.domain_weight,
        "estimate": estimate.by_domain.sum(axis=1),
        "has_variance": ~variance.unknown,
    }


def describe_sample(
    design: SamplingDesign, estimate: RaisingEstimator, method: Facts, counts: Floats
) -> list[tuple[str, object]]:
    keys = design.keys
    n_fish = counts.sum(axis=1)
    stages = (
        ("boxes", keys.box, design.box),
        ("vessels" if keys.day else "trips", keys.boat, design.boat),
        ("days", keys.day, design.day),
    )
    units = ", ".join(f"{stage.size:,} {name}" for name, named, stage in stages if named)
    in_part = int((design.measured_weight < design.box_weight).sum())
    unit = keys.unit
    vessel = "vessel" if keys.day else "trip"
    nesting = f"above the {unit}" if method["ordering"] == 1 else f"within the {vessel}"
    form = method["se"].replace("day", unit)
    ordering = f"ordering {method['ordering']} (category {nesting})" if keys.category else "no categories"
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
        remarks.append(f"A stratum has {_FEW_DAYS} sampled {unit}s or fewer: the jackknife is safer there.")
    return [
        ("Sample", f"{n_fish.sum():,.0f} fish from {units}; {in_part:,} measured in part"),
        ("Strata", f"{design.stratum.size}" + (f", by {' and '.join(keys.strata)}" if keys.strata else "")),
        ("Method", f"{method['estimator']}, {ordering}; {form} variance{fractions}"),
        *(("Note", remark) for remark in remarks),
    ]


def describe_borrowing(design: SamplingDesign, borrowed: BorrowedStrata) -> list[tuple[str, object]]:
    if not (weight := borrowed.weights.sum()):
        return []
    text = (
        f"{weight:,.7g} of that weight ({weight / (weight + design.domain_weight.sum()):.1%}) has no "
        "sample, and is raised from the strata named. The errors take its fish to be like theirs"
    )
    return [("Borrowed", text)]


def _share_from_few_fish(
    design: SamplingDesign, estimate: RaisingEstimator, n_fish: Floats, estimator: str
) -> float:
    """Return the share of the numbers that is raised by weight from a small part of a box or a lot."""
    few = (n_fish < _FEW_FISH - 0.5) & (design.measured_weight < (1 - SLACK) * design.box_weight)
    if estimator == "stagewise":
        lot = design.lot
        in_part = lot.total(design.box_weight) < (1 - SLACK) * design.lot_weight
        few |= (in_part & (lot.total(n_fish) < _FEW_FISH - 0.5))[lot.of_box]
    raised = estimate.per_fish * n_fish
    return float(raised[few].sum() / raised.sum())


def describe_conversions(conversions: Mapping[Any, Relations]) -> list[tuple[str, object]]:
    lines: list[tuple[str, object]] = []
    for measure, relations in conversions.items():
        chain = chain_of(f"conversions[{measure!r}]", relations)
        steps = (f"{link.alpha:.4g} L^{link.beta:.4g} (s {link.s:.3g})" for link in chain)
        lines.append(("Convert", f"{measure}: {', then '.join(steps)}"))
    return lines


def _names(design: SamplingDesign, stage: Stage, flags: Flags) -> str:
    return listing(f"({name_of(design.boxes, box, stage.keys)})" for box in stage.example[flags])


def sample_warnings(
    design: SamplingDesign, borrowed: BorrowedStrata, variance: StratumVariances, dropped: dict[str, int]
) -> list[str]:
    warnings = list(design.warnings)
    unit = design.keys.unit
    unsampled = borrowed.unsampled
    raised = design.domain_weight * borrowed.multiples
    if unsampled.n_rows:
        weights = unsampled.numbers["value"]
        names = (name_of(unsampled, row, design.domain.keys) for row in np.argsort(-weights, kind="stable"))
        warnings.append(
            f"Landings with no sample are NOT in the numbers: a weight of {weights.sum():,.7g}, or "
            f"{weights.sum() / (weights.sum() + raised.sum()):.1%} of all, in "
            f"{listing(f'({name})' for name in names)}. Raise them from sampled strata that you name "
            "(borrow), or merge them with such strata."
        )

    def lone(flags: Flags) -> str:
        share = raised[flags].sum() / raised.sum()
        names = _names(design, design.domain, flags)
        return f"Only one {unit} was sampled in {names}, with {share:.1%} of the weight"

    if variance.unknown.any():
        rule = ", or use lone='adjust' (--lone adjust)," if design.domain.size > 1 else ""
        warnings.append(
            f"{lone(variance.unknown)}, so the total is given with no variance. "
            f"Merge strata or categories{rule} to get one."
        )
    if variance.adjusted.any():
        warnings.append(
            f"{lone(variance.adjusted)}. By lone='adjust', the variance there is the square of the {unit}'s "
            "departure from the other strata's numbers per unit of weight, which tends to be too large."
        )
    if variance.undivided.any():
        warnings.append(
            f"In {_names(design, design.stratum, variance.undivided)} a stage has one sampled unit of "
            f"several, so the between-{unit} variance, which includes every stage, stands in for the "
            "three-stage one."
        )
    if dropped:
        warnings.append(
            f"{sum(dropped.values()):,} rows of fish were dropped ({listing(dropped)}). If they were part of "
            "the measured weight, the numbers are too low."
        )
    return warnings
