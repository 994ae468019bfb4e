"""Rows that lie far enough out to move a year."""

import json
import re

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower._errors import handling_warnings


def hauls(years=4, rows=100, seed=0, noise=lambda rng, n: rng.normal(0, 0.4, n)):
    rng = np.random.default_rng(seed)
    n = years * rows
    vessel = rng.integers(0, 4, n)
    effort = rng.uniform(0.4, 0.6, n)
    columns = {
        "vessel": np.array(["7", "8", "9", "Ann"])[vessel],
        "stratum": rng.integers(0, 3, n),
        "year": 2018 + np.arange(n) // rows,
        "effort": effort,
        "catch": 100 * effort * np.exp(0.3 * vessel + noise(rng, n)),
    }
    return pl.DataFrame(columns)


def times(rows, column, factor, places):
    return rows.with_columns(rows[column] * np.where(np.isin(np.arange(rows.height), places), factor, 1))


def heard_from(call):
    heard = []
    with handling_warnings(heard.append):
        result = call()
    return result, [text for text in heard if "than expected" in text]


def fitted(rows, **options):
    return heard_from(lambda: fp.fit(rows, year="year", **options))


def change_in(year, fit, clean):
    with_them, without = (one.index(2018)["estimate"][year - 2018] for one in (fit, clean))
    return with_them / without - 1


MINUTES = list(range(200, 300, 5))


@pytest.mark.parametrize("family", ["lognormal", "gamma", "delta-lognormal", "poisson", "tweedie"])
def test_minutes_among_hours_are_named_with_what_they_do(family):
    rows = times(times(hauls(), "effort", 60, MINUTES), "catch", 0, [3, 201])
    fit, (text,) = fitted(rows, family=family)
    assert text.startswith("20 rows have catch rates about") and ("Warning", text) in fit.summary().lines
    assert f"rows {', '.join(map(str, MINUTES))}" in text
    clean, none = fitted(rows.filter(pl.col("effort") < 1), family=family)
    told = int(re.search(r"lower 2020 by about (\d+)%", text)[1])
    assert not none and -told / 100 == pytest.approx(change_in(2020, fit, clean), abs=0.04)


def test_one_catch_in_grams_is_named_if_it_moves_its_year():
    _, (text,) = fitted(times(hauls(rows=50), "catch", 1000, [70]))
    assert text.startswith("One row has") and "raise 2019" in text and "row 70" in text
    assert fitted(times(hauls(rows=1000), "catch", 1000, [70]))[1] == []


def test_slips_in_every_year_do_not_hide_each_other():
    _, (text,) = fitted(times(hauls(), "effort", 60, range(0, 400, 10)))
    assert all(f"lower {year}" in text for year in range(2018, 2022)) and "more" in text


def test_a_vessel_that_always_counts_minutes_moves_no_year():
    rows = hauls()
    assert fitted(times(rows, "effort", 60, np.flatnonzero(rows["vessel"] == "Ann")))[1] == []


def test_an_iterator_that_fills_one_array_again_is_checked():
    rows = times(hauls(), "effort", 60, MINUTES)

    def batches():
        year = np.empty(50, np.int32)
        for part in rows.iter_slices(50):
            year[:] = part["year"]
            yield {name: part[name].to_numpy() for name in part.columns} | {"year": year}

    assert "20 rows" in fitted(batches())[1][0]


TAILS = {
    "normal": lambda rng, n: rng.normal(0, 1.5, n),
    "t5": lambda rng, n: 0.6 * rng.standard_t(5, n),
    "laplace": lambda rng, n: rng.laplace(0, 0.7, n),
    "gamma": lambda rng, n: np.log(rng.gamma(0.5, size=n)),
    "a noisier year": lambda rng, n: rng.normal(0, np.where(np.arange(n) < n / 8, 1.5, 0.4)),
}


@pytest.mark.parametrize("tail", TAILS)
def test_ordinary_tails_bring_no_warning(tail):
    assert [seed for seed in range(15) if fitted(hauls(8, 200, seed, TAILS[tail]))[1]] == []


def test_a_few_good_grounds_for_a_rare_species_are_no_slip():
    rows = hauls(rows=3000)
    rich = np.arange(rows.height) % 3000 < 2
    counts = np.random.default_rng(0).poisson(np.where(rich, 20, 0.015))
    assert fitted(rows.with_columns(stratum=rich, catch=counts), family="poisson")[1] == []


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("fishpower.logbook.passing_rows.MAX_HELD_ROWS", 100)
    return times(hauls(), "effort", 60, MINUTES)


@pytest.mark.parametrize(
    "reread", [lambda fit: fit.index(se="robust"), fp.Fit.residuals, lambda fit: fp.diagnose(fit).summary()]
)
def test_a_large_fit_warns_once_when_it_reads_its_rows_again(large, reread):
    fit, at_first = fitted(large)
    assert not at_first and not heard_from(fit.index)[1]
    assert len(heard_from(lambda: reread(fit))[1]) == 1 and not heard_from(lambda: reread(fit))[1]
    assert fit.summary().count("20 rows have") == 1


def test_the_command_always_looks(large, command, tmp_path):
    large.write_csv(tmp_path / "log.csv")
    _, _, errors = command("fit", tmp_path / "log.csv", "--year", "year", "--no-report", "--out", tmp_path)
    assert f"lines {', '.join(str(row + 2) for row in MINUTES)} of log.csv" in errors
    assert "20 rows have" in json.loads((tmp_path / "summary.json").read_text())["warnings"][0]


@pytest.mark.parametrize("family", ["poisson", "delta-lognormal"])
@pytest.mark.parametrize("year_size", [100, 100_000])
def test_a_large_fit_that_is_screened_still_finds_the_rows(family, year_size):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(4), [120_000, year_size, 120_000, 120_000])
    catch = rng.lognormal(0, 0.4, len(year)) * (rng.random(len(year)) < 0.9)
    in_minutes = (year == 1) & (np.arange(len(year)) % 5 == 0)
    logbook = {"year": year, "catch": catch, "effort": np.where(in_minutes, 60.0, 1.0)}
    with pytest.warns(fp.FishpowerWarning, match="times lower than expected, enough to lower 1 by"):
        fp.fit(logbook, vessel=None, stratum=None, year="year", family=family)
