"""Diagnostics against a worked case, statsmodels and sums over every pair of rows."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import j0

import fishpower as fp
from fishpower import _machine

DAY_ONE = datetime.date(2001, 1, 1)


@pytest.fixture(scope="module")
def hauls():
    rng = np.random.default_rng(1)
    table = fp.simulate_fleet(vessels=8, years=4, areas=2, seasons=2, hauls=400, rng=2).logbook
    return table.with_columns(
        w=rng.uniform(0.5, 2, 400),
        day=rng.integers(0, 60, 400),
        lon=rng.uniform(179, 181, 400),
        lat=rng.uniform(50, 52, 400),
        y=(pl.col("catch") / pl.col("effort")).log(),
        bycatch=pl.col("catch") * (rng.random(400) < 0.6),
    ).with_columns(date=pl.lit(DAY_ONE) + pl.duration(days="day"), lon=(pl.col("lon") + 180) % 360 - 180)


def test_the_worked_case():
    cpue = [10, 12, 9, 21, 8, 9, 15, 18, 6, 13, 11, 14]
    table = pd.DataFrame({"year": np.repeat([1, 2, 3], 4), "vessel": list("AAABAABBABBB"), "catch": cpue})
    checks = fp.diagnose(fp.fit(table, effort=None, stratum=None, year="year"))
    nominal, index = [1.0680245, 1.0276483, 0.9111173], [1.2728842, 1.0276483, 0.7644808]
    assert isinstance(checks.steps(), pd.DataFrame)
    assert_allclose(checks.steps()["estimate"], nominal + index, atol=1e-7)
    assert_allclose(checks.influence()["delta"], [-0.1754747, 0, 0.1754747], atol=1e-7)
    assert_allclose(checks.overall_influence()[["overall", "trend"]], [[0.1241004, 0.1918118]], atol=1e-7)
    coefficients, distribution, influence = checks.cdi("vessel")
    assert_allclose(np.diff(coefficients["log_effect"]), 4 * 0.1754747, atol=1e-6)
    assert list(distribution["share"]) == [0.75, 0.25, 0.5, 0.5, 0.25, 0.75]
    assert_allclose(influence["influence"], np.divide(nominal, index), atol=1e-7)


@pytest.mark.parametrize("curve", [{"covariates": "depth"}, {"splines": {"depth": 3}}])
def test_the_influences_multiply_to_nominal_over_index(hauls, curve):
    checks = fp.diagnose(fit := fp.fit(hauls, year="year", **curve))
    total = checks.influence()["delta"].to_numpy().reshape(3, 4).sum(axis=0)
    assert_allclose(total - total.mean(), np.log(fit.index()["nominal"] / fit.index()["estimate"]), atol=1e-9)
    classes, distribution, influence = checks.cdi("depth")
    assert classes["level"].is_sorted() and classes["n"].sum() == 400
    rebuilt = distribution.join(classes, on="level").group_by("year").agg(pl.col("share").dot("log_effect"))
    assert_allclose(rebuilt.sort("year")["share"], influence["delta"], atol=0.01)


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_a_term_that_swallows_the_year_gives_no_step_and_no_influence(hauls):
    checks = fp.diagnose(fp.fit(hauls, year="year", stratum=["year", "area"]))
    steps = checks.steps()["estimate"].to_numpy().reshape(3, 4)
    assert_allclose(steps[1], fp.fit(hauls, year="year", stratum=None).index()["estimate"])
    assert np.isnan(steps[2]).all()
    with pytest.warns(fp.FishpowerWarning, match="influence of year:area is NaN"):
        assert checks.overall_influence()["overall"].is_nan().to_list() == [False, True]


def test_terms_agree_with_statsmodels(hauls):
    frame, sides = hauls.to_pandas(), ["1", "C(year)", "vessel", "stratum", "depth"]
    formulas = [" + ".join(sides[:k]) for k in range(1, 6)]
    table = fp.diagnose(fp.fit(hauls, year="year", covariates="depth", weights="w")).terms()
    models = [smf.wls(f"y ~ {own}", frame, weights=frame["w"]).fit() for own in formulas]
    assert_allclose(table["aic"], [model.aic + 2 for model in models])  # it does not count the variance
    assert_allclose(table["cumulative"], [model.rsquared for model in models], atol=1e-12)
    assert table["df"].to_list() == [1, 3, 7, 3, 1]

    fit = fp.fit(hauls, catch="bycatch", year="year", covariates="depth", family="poisson")
    options = {"family": sm.families.Poisson(), "exposure": frame["effort"]}
    deviances = [smf.glm(f"bycatch ~ {own}", frame, **options).fit().deviance for own in formulas]
    assert_allclose(fp.diagnose(fit).terms()["deviance"], deviances)


def test_a_delta_fit_gives_its_presence_and_the_residuals_of_its_positive_part(hauls):
    checks = fp.diagnose(fit := fp.fit(hauls, catch="bycatch", year="year", family="delta-lognormal"))
    observed = hauls.group_by("year").agg((pl.col("bycatch") > 0).mean()).sort("year")["bycatch"]
    assert_allclose(checks.presence()["observed"], observed)
    assert_allclose(checks.steps()["estimate"][-4:], fit.index()["estimate"])
    positive = smf.ols(
        "y ~ C(year) + vessel + stratum", hauls.filter(pl.col("bycatch") > 0).to_pandas()
    ).fit()
    assert_allclose(checks.qq()["residual"], np.sort(positive.resid), atol=1e-9)
    assert checks.histogram(bins=7)["n"].to_list() == list(np.histogram(positive.resid, 7)[0])
    assert checks.terms()["cumulative_positive"][-1] == pytest.approx(positive.rsquared)


def test_variance_intervals_cover_and_find_a_noisy_vessel():
    table = fp.simulate_fleet(vessels=400, hauls=12_000, rng=4).logbook
    even = fp.diagnose(fp.fit(table, year="year")).variance()
    assert 0.92 < ((even["lower"] < 1) & (even["upper"] > 1)).mean() < 0.98
    noise = np.random.default_rng(0).lognormal(0, 1.5 * (table["vessel"] == "V007").to_numpy())
    noisy = fp.diagnose(fp.fit(table.with_columns(pl.col("catch") * noise), year="year")).variance()
    assert noisy["level"][noisy["lower"].arg_max()] == "V007"


def over_pairs(residuals, chosen):
    first, second = np.triu(chosen, 1).nonzero()
    a, b = residuals[first], residuals[second]
    return len(a), 2 * (a @ b) / (a @ a + b @ b)


def alike(column):
    return column.to_numpy()[:, None] == column.to_numpy()


@pytest.mark.parametrize("time", ["day", "date", "iso", "packed", ["year", "day"]])
def test_correlation_in_time_is_that_over_every_pair(hauls, time, short_stretches):
    dates = {
        "iso": hauls["date"].dt.strftime("%F 06:00"),
        "packed": hauls["date"].dt.strftime("%Y%m%d").cast(int),
    }
    fit = fp.fit(hauls.with_columns(**dates), year="year")
    table = fp.diagnose(fit).time_correlation(time, lags=5, step=2)
    steps, same = hauls["day"].to_numpy() // 2, alike(hauls["vessel"])
    same &= alike(hauls["year"]) | isinstance(time, str)
    expected = [over_pairs(fit.residuals(), same & (abs(steps[:, None] - steps) == lag)) for lag in range(6)]
    assert_allclose(table["pairs", "correlation"].to_numpy(), expected, atol=1e-12)
    assert table["lag"].to_list() == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize("max_cells", [0, 1 << 20])
@pytest.mark.parametrize("step", [1, 2])
def test_correlation_by_the_years_is_that_over_every_pair(hauls, monkeypatch, max_cells, step):
    monkeypatch.setattr("fishpower.power.diagnostics.correlation.MAX_TABLE_CELLS", max_cells)
    fit = fp.fit(hauls, year="year")
    table = fp.diagnose(fit).time_correlation(step=step)
    steps, same = (hauls["year"] - hauls["year"].min()).to_numpy() // step, alike(hauls["vessel"])
    lags = range(steps.max() + 1)
    expected = [over_pairs(fit.residuals(), same & (abs(steps[:, None] - steps) == lag)) for lag in lags]
    assert_allclose(table["pairs", "correlation"].to_numpy(), expected, atol=1e-12)


def test_other_dates_go_by_month_and_missing_times_are_counted(hauls):
    written = pl.when(pl.col("day") > 0).then(pl.col("date").dt.strftime("%d/%m/%Y"))
    checks = fp.diagnose(fp.fit(hauls.with_columns(date=written), year="year"))
    with pytest.warns(fp.FishpowerWarning, match=f"{(hauls['day'] == 0).sum()} rows that have no time"):
        table = checks.time_correlation("date")
    assert (table["unit"][0], table["lag"].to_list()) == ("month", [0, 1, 2])


def test_correlation_in_space_is_that_over_every_pair_across_the_date_line(hauls):
    rounded = hauls.with_columns((pl.col("lon", "lat") * 4).round() / 4)
    fit = fp.fit(rounded, year="year")
    table = fp.diagnose(fit).space_correlation("lon", "lat", classes=4, reach=160)
    lon, lat = np.radians(rounded["lon", "lat"].to_numpy().T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across))
    expected = [over_pairs(fit.residuals(), alike(hauls["year"]) & (km // 40 == k)) for k in range(4)]
    assert_allclose(table["pairs", "correlation"].to_numpy(), expected, atol=1e-12)
    with pytest.raises(fp.InputError, match=r"'lon' is .* longitude and then the latitude"):
        fp.diagnose(fit).space_correlation("lat", "lon")


def test_a_known_wave_in_space_shows_through_the_grid():
    rng, table = np.random.default_rng(5), fp.simulate_fleet(hauls=20_000, sigma=0.5, rng=5).logbook
    x, y = rng.uniform(0, 100, (2, 20_000))
    wavy = table.with_columns(pl.col("catch") * np.exp(np.sin(x * np.pi / 10) / 2**0.5), x=x, y=y)
    found = fp.diagnose(fp.fit(wavy, year="year")).space_correlation(
        "x", "y", degrees=False, classes=8, reach=24
    )
    assert_allclose(found["correlation"], j0(found["distance"].to_numpy() * np.pi / 10) / 2, atol=0.05)


@pytest.fixture(scope="module")
def register():
    lengths = np.random.default_rng(3).uniform(10, 40, 8)
    return pl.DataFrame(
        {"vessel": [f"V{k}" for k in range(1, 9)], "length": lengths, "gear": list("abababba")}
    )


@pytest.mark.parametrize("weights", ["precision", "rows"])
def test_traits_agree_with_statsmodels(hauls, register, weights):
    powers = (fit := fp.fit(hauls, year="year")).powers()
    table = fp.diagnose(fit).traits(register.reverse(), log="length", weights=weights)
    sizes = (powers["se"] ** -2.0 if weights == "precision" else powers["n"]).to_numpy()
    model = smf.wls(
        "y ~ np.log(length) + gear", register.with_columns(y=powers["log_effect"]).to_pandas(), weights=sizes
    ).fit()
    expected = np.column_stack([model.params, model.bse, model.pvalues, model.HC1_se, model.conf_int()])
    assert table["term"].to_list() == ["(constant)", "ln length", "gear: b"]
    assert_allclose(
        table["estimate", "se", "p", "robust_se", "lower", "upper"].to_numpy(), expected[[0, 2, 1]]
    )
    assert table["r_squared"][0] == pytest.approx(model.rsquared)


def test_faults_in_the_traits_are_named(hauls, register):
    checks = fp.diagnose(fp.fit(hauls, year="year"))
    with pytest.warns(fp.FishpowerWarning, match="1 of the 8 vessels for missing traits: V1"):
        assert checks.traits(register[1:])["n"][0] == 7
    faults = {
        "V1 has several rows": pl.concat([register, register[:1]]),
        "'twice' is constant, or follows": register.with_columns(twice=2 * pl.col("length")),
        "labels match": register.with_columns(pl.col("vessel") + "x"),
        "l2": register.with_columns(length=pl.Series(["l2", *"2345678"])),
    }
    for message, table in faults.items():
        with pytest.raises(fp.InputError, match=message):
            checks.traits(table)


def test_rows_are_read_once_and_only_when_needed(hauls):
    passes = []
    fit = fp.fit(lambda: passes.append(1) or [hauls[:150], hauls[150:]], year="year")
    checks, before = fp.diagnose(fit), len(passes)
    checks.terms(), checks.steps(), checks.precision()
    assert len(passes) == before
    checks.influence(), checks.cdi(), checks.qq(), checks.variance("stratum"), checks.time_correlation()
    assert len(passes) == before + 1


def test_a_grouped_fit_has_the_same_diagnostics(hauls):
    tables = [
        fp.diagnose(fp.fit(hauls.sort("vessel"), year="year", grouped=own)).influence()
        for own in (True, False)
    ]
    assert_allclose(tables[0]["delta"], tables[1]["delta"], atol=1e-12)


def test_too_little_memory_is_refused_before_reading(hauls, monkeypatch):
    fit = fp.fit(hauls, year="year")
    monkeypatch.setattr(_machine, "fits_in_memory", lambda size: False)
    with pytest.raises(fp.InputError, match="Holding the rows"):
        fit.index(se="bootstrap")


def test_the_summary_gives_the_figures_of_the_tables(hauls):
    checks = fp.diagnose(fp.fit(hauls, year="year"))
    text, overall = " ".join(checks.summary().split()), checks.overall_influence()
    assert f"explain {checks.terms()['cumulative'][-1]:.1%} of the deviance" in text
    assert f"vessel: {overall['overall'][0]:.1%} overall" in text
    assert "Influence" not in fp.diagnose(fp.fit(hauls)).summary()


def test_a_grouped_fit_is_a_fit(hauls):
    assert type(fp.fit(hauls.sort("vessel"), year="year", grouped=True)) is fp.Fit


def test_a_delta_fit_gives_depth_the_influence_that_it_had():
    """The stock is steady. A share of the tows goes to depths where the species is never caught."""
    rng = np.random.default_rng(0)
    year = np.arange(12_000) % 3
    is_deep = rng.random(len(year)) < np.array([0.05, 0.3, 0.6])[year]
    depth = np.where(is_deep, rng.uniform(8, 12, len(year)), rng.normal(0.3 * year, 1))
    caught = rng.random(len(year)) < 1 / (1 + np.exp(2 * depth - 2))
    catch = caught * np.exp(rng.normal(-0.5 * depth, 0.3))
    rows = {"year": year, "depth": depth, "catch": catch}
    model = {"vessel": None, "stratum": None, "effort": None, "year": "year", "family": "delta-lognormal"}
    delta = fp.diagnose(fp.fit(rows, covariates="depth", **model)).influence()["delta"].to_numpy()
    unstandardised = fp.fit(rows, **model).index()["log_effect"].to_numpy()
    assert_allclose(delta - delta.mean(), unstandardised, atol=0.04)
