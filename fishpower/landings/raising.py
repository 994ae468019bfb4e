"""From market samples to numbers landed at length."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fishpower._arrays import Floats
from fishpower._errors import InputError, check_choice, check_confidence, warn
from fishpower._machine import serial_blas, thread_count
from fishpower._result import records_call
from fishpower.landings import reading
from fishpower.landings.checks import lower_bounds, number
from fishpower.landings.design import add_merged
from fishpower.landings.doubts import doubts_of
from fishpower.landings.estimate import Estimate, require_counts
from fishpower.landings.fish import AtLength, FishColumns, read_fish, require_cells
from fishpower.landings.lengths import Growth, Relations, check_growth
from fishpower.landings.link import Linker, measured_boxes
from fishpower.landings.result import RaisedSamples
from fishpower.landings.spread import check_first_class, spreader_of
from fishpower.landings.strata import Strata
from fishpower.landings.summary import about, domain_table, relations_used
from fishpower.landings.units import add_rows, read_units, share_levels
from fishpower.tables.read import Data, open_table

_UNIT_COUNTS = ("boxes_total", "boats_total", "days_total")


@records_call("fp.landings.raise_samples")
def raise_samples(
    fish: Data,
    boxes: Data | None = None,
    boats: Data | None = None,
    days: Data | None = None,
    landings: Data | None = None,
    *,
    classes: ArrayLike | None = None,
    length: str = "length",
    count: str | Sequence[str] | None = "count",
    strata: str | Sequence[str] | None = None,
    day: str | None = "day",
    boat: str | None = "boat",
    category: str | None = "category",
    box: str | None = "box",
    box_weight: str = "box_weight",
    measured_weight: str | None = "measured_weight",
    boat_weight: str | None = "boat_weight",
    day_weight: str | None = "day_weight",
    landed_weight: str = "landed_weight",
    boxes_total: str | None = "boxes_total",
    boats_total: str | None = "boats_total",
    days_total: str | None = "days_total",
    gear: str | None = "gear",
    ordering: int = 1,
    estimator: str = "stagewise",
    se: str = "between-day",
    fractions: str | None = None,
    merge: Mapping[str, Sequence[object]] | None = None,
    measure: str | None = "measure",
    conversions: Mapping[Any, Relations] | None = None,
    growth: Growth | None = None,
    month: str = "month",
    step: float = 0.0,
    confidence: float = 0.95,
    threads: int | None = None,
) -> RaisedSamples:
    """Raise the fish measured in sampled boxes, boats and days to the numbers landed at length.

        Y = sum_strata (D/d) sum_days (C/c) sum_boats (B/b) sum_boxes a y

    y holds a box's counts by class and a is its weight over the weight measured. B, C and D are the weights
    landed by the boat, on the day and in the stratum, and b, c and d the parts of them that were sampled.
    The estimate is that of Fifas and Mtimet (equations 14 to 46); the variances are not.

    fish has one row a fish, or a length with its `count`. boxes, boats, days and landings have one row a
    unit, with its weight. Leave a table out if the rows of a lower one repeat its columns. The columns for
    count, category, measured_weight, measure, gear and the three totals are used where they exist.

    classes     lower bounds (the last class is open), or one width; by default a width of 1
    count       a column, or a list of them with one a class (there is then no length column)
    strata      columns; by default those of year, quarter, port and gear that exist
    box, day    None where the data have none: trips are then given as `boat`
    ordering    1: categories are raised apart up to the stratum; 2: they are pooled above the boat
    estimator   "stagewise" (the paper's), or "single-ratio", which needs boxes_total and boats_total
    se          "between-day", "three-stage" or "jackknife"
    fractions   the sampled fractions of "three-stage": "weights" or "counts" (the default where known)
    merge       strata or categories to pool, such as {"quarter": [[1, 2]]}
    conversions for each label of `measure` but "total", the relation(s) that give total length
    growth      shifts each length from its `month` to mid-year
    step        converted or shifted lengths were rounded down to a multiple of this

    Returns `.numbers` (classes), `.covariance` (classes x classes), `.table`, `.by(column)` and more.

    >>> from fishpower.landings import simulate_landings
    >>> samples = simulate_landings(rng=1).sample(rng=1)
    >>> raise_samples(*samples, classes=range(20, 85, 5)).covariance.shape
    (13, 13)
    """
    if ordering not in (1, 2):
        raise InputError(f"ordering={ordering!r} must be 1 (category above the day) or 2 (within the boat).")
    check_choice("estimator", estimator, ("stagewise", "single-ratio"))
    check_choice("se", se, ("between-day", "three-stage", "jackknife"))
    check_choice("fractions", fractions, (None, "weights", "counts"))
    check_confidence(confidence)
    step = number("step", step, zero_allowed=True)
    if growth is not None:
        check_growth(growth)
    above = zip(reading.LEVELS[1:], (boxes, boats, days, landings), strict=True)
    sources = {"fish": open_table(fish)} | {
        name: open_table(table) for name, table in above if table is not None
    }
    every, own = list(sources.values()), [sources[name] for name in ("fish", "boxes") if name in sources]

    stages = (day, boat, reading.optional(every, "category", category), box)
    keys = reading.Keys(reading.strata_of(sources, strata), *([] if key is None else [key] for key in stages))
    if gear not in (None, "gear", *keys.strata):
        raise InputError(f"gear={gear!r} is not among the strata. Name it there too.")
    measured_weight = reading.optional(own, "measured_weight", measured_weight)
    if box is None and measured_weight and not reading.optional(own, "box_weight", box_weight):
        box_weight = measured_weight
    columns = {
        "box_weight": box_weight,
        "measured_weight": measured_weight,
        "boat_weight": boat_weight if boat else None,
        "day_weight": day_weight if day else None,
        "landed_weight": landed_weight,
        "month": month if growth else None,
    }
    if estimator == "single-ratio" or (se == "three-stage" and fractions != "weights"):
        totals = zip(_UNIT_COUNTS, (boxes_total, boats_total, days_total), strict=True)
        columns |= {role: reading.optional(every, role, column) for role, column in totals}
    labels = {name: reading.key_columns(name, sources, keys, ordering == 2) for name in sources}
    homes = reading.find_homes(sources, columns)
    measure = measure if conversions else reading.optional(own, "measure", measure)
    by_class = [] if count is None or isinstance(count, str) else list(count)
    if conversions is not None and not (isinstance(conversions, Mapping) and (measure or not conversions)):
        raise InputError("conversions must map labels of the `measure` column to relations. Give both.")
    if by_class and (measure or growth):
        raise InputError("Counts by class cannot be converted or shifted. Give one row a length.")

    measure_home = "boxes" if measure and len(own) == 2 and own[1].has(measure) else "fish"
    measure_home = "fish" if measure and own[0].has(measure) else measure_home
    labels[measure_home] = labels[measure_home] + ([measure] if measure else [])
    wanted = {name: list({column: 0 for home, column in homes.values() if home == name}) for name in sources}
    fish_columns = FishColumns(
        labels["fish"],
        wanted["fish"],
        length,
        reading.optional(own[:1], "count", count) if isinstance(count, str) else None,
        by_class,
        _classes(classes, by_class),
        keep_lengths=bool(measure or growth),
    )
    measured = read_fish(sources["fish"], fish_columns, thread_count(threads))
    tables = {"fish": measured.units} | {
        name: read_units(source, f"the {name} table", labels[name], wanted[name])
        for name, source in sources.items()
        if name != "fish"
    }
    tables = add_merged(share_levels(tables), reading.check_merge(merge or {}, keys))
    sampled, box_of, n_empty = measured_boxes(tables, keys, measured.n_fish)
    linker = Linker(tables, homes, keys, sampled, box_of, pooled=ordering == 2)
    design = linker.design()

    spreader = None
    if isinstance(measured.counts, AtLength):
        kinds = tables["fish"] if measure_home == "fish" else sampled.take(box_of)
        spreader = spreader_of(
            measured.counts, box_of, kinds, measure, conversions or {}, linker, growth, step
        )
        bounds = spreader.bounds(fish_columns.classes)
        check_first_class(spreader, bounds, linker)
        require_cells(sampled.n_rows, len(bounds))
        counts = spreader.by_box(bounds)
    else:
        bounds, counts = measured.counts
        counts = add_rows(counts, box_of.clip(0), sampled.n_rows)  # a unit with no box has no fish

    if estimator == "single-ratio":
        require_counts(design, "The single-ratio estimator", *_UNIT_COUNTS[:2])
    counted = all(getattr(design, role) is not None for role in _UNIT_COUNTS)
    if fractions == "counts" and se == "three-stage":
        require_counts(design, "fractions='counts'", *_UNIT_COUNTS)
    by_counts = counted and fractions != "weights"
    with serial_blas:
        estimate = Estimate(
            design, bounds, counts, single_ratio=estimator == "single-ratio", by_counts=by_counts
        )
        covariance, by_stage, unknown, undivided = estimate.covariance(se)
        shared = np.zeros((0, *estimate.by_stratum.shape))
        if spreader:
            places = (design.stratum.of_box, design.box.of_box)
            shared = spreader.shared_errors(sparse.csr_array((estimate.per_fish, places)), bounds)
    if by_stage:
        by_stage["lengths"] = (shared.sum(axis=1) ** 2).sum(axis=0)
    df = np.maximum(estimate.n_days - 1.0, 1)
    parts = Strata(design.labels(design.stratum), estimate.by_stratum, covariance, df, shared)

    doubts = doubts_of(design, estimate, unknown, undivided, measured.dropped)
    for doubt in doubts:
        warn(doubt)
    method = {"ordering": ordering, "estimator": estimator, "se": se, "strata": keys.strata}
    if se == "three-stage":
        method["fractions"] = "counts" if by_counts else "weights"
    n_fish = float(measured.n_fish.sum())
    notes = [("Reading", f"{name}: {note}") for name, source in sources.items() for note in source.notes]
    total, total_covariance, total_df = parts.total()
    return RaisedSamples(
        lower_lengths=bounds,
        numbers=total,
        covariance=total_covariance,
        df=total_df,
        landed_weight=float(design.domain_weight.sum()),
        unsampled_weight=float(design.unsampled["landed_weight"].sum()),
        growth=growth,
        confidence=confidence,
        dropped=measured.dropped | ({"box with no measured fish": n_empty} if n_empty else {}),
        _with_growth=parts.with_growth(growth),
        _gears=parts.parts(gear, growth) if gear in keys.strata else None,
        _doubts=doubts,
        _as_pandas=sources["fish"].is_pandas,
        n_fish=n_fish,
        _strata=parts,
        _domains=domain_table(design, estimate, counts, unknown),
        _unsampled=design.unsampled,
        _stages=by_stage,
        _method=method,
        _about=[*about(design, estimate, method, counts), *relations_used(conversions or {}), *notes],
    )


def _classes(classes: ArrayLike | None, by_class: list[str]) -> Floats | float:
    if not by_class:
        is_width = classes is None or isinstance(classes, numbers.Real)
        return (
            number("classes", 1 if classes is None else classes)
            if is_width
            else lower_bounds("classes", classes)
        )
    if classes is None or isinstance(classes, numbers.Real):
        raise InputError("With a column of counts for each class, give the lower bound of each as classes.")
    bounds = lower_bounds("classes", classes)
    if not len(bounds) == len(by_class) == len(set(by_class)):
        raise InputError(
            f"There are {len(set(by_class))} columns of counts and {len(bounds)} classes. Give one lower "
            "bound for each column; the last class has no upper bound."
        )
    return bounds
