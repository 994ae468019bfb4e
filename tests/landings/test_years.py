"""A cohort analysis of samples that cover several years."""

import json

import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.landings import cohort_analysis, load_numbers
from tests.landings.raising.test_institute_tables import FISH, LANDED, STOCK, TRIPS, market
from tests.landings.test_command import VERSION_1

FLAGS = ["--linf", 130, "--k", 0.2, "--m", 0.2, "--terminal-exploitation", 0.7]
TRIPLED = LANDED.with_columns(pl.col("landed_weight") * 3)


def dated(first, second, column="year"):
    return pl.concat(
        [first.with_columns(pl.lit(2003).alias(column)), second.with_columns(pl.lit(2004).alias(column))]
    )


def two_years(column="year", **options):
    tables = (dated(*pair, column) for pair in ((FISH, FISH), (TRIPS, TRIPS), (LANDED, TRIPLED)))
    return market(*tables, year=column, **options)


def analysed(raised, **options):
    return cohort_analysis(raised, **STOCK, **options)


@pytest.mark.parametrize("column", ["year", "annee"])
def test_the_yearly_mean_or_one_year(column, tmp_path):
    one = analysed(market())
    two_years(column).save(tmp_path / "numbers.json")
    for raised in (two_years(column), load_numbers(tmp_path)):
        with pytest.warns(fp.FishpowerWarning, match=r"2 years \(2003, 2004\), so their yearly mean"):
            mean = analysed(raised)
        assert_allclose([mean.N, mean.F], [2 * one.N, one.F])
        assert_allclose(mean.covariance[:2, :2], (1 + 9) / 4 * one.covariance[:2, :2])
        assert "the yearly mean of 2 years" in mean.summary()
        assert_allclose(analysed(raised, year=2003).table, one.table)
        assert_allclose(analysed(raised, year="2004").N, 3 * one.N)
        assert_allclose(analysed(raised, year=2004).F_by_gear["se"], one.F_by_gear["se"])
        assert_allclose(analysed(raised, n_years=1).N, 4 * one.N)
        with pytest.raises(fp.InputError, match="not among the years of the catches: 2003, 2004"):
            analysed(raised, year=2005)


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_years_are_those_whose_landings_are_in_the_numbers():
    expected, landings = analysed(market()).N, dated(LANDED, TRIPLED)
    sampled = {"trips": TRIPS.with_columns(year=2003), "landings": landings}
    assert_allclose(analysed(market(**sampled)).N, expected)
    borrowed = market(**sampled, borrow={"year": {2004: 2003}})
    assert_allclose([analysed(borrowed).N, analysed(borrowed, year=2004).N], [2 * expected, 3 * expected])
    for pooled in (market(**sampled, merge={"year": [2003, 2004]}), market(landings=landings)):
        assert_allclose(analysed(pooled).N, 2 * expected)
        with pytest.raises(fp.InputError, match="pooled with others"):
            analysed(pooled, year=2004)
    flat = dated(*[FISH.join(TRIPS, on="trip").join(LANDED, on=["quarter", "gear"])] * 2)
    assert_allclose(analysed(market(flat, None, None)).N, expected)


@pytest.mark.filterwarnings("error")
def test_a_season_over_new_year_is_one_year():
    tables = (dated(own.with_columns(pl.col("quarter") + 3), own) for own in (TRIPS, LANDED))
    assert_allclose(analysed(market(dated(FISH, FISH), *tables)).N, 2 * analysed(market()).N)


@pytest.mark.filterwarnings("ignore:Landings with no sample")
def test_a_file_of_the_first_release_opens_whole(tmp_path):
    stored = load_numbers(VERSION_1)
    stored.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_1.read_text())
    stock = STOCK | {"Linf": 140, "K": 0.1}
    one, half = cohort_analysis(stored, **stock), cohort_analysis(stored, **stock, n_years=2)
    assert "not in this file, so taken as one" in one.summary()
    assert_allclose([half.N, half.table["N_se"]], [one.N / 2, one.table["N_se"] / 2])
    assert_allclose(half.table["F_se"], one.table["F_se"], atol=1e-12)
    with pytest.raises(fp.InputError, match="do not record their years"):
        cohort_analysis(stored, **stock, year=2004)


@pytest.mark.parametrize("change", [{"count": 0}, {"count": "2"}, {"each": 3}, {"each": {"2003": {}}}])
def test_damaged_years_are_refused(change, tmp_path):
    two_years().save(file := tmp_path / "numbers.json")
    content = json.loads(file.read_text())
    file.write_text(json.dumps(content | {"years": content["years"] | change}))
    with pytest.raises(fp.InputError, match="damaged"):
        load_numbers(file)


@pytest.mark.parametrize("name", ["numbers.json", "catches.csv"])
def test_the_command_takes_a_year(name, command, tmp_path, no_report):
    raised, one = two_years(), analysed(market()).N
    raised.save(tmp_path / "numbers.json")
    raised.by("year").select("year", "length", catch="estimate").write_csv(tmp_path / "catches.csv")
    for words, factor in (([], 2), (["--year", 2004], 3), (["--n-years", 4], 1)):
        status, _, errors = command("cohort", tmp_path / name, *FLAGS, *words, "--out", tmp_path / "out")
        assert (status, "yearly mean" in errors) == (0, not words)
        assert_allclose(pl.read_csv(tmp_path / "out/cohort.csv")["N"], factor * one)
