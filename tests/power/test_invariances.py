"""Changes to a logbook that must not change its relative results."""

import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit

pytestmark = pytest.mark.kernels


def fit(data, **options):
    return fp.fit(data, year="year", **options)


@pytest.mark.parametrize("order", ["vessel", "stratum", "catch"])
def test_row_order(logbook, order):
    assert_same_fit(fit(logbook.sort(order, descending=True)), fit(logbook))


@pytest.mark.parametrize(
    "vessel",
    [
        pl.col("vessel").cast(pl.Categorical),
        pl.col("vessel").str.slice(1).cast(pl.Int8),
        pl.col("vessel").str.slice(1).cast(pl.Int64) * 10**15 - 5 * 10**15,
        pl.col("vessel").str.slice(1).cast(pl.Float64) / 2,
        pl.col("vessel") + " Bjørnøy 丸",
    ],
    ids=["categorical", "small integers", "huge and negative integers", "floats", "unicode"],
)
def test_labels(logbook, vessel):
    relabelled = logbook.with_columns(vessel)
    result = fit(relabelled)
    assert_same_fit(result, fit(logbook))
    assert result.powers()["level"].to_list() == sorted(set(relabelled["vessel"]))


@pytest.mark.parametrize(("column", "scale"), [("effort", 2), ("catch", 1000), ("catch", 1e-100)])
def test_units_of_catch_and_effort(logbook, column, scale):
    assert_same_fit(fit(logbook.with_columns(pl.col(column) * scale)), fit(logbook))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_of_weights_and_covariates(logbook, scale):
    scaled = logbook.with_columns(m=pl.col("effort") * scale, depth=pl.col("depth") * scale)
    assert_same_fit(
        fit(scaled, weights="m", covariates=["depth"]), fit(logbook, weights="effort", covariates=["depth"])
    )


def test_a_weight_of_two_gives_the_effects_of_a_repeated_row(logbook):
    weighted = fit(logbook.with_columns(m=pl.col("season")), weights="m")
    repeated = fit(pl.concat([logbook, logbook.filter(season=2)]))
    assert_close(weighted.powers()["log_effect"], repeated.powers()["log_effect"])
    assert_close(weighted.rss, repeated.rss)


def test_a_cpue_needs_no_effort(logbook):
    rates = logbook.with_columns(pl.col("catch") / pl.col("effort")).drop("effort")
    assert_same_fit(fit(rates, effort=None), fit(logbook))


def test_crossed_columns_are_their_combined_label(logbook):
    crossed = fit(logbook, stratum=["area", "season"])
    assert_same_fit(crossed, fit(logbook))
    assert crossed.effects(["area", "season"])["level"].to_list()[:3] == ["A1:1", "A1:2", "A2:1"]
    assert crossed.effects("stratum").equals(crossed.effects(["area", "season"]))


def test_the_roles_of_vessel_and_stratum_can_be_swapped(logbook):
    swapped = fit(logbook, vessel="stratum", stratum="vessel").powers()
    strata = fit(logbook).effects("stratum")
    assert_close(swapped.select("log_effect", "se"), strata.select("log_effect", "se"))


def test_threads():
    logbook = fp.simulate_fleet(vessels=300, areas=20, hauls=150_000, rng=0).logbook
    assert_same_fit(fit(logbook, threads=3), fit(logbook, threads=1))
