"""Strata with one trip or none: the rule for a lone unit, and borrowing."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.landings import Growth, cohort_analysis, raise_samples
from tests.landings.raising.test_institute_tables import (  # noqa: F401
    COUNTS,
    FISH,
    LANDED,
    STOCK,
    TRIPS,
    cost_tables,
    market,
    samples,
)
from tests.landings.raising.test_raising import CLASSES, assert_same, where


def with_landings(*rows):
    return pl.concat([LANDED, pl.DataFrame(rows, LANDED.schema, orient="row")])


@pytest.mark.parametrize("se", ["between-day", "three-stage", "jackknife"])
def test_the_rule_for_a_lone_trip(se):
    with pytest.warns(
        fp.FishpowerWarning, match="Only one trip.*gear NEP.*1.1% of the weight.*lone='adjust'"
    ):
        without = market(FISH[:6], TRIPS[:3], se=se)
    with pytest.warns(fp.FishpowerWarning, match="By lone='adjust'"):
        result = market(FISH[:6], TRIPS[:3], se=se, lone="adjust")
        cohort = cohort_analysis(result, **STOCK)
    rest = market(FISH[:4], TRIPS[:2], LANDED[:1], se=se)
    departure = 1000 * (COUNTS[2] / 20 - rest.numbers / 90000)
    assert np.isnan(without.se).all()
    assert_allclose(result.numbers, without.numbers)
    assert_allclose(result.covariance, rest.covariance + np.outer(departure, departure))
    assert (cohort.table["N_se"] > 0).all()
    assert_same(market(se=se, lone="adjust"), market(se=se))


def test_a_lone_trip_with_no_other_stratum_has_no_variance():
    with pytest.warns(fp.FishpowerWarning, match="no variance"):
        assert np.isnan(market(FISH[:2], TRIPS[:1], LANDED[:1], lone="adjust").se).all()


@pytest.mark.filterwarnings("ignore:Only one")
def test_a_lone_day_is_set_against_its_own_category(samples):  # noqa: F811
    thin = where(quarter=3, gear="trawl")
    day = samples.fish.filter(thin)["day"][0]
    tables = [*(table.filter(~thin | (pl.col("day") == day)) for table in samples[:4]), samples.landings]
    result = raise_samples(*tables, classes=[0], lone="adjust")
    rest = raise_samples(*(table.filter(~thin) for table in samples), classes=[0])
    ratios = rest.strata.group_by("category").agg(R=pl.sum("estimate") / pl.sum("landed_weight"))
    own = result.strata.filter(thin).join(ratios, on="category")
    departure = (own["estimate"] - own["R"] * own["landed_weight"]).sum()
    assert_allclose(result.covariance, rest.covariance + departure**2)


def test_a_borrower_is_a_multiple_of_its_lenders():
    otb, nep = market(FISH[:4], TRIPS[:2], LANDED[:1]), market(FISH[4:], TRIPS[2:], LANDED[1:])
    landings = with_landings((1, "GNS", 9000), (1, "LLS", 9100), (2, "GNS", 5))
    with pytest.warns(fp.FishpowerWarning, match=r"NOT in the numbers: a weight of 5,.*quarter 2"):
        result = market(landings=landings, borrow={"gear": {"GNS": "OTB", "*": ["OTB", "NEP"]}})
    assert_allclose(result.numbers, 1.2 * otb.numbers + 1.1 * nep.numbers)
    assert_allclose(result.covariance, 1.2**2 * otb.covariance + 1.1**2 * nep.covariance)
    assert (result.landed_weight, result.unsampled_weight) == (109100, 5)
    assert_allclose(
        result.by("gear").filter(gear="GNS").select("estimate", "se"), otb.table["estimate", "se"] / 10
    )
    assert result.borrowed.sort("gear")["raised_from"][0] == "quarter 1, gear OTB"
    gears = result._gears
    assert gears.names == ["GNS", "LLS", "NEP", "OTB"]
    assert_allclose(gears.covariance[:2, 6:], 0.1 * 1.0 * otb.covariance)
    assert_allclose(gears.covariance.reshape(4, 2, 4, 2).sum(axis=(0, 2)), result.covariance)


def test_rules_are_tried_in_order_and_then_together():
    landings = with_landings((2, "OTB", 1), (2, "GNS", 1), (1, "GNS", 1))
    result = market(landings=landings, borrow={"quarter": {"2": "1"}, "gear": {"GNS": "NEP"}})
    found = result.borrowed.sort("quarter", "gear")["raised_from"].to_list()
    assert found == ["quarter 1, gear NEP", "quarter 1, gear NEP", "quarter 1, gear OTB"]
    merge = {"gear": ["OTB", "NEP"]}
    merged = market(landings=with_landings((1, "GNS", 9100)), merge=merge, borrow={"gear": {"GNS": "NEP"}})
    assert_allclose(merged.numbers, 1.1 * market(merge=merge).numbers)


@pytest.mark.parametrize("se", ["between-day", "three-stage", "jackknife"])
def test_categories_are_lent_one_by_one(samples, se):  # noqa: F811
    """With the same sample, a lender that had landed the borrower's weight too gives the same total."""
    factor = pl.col("category").replace_strict({"small": 2.0, "medium": 0.5, "large": 0.1})
    nets = samples.landings.filter(gear="net")
    lines = nets.with_columns(pl.col("landed_weight") * factor, gear=pl.lit("line"))
    grown = pl.concat(
        [nets.with_columns(pl.col("landed_weight") * (1 + factor)), samples.landings.filter(gear="trawl")]
    )
    options = {"classes": CLASSES, "se": se, "growth": Growth(Linf=140, K=0.1, K_se=0.01)}
    result = raise_samples(
        *samples[:4], pl.concat([samples.landings, lines]), borrow={"gear": {"line": "net"}}, **options
    )
    expected = raise_samples(*samples[:4], grown, **options)
    assert_same(result, expected)
    assert_allclose(result._with_growth, expected._with_growth)
    plain = raise_samples(*samples, **options).by("gear")
    assert_allclose(result.by("gear").filter(pl.col("gear") != "line")[:, 1:], plain[:, 1:])
    if se == "three-stage":
        assert_allclose(result.stages, expected.stages, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"borrow": {"gear": ["OTB"]}}, "borrow must map"),
        ({"borrow": {"trip": {1: 2}}}, "Only these can be used: quarter, gear"),
        ({"borrow": {"gear": {"NEP": "OTT"}}}, "'OTT' for 'gear'. Use labels from NEP, OTB"),
        ({"borrow": {"gear": {"GNS": "OTB"}}}, "'GNS'"),
        ({"lone": "drop"}, "'adjust'"),
        ({"length_weight": (1, 2, 3)}, "two numbers"),
        ({"length_weight": (1, 300)}, "overflows"),
        ({"year": "season"}, "not among the strata"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fp.InputError, match=message):
        market(**options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_the_rule_for_a_lone_trip_errs_high_on_scottish_cod(reference):
    fish, trips, landings = (pl.read_csv(path) for path in cost_tables(reference, "cod"))
    options = {"boat_weight": "landed_kg", "measured_weight": "sample_kg", "classes": [25, 45, 60, 75, 90]}
    options |= {"ordering": 2, "merge": {"gear": ["OTB_DEF", "OTB_CRU"]}, "lone": "adjust"}

    def raised(kept):
        return market(
            fish.join(trips.filter(kept), on="trip", how="semi"), trips.filter(kept), landings, **options
        )

    whole, variances, squares = raised(pl.lit(True)), [], []
    for quarter in range(1, 5):
        thin = where(quarter=quarter, gear="SSC_DEF")
        rest = raised(~thin)
        for trip in trips.filter(thin)["trip"].unique():
            result = raised(~thin | (pl.col("trip") == trip))
            variances.append(result.se**2 - rest.se**2)
            squares.append((result.numbers - whole.numbers) ** 2)
    ratios = np.mean(variances, axis=0) / np.mean(squares, axis=0)
    assert ((ratios > 0.9) & (ratios < 2)).all()
