"""How rows become trips, and the trips command."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.power.trips import simulate_trips

ROWS = simulate_trips(vessels=5, strata=4, years=3, trips=90, rng=4).logbook
FIRST = pl.col("trip").is_first_distinct()
# The second row of a trip that has several.
ROW = int(ROWS.select((~FIRST).arg_max()).item())
TRIP = ROWS["trip"][ROW]
LENGTH = int((ROWS["trip"] == TRIP).sum())


def changed(column, value, rows=ROWS):
    return rows.with_columns(rows[column].clone().scatter(ROW, value))


def assert_same(fit, rows, **options):
    assert_allclose(fit.powers()["estimate"], fp.fit_trips(rows, **options).powers()["estimate"], rtol=1e-8)


@pytest.mark.parametrize(
    ("column", "value", "remedy"),
    [
        ("vessel", "other", "name the trip by both"),
        ("year", 1999, "one year"),
        ("catch", 1.5, "sum_catch"),
        ("m", 2.0, "one weight"),
    ],
)
def test_a_trip_that_contradicts_itself_is_refused(column, value, remedy):
    rows = changed(column, value, ROWS.with_columns(m=1.0))
    with pytest.raises(fp.InputError, match=f"'{column}' differs within trip '{TRIP}'.*{value}.*{remedy}"):
        fp.fit_trips(rows, year="year", weights="m")


def test_a_trips_values_may_be_on_one_row_only():
    sparse = ROWS.with_columns(pl.when(FIRST).then(pl.col("catch", "vessel", "year")))
    fit = fp.fit_trips(sparse, year="year")
    assert fit.dropped == {}
    assert_same(fit, ROWS, year="year")


def test_parts_of_the_catch_are_added_on_request():
    parts = ROWS.with_columns(pl.col("catch") * pl.col("time") / pl.col("time").sum().over("trip"))
    assert_same(fp.fit_trips(parts, sum_catch=True), ROWS)
    assert fp.fit_trips(changed("catch", None, parts), sum_catch=True).dropped == {"missing catch": LENGTH}


def test_trips_numbered_within_vessels():
    rows = ROWS.with_columns(pl.col("trip").rank("dense").over("vessel"))
    fit = fp.fit_trips(rows, trip=["vessel", "trip"])
    assert fit.n_obs == 90
    assert_same(fit, ROWS)


@pytest.mark.parametrize("column", ["stratum", "time"])
def test_one_unusable_row_drops_its_whole_trip(column):
    fit = fp.fit_trips(changed(column, None))
    assert fit.dropped == {f"missing {column}": LENGTH}
    assert_same(fit, ROWS.filter(pl.col("trip") != TRIP))


def test_rows_without_time_or_trip_are_dropped_alone():
    rest = ROWS.filter(pl.int_range(pl.len()) != ROW)
    idle = fp.fit_trips(changed("time", 0.0, changed("stratum", "nowhere")))
    assert idle.dropped == {"zero time": 1}
    assert "nowhere" not in idle.effects("stratum")["level"]
    assert_same(idle, rest)
    with pytest.warns(fp.FishpowerWarning, match="name the trip on every row"):
        unnamed = fp.fit_trips(changed("trip", None))
    assert unnamed.dropped == {"missing trip": 1}
    assert_same(unnamed, rest)


def test_zero_catches_are_dropped_only_on_the_log_scale():
    rows = ROWS.with_columns(pl.col("catch") * (pl.col("trip") != TRIP))
    assert fp.fit_trips(rows).dropped == {"zero catch": LENGTH}
    assert fp.fit_trips(rows, scale="natural").n_obs == 90


@pytest.mark.parametrize(("role", "level"), [("vessel", "V2"), ("year", 2002)])
def test_a_level_that_caught_nothing_is_named(role, level):
    rows = ROWS.with_columns(pl.col("catch") * (pl.col(role) != level))
    with pytest.warns(fp.FishpowerWarning, match=f"Nothing was caught for the {role} {level}"):
        fit = fp.fit_trips(rows, year="year", scale="natural")
    assert fit.dropped == {f"a {role} with no catch": (ROWS[role] == level).sum()}
    assert_same(fit, ROWS.filter(pl.col(role) != level), year="year", scale="natural")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (changed("time", -1.0), {}, "'time' is -1 at .* cannot be negative"),
        (changed("catch", np.inf), {}, "infinite"),
        (ROWS.with_columns(catch=0.0), {}, "every row was dropped.*zero catch"),
        (ROWS.with_columns(catch=0.0), {"scale": "natural"}, "every row was dropped"),
        (ROWS.with_columns(trip=None), {}, "every row was dropped.*missing trip"),
        (ROWS.with_columns(stratum=None), {}, "every row was dropped.*missing stratum"),
        (ROWS.with_columns(catch=1e300), {"scale": "natural"}, "too extreme"),
        (ROWS, {"time": "hours"}, "no column 'hours'"),
        (ROWS, {"scale": "sqrt"}, "not known"),
        (ROWS, {"stratum": None}, "must name columns"),
        (ROWS, {"max_iterations": 0}, "whole number"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit_trips(rows, **options)


def test_classical_errors_are_doubted_where_the_spread_grows_with_the_catch():
    fit = fp.fit_trips(simulate_trips(trips=600, rng=1).logbook, scale="natural")
    with pytest.warns(fp.FishpowerWarning, match="Use se='robust'"):
        fit.powers()


def test_pandas_in_gives_pandas_out_with_each_trip():
    frame = ROWS.to_pandas()
    trips = fp.fit_trips(frame, year="year").trips()
    expected = frame.groupby("trip").agg({"vessel": "first", "catch": "first", "time": "sum"})
    assert trips["vessel"].tolist() == expected["vessel"].tolist()
    assert_allclose(trips[["catch", "time"]], expected[["catch", "time"]])
    assert_allclose(trips["residual"], np.log(trips["catch"] / trips["fitted"]), atol=1e-12)


def test_the_command_writes_what_the_library_gives(command, tmp_path):
    ROWS.write_csv(tmp_path / "trips.csv")
    flags = ["--year", "year", "--reference-year", 2002, "--se", "robust", "--out", tmp_path / "out"]
    status, out, _ = command(
        "trips", tmp_path / "trips.csv", *flags, "--export", "ss", "--export-min-se", 0.1
    )
    assert status == 0
    assert "se: robust" in out
    expected = fp.fit_trips(ROWS, year="year").index(2002, "robust")
    assert_allclose(pl.read_csv(tmp_path / "out/index.csv")["upper"], expected["upper"], rtol=1e-9)
    assert "\n2002 7 1 1 0.1\n" in (tmp_path / "out/stock_synthesis.txt").read_text()
    assert json.loads((tmp_path / "out/summary.json").read_text())["n_obs"] == 90
    assert f">{expected['upper'][0]:.4f}<" in (tmp_path / "out/report.html").read_text()
