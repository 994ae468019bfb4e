"""From market samples to numbers landed at length."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, check_choice, warn
from fishpower._machine import serial_blas, thread_count
from fishpower._result import Facts, records_call
from fishpower._validation import as_number, check_confidence, check_number
from fishpower.landings.lengths import Growth, Relations, check_growth, lower_bounds
from fishpower.landings.numbers_at_length import EMPTY_BOX, RaisedSamples
from fishpower.landings.raising import messages, reading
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
from fishpower.landings.raising.fish import FishAtLength, FishColumns, MeasuredFish, read_fish, require_cells
from fishpower.landings.raising.join import DesignBuilder, in_table
from fishpower.landings.raising.length_classes import LengthSpreader, check_first_class, spreader_of
from fishpower.landings.raising.length_weight import LengthWeight, check_products, length_weight_of
from fishpower.landings.raising.reading import LandingsAggregation, TableLayout, UnitKeys, find_aggregation
from fishpower.landings.raising.units import add_rows, share_levels
from fishpower.landings.strata import CatchAtLength, CatchYears, ReportedStrata, SampledStrata, years_landed
from fishpower.tables.open import Data, open_table
from fishpower.tables.source import Source

Ordering: TypeAlias = Literal[1, 2]
EstimatorKind: TypeAlias = Literal["stagewise", "single-ratio"]
VarianceKind: TypeAlias = Literal["between-day", "between-trip", "three-stage", "jackknife"]
FractionKind: TypeAlias = Literal["weights", "counts"]
LoneRule: TypeAlias = Literal["adjust"]

_UNIT_COUNTS = ("boxes_total", "boats_total", "days_total")


class _RaisingOptions(NamedTuple):
    """The arguments of raise_samples that its steps share, after their checks. See there for each."""

    ordering: int
    estimator: EstimatorKind
    se: VarianceKind
    fractions: FractionKind | None
    lone: LoneRule | None
    conversions: Mapping[Any, Relations] | None
    growth: Growth | None
    step: float
    length_weight: LengthWeight | None
    gear: str | None
    year: str | None
    confidence: float


class _JoinedSample(NamedTuple):
    """The measured fish by box and class, tied to the weights above them.

    Attributes
    ----------
    design : SamplingDesign
    bounds : ndarray, shape (n_classes,)
    counts : ndarray, shape (n_boxes, n_classes)
    predicted : ndarray, shape (n_boxes,), or None
        The weight of the measured fish by the length-weight relation.
    spreader : LengthSpreader or None
        Present if lengths were converted or shifted.
    aggregation : LandingsAggregation
    n_empty : int
        The boxes that were left out because they hold no fish.
    n_fish : float
    dropped : dict of str to int
        The rows of fish left out, by reason.
    """

    design: SamplingDesign
    bounds: Floats
    counts: Floats
    predicted: Floats | None
    spreader: LengthSpreader | None
    aggregation: LandingsAggregation
    n_empty: int
    n_fish: float
    dropped: dict[str, int]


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
    ordering: Ordering = 1,
    estimator: EstimatorKind = "stagewise",
    se: VarianceKind = "between-day",
    fractions: FractionKind | None = None,
    merge: Mapping[str, Sequence[object]] | None = None,
    measure: str | None = "measure",
    conversions: Mapping[Any, Relations] | None = None,
    growth: Growth | None = None,
    month: str = "month",
    step: float = 0.0,
    length_weight: tuple[float, float] | None = None,
    lone: LoneRule | None = None,
    borrow: Borrow | None = None,
    year: str | None = "year",
    confidence: float = 0.95,
    threads: int | None = None,
) -> RaisedSamples:
    """Raise the fish measured in sampled boxes, vessels and days to the numbers landed at length.

    The numbers by class are::

        Y = sum_strata (D/d) sum_days (C/c) sum_vessels (B/b) sum_boxes a y

    y holds a box's counts by class and a is its weight over the weight measured. B, C and D are the weights
    landed by the vessel, on the day and in the stratum, and b, c and d the parts of them that were sampled.
    The estimate is that of Fifas and Mtimet (equations 14 to 46); the variances are not.

    Leave a table out if the rows of a lower one repeat its columns. The columns for count, category,
    measured_weight, measure, gear, year and the three totals are used where they exist.

    Parameters
    ----------
    fish : path or table
        One row a fish, or a length with its `count`. It needs only enough labels to find its box, such as a
        unique box number.
    boxes, boats, days, landings : path or table, optional
        One row a unit, with the columns of its stratum and these:

        - boxes: day, boat, category, box and box_weight; perhaps measured_weight and measure;
        - boats: day, boat, category and boat_weight; perhaps boxes_total;
        - days: day, category and day_weight; perhaps boats_total;
        - landings: category and landed_weight; perhaps days_total. Finer rows are summed.

        For trips with no boxes, give their table as `boats` with ``boat="trip", day=None, box=None``, and
        the sample's weight as `measured_weight`. `.strata` then has n_trips beside n_days.
    classes : array_like or float, optional
        The lower bounds (the last class is open), or one width. By default a width of 1.
    length : str, default "length"
        The column of the length measured.
    count : str, list of str or None, default "count"
        The column of the number of fish, or a list with one column a class: there is then no length.
    strata : str or list of str, optional
        Their columns. By default those of year, quarter, port and gear that the samples have.
    day : str or None, default "day"
        The column of the day. None where the data have none: trips are then given as `boat`, and their
        table as `boats`.
    boat : str or None, default "boat"
        The column of the vessel, or of the trip.
    category : str or None, default "category"
        The column of the commercial category.
    box : str or None, default "box"
        The column of the box. None where the data have none.
    box_weight : str, default "box_weight"
        The column of the weight of the box, or of the sample if there are no boxes.
    measured_weight : str or None, default "measured_weight"
        The column of the weight of the fish measured, if only part of a box was.
    boat_weight : str or None, default "boat_weight"
        The column of the weight that the vessel landed of the category. None if it is not known.
    day_weight : str or None, default "day_weight"
        The column of the weight landed on the day. None if it is not known.
    landed_weight : str, default "landed_weight"
        The column of the weight landed in the stratum.
    boxes_total, boats_total, days_total : str or None, default their own names
        The columns of the units that exist, sampled or not: the boxes of a vessel and category, the vessels
        of a day, and the days of a stratum, that landed the species. The last two are not by category, and
        days_total is the whole stratum's on each of its rows.
    gear : str or None, default "gear"
        The column of the strata by which a cohort analysis divides F.
    ordering : {1, 2}, default 1
        With 1, categories are raised apart up to the stratum, and a day on which one was landed but not
        measured is left out of its d. With 2, they are pooled above the vessel, and `days` and `landings`
        need no category.
    estimator : {"stagewise", "single-ratio"}, default "stagewise"
        The first is the paper's. The second expands by boxes_total and boats_total, then scales once to D,
        and has less bias.
    se : {"between-day", "between-trip", "three-stage", "jackknife"}, default "between-day"
        The form of the variance. The first two are the same: they include every stage, with no
        finite-population correction. "three-stage" has that correction and gives `.stages`, taking weight
        to go as length cubed in part-measured boxes. "jackknife" leaves out one day at a time.
    fractions : {"weights", "counts"}, optional
        What gives the sampled fractions of "three-stage". By default counts, where they are known.
    merge : mapping of str to list, optional
        Strata or categories to pool, such as {"quarter": [[1, 2]]}, before their sampled and landed weights
        are compared. Nothing is merged unless asked.
    measure : str or None, default "measure"
        The column that says which length was taken, if not always "total".
    conversions : mapping of label to LengthRelation or list of them, optional
        For each label of `measure` but "total", what gives the total length.
    growth : Growth, optional
        Shifts each length from its `month` to mid-year.
    month : str, default "month"
        The column of the month, from 1 to 12.
    step : float, default 0
        Converted, shifted or weighed lengths were rounded down to a multiple of this.
    length_weight : tuple of float, optional
        (a, b) in weight = a length^b. It fills in sample weights, and gives `.sum_of_products`.
    lone : {"adjust"}, optional
        Gives a stratum with one sampled day or trip a variance, about the other strata.
    borrow : mapping of str to mapping, optional
        The strata that raise landings with no sample, such as {"gear": {"net": "trawl"}}.
    year : str or None, default "year"
        The column of the year, by which a cohort analysis chooses or averages.
    confidence : float, default 0.95
        The level of the intervals.
    threads : int, optional
        For reading the fish. By default OMP_NUM_THREADS, or else every usable core.

    Returns
    -------
    RaisedSamples
        `.numbers` (classes), `.covariance` (classes x classes), `.table`, `.by(column)` and more.

    Examples
    --------
    >>> from fishpower.landings import simulate_landings
    >>> samples = simulate_landings(rng=1).sample(rng=1)
    >>> raise_samples(*samples, classes=range(20, 85, 5)).covariance.shape
    (13, 13)
    """
    if as_number(ordering) not in (1, 2):
        raise InputError(f"ordering={ordering!r} must be 1 (category above the day) or 2 (within a vessel).")
    check_choice("estimator", estimator, get_args(EstimatorKind))
    check_choice("se", se, get_args(VarianceKind))
    check_choice("lone", lone, (None, *get_args(LoneRule)))
    check_choice("fractions", fractions, (None, *get_args(FractionKind)))
    if growth is not None:
        check_growth(growth)
    options = _RaisingOptions(
        ordering=int(ordering),
        estimator=estimator,
        se="between-day" if se == "between-trip" else se,
        fractions=fractions,
        lone=lone,
        conversions=conversions,
        growth=growth,
        length_weight=length_weight_of(length_weight),
        confidence=check_confidence(confidence),
        step=check_number("step", step, at_least=0),
        gear=gear,
        year=year,
    )

    above = zip(reading.TABLES[1:], (boxes, boats, days, landings), strict=True)
    sources = {"fish": open_table(fish)}
    sources |= {name: open_table(table) for name, table in above if table is not None}
    category = reading.optional(reading.of_samples(sources), "category", category)
    stages = ([] if key is None else [key] for key in (day, boat, category, box))
    keys = UnitKeys(reading.strata_of(sources, strata, year), *stages)
    columns = {
        "box_weight": box_weight,
        "measured_weight": measured_weight,
        "boat_weight": boat_weight if boat else None,
        "day_weight": day_weight if day else None,
        "landed_weight": landed_weight,
        "month": month if growth else None,
    }
    if estimator == "single-ratio" or (se == "three-stage" and fractions != "weights"):
        for role, column in zip(_UNIT_COUNTS, (boxes_total, boats_total, days_total), strict=True):
            columns[role] = reading.optional(list(sources.values()), role, column)
    layout = _find_layout(sources, keys, columns, measure=measure, options=options)

    fish_columns = _fish_columns(layout, options, length=length, count=count, classes=classes)
    measured = read_fish(sources["fish"], fish_columns, thread_count(threads))
    sample = _join(
        layout, measured, options, classes=fish_columns.classes, merge=merge, strata_named=strata is not None
    )
    return _raise(sample, options, {} if borrow is None else borrow, sources)


def _find_layout(
    sources: dict[str, Source],
    keys: UnitKeys,
    columns: dict[str, str | None],
    *,
    measure: str | None,
    options: _RaisingOptions,
) -> TableLayout:
    """Find the table of each column. `columns` holds the names that were given, by role."""
    year = options.year
    landings = sources.get("landings")
    if year not in (None, "year", *keys.strata) and (landings is None or not landings.has(str(year))):
        raise InputError(f"year={year!r} is not among the strata, nor in the landings. Name it there too.")
    if options.gear not in (None, "gear", *keys.strata):
        raise InputError(f"gear={options.gear!r} is not among the strata. Name it there too.")
    if reading.boats_are_boxes(sources, keys, (columns["box_weight"], columns["measured_weight"])):
        sources = sources | {"boxes": sources["boats"]}
    of_boxes = [sources[name] for name in ("fish", "boxes") if name in sources]

    measured_weight = reading.optional(of_boxes, "measured_weight", columns["measured_weight"])
    box_weight = columns["box_weight"]
    if not reading.optional(of_boxes, "box_weight", box_weight):
        if measured_weight and not keys.box:
            box_weight = measured_weight  # a trip's sample has only one weight
        elif measured_weight is None and options.length_weight is not None:
            box_weight = None  # the relation weighs the boxes
    labels = {name: reading.key_columns(name, sources, keys, options.ordering == 2) for name in sources}
    columns = columns | {"box_weight": box_weight, "measured_weight": measured_weight}
    locations = reading.locate_columns(sources, columns)

    conversions = options.conversions
    if not conversions:
        measure = reading.optional(of_boxes, "measure", measure)
    if conversions is not None and not (isinstance(conversions, Mapping) and (measure or not conversions)):
        raise InputError("conversions must map labels of the `measure` column to relations. Give both.")
    if not measure:
        return TableLayout(sources, keys, labels, locations, measure=None)
    in_boxes = not sources["fish"].has(measure) and "boxes" in sources and sources["boxes"].has(measure)
    table = "boxes" if in_boxes else "fish"
    labels[table] = [*labels[table], measure]
    return TableLayout(sources, keys, labels, locations, measure=(table, measure))


def _fish_columns(
    layout: TableLayout,
    options: _RaisingOptions,
    *,
    length: str,
    count: str | Sequence[str] | None,
    classes: ArrayLike | None,
) -> FishColumns:
    by_class = [] if count is None or isinstance(count, str) else list(count)
    keep_lengths = bool(layout.measure or options.growth)
    if by_class and keep_lengths:
        raise InputError("Counts by class cannot be converted or shifted. Give one row a length.")
    return FishColumns(
        labels=layout.labels["fish"],
        carried=layout.numbers("fish"),
        length=length,
        count=reading.optional([layout.sources["fish"]], "count", count) if isinstance(count, str) else None,
        by_class=by_class,
        classes=_check_classes(classes, by_class),
        keep_lengths=keep_lengths,
        length_weight=options.length_weight,
        step=options.step,
    )


def _check_classes(classes: ArrayLike | None, by_class: list[str]) -> Floats | float:
    """Return the lower bounds, or the one width."""
    if classes is None or isinstance(classes, numbers.Real):
        if by_class:
            raise InputError(
                "With a column of counts for each class, give the lower bound of each as classes."
            )
        return check_number("classes", 1 if classes is None else classes, above=0)
    bounds = lower_bounds("classes", classes)
    if by_class and not len(bounds) == len(by_class) == len(set(by_class)):
        raise InputError(
            f"There are {len(set(by_class))} columns of counts and {len(bounds)} classes. Give one lower "
            "bound for each column; the last class has no upper bound."
        )
    return bounds


def _join(
    layout: TableLayout,
    measured: MeasuredFish,
    options: _RaisingOptions,
    *,
    classes: Floats | float,
    merge: Mapping[str, Sequence[object]] | None,
    strata_named: bool,
) -> _JoinedSample:
    """Read the tables above the fish, and tie the fish to their boxes and the boxes to their weights."""
    tables = {"fish": measured.units} | reading.read_above(layout)
    aggregation = LandingsAggregation({}, [], [])
    if "landings" in tables:
        _, weight = layout.locations["landed_weight"]
        aggregation = find_aggregation(layout.sources["landings"], tables["landings"], weight, strata_named)
    tables = add_merged(share_levels(tables), reading.check_merge(merge or {}, layout.keys))

    remarks = []
    if filtered := reading.filtered_table(layout.sources):
        kept = in_table(tables[filtered], tables["fish"], layout.keys)
        # If no fish has a row, the labels are at fault, and the builder says so.
        if kept.any() and not kept.all():
            remarks.append(
                f"Fish left out because their sample is not among the rows that `where` kept in "
                f"{tables[filtered].name}: {measured.n_fish[~kept].sum():,.0f}"
            )
            measured = measured.only(kept)
            tables["fish"] = tables["fish"].take(np.flatnonzero(kept))
    builder = DesignBuilder(layout, tables, measured.n_fish, aggregation, pooled=options.ordering == 2)
    builder.remarks += remarks

    n_boxes = builder.boxes.n_rows
    spreader = None
    if isinstance(measured.counts, FishAtLength):
        spreader = spreader_of(
            measured.counts,
            builder,
            layout.measure,
            conversions=options.conversions or {},
            growth=options.growth,
            step=options.step,
        )
        bounds = spreader.bounds(classes)
        check_first_class(spreader, bounds, builder)
        require_cells(n_boxes, len(bounds))
        counts = spreader.by_box(bounds)
        predicted = spreader.weights(options.length_weight) if options.length_weight else None
    else:
        bounds, by_unit = measured.counts
        box = builder.box_of_fish.clip(0)  # a unit with no box has no fish
        counts = add_rows(by_unit, box, n_boxes)
        predicted = None if measured.weights is None else np.bincount(box, measured.weights, n_boxes)
    return _JoinedSample(
        design=builder.design(predicted),
        bounds=bounds,
        counts=counts,
        predicted=predicted,
        spreader=spreader,
        aggregation=aggregation,
        n_empty=builder.n_empty,
        n_fish=float(measured.n_fish.sum()),
        dropped=measured.dropped,
    )


def _raise(
    sample: _JoinedSample, options: _RaisingOptions, borrow: Borrow, sources: dict[str, Source]
) -> RaisedSamples:
    """Estimate the numbers and their covariance, warn of what is weak in them, and make the result."""
    design = sample.design
    by_counts = _fractions_by_counts(design, options)
    borrowed = borrow_strata(design, borrow)
    layers = layers_of(design, borrowed)
    single_ratio = options.estimator == "single-ratio"
    with serial_blas:
        estimate = RaisingEstimator(
            design,
            sample.bounds,
            sample.counts,
            layers=layers,
            single_ratio=single_ratio,
            by_counts=by_counts,
        )
        variance = estimate.variance(options.se, adjust_lone=options.lone == "adjust")
        reported, shares, weights = reported_strata(design, borrowed, layers)
        sampled = _sampled_strata(sample, estimate, variance, layers)
        strata = ReportedStrata(labels_of(reported, design.stratum.keys), weights, shares, sampled)
        catch = CatchAtLength.of(strata, options.gear, options.growth)
        names, n_years = years_landed(design, reported, sample.aggregation, options.year)
        by_year = {
            name: CatchAtLength.of(of_year, options.gear, options.growth)
            for name, of_year in strata.by_year(options.year, names).items()
        }

    method: Facts = {"ordering": options.ordering, "estimator": options.estimator, "se": options.se}
    method |= {"strata": design.keys.strata, "unit": design.keys.unit}
    method |= {"lone": options.lone, "length_weight": options.length_weight}
    by_stage = {}
    if options.se == "three-stage":
        method["fractions"] = "counts" if by_counts else "weights"
        multiples = strata.multiples()
        by_stage = variance.by_stage(multiples) | {"lengths": (strata.shared(multiples) ** 2).sum(axis=0)}

    domains = messages.domain_table(design, estimate, sample.counts, variance)
    warnings = messages.sample_warnings(design, borrowed, variance, sample.dropped)
    about = messages.describe_borrowing(design, borrowed)
    products = None
    if sample.predicted is not None:
        products = check_products(design, estimate.per_fish, sample.predicted, borrowed.multiples)
        domains["sum_of_products"] = products.by_domain
        warnings = products.warnings + warnings
        about.append(("Check", products.line))
    about += messages.describe_sample(design, estimate, method, sample.counts)
    about += messages.describe_conversions(options.conversions or {})
    about += [("Reading", f"{name}: {note}") for name, source in sources.items() for note in source.notes]
    for warning in warnings:
        warn(warning)

    unsampled_weights = borrowed.unsampled.numbers["value"]
    return RaisedSamples(
        lower_lengths=sample.bounds,
        numbers=catch.numbers,
        covariance=catch.covariance,
        df=catch.df,
        landed_weight=catch.landed_weight,
        unsampled_weight=float(unsampled_weights.sum()),
        growth=options.growth,
        confidence=options.confidence,
        dropped=sample.dropped | ({EMPTY_BOX: sample.n_empty} if sample.n_empty else {}),
        n_fish=sample.n_fish,
        sum_of_products=products.ratio if products else None,
        _with_growth=catch.with_growth,
        _gears=catch.gears,
        _warnings=warnings,
        _as_pandas=sources["fish"].is_pandas,
        _years=CatchYears(names, n_years, by_year),
        _strata=strata,
        _domains=domains,
        _unsampled=labels_of(borrowed.unsampled, design.domain.keys) | {"landed_weight": unsampled_weights},
        _borrowed=borrowed.table(design, domains["estimate"]),
        _stages=by_stage,
        _method=method,
        _about=about,
    )


def _fractions_by_counts(design: SamplingDesign, options: _RaisingOptions) -> bool:
    """Tell whether counts of units give the sampled fractions, and refuse a method that lacks its counts."""
    if options.estimator == "single-ratio":
        require_counts(design, "The single-ratio estimator", "boxes_total", "boats_total")
    if options.fractions == "counts" and options.se == "three-stage":
        require_counts(design, "fractions='counts'", *_UNIT_COUNTS)
    return options.fractions != "weights" and all(getattr(design, role) is not None for role in _UNIT_COUNTS)


def _sampled_strata(
    sample: _JoinedSample, estimate: RaisingEstimator, variance: StratumVariances, layers: Ints
) -> SampledStrata:
    design = sample.design
    shape = (design.stratum.size, estimate.n_layers, len(sample.bounds))
    shared = np.zeros((0, *shape))
    if sample.spreader:
        rows = design.stratum.of_box * estimate.n_layers + layers[design.domain.of_box]
        size = (design.stratum.size * estimate.n_layers, design.box.size)
        raising = sparse.csr_array((estimate.per_fish, (rows, design.box.of_box)), shape=size)
        errors = sample.spreader.shared_errors(raising, sample.bounds)
        shared = errors.reshape(len(errors), *shape)
    covariance = variance.covariance.reshape(*shape, *shape[1:])
    df = np.maximum(estimate.n_days - 1.0, 1)
    return SampledStrata(estimate.by_stratum.reshape(shape), covariance, df, shared)
