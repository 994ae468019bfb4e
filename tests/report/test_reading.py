"""What a reader meets: the opening sentences, the order of the page, and its tables."""

import base64
import html
import io
import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fishpower as fp
from fishpower._result import format_column
from fishpower.model.trend import Trend
from fishpower.report.html.page import Page
from fishpower.tables.values.time_labels import read_timing

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def fleet(stock=-0.05, vessel_gain=0.0, area_gain=0.0, noise=0.3, n=4000):
    """Ten years, over which better vessels come in, or the fishing moves to richer strata."""
    rng = np.random.default_rng(0)
    year = rng.integers(0, 10, n)
    vessel, stratum = (year + rng.integers(0, 6, n) for _ in range(2))
    logs = stock * year + vessel_gain * vessel + area_gain * stratum + rng.normal(0, noise, n)
    columns = {"vessel": vessel, "stratum": stratum, "year": 2000 + year, "catch": np.exp(logs)}
    return pl.DataFrame(columns).with_columns(effort=1.0)


def page_of(result, tmp_path, **options):
    fp.report.write(result, tmp_path / "report.html", **options)
    return html.unescape((tmp_path / "report.html").read_text(encoding="utf-8")).replace("−", "-")


def downloads(page):
    found = re.findall(r'download="(.*?)" href="data:text/csv;base64,(.*?)"', page)
    assert len(dict(found)) == len(found)
    return {name: pl.read_csv(io.BytesIO(base64.b64decode(text))) for name, text in found}


@pytest.mark.parametrize(("se", "df"), [("classical", None), ("cluster", 14)])
def test_the_trend_and_its_interval_are_those_of_the_index(se, df, tmp_path):
    fit = fp.fit(fleet(), year="year")
    weights = np.linalg.pinv(np.vander(np.arange(10.0), 2))[0]
    slope = weights @ fit.index()["log_effect"].to_numpy()
    reach = stats.t.ppf(0.975, df or fit.df_residual) * np.sqrt(
        weights @ fit.covariance("year", se=se) @ weights
    )
    pattern = r"From 2000 to 2009 the index fell by (\S+)% a year \(95% interval (\S+)% to (\S+)%\)"
    told = np.array(re.search(pattern, page_of(fit, tmp_path, se=se)).groups(), float) * [-1, 1, 1]
    assert_allclose(told, 100 * np.expm1([slope, slope - reach, slope + reach]), atol=0.051)


@pytest.mark.parametrize(("gains", "term"), [((0.08, 0.01), "vessel"), ((0.01, 0.08), "stratum")])
def test_the_term_that_moved_the_index_is_named(gains, term, tmp_path):
    page = page_of(fp.fit(fleet(-0.05, *gains, noise=0.05), year="year"), tmp_path)
    assert "the index fell by" in page and "Nominal CPUE rose by 4." in page
    assert re.search(rf"did most was {term}, which raised nominal CPUE by 8\.\d% a year", page)


def test_the_opening_agrees_with_the_table_of_influence(tmp_path):
    """Depth does most, though what is left once the strata have offset it goes the way of the vessels."""
    rng = np.random.default_rng(1)
    rows = fleet(0, 0.03, noise=0.05)
    swing = np.where(rows["year"] % 2, 1, -1)
    depth = swing + rng.normal(size=rows.height)
    stratum = (rng.random(rows.height) < 0.5 - 0.4 * swing).astype(int)
    rows = rows.with_columns(
        depth=depth, stratum=stratum, catch=rows["catch"] * np.exp(0.3 * depth + 0.7 * stratum)
    )
    page = page_of(fp.fit(rows, year="year", covariates="depth"), tmp_path)
    (first, _, most, _), (second, _, next_most, _), _ = downloads(page)["influence.csv"].rows()
    assert (first, second) == ("depth", "stratum")
    assert f"did most was depth, which shifted nominal CPUE by {most:.0%} on average" in page
    assert f"Next came stratum, with {next_most:.0%}, and the two partly offset each other" in page


def test_the_opening_gives_the_trend_without_an_incomplete_year(tmp_path):
    rows = fleet(noise=0.05).with_row_index().filter((pl.col("year") < 2009) | (pl.col("index") % 5 == 0))
    rows = rows.with_columns(pl.col("catch") * (1 + (pl.col("year") == 2009)))
    page = page_of(fp.fit(rows, year="year"), tmp_path)
    assert re.search(r"Without 2009 it fell by (4\.[7-9]|5\.0)% a year", page)
    assert "In 2009, which is incomplete, it stood at" in page and "In 2008 it stood at" in page


@pytest.mark.parametrize(
    ("deviation", "told"), [(0, "may not differ at all"), (0.25, r"the factor is about (1\.[6-9]|2\.[0-2])")]
)
def test_a_spread_of_powers_is_told_less_its_errors(deviation, told, tmp_path):
    rng = np.random.default_rng(3)
    vessel = np.arange(2000) % 200
    catch = np.exp(rng.normal(0, deviation, 200)[vessel] + rng.normal(0, 1, 2000))
    assert re.search(
        told, page_of(fp.fit({"vessel": vessel, "catch": catch}, effort=None, stratum=None), tmp_path)
    )


def test_a_flat_index_has_no_trend_and_creep_is_named(tmp_path):
    page = page_of(fp.fit(fleet(0, noise=0.01), year="year"), tmp_path)
    assert "shows no clear trend" in page and "Standardising moved no year" in page
    page = page_of(fp.fit(fleet(0, noise=0.01), year="year", creep=0.03), tmp_path)
    assert "the effort creep that was set, which raised nominal CPUE by 3.0% a year" in page


def test_a_part_of_a_year_does_not_tilt_the_trend():
    timing = read_timing([np.array(["2018Q3", "2018Q4", "2019Q1", "2019Q2", "2019Q3", "2019Q4", "2020Q1"])])
    assert Trend.of(timing, 0.1 * timing.times + 2.0 * (timing.fractions < 0.2)).slope == pytest.approx(0.1)
    assert Trend.of(timing.take(np.arange(4)), np.arange(4.0)) is None


def test_findings_come_first_and_each_doubt_once(tmp_path):
    rows = fleet().with_columns(pl.col("catch") * (pl.int_range(pl.len()) % 3 > 0))
    page = page_of(fp.fit(rows, year="year"), tmp_path)
    marks = ["the index fell", "have a zero catch", "<img", "<details", "residual degrees of freedom"]
    assert sorted(marks, key=page.index) == marks and page.count("have a zero catch") == 1

    own = Page("title")
    for doubt in ("No position.", "Not written: a.csv. No position.", "No position."):
        own.warning(doubt)
    own.left_out("Maps", "No position.")
    assert own.html().count("No position.") == 1 and "Not written" in own.html()


def test_correlated_residuals_are_doubted_unless_errors_allow_for_them(tmp_path):
    shock = np.random.default_rng(1).normal(0, 0.4, (15, 10))
    rows = (rows := fleet()).with_columns(rows["catch"] * np.exp(shock[rows["vessel"], rows["year"] - 2000]))
    fit = fp.fit(rows, year="year")
    assert "intervals are too narrow" in page_of(fit, tmp_path)
    assert "intervals are too narrow" not in page_of(fit, tmp_path, se="cluster")
    assert "intervals are too narrow" not in page_of(fp.fit(fleet(), year="year"), tmp_path)


def test_every_table_can_be_downloaded_whole(tmp_path):
    fit = fp.fit(fp.simulate_fleet(vessels=90, hauls=3000, rng=1).logbook.to_pandas(), year="year")
    page = page_of(fit, tmp_path)
    files = downloads(page)
    assert len(files) == page.count("<details") + page.count('class="short"')
    assert "The first 60 of 90 rows" in page and files["powers.csv"].columns == list(fit.powers().columns)
    assert_allclose(files["powers.csv"]["estimate"], fit.powers()["estimate"], rtol=1e-14)


def test_a_wide_table_is_cut_into_pieces_that_name_their_rows():
    page = Page("title")
    page.table({"year": [2001, 2002]} | {f"c{k}": [1000.5 + k, 2.25] for k in range(40)})
    pieces = [re.findall(r"<th[^>]*>(\w+)</th>", own) for own in page.html().split("<table>")[1:]]
    assert all(own[0] == "year" and len(own) < 13 for own in pieces)
    assert [name for own in pieces for name in own[1:]] == [f"c{k}" for k in range(40)]


@pytest.mark.parametrize("seed", range(50))
def test_a_column_has_one_format_and_keeps_its_values(seed):
    rng = np.random.default_rng(seed)
    values = (10.0 ** rng.integers(-9, 13) * rng.lognormal(0, rng.choice([0.1, 1, 8]), 9)).tolist()
    *cells, missing = format_column([*values, np.nan], "estimate")
    assert (
        missing == "-"
        and len({re.sub(r"\d", "0", re.sub(r"^[\d,]+|[+-]\d+$", "", own)) for own in cells}) == 1
    )
    shown = [float(own.replace(",", "")) for own in cells]
    assert_allclose(shown, values, rtol=0.05, atol=5e-5 * (0.01 <= max(values) <= 1))


def test_labels_counts_and_p_values_have_their_own_formats():
    assert format_column([2018.125, 2018.5], "level") == ["2018.125", "2018.500"]
    assert format_column([2018], "year") + format_column([12000], "n") == ["2018", "12,000"]
    assert format_column([0.0, 3e-9, 0.25], "p") == ["<0.0001", "<0.0001", "0.2500"]
    assert format_column([0.0, -1e-17, 0.5], "explained") == ["0.0000", "0.0000", "0.5000"]


def test_variances_and_an_estimated_shape_are_told(tmp_path):
    fit = fp.fit(fleet(vessel_gain=0.1), year="year", random="vessel")
    page = page_of(fit, tmp_path)
    assert f"random effects is {fit.variances()['sd'][0]:.3f} (" in page and ": left out." not in page
    assert_allclose(downloads(page)["variances.csv"]["variance"], fit.variances()["variance"])
    counts = fleet(noise=0.7, n=1000).with_columns(catch=(10 * pl.col("catch")).round())
    fit = fp.fit(counts, year="year", family="negative-binomial")
    assert f"theta is estimated at {fit.theta:.2f}" in page_of(fit, tmp_path)
