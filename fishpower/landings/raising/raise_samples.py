"""From market samples to numbers landed at length."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, check_choice, warn
from fishpower._machine import serial_blas, thread_count
from fishpower._result import records_call
from fishpower._validation import as_number, check_confidence, check_number
from fishpower.landings.checks import lower_bounds
from fishpower.landings.lengths import Growth, Relations, check_growth
from fishpower.landings.messages import (
    describe_borrowing,
    describe_conversions,
    describe_sample,
    domain_table,
    sample_warnings,
)
from fishpower.landings.numbers_at_length import EMPTY_BOX, RaisedSamples
from fishpower.landings.raising import reading
from fishpower.landings.raising.design import (
    Borrow,
    SamplingDesign,
    add_merged,
    borrow_strata,
    labels_of,
    layers_of,
    reported_strata,
)
from fishpower.landings.raising.estimator import RaisingEstimator, StratumVariances, require_counts
from fishpower.landings.raising.fish import FishAtLength, FishColumns, read_fish, require_cells
from fishpower.landings.raising.join import DesignBuilder, in_table, measured_boxes
from fishpower.landings.raising.length_classes import LengthSpreader, check_first_class, spreader_of
from fishpower.landings.raising.length_weight import check_products, length_weight_of
from fishpower.landings.raising.reading import LandingsAggregation, find_aggregation
from fishpower.landings.raising.units import add_rows, share_levels
from fishpower.landings.strata import CatchAtLength, ReportedStrata, SampledStrata, years_of
from fishpower.tables.open import Data, open_table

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
    length_weight: tuple[float, float] | None = None,
    lone: str | None = None,
    borrow: Borrow | None = None,
    year: str | None = "year",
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
    count, category, measured_weight, measure, gear, year and the three totals are used where they exist.
    Landings that are finer than the strata are summed.

    classes     lower bounds (the last class is open), or one width; by default a width of 1
    count       a column, or a list of them with one a class (there is then no length column)
    strata      columns; by default those of year, quarter, port and gear that the samples have
    box, day    None where the data have none: trips are then given as `boat`, and their table as `boats`
    ordering    1: categories are raised apart up to the stratum; 2: they are pooled above the boat
    estimator   "stagewise" (the paper's), or "single-ratio", which needs boxes_total and boats_total
    se          "between-day" (also spelled "between-trip"), "three-stage" or "jackknife"
    fractions   the sampled fractions of "three-stage": "weights" or "counts" (the default where known)
    merge       strata or categories to pool, such as {"quarter": [[1, 2]]}
    borrow      the strata that raise landings with no sample, such as {"gear": {"net": "trawl"}}
    lone        "adjust" gives a stratum with one sampled day or trip a variance, about the other strata
    length_weight  (a, b) in weight = a length^b: fills in sample weights, and gives `.sum_of_products`
    conversions for each label of `measure` but "total", the relation(s) that give total length
    growth      shifts each length from its `month` to mid-year
    step        converted, shifted or weighed lengths were rounded down to a multiple of this

    Returns `.numbers` (classes), `.covariance` (classes x classes), `.table`, `.by(column)` and more.

    >>> from fishpower.landings import simulate_landings
    >>> samples = simulate_landings(rng=1).sample(rng=1)
    >>> raise_samples(*samples, classes=range(20, 85, 5)).covariance.shape
    (13, 13)
    """
    if as_number(ordering) not in (1, 2):
        raise InputError(f"ordering={ordering!r} must be 1 (category above the day) or 2 (within the boat).")
    ordering = int(ordering)
    check_choice("estimator", estimator, ("stagewise", "single-ratio"))
    check_choice("se", se, ("between-day", "between-trip", "three-stage", "jackknife"))
    se = "between-day" if se == "between-trip" else se
    check_choice("lone", lone, (None, "adjust"))
    relation = length_weight_of(length_weight)
    check_choice("fractions", fractions, (None, "weights", "counts"))
    confidence = check_confidence(confidence)
    step = check_number("step", step, at_least=0)
    if growth is not None:
        check_growth(growth)
    above = zip(reading.TABLES[1:], (boxes, boats, days, landings), strict=True)
    sources = {"fish": open_table(fish)} | {
        name: open_table(table) for name, table in above if table is not None
    }
    given = dict(sources)
    every = list(sources.values())

    stages = (day, boat, reading.optional(reading.of_samples(sources), "category", category), box)
    keys = reading.UnitKeys(
        reading.strata_of(sources, strata, year), *([] if key is None else [key] for key in stages)
    )
    if reading.boats_are_boxes(sources, keys, (box_weight, measured_weight)):
        sources["boxes"] = sources["boats"]
    box_sources = [sources[name] for name in ("fish", "boxes") if name in sources]
    if year not in (None, "year", *keys.strata) and not (
        "landings" in sources and sources["landings"].has(str(year))
    ):
        raise InputError(f"year={year!r} is not among the strata, nor in the landings. Name it there too.")
    if gear not in (None, "gear", *keys.strata):
        raise InputError(f"gear={gear!r} is not among the strata. Name it there too.")
    measured_weight = reading.optional(box_sources, "measured_weight", measured_weight)
    if box is None and measured_weight and not reading.optional(box_sources, "box_weight", box_weight):
        box_weight = measured_weight
    may_lack_weights = relation is not None and measured_weight is None
    columns = {
        "box_weight": reading.optional(box_sources, "box_weight", box_weight)
        if may_lack_weights
        else box_weight,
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
    locations = reading.locate_columns(sources, columns)
    measure = measure if conversions else reading.optional(box_sources, "measure", measure)
    by_class = [] if count is None or isinstance(count, str) else list(count)
    if conversions is not None and not (isinstance(conversions, Mapping) and (measure or not conversions)):
        raise InputError("conversions must map labels of the `measure` column to relations. Give both.")
    if by_class and (measure or growth):
        raise InputError("Counts by class cannot be converted or shifted. Give one row a length.")

    measure_home = "boxes" if measure and len(box_sources) == 2 and box_sources[1].has(measure) else "fish"
    measure_home = "fish" if measure and box_sources[0].has(measure) else measure_home
    labels[measure_home] = labels[measure_home] + ([measure] if measure else [])
    wanted = {
        name: list({column: 0 for home, column in locations.values() if home == name}) for name in sources
    }
    fish_columns = FishColumns(
        labels["fish"],
        wanted["fish"],
        length,
        reading.optional(box_sources[:1], "count", count) if isinstance(count, str) else None,
        by_class,
        _classes(classes, by_class),
        keep_lengths=bool(measure or growth),
        length_weight=relation,
        step=step,
    )
    measured = read_fish(sources["fish"], fish_columns, thread_count(threads))
    tables = {"fish": measured.units} | reading.read_above(sources, labels, wanted)
    aggregation = LandingsAggregation({}, [], [])
    if "landings" in tables:
        aggregation = find_aggregation(
            sources["landings"], tables["landings"], landed_weight, strata is not None
        )
    tables = add_merged(share_levels(tables), reading.check_merge(merge or {}, keys))
    remarks = list(aggregation.remarks)
    filtered = reading.filtered_table(sources)
    # If no fish has a row, the labels are at fault, and linking says so.
    if filtered and (kept := in_table(tables[filtered], tables["fish"], keys)).any() and not kept.all():
        remarks.append(
            f"Fish left out because their sample is not among the rows that `where` kept in "
            f"{tables[filtered].name}: {measured.n_fish[~kept].sum():,.0f}"
        )
        measured = measured.only(kept)
        tables["fish"] = tables["fish"].take(np.flatnonzero(kept))
    sampled, box_of, n_empty = measured_boxes(tables, keys, measured.n_fish)
    builder = DesignBuilder(
        tables, locations, keys, sampled, box_of, pooled=ordering == 2, finer=bool(aggregation.columns)
    )
    builder.remarks += remarks
    builder.warnings += aggregation.warnings

    spreader = predicted = None
    if isinstance(measured.counts, FishAtLength):
        kinds = tables["fish"] if measure_home == "fish" else sampled.take(box_of)
        spreader = spreader_of(
            measured.counts, box_of, kinds, measure, conversions or {}, builder, growth, step
        )
        bounds = spreader.bounds(fish_columns.classes)
        check_first_class(spreader, bounds, builder)
        require_cells(sampled.n_rows, len(bounds))
        counts = spreader.by_box(bounds)
        predicted = spreader.weights(relation) if relation else None
    else:
        bounds, counts = measured.counts
        counts = add_rows(counts, box_of.clip(0), sampled.n_rows)  # a unit with no box has no fish
        if measured.weights is not None:
            predicted = np.bincount(box_of.clip(0), measured.weights, sampled.n_rows)
    design = builder.design(predicted)

    if estimator == "single-ratio":
        require_counts(design, "The single-ratio estimator", *_UNIT_COUNTS[:2])
    counted = all(getattr(design, role) is not None for role in _UNIT_COUNTS)
    if fractions == "counts" and se == "three-stage":
        require_counts(design, "fractions='counts'", *_UNIT_COUNTS)
    by_counts = counted and fractions != "weights"
    borrowed = borrow_strata(design, {} if borrow is None else borrow)
    layers = layers_of(design, borrowed)
    with serial_blas:
        estimate = RaisingEstimator(
            design, bounds, counts, layers, single_ratio=estimator == "single-ratio", by_counts=by_counts
        )
        variance = estimate.variance(se, adjust_lone=lone == "adjust")
        reported, shares, weights = reported_strata(design, borrowed, layers)
        samples = _samples(design, estimate, variance, layers, spreader, bounds)
        parts = ReportedStrata(labels_of(reported, list(reported.codes)), weights, shares, samples)
        whole = CatchAtLength.of(parts, gear, growth)
        years = years_of(design, reported, parts, aggregation, year, gear, growth)
    by_stage = {}
    if se == "three-stage":
        multiples = parts.multiples()
        by_stage = variance.by_stage(multiples) | {"lengths": (parts.shared(multiples) ** 2).sum(axis=0)}

    method = {"ordering": ordering, "estimator": estimator, "se": se, "strata": keys.strata}
    method |= {"unit": keys.unit, "lone": lone, "length_weight": relation}
    if se == "three-stage":
        method["fractions"] = "counts" if by_counts else "weights"
    warnings = sample_warnings(design, borrowed, variance, measured.dropped)
    domains = domain_table(design, estimate, counts, variance)
    lines = describe_borrowing(design, borrowed)
    products = None
    if predicted is not None:
        products = check_products(design, estimate.per_fish, predicted, borrowed.multiples)
        warnings = [*products.warnings, *warnings]
        domains["sum_of_products"] = products.by_domain
        lines.append(("Check", products.line))
    for warning in warnings:
        warn(warning)
    notes = [("Reading", f"{name}: {note}") for name, source in given.items() for note in source.notes]
    left = borrowed.unsampled.numbers["value"]
    return RaisedSamples(
        lower_lengths=bounds,
        numbers=whole.numbers,
        covariance=whole.covariance,
        df=whole.df,
        landed_weight=whole.landed_weight,
        unsampled_weight=float(left.sum()),
        growth=growth,
        confidence=confidence,
        dropped=measured.dropped | ({EMPTY_BOX: n_empty} if n_empty else {}),
        _with_growth=whole.with_growth,
        _gears=whole.gears,
        _warnings=warnings,
        _as_pandas=sources["fish"].is_pandas,
        _years=years,
        n_fish=float(measured.n_fish.sum()),
        sum_of_products=products.ratio if products else None,
        _strata=parts,
        _domains=domains,
        _unsampled=labels_of(borrowed.unsampled, design.domain_keys) | {"landed_weight": left},
        _borrowed=borrowed.table(design, domains["estimate"]),
        _stages=by_stage,
        _method=method,
        _about=[
            *lines,
            *describe_sample(design, estimate, method, counts),
            *describe_conversions(conversions or {}),
            *notes,
        ],
    )


def _samples(
    design: SamplingDesign,
    estimate: RaisingEstimator,
    variance: StratumVariances,
    layers: Ints,
    spreader: LengthSpreader | None,
    bounds: Floats,
) -> SampledStrata:
    shape = n_strata, n_layers, size = design.stratum.size, estimate.n_layers, len(bounds)
    shared = np.zeros((0, *shape))
    if spreader:
        indices = (design.stratum.of_box * n_layers + layers[design.domain.of_box], design.box.of_box)
        raising = sparse.csr_array((estimate.per_fish, indices), shape=(n_strata * n_layers, design.box.size))
        errors = spreader.shared_errors(raising, bounds)
        shared = errors.reshape(len(errors), *shape)
    covariance = variance.covariance.reshape(*shape, n_layers, size)
    return SampledStrata(
        estimate.by_stratum.reshape(shape), covariance, np.maximum(estimate.n_days - 1.0, 1), shared
    )


def _classes(classes: ArrayLike | None, by_class: list[str]) -> Floats | float:
    if not by_class:
        is_width = classes is None or isinstance(classes, numbers.Real)
        return (
            check_number("classes", 1 if classes is None else classes, above=0)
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
