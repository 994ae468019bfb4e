"""Rows and years are never lost quietly."""

import pickle
import warnings

import polars as pl
import pytest

import fishpower as fp

ROUTES = {
    "fit": lambda rows, year: fp.fit(rows, year=year),
    "gamma": lambda rows, year: fp.fit(list(rows.iter_slices(200)), year=year, family="gamma"),
    "grouped": lambda rows, year: fp.fit(list(rows.sort("vessel").iter_slices(200)), year=year, grouped=True),
    "reduce": lambda rows, year: fp.reduce(rows, year=year),
    "trips": lambda rows, year: fp.fit_trips(rows.with_row_index("id"), trip="id", time="effort", year=year),
}


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(warning.message) for warning in caught]


def spoiled(rows, column, value, where):
    return rows.with_columns(pl.when(where).then(value).otherwise(column).alias(column))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("column", "value"), [("catch", 0), ("catch", None), ("effort", 0), ("stratum", None)]
)
def test_a_lost_year_is_named_once_with_its_reason(route, column, value, logbook):
    year = logbook["year"].max()
    found = said(ROUTES[route], spoiled(logbook, column, value, pl.col("year") == year), "year")
    reason = f"{'missing' if value is None else 'zero'} {column}"
    reason = "zero time" if (route, column) == ("trips", "effort") else reason
    assert len(found) == 2 and "dropped" in found[0]
    assert f"no row for {year}, where every row was dropped for {reason}" in found[1]


@pytest.mark.parametrize("route", ROUTES)
def test_a_lost_step_and_a_year_with_no_month_are_named(route, logbook):
    first, last = logbook["year"].min(), logbook["year"].max()
    rows = spoiled(logbook, "month", None, pl.col("year") == first)
    rows = spoiled(rows, "effort", None, (pl.col("year") == last) & (pl.col("month") == 3))
    found = " ".join(said(ROUTES[route], rows, ["year", "month"]))
    step = "year:month" if route == "trips" else "month"
    assert f"for {first}, where every row was dropped for missing {step};" in found
    assert f"for {last}:3, where every row was dropped for missing effort." in found


@pytest.mark.parametrize("route", ROUTES)
def test_a_few_dropped_rows_are_only_counted(route, logbook):
    rows = spoiled(logbook, "effort", None, pl.int_range(pl.len()) % 20 == 0)
    assert said(ROUTES[route], spoiled(rows, "year", None, pl.int_range(pl.len()) == 7), "year") == []


def test_a_large_share_is_told_with_its_remedy(logbook):
    (found,) = said(fp.fit, spoiled(logbook, "catch", None, pl.int_range(pl.len()) % 2 == 0))
    assert "450 of the 900 rows (50%)" in found and "blank_as_zero" in found


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_a_pool_names_a_year_only_if_every_fleet_lost_it(logbook, tmp_path):
    year, vessel = logbook["year"].max(), logbook["vessel"][0]
    rows = spoiled(logbook, "effort", 0, pl.col("year") == year)
    fp.reduce(rows.filter(pl.col("vessel") != vessel), year="year").save(path := tmp_path / "most")
    assert any(f"no row for {year}, where" in text for text in said(fp.combine, path))
    other = fp.reduce(logbook.with_columns(vessel=pl.lit("other")), year="year")
    assert not any("no row for" in text for text in said(fp.combine, [path, other]))
    assert f"no row for {year}" in str(pickle.loads(pickle.dumps(fp.fit(rows, year="year"))).summary())
