"""An index by step of time, and a model with no vessel."""

import calendar
import warnings

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("error::fishpower.FishpowerWarning")
STEPS = ["year", "name"]


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(5), 2400
    vessel, year, month, area = (rng.integers(size, size=n) for size in (24, 3, 12, 3))
    table = pl.DataFrame({"vessel": vessel, "year": 2018 + year, "month": month + 1, "stratum": area})
    return table.with_columns(
        name=np.array(calendar.month_abbr)[month + 1],
        quarter=month // 3 + 1,
        serial=12 * year + month,
        trip=np.arange(n) // 4,
        effort=rng.uniform(1, 2, n),
        catch=np.exp(0.02 * vessel + 0.3 * area - 0.03 * (12 * year + month) + rng.normal(0, 0.3, n)),
    ).sort("vessel")


ROUTES = {
    "fit": lambda rows, year: fp.fit(rows, year=year),
    "batches": lambda rows, year: fp.fit(list(rows.sort("name").iter_slices(700)), year=year),
    "gamma": lambda rows, year: fp.fit(rows, year=year, family="gamma"),
    "grouped": lambda rows, year: fp.fit(list(rows.iter_slices(700)), year=year, grouped=True),
    "species": lambda rows, year: fp.fit_species(rows, ["catch"], year=year)["catch"],
    "trips": lambda rows, year: fp.fit_trips(rows.with_row_index("id"), trip="id", time="effort", year=year),
}


@pytest.mark.parametrize("route", ROUTES)
def test_named_months_come_in_order_of_time(route, rows):
    warnings.filterwarnings("ignore", "The residuals trend")  # these catches do not grow with the time
    ours, plain = ROUTES[route](rows, STEPS), ROUTES[route](rows, "serial")
    assert ours.index()["level"].to_list()[:3] == ["2018:Jan", "2018:Feb", "2018:Mar"]
    assert_close(ours.index()["time"], 2018 + (np.arange(36) + 0.5) / 12)
    for column in ("n", "estimate", "se", "nominal"):
        assert_close(ours.index("2019:Feb", "robust")[column], plain.index(13, "robust")[column], 1e-6)
    assert_close(ours.powers()["se"], plain.powers()["se"], 1e-6)


def test_steps_go_through_the_files_of_reductions(rows, tmp_path):
    fleets = [rows.filter(pl.col("vessel") < 9, pl.col("month") > 2), rows.filter(pl.col("vessel") >= 9)]
    for k, fleet in enumerate(fleets):
        fp.reduce(fleet, year=STEPS).save(tmp_path / str(k))
    pooled, whole = fp.combine([tmp_path / "0", tmp_path / "1"]), fp.fit(pl.concat(fleets), year="serial")
    assert_close(pooled.index()["estimate"], whole.index()["estimate"])
    assert_close(pooled.covariance("year"), whole.covariance("year"))
    assert_close(pooled.powers(0, data=fleets[0])["se"], whole.powers(0)["se"][:9])


def test_a_core_fleet_counts_years_and_not_steps(rows):
    rows = rows.filter((pl.col("vessel") > 3) | (pl.col("year") < 2020))
    rule = {"min_years": 3, "min_rows_per_year": 28}
    ours, plain = (fp.fit(rows, year=year, **rule) for year in (STEPS, "year"))
    assert ours.powers()["level"].to_list() == plain.powers()["level"].to_list()
    assert 5 < ours.n_vessels < 20


def test_creep_is_by_the_year_in_every_table(rows):
    areas = {0: 1.0, 1: 2.0, 2: 5.0}
    raised = rows.with_columns(pl.col("effort") * 1.1 ** (pl.col("serial") / 12))
    ours, plain = fp.fit(rows, year=STEPS, creep=0.1), fp.fit(raised, year="serial")
    assert_close(ours.index()["estimate"], plain.index()["estimate"])
    assert_close(ours.area_index(areas)["estimate"], plain.area_index(areas)["estimate"])
    assert_close(ours.standardised_effort()["estimate"], plain.standardised_effort()["estimate"])
    with pytest.raises(fp.InputError, match="20181 is not a year.*--year year,quarter"):
        fp.fit(rows.with_columns(code=pl.col("year") * 10 + pl.col("quarter")), year="code", creep=0.1)


def test_trends_are_by_the_year_and_lags_by_the_step(rows):
    rows = rows.filter(pl.col("serial").is_between(5, 9).not_())
    ours, plain = (fp.diagnose(fp.fit(rows, year=year)) for year in (STEPS, "serial"))
    delta = plain.influence().filter(term="vessel")
    assert_close(
        ours.overall_influence()["trend"][0], np.expm1(np.polyfit(delta["year"] / 12, delta["delta"], 1)[0])
    )
    lags = ours.time_correlation()
    assert set(lags["unit"]) == {"month"}
    assert_close(lags["correlation"], plain.time_correlation("serial")["correlation"])
    assert_close(*(plain.time_correlation(["year", own])["pairs"] for own in ("name", "month")))


@pytest.mark.parametrize("form", ["columns", "text", "decimal"])
def test_exports_and_plots_know_the_time_of_year(form, rows, tmp_path):
    rows = rows.with_columns(
        text=pl.format("Q{} {}", "quarter", "year"), decimal=pl.col("year") + (pl.col("quarter") - 0.5) / 4
    )
    fit = fp.fit(rows, year=["year", "quarter"] if form == "columns" else form)
    fit.index().write_csv(path := tmp_path / "index.csv")
    times, estimates = 2018.125 + np.arange(12) / 4, fp.fit(rows, year="decimal").index()["estimate"]
    written = np.loadtxt(fp.export.stock_synthesis(path).splitlines()[:-1])
    assert_close(written[:, [0, 1, 3]].T, [times // 1, [2.5, 5.5, 8.5, 11.5] * 3, estimates], 1e-7)
    assert_close(fp.export.spict(fit)["timeI"], times)
    assert_close(fp.export.jabba(fit).cpue["index_Q2"], estimates[1::4])
    for plot in (fp.report.plot_index, fp.report.plot_steps, fp.report.plot_standardised_effort):
        assert_close(plot(fit).axes[0].lines[0].get_xdata(), times)
    with pytest.raises(fp.InputError, match="Leave out month"):
        fp.export.spict(fit, month=3)


def test_a_table_may_hold_its_own_months_or_split_years():
    index = {"year": [2019, 2018, 2018], "estimate": [1, 2, 3], "cv": [0.1] * 3}
    assert fp.export.spict(index | {"month": [2, 8, 2]})["timeI"].to_list() == [2018.125, 2018.625, 2019.125]
    with pytest.warns(fp.FishpowerWarning, match="1998/99 is written as 1998"):
        table = fp.export.spict(index | {"year": ["1998/99", "1999/00", "2000/01"]})
    assert table["timeI"].to_list() == [1998.5, 1999.5, 2000.5]


def test_steps_that_tell_no_time_are_fitted_with_a_warning(rows):
    split = rows.with_columns(year=pl.format("{}/{}", "year", pl.col("year") + 1))
    with pytest.warns(fp.FishpowerWarning, match="order of its labels.*which month"):
        fit = fp.fit(split, year=["year", "month"])
    with pytest.raises(fp.InputError, match="not a year"):
        fp.export.spict(fit)


@pytest.mark.parametrize(
    ("se", "kind"), [("classical", "nonrobust"), ("robust", "HC1"), ("cluster", "cluster")]
)
def test_a_fit_with_no_vessel_agrees_with_statsmodels(se, kind, rows):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    frame, clustered = rows.to_pandas(), se == "cluster"
    theirs = ols("np.log(catch / effort) ~ C(year) + C(stratum)", frame).fit(
        cov_type=kind, cov_kwds={"groups": frame["trip"]} if clustered else None
    )
    fit = fp.fit(rows.drop("vessel"), vessel=None, year="year")
    ours = fit.index(2018, se, cluster="trip" if clustered else None)[1:]
    assert_close(ours["log_effect"], theirs.params.iloc[1:3])
    assert_close(ours["se"], theirs.bse.iloc[1:3])


def test_what_needs_a_vessel_says_so(rows):
    fit = fp.fit(rows, vessel=None, year="year")
    for call in (
        fit.powers,
        fit.standardised_effort,
        fp.diagnose(fit).precision,
        lambda: fit.index(se="jackknife"),
        lambda: fp.fit(rows, vessel=None, min_rows=2),
        lambda: fp.fit(rows, vessel=None, grouped=True),
        lambda: fp.fit(rows, vessel=None, stratum=None),
        lambda: fp.fit(rows.drop("vessel")),
        lambda: fp.reduce(rows, vessel=None),
        lambda: fp.fit_trips(rows, vessel=None),
    ):
        with pytest.raises(fp.InputError, match="vessel"):
            call()


@pytest.mark.parametrize(
    ("flags", "title"),
    [
        ("--year year,name", "Abundance index"),
        ("", "Density by stratum"),
        ("--no-stratum --factor month", "Effects"),
    ],
)
def test_the_command_with_no_vessel(flags, title, rows, command, tmp_path):
    rows.drop("vessel").write_csv(tmp_path / "log.csv")
    words = [
        "fit",
        tmp_path / "log.csv",
        "--no-vessel",
        *flags.split(),
        "--se",
        "cluster",
        "--cluster",
        "trip",
    ]
    status, out, err = command(*words)
    assert (status, err) == (0, "") and f"{title} (95% intervals; se: clustered by trip" in out
    assert command(*words, "--diagnostics", "--no-report", "--out", tmp_path / "out")[::2] == (0, "")
