import json
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.landings import Growth, LengthRelation, raise_samples, simulate_landings

CLASSES = np.arange(20, 85, 5)
BOX = ["quarter", "gear", "day", "boat", "category", "box"]


@pytest.fixture(scope="module")
def population():
    return simulate_landings(recruits=100_000, days=12, boats=4, rng=1)


@pytest.fixture(scope="module")
def samples(population):
    return population.sample(days=4, boats=2, rng=1)


@pytest.fixture(scope="module")
def raised(samples):
    return raise_samples(*samples, classes=CLASSES)


def assert_same(result, expected):
    assert np.isfinite(expected.covariance).all()
    assert_allclose(result.numbers, expected.numbers, rtol=1e-10)
    assert_allclose(result.covariance, expected.covariance, rtol=1e-8, atol=1e-6)


def where(**labels):
    return pl.all_horizontal(pl.col(key) == value for key, value in labels.items())


def trips(**changes):
    """Three trips with no boxes: 2, 1 and 3 fish in samples of a tenth, a fifth and a half."""
    table = {
        "trip": ["a", "a", "b", "c", "c", "c"],
        "length": [10, 20, 20, 10, 10, 20],
        "measured_weight": [1, 1, 4, 5, 5, 5],
        "boat_weight": [10, 10, 20, 10, 10, 10],
        "landed_weight": [400] * 6,
    }
    return table | changes


TRIPS = {"boat": "trip", "day": None, "box": None, "classes": [10, 20]}


@pytest.mark.parametrize("ordering", [1, 2])
@pytest.mark.parametrize(
    ("total", "covariance", "options"),
    [
        ("total", "cov_between_day", {}),
        ("total", "cov_three_stage_count_fractions", {"se": "three-stage"}),
        ("total", "cov_three_stage_weight_fractions", {"se": "three-stage", "fractions": "weights"}),
        ("single_ratio_total", "single_ratio_cov", {"estimator": "single-ratio"}),
    ],
)
def test_matches_r(reference, ordering, total, covariance, options):
    expected = json.loads((reference / "expected/landings.json").read_text())[f"ordering_{ordering}"]
    result = raise_samples(
        reference / "data/landings_synthetic.csv",
        count=[f"n{k}" for k in range(1, 8)],
        classes=[0, 40, 50, 60, 70, 80, 95],
        box_weight="kg_box",
        boat_weight="kg_boat_category",
        day_weight="kg_day_category",
        landed_weight="kg_quarter_category",
        ordering=ordering,
        **options,
    )
    assert_allclose(result.numbers, expected[total], rtol=1e-10)
    assert_allclose(result.covariance, expected[covariance], rtol=1e-10)
    assert_allclose(result.df, 5)


def test_trips_by_hand():
    result = raise_samples(trips(), **TRIPS)
    by_trip, weights = np.array([[10, 10], [0, 5], [4, 2]]), np.array([10, 20, 10])
    residuals = 10 * (by_trip - np.outer(weights, by_trip.sum(axis=0)) / 40)
    assert_allclose(result.numbers, [140, 170])
    assert "100% of the numbers are raised by weight from samples of under 10" in result.summary()
    assert_allclose(result.covariance, 1.5 * residuals.T @ residuals)
    assert_allclose(result.table["upper"], result.numbers + 4.302653 * result.se, rtol=1e-6)


def test_estimate_matches_a_chain_of_joins(samples, raised):
    fish, boxes, boats, days, landings = samples
    lot, cell, domain = BOX[:5], [*BOX[:3], "category"], [*BOX[:2], "category"]
    boats = boats.join(boxes.group_by(lot).agg(b=pl.sum("box_weight")), on=lot)
    days = days.join(boats.group_by(cell).agg(c=pl.sum("boat_weight")), on=cell)
    landings = landings.join(days.group_by(domain).agg(d=pl.sum("day_weight")), on=domain)
    rows = fish.join(boxes, on=BOX).join(boats, on=lot).join(days, on=cell).join(landings, on=domain)
    pairs = [
        ("box_weight", "measured_weight"),
        ("boat_weight", "b"),
        ("day_weight", "c"),
        ("landed_weight", "d"),
    ]
    factor = np.prod([rows[whole] / rows[part] for whole, part in pairs], axis=0)
    assert (boxes["measured_weight"] < boxes["box_weight"]).any()
    assert_allclose(raised.numbers, np.histogram(rows["length"], [*CLASSES, 999], weights=factor)[0])


@pytest.mark.parametrize("options", [{}, {"ordering": 2}, {"estimator": "single-ratio"}])
def test_jackknife_matches_leaving_days_out(samples, options):
    own = [table.filter(where(quarter=1, gear="trawl")) for table in samples]
    days = own[0]["day"].unique()
    without = np.array(
        [
            raise_samples(
                *(t.filter(pl.col("day") != day) for t in own[:4]), own[4], classes=CLASSES, **options
            ).numbers
            for day in days
        ]
    )
    result = raise_samples(*own, classes=CLASSES, se="jackknife", **options)
    assert_allclose(result.covariance, (len(days) - 1) * np.cov(without.T, ddof=0), rtol=1e-8, atol=1e-6)


def test_layouts_agree(samples, raised):
    fish, boxes, *above = samples
    counted = fish.group_by(*BOX, "length").len("count")
    assert_same(raise_samples(counted, boxes, *above, classes=CLASSES), raised)

    numbered = boxes.with_columns(id=pl.format("b{}", pl.int_range(pl.len())))
    by_id = fish.join(numbered, on=BOX).select("id", "length")
    assert_same(raise_samples(by_id, numbered, *above, box="id", classes=CLASSES), raised)

    flat = fish
    for table in samples[1:]:
        flat = flat.join(table, on=[key for key in BOX if key in table.columns])
    assert_same(raise_samples(flat, classes=CLASSES), raised)
    assert_same(raise_samples(flat, landings=samples.landings, classes=CLASSES), raised)


def test_order_batches_files_and_units_change_nothing(samples, raised, tmp_path):
    shuffled = [table.sample(fraction=1, shuffle=True, seed=1) for table in samples]
    assert_same(raise_samples(*shuffled, classes=CLASSES), raised)
    assert_same(raise_samples(shuffled[0].iter_slices(700), *samples[1:], classes=CLASSES), raised)
    in_tonnes = [table.with_columns(pl.col("^.*_weight$") / 1000) for table in samples]
    assert_same(raise_samples(*in_tonnes, classes=CLASSES), raised)
    samples.fish.write_csv(tmp_path / "fish.csv")
    assert_same(raise_samples(tmp_path / "fish.csv", *samples[1:], classes=CLASSES), raised)
    from_pandas = raise_samples(*(table.to_pandas() for table in samples), classes=CLASSES)
    assert_same(from_pandas, raised)
    assert type(from_pandas.table).__module__.startswith("pandas")


def test_a_width_finds_its_classes_across_batches(samples, raised):
    result = raise_samples(samples.fish.sort("length").iter_slices(900), *samples[1:], classes=5)
    assert_allclose(result.lower_lengths[:13], CLASSES)
    assert_allclose([*result.numbers[:12], result.numbers[12:].sum()], raised.numbers)


@pytest.mark.parametrize("classes", [0.1, np.arange(3, 8) * 0.1, [0.3, 0.4, 0.5, 0.6123, 0.7]])
def test_a_length_on_a_bound_belongs_above_it(classes):
    result = raise_samples(trips(length=[0.3, 0.7, 0.7, 0.3, 0.3, 0.7]), **TRIPS | {"classes": classes})
    assert_allclose(result.numbers, [140, 0, 0, 0, 170])


def test_strata_add(samples, raised):
    parts = [
        raise_samples(*(t.filter(gear=gear) for t in samples), classes=CLASSES) for gear in ("net", "trawl")
    ]
    assert_allclose(raised.covariance, parts[0].covariance + parts[1].covariance, atol=1e-6)
    assert_allclose(raised.by("gear")["estimate"], np.concatenate([part.numbers for part in parts]))
    assert_allclose(raised.by("gear")["se"], np.concatenate([part.se for part in parts]))


def test_ordering_2_takes_totals_or_weights_by_category(samples):
    fish, boxes, boats, days, landings = samples
    days = days.group_by(BOX[:3]).agg(pl.sum("day_weight"))
    landings = landings.group_by(BOX[:2]).agg(pl.sum("landed_weight"))
    options = {"classes": CLASSES, "ordering": 2}
    expected = raise_samples(*samples, **options)
    assert_same(raise_samples(fish, boxes, boats, days, landings, **options), expected)
    with pytest.warns(fp.FishpowerWarning, match="taken as their total"):
        assert_same(
            raise_samples(fish, boxes, boats.join(days, on=BOX[:3]).join(landings, on=BOX[:2]), **options),
            expected,
        )
    with pytest.raises(fp.InputError, match="use ordering 2"):
        raise_samples(fish, boxes, boats, days, landings)


@pytest.mark.parametrize("se", ["between-day", "three-stage", "jackknife"])
def test_a_census_is_exact(population, se):
    census = population.sample(days=99, boats=99, boxes=999, part_measured=0, rng=1)
    result = raise_samples(*census, classes=CLASSES, se=se)
    assert_allclose(result.numbers, population.numbers)
    assert_allclose(result.covariance, 0, atol=1e-6)


def test_the_fish_stage_is_the_variance_of_sampling_within_a_box():
    box = {"day": [1], "boat": [1], "box": [1], "a": [4], "b": [6], "measured_weight": [10]}
    box |= {name: [40] for name in ("box_weight", "boat_weight", "day_weight", "landed_weight")}
    result = raise_samples(box, count=["a", "b"], classes=[10, 20], se="three-stage")
    fish = np.repeat(np.eye(2), [4, 6], axis=0)
    weights = fish @ [15**3, 25**3]
    residuals = fish - np.outer(weights / weights.sum(), [4, 6])
    assert_allclose(result.covariance, 40**2 * (1 - 10 / 40) * np.cov(residuals.T) / 10)
    assert_allclose(result.stages["fish"], 1)


def test_stage_shares_add_up_and_a_lone_boat_falls_back(population, samples):
    shares = raise_samples(*samples, classes=CLASSES, se="three-stage").stages.drop("length")
    assert_allclose(shares.sum_horizontal(), 1)
    assert shares.select("day", "boat", "box", "fish").min_horizontal().max() > 0
    lone = population.sample(days=8, boats=1, rng=1)
    with pytest.warns(fp.FishpowerWarning, match="between-day variance"):
        result = raise_samples(*lone, classes=CLASSES, se="three-stage")
    assert_same(result, raise_samples(*lone, classes=CLASSES))


def test_one_sampled_day_has_a_total_and_no_variance_until_merged(samples):
    day = samples.fish.filter(quarter=3, gear="trawl")["day"][0]
    keep = ~where(quarter=3, gear="trawl") | (pl.col("day") == day)
    tables = [*(table.filter(keep) for table in samples[:4]), samples.landings]
    with pytest.warns(fp.FishpowerWarning, match="Only one day.*quarter 3, gear trawl"):
        result = raise_samples(*tables, classes=CLASSES)
    assert (result.numbers > 0).all()
    assert np.isnan(result.covariance).all()
    assert result.by("quarter").filter(pl.col("se").is_nan())["quarter"].unique().to_list() == [3]

    merged = raise_samples(*tables, classes=CLASSES, merge={"quarter": [3, 4]}, se="three-stage")
    renamed = [table.with_columns(pl.col("quarter").clip(upper_bound=3)) for table in tables]
    renamed[4] = renamed[4].group_by("quarter", "gear", "category").sum()
    assert_same(merged, raise_samples(*renamed, classes=CLASSES, se="three-stage"))
    assert "3+4" in merged.strata["quarter"]


def test_unsampled_landings_are_reported(samples, raised):
    tables = [*(table.filter(pl.col("quarter") != 2) for table in samples[:4]), samples.landings]
    with pytest.warns(fp.FishpowerWarning, match="no sample.*quarter 2"):
        result = raise_samples(*tables, classes=CLASSES)
    left = samples.landings.filter(quarter=2)["landed_weight"].sum()
    assert_allclose([result.unsampled_weight, result.unsampled["landed_weight"].sum()], left)
    assert "Unsampled" in result.summary()
    merged = raise_samples(*tables, classes=CLASSES, merge={"quarter": [[1, 2]]})
    assert_allclose([merged.landed_weight, merged.unsampled_weight], [raised.landed_weight, 0])


def test_a_category_that_sampled_days_landed_and_nobody_measured(samples, raised):
    tables = [*(t.filter(~where(quarter=1, category="small")) for t in samples[:3]), *samples[3:]]
    with pytest.raises(fp.InputError, match="quarter 1.*category small.*none of it was measured"):
        raise_samples(*tables)
    with pytest.warns(fp.FishpowerWarning, match="never measured"):
        assert_allclose(raise_samples(*tables, ordering=2).landed_weight, raised.landed_weight)
    assert raise_samples(*tables, merge={"category": ["small", "medium"]}).unsampled_weight == 0


def test_dropped_rows_are_counted(samples):
    fish = samples.fish.with_columns(
        length=pl.when(pl.int_range(pl.len()) >= 3).then("length"),
        boat=pl.when(pl.int_range(pl.len()) != 100).then("boat"),
    )
    boxes = pl.concat([samples.boxes, samples.boxes.tail(1).with_columns(pl.col("box") + 900)])
    with pytest.warns(fp.FishpowerWarning, match="4 rows of fish were dropped"):
        result = raise_samples(fish, boxes, *samples[2:], classes=CLASSES)
    assert (result.dropped["missing length"], result.dropped["missing boat"]) == (3, 1)
    assert result.dropped["box with no measured fish"] >= 1
    assert result.n_fish == fish.height - 4


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("boxes", "box_weight"),
        ("boats", "boat_weight"),
        ("days", "day_weight"),
        ("landings", "landed_weight"),
    ],
)
def test_weights_that_cannot_be_are_refused_by_unit(samples, table, column):
    own, unit = getattr(samples, table), where(quarter=2, gear="trawl", category="large")
    problems = {
        "sampled weight of": own.with_columns(pl.when(unit).then(0.001).otherwise(column).alias(column)),
        "is empty": own.with_columns(pl.when(~unit).then(column)),
        "sample from": own.filter(~unit),
        "several rows": pl.concat([own, own.filter(unit)]),
    }
    for problem, changed in problems.items():
        with pytest.raises(fp.InputError, match=f"{problem}.*quarter 2, gear trawl.*category large"):
            raise_samples(*samples._replace(**{table: changed}))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"classes": [20, 10]}, "10 follows 20"),
        ({}, {"classes": [15, 20]}, "row 0.*below the first class"),
        ({}, {"box": "box"}, "box=None"),
        ({}, {"se": "paper"}, "between-day"),
        ({}, {"merge": {"trip": ["a", "b"]}}, "Only these can be merged"),
        ({"length": [10, 20, 20, 10, 10, 1e7]}, {"classes": 1}, "Check those lengths"),
        ({"length": [10, 20, 20, 10, -1, 20]}, {}, "'length' is -1 at row 4"),
        ({"boat_weight": [10, 11, 20, 10, 10, 10]}, {}, "both 10 and 11 for trip a"),
        ({"days_total": [2] * 6}, {"se": "three-stage"}, "3 were sampled"),
        ({}, {"se": "three-stage", "fractions": "counts"}, "days_total"),
        ({"measure": ["total"] * 5 + ["dorsal"]}, {}, "'dorsal' for trip c"),
        ({"month": [1, 1, 13, 1, 1, 1]}, {"growth": Growth(Linf=50, K=0.2)}, "month is 13 for trip b"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(fp.InputError, match=message):
        raise_samples(trips(**changes), **TRIPS | options)


def test_converted_fish_are_conserved_wherever_the_measure_is(population):
    fish, boxes, *above = population.sample(days=6, boats=2, headless=0.5, rng=3)
    dorsal, ventral = LengthRelation(2.1, 0.97, 0.03, 50, 3.2, 9), LengthRelation(1.35, 0.98, 0.04)
    options = {
        "conversions": {"dorsal": dorsal, "ventral": [ventral, dorsal]},
        "growth": Growth(Linf=140, K=0.1),
    }
    result = raise_samples(fish, boxes, *above, **options)
    assert_allclose(result.numbers.sum(), raise_samples(fish.drop("measure"), boxes, *above).numbers.sum())
    labelled = boxes.join(fish.select(*BOX, "measure").unique(), on=BOX)
    assert_same(raise_samples(fish.drop("measure"), labelled, *above, **options), result)
    assert_same(raise_samples(fish.iter_slices(999), boxes, *above, **options), result)


def test_shared_errors_match_drawing_the_coefficients():
    """In a census, all the variance comes from the relation and from growth."""
    rng = np.random.default_rng(1)
    lengths, bounds = rng.normal(25, 4, 400), [0, 45, 52, 60]
    census = {
        name: np.ones(400, int)
        for name in ("trip", "measured_weight", "boat_weight", "landed_weight", "month")
    }
    census |= {"length": lengths, "measure": ["dorsal"] * 400}
    growth = Growth(Linf=140, K=0.1, Linf_se=8, K_se=0.02, correlation=-0.5)
    relation = LengthRelation(2.1, 0.97, 0.05, n=30, mean_log_x=3.0, Sxx=3)
    result = raise_samples(
        census, **TRIPS | {"classes": bounds}, conversions={"dorsal": relation}, growth=growth
    )

    converted = fp.landings.convert_lengths(lengths, relation)
    variance = fp.landings.shift_lengths(converted.length, 1, growth, variance=converted.variance).variance
    draws = []
    for Linf, K in rng.multivariate_normal([140, 0.1], growth.covariance, 1000):
        level, slope = rng.normal(0, 0.05 / np.sqrt([30, 3]))
        total = converted.length * np.exp(level + slope * (np.log(lengths) - 3))
        shifted = Linf - (Linf - total) * np.exp(-K * 5.5 / 12)
        draws.append([*fp.landings.spread_lengths(shifted, variance, bounds), Linf, K])
    expected = np.cov(np.transpose(draws))
    assert_allclose(result.se[[0, 3]], np.sqrt(expected.diagonal()[[0, 3]]), rtol=0.08)
    assert_allclose(result._with_growth[[0, 3], 1], expected[[0, 3], 5], rtol=0.15)


@pytest.mark.slow
def test_the_chain_recovers_a_known_population():
    population, rng = simulate_landings(recruits=200_000, days=30, boats=4, rng=4), np.random.default_rng(5)
    tables = {"numbers": [], "N": [], "F": []}
    for _ in range(60):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = raise_samples(*population.sample(days=6, part_measured=0.5, rng=rng), classes=CLASSES)
        cohort = fp.landings.cohort_analysis(result, **population.parameters)
        for own, table in zip(tables.values(), (result.table, *map(cohort.estimates, "NF")), strict=True):
            own.append(table.select("estimate", "se", "lower", "upper").to_numpy().T[:, :-1])
    for name, draws in tables.items():
        (estimate, se, lower, upper), truth = np.stack(draws, axis=1), getattr(population, name)[:-1]
        assert_allclose(estimate.mean(axis=0), truth, rtol=0.04)
        coverage = ((lower <= truth) & (truth <= upper)).mean()
        spread = estimate.std(axis=0, ddof=1) / np.sqrt((se**2).mean(axis=0))
        assert 0.8 < spread.mean() < 1.15
        # N sums many classes, so its error is small beside the ratio bias, which no interval covers.
        assert (0.8 if name == "N" else 0.92) < coverage < 0.99
