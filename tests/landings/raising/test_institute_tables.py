"""Market samples as institutes hold them: by trip, with finer landings, odd labels and missing weights."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.landings import LengthRelation, cohort_analysis, raise_samples, simulate_landings
from tests.landings.raising.test_raising import BOX, CLASSES, assert_same

FISH = pl.DataFrame(
    {"trip": [1, 1, 2, 2, 3, 3, 4, 4], "length": [40, 50] * 4, "count": [20, 25, 18, 20, 10, 9, 12, 8]}
)
TRIPS = pl.DataFrame(
    {
        "trip": [1, 2, 3, 4],
        "quarter": 1,
        "gear": ["OTB", "OTB", "NEP", "NEP"],
        "boat_weight": [500, 300, 80, 60],
        "measured_weight": [50.0, 40, 20, 20],
    }
)
LANDED = pl.DataFrame({"quarter": 1, "gear": ["OTB", "NEP"], "landed_weight": [90000, 1000]})
COUNTS = FISH["count"].to_numpy().reshape(4, 2)
BY_TRIP = {"boat": "trip", "day": None, "box": None}
STOCK = {"Linf": 130, "K": 0.2, "M": 0.2, "terminal_exploitation": 0.7}
CUBE = (1e-5, 3)
PREDICTED = COUNTS @ [0.64, 1.25]


def market(fish=FISH, trips=TRIPS, landings=LANDED, **options):
    return raise_samples(fish, boats=trips, landings=landings, **BY_TRIP | {"classes": 10} | options)


@pytest.fixture(scope="module")
def samples():
    return simulate_landings(recruits=60_000, days=8, boats=3, rng=1).sample(days=4, boats=2, rng=1)


def test_a_table_of_trips_serves_as_boats():
    raised = COUNTS * np.array([10, 7.5, 4, 3])[:, None]
    assert_allclose(market().numbers, raised[:2].sum(0) * 90000 / 800 + raised[2:].sum(0) * 1000 / 140)
    assert_same(market(), raise_samples(FISH, TRIPS, landings=LANDED, classes=10, **BY_TRIP))
    assert_same(market(trips=TRIPS.iter_slices(2)), market())
    assert_same(market(FISH.join(TRIPS.select("trip", "quarter", "gear"), on="trip")), market())
    weighed = FISH.join(TRIPS.select("trip", "measured_weight"), on="trip")
    assert_same(market(weighed, TRIPS.drop("measured_weight")), market())
    with pytest.raises(fp.InputError, match="trip 4 has no row in the boats table"):
        market(trips=TRIPS[:3])
    with pytest.raises(fp.InputError, match="in the boats table.*length-weight relation"):
        market(trips=TRIPS.drop("measured_weight"))


def test_fish_in_boxes_take_their_strata_from_the_boats(samples):
    fish, boxes, boats, days, landings = samples
    name = pl.format("{}{}{}", "gear", "day", "boat").alias("boat")
    short = fish.join(boxes, on=BOX).with_columns(name).drop("quarter", "gear", "day")
    result = raise_samples(short, None, boats.with_columns(name), days, landings, classes=CLASSES)
    assert_same(result, raise_samples(*samples, classes=CLASSES))


@pytest.mark.parametrize("landed", [[90000, 100], [90100, 0], [90100]])
def test_merging_comes_before_the_weights_are_compared(landed):
    landings = LANDED[: len(landed)].with_columns(landed_weight=pl.Series(landed))
    with pytest.raises(fp.InputError, match="gear NEP"):
        market(landings=landings)
    merge = {"gear": [["OTB", "NEP"]]}
    expected = market(trips=TRIPS.drop("gear"), landings={"quarter": [1], "landed_weight": [90100]})
    assert_same(market(landings=landings, merge=merge), expected)
    counted = landings.with_columns(days_total=pl.Series([50, 1][: len(landed)]))
    assert_allclose(market(landings=counted, merge=merge, se="three-stage").numbers, expected.numbers)
    with pytest.raises(fp.InputError, match=r"sampled weight of quarter 1, gear OTB\+NEP is 940"):
        market(landings=LANDED.with_columns(landed_weight=400), merge=merge)


@pytest.mark.parametrize(
    "options", [{}, {"length_weight": CUBE}, {"growth": fp.landings.Growth(Linf=99, K=0.1)}]
)
def test_where_on_the_trips_chooses_their_fish(options):
    trips = TRIPS.with_columns(month=3)
    chosen = (fp.open_table(table, where="gear = 'NEP'") for table in (trips, LANDED))
    result = market(FISH, *chosen, **options)
    assert_same(result, market(FISH[4:], trips[2:], LANDED[1:], **options))
    assert "Fish left out" in result.summary()
    assert result.n_fish == 39


def finer(column, labels):
    half = LANDED.with_columns(pl.col("landed_weight") / len(labels))
    return pl.concat(half.with_columns(pl.lit(label).alias(column)) for label in labels)


@pytest.mark.filterwarnings("error")
def test_finer_landings_are_summed():
    for column, labels in (("month", [1, 2]), ("category", ["a", "b"]), ("share", [0.5, 0.25])):
        result = market(landings=finer(column, labels))
        assert_same(result, market())
        assert f"summed over {column}" in result.summary()
    assert_same(market(landings=finer("port", ["a", "b"]), strata=["quarter", "gear"]), market())
    blank = finer("area", ["a", "b"]).with_columns(pl.col("area").replace("b", None))
    assert_same(market(landings=blank), market())
    with pytest.raises(fp.InputError, match="several rows"):
        market(landings=finer("month", [1, 1]))


@pytest.mark.parametrize(
    ("column", "labels", "message"),
    [
        ("Species", ["COD", "HAD"], "keep only its rows"),
        ("area", ["IVa", "Total"], "holds 'Total'"),
        ("port", ["a", "b"], "which the samples lack"),
        ("month", [1, 2, 2], "4 rows of landings are the same"),
    ],
)
def test_a_doubtful_sum_is_told(column, labels, message):
    with pytest.warns(fp.FishpowerWarning, match=message):
        market(landings=finer(column, labels))


def test_a_relation_stands_in_for_sample_weights():
    expected = market(trips=TRIPS.with_columns(measured_weight=PREDICTED))
    unweighed = TRIPS.drop("measured_weight")
    result = market(trips=unweighed, length_weight=CUBE)
    assert_same(result, expected)
    assert result.sum_of_products == pytest.approx(1)
    assert "no sample was weighed" in result.summary()
    assert_same(market(FISH.iter_slices(3), unweighed, length_weight=CUBE), expected)
    assert_same(market(FISH.join(unweighed, on="trip"), None, length_weight=CUBE), expected)
    assert_allclose(market(trips=unweighed, length_weight=CUBE, classes=[0]).numbers, expected.numbers.sum())

    gaps = TRIPS.with_columns(measured_weight=pl.Series([50, None, 20, None]))
    filled = TRIPS.with_columns(measured_weight=pl.Series([50, PREDICTED[1], 20, PREDICTED[3]], dtype=float))
    assert_same(market(trips=gaps, length_weight=CUBE), market(trips=filled))
    with pytest.raises(fp.InputError, match="trip 2.*length-weight relation"):
        market(trips=gaps)


def test_fish_are_weighed_at_their_total_length():
    options = {"trips": TRIPS.drop("measured_weight"), "length_weight": CUBE}
    expected = market(FISH.with_columns(pl.col("length") + 5), **options)
    assert_same(market(step=10, **options), expected)
    wide = {"trip": [1, 2, 3, 4], "a": COUNTS[:, 0], "b": COUNTS[:, 1]}
    assert_same(market(wide, count=["a", "b"], classes=[40, 50], **options), expected)
    headless = FISH.with_columns((pl.col("length") + 5) / 2, measure=pl.lit("dorsal"))
    doubled = {"dorsal": LengthRelation(2, 1, 1e-6)}
    assert_same(market(headless, conversions=doubled, classes=[40, 50], **options), expected)


def test_a_predicted_weight_stops_at_the_weight_landed():
    whole = TRIPS.drop("measured_weight").with_columns(boat_weight=pl.Series([500, 300, 80, 16]))
    result = market(trips=whole, length_weight=CUBE)
    assert_same(result, market(trips=whole.with_columns(measured_weight=np.r_[PREDICTED[:3], 16])))
    assert "cut to the weight landed: 1" in result.summary()
    with pytest.raises(fp.InputError, match="weigh far more than their vessels landed"):
        market(trips=whole, length_weight=(1e-2, 3))


def test_boxes_of_unknown_measured_weight(samples):
    boxes = samples.boxes.with_columns(measured_weight=pl.lit(None, float))
    options = {"classes": CLASSES, "length_weight": (2e-5, 2.9), "step": 0.1}
    expected = raise_samples(*samples, **options)
    assert expected.sum_of_products == pytest.approx(1, abs=0.02)
    assert_allclose(
        raise_samples(*samples._replace(boxes=boxes), **options).numbers, expected.numbers, rtol=0.03
    )


def test_samples_in_tonnes_fail_the_sum_of_products():
    right = market(length_weight=CUBE)
    assert right.sum_of_products == pytest.approx(right.numbers @ [0.64, 1.25] / 91000)
    tonnes = TRIPS.with_columns(pl.col("^.*_weight$") / 1000)
    with pytest.warns(fp.FishpowerWarning, match=r"sum of products is 89\d.* times"):
        assert market(trips=tonnes, length_weight=CUBE).sum_of_products == pytest.approx(
            1000 * right.sum_of_products
        )
    with pytest.warns(fp.FishpowerWarning, match="sum of products is 1,2"):
        cohort_analysis(market(trips=tonnes), **STOCK, length_weight=CUBE)
    assert "Warning" not in cohort_analysis(market(), **STOCK, length_weight=CUBE).summary()
    assert market().sum_of_products is None


def test_one_sample_in_another_unit_is_named():
    trips = TRIPS.with_columns(measured_weight=pl.Series([50, 40, 2, 20]))
    with pytest.warns(fp.FishpowerWarning, match="out of line.*trip 3, given as 2 "):
        market(trips=trips, length_weight=CUBE)


def test_trips_are_called_trips():
    for se in ("between-trip", "three-stage"):
        result = market(se=se, trips=pl.concat([TRIPS, TRIPS[:1].with_columns(trip=pl.lit(9, pl.Int64))]))
        assert not any(word in result.summary() for word in ("day", "box", "boat", "vessel"))
        assert result.strata["n_trips"].to_list() == result.strata["n_days"].to_list() == [2, 2]
    legend = fp.report.plot_variance_stages(result).legends[0]
    assert "trip" in [text.get_text() for text in legend.get_texts()]


def cost_tables(reference, species):
    return [reference / f"data/cost_{species}2004_{name}.csv" for name in ("lengths", "samples", "landings")]


def test_scottish_cod_in_one_command(reference, command, tmp_path, no_report):
    lengths, trips, landings = cost_tables(reference, "cod")
    options = (
        "--boat trip --no-day --no-box --ordering 2 --boat-weight landed_kg --measured-weight sample_kg "
        "--merge gear=OTB_DEF,OTB_CRU --classes 25:100:5"
    )
    words = [
        "landings",
        lengths,
        "--boats",
        trips,
        "--landings",
        landings,
        *options.split(),
        "--out",
        tmp_path,
    ]
    assert command(*words)[0] == 0
    expected = json.loads((reference / "expected/landings_cost_cod.json").read_text())
    found = fp.landings.load_numbers(tmp_path)
    assert_allclose([found.numbers, found.se], [expected["numbers"], expected["se"]], rtol=1e-10)
    assert found.landed_weight == expected["landed"]
    assert found.landed_weight + found.unsampled_weight == expected["all_landed"]

    assert command(*words, "--borrow", "gear=*:OTB_DEF,PTB_DEF", "--lone", "adjust")[0] == 0
    assert fp.landings.load_numbers(tmp_path).landed_weight == expected["all_landed"]
    assert pl.read_csv(tmp_path / "borrowed.csv")["landed_weight"].sum() == found.unsampled_weight


@pytest.mark.filterwarnings("ignore:Landings with no sample")
def test_scottish_haddock_against_a_ratio_estimator(reference):
    paths, classes = cost_tables(reference, "had"), np.arange(20, 65, 5)
    options = {"boat_weight": "landed_kg", "ordering": 2, "merge": {"gear": ["OTB_DEF", "OTB_CRU"]}}
    result = market(*paths, classes=classes, measured_weight="sample_kg", **options)

    fish, trips, landings = (pl.read_csv(path) for path in paths)
    trips, landings = (
        own.with_columns(pl.col("gear").replace("OTB_CRU", "OTB_DEF")) for own in (trips, landings)
    )
    fish = fish.join(trips, on=["trip", "category"])
    numbers, covariance = 0, 0
    for (quarter, gear), own in fish.group_by("quarter", "gear"):
        names, trip = np.unique(own["trip"], return_inverse=True)
        y = np.zeros((len(names), len(classes)))
        raised = own["count"] * own["landed_kg"] / own["sample_kg"]
        np.add.at(y, (trip, np.digitize(own["length"], classes) - 1), raised.to_numpy())
        x = np.bincount(
            trip, own["landed_kg"] * own.select(pl.struct("trip", "category").is_first_distinct()).to_series()
        )
        factor = landings.filter(quarter=quarter, gear=gear)["landed_weight"].sum() / x.sum()
        numbers += factor * y.sum(0)
        covariance += factor**2 * len(x) * np.cov((y - np.outer(x, y.sum(0) / x.sum())).T)
    assert_allclose(result.numbers, numbers, rtol=1e-10)
    assert_allclose(result.covariance, covariance, rtol=1e-8)

    # A relation fitted to these samples' weights should do nearly as well as the weights.
    with pytest.warns(fp.FishpowerWarning, match="sum of products"):
        check = market(
            *paths, classes=classes, measured_weight="sample_kg", length_weight=(1e-8, 3), **options
        )
    unweighed = market(*paths, classes=classes, length_weight=(1e-8 / check.sum_of_products, 3), **options)
    assert unweighed.numbers.sum() == pytest.approx(numbers.sum(), rel=0.02)
