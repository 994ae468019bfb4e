"""A first or last year that the logbook covers only in part."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower._errors import handling_warnings


def hauls(rows_a_year, months=range(1, 13), seed=0):
    """A steady stock that is easy to catch in winter, from 2010 on."""
    rng = np.random.default_rng(seed)
    year = 2010 + np.repeat(np.arange(len(rows_a_year)), rng.poisson(rows_a_year))
    n = len(year)
    month = rng.choice(list(months), n)
    columns = {
        "vessel": rng.integers(0, 8, n),
        "stratum": rng.integers(1, 5, n),
        "year": year,
        "catch": np.exp(0.6 * np.cos((month - 2) * np.pi / 6) + rng.normal(0, 0.4, n)),
    }
    landed = pl.date("year", pl.Series(month), pl.Series(rng.integers(1, 29, n)))
    return pl.DataFrame(columns).with_columns(effort=1.0, landed=landed)


def said(rows, function=fp.fit, **options):
    heard = []
    with handling_warnings(heard.append):
        function(rows, **{"year": "year"} | options)
    return [text for text in heard if "incomplete" in text]


def until(rows, *day):
    return rows.filter(pl.col("landed") < date(*day))


def with_month(rows):
    return rows.with_columns(month=pl.col("landed").dt.month())


@pytest.mark.parametrize("family", ["lognormal", "delta-gamma", "poisson"])
def test_a_quarter_of_the_last_year_is_told_by_its_count(family):
    rows = until(hauls([600] * 6), 2015, 4, 1)
    (text,) = said(rows, family=family)
    assert text.startswith(
        f"The last year, 2015, looks incomplete: it has {(rows['year'] == 2015).sum()} rows"
    )


def test_fits_from_sums_tell_it_too():
    rows = until(hauls([600] * 6), 2015, 4, 1).sort("vessel")
    assert "2015" in said(rows, grouped=True)[0]
    assert "2015" in said(iter(rows.iter_slices(500)))[0]
    assert "2015" in said(rows.with_row_index("trip"), fp.fit_trips, time="effort")[0]


def test_both_ends_are_told_and_the_emptier_first():
    rows = until(hauls([600] * 8), 2017, 6, 1).filter(pl.col("landed") >= date(2010, 11, 1))
    first, last = said(with_month(rows))
    assert "first year, 2010" in first and "November to December only" in first
    assert "last year, 2017" in last and "January to May only" in last


@pytest.mark.parametrize(
    ("options", "span"),
    [
        ({"year": "year(landed)"}, "January to September"),
        ({"factors": "month(landed)"}, "January to September"),
        ({"factors": "month(landed)", "family": "gamma"}, "January to September"),
        ({"stratum": ["stratum", "quarter(landed)"], "weights": "effort"}, "quarter 1 to quarter 3"),
    ],
)
def test_the_months_tell_what_the_count_cannot(options, span):
    rows = until(hauls([900] * 6), 2015, 10, 1)
    assert said(rows) == []
    (text,) = said(rows, **options)
    assert f"from {span} only" in text


def test_a_stray_date_hides_no_gap():
    rows = with_month(hauls([600] * 6))
    (text,) = said(pl.concat([until(rows, 2015, 4, 1), rows.filter(year=2015, month=12).head(1)]))
    assert "January to March only" in text


def test_a_fleet_that_was_cut_fished_a_whole_year():
    rows = hauls([600] * 5 + [150])
    assert said(rows) and not said(with_month(rows))
    assert said(rows.with_columns(month=pl.col("stratum") + 20)), "labels that are no months tell nothing"


SIZES = {
    "steady": np.full(8, 300),
    "small": np.full(8, 15),
    "doubling": 30 * 2.0 ** np.arange(6),
    "halving": 1000 / 2.0 ** np.arange(6),
    "growing by steps": np.arange(1, 7) * 100,
    "shrinking by steps": np.arange(6, 0, -1) * 100,
    "growing and then level": [100, 200, 400, 800, 800],
    "rising and falling": [100, 200, 300, 400, 500, 400, 300, 200, 100],
    "growing ever more slowly": [1070, 1940, 2820, 3210, 3500, 3600],
    "two years": [200, 500],
}
SEASONS = [range(1, 13), [6, 7, 8], [11, 12, 1, 2]]
MODELS = [
    {},
    {"factors": "month(landed)"},
    *({"year": ["year", f"{x}(landed)"]} for x in ("quarter", "month")),
]


@pytest.mark.parametrize("sizes", SIZES)
def test_whole_years_bring_no_warning(sizes):
    for seed, months in enumerate(SEASONS):
        rows = hauls(SIZES[sizes], months, seed)
        assert [said(rows, **options) for options in MODELS] == [[]] * len(MODELS)


def test_a_season_that_moves_is_no_gap():
    starts = [3, 6, 4, 7, 5, 3]
    years = [hauls([300], range(start, start + 4), k) for k, start in enumerate(starts)]
    rows = pl.concat(one.with_columns(year=2010 + k) for k, one in enumerate(years))
    assert said(rows, factors="month(landed)") == []


def test_an_index_by_quarter_needs_whole_quarters_only():
    rows = hauls([2000] * 4)
    by_quarter = {"year": ["year", "quarter(landed)"]}
    assert said(until(rows, 2013, 4, 1), **by_quarter) == []
    (text,) = said(until(rows, 2013, 5, 1), **by_quarter)
    assert text.startswith("The last quarter, 2013:2, looks incomplete")


def test_the_command_puts_it_first_and_remarks_last(command, tmp_path):
    rows = with_month(until(hauls([300] * 6), 2015, 4, 1)).with_row_index()
    rows = rows.with_columns(catch=pl.col("catch") * (pl.col("index") % 3 > 0) * (pl.col("index") != 1))
    rows = rows.with_columns(vessel=pl.when(pl.col("index") < 2).then(99).otherwise("vessel"))
    rows.write_csv(tmp_path / "log.csv")
    flags = "--year", "year", "--family", "delta-gamma", "--out", tmp_path / "out"
    _, _, errors = command("fit", tmp_path / "log.csv", *flags)
    first, second, *_ = errors.splitlines()
    assert first.startswith("warning: The last year, 2015, is") and second.startswith("remark: Separation")
    facts = json.loads((tmp_path / "out/summary.json").read_text())
    assert facts["warnings"] == [first.removeprefix("warning: "), *facts["remarks"]] and facts["remarks"]
    page = (tmp_path / "out/report.html").read_text()
    marks = ["<h2>Warnings", "The last year, 2015, is", "<img", 'id="remarks"', "Separation"]
    assert sorted(marks, key=page.index) == marks
