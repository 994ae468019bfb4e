"""The delta-gamma index against statsmodels and the real surveys, and the warnings that lead to it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import families

import fishpower as fp
from fishpower.survey import delta_lognormal, indices, simulate_survey
from tests.survey.real import SURVEYS, performance, real_index, resampled, simulated

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

TERMS = "C(stratum) + C(year)"


def said(result, words):
    return any(words in doubt for doubt in result.warnings)


def dense_index(tows, areas, misfit):
    """Return the cells, the index and its covariance from statsmodels' fits, tow by tow."""
    tows = pd.DataFrame(tows.to_dict(as_series=False)).assign(positive=lambda t: 1.0 * (t["catch"] > 0))
    caught = tows[tows["catch"] > 0]
    gamma = smf.glm(f"catch ~ {TERMS}", caught, family=families.Gamma(families.links.Log()))
    fit = gamma.fit(tol=1e-14, maxiter=500, tol_criterion="params")
    logit = smf.glm(f"positive ~ {TERMS}", tows, family=families.Binomial()).fit(tol=1e-13)
    grid = pd.MultiIndex.from_product([np.unique(tows["year"]), areas["stratum"]], names=["year", "stratum"])
    x = smf.ols(f"year ~ {TERMS}", grid.to_frame()).exog
    p = 1 / (1 + np.exp(-x @ logit.params.to_numpy()))
    cells = p * np.exp(x @ fit.params.to_numpy())
    parts = np.kron(np.eye(tows["year"].nunique()), areas["area"].to_numpy() / areas["area"].sum()) * cells

    # Least squares on the relative residuals has the gamma fit's robust covariance.
    relative = smf.ols(f"r ~ {TERMS}", caught.assign(r=caught["catch"] / fit.mu - 1)).fit()
    slope, of_presence = parts @ x, (parts * (1 - p)) @ x
    counts = caught.groupby(["year", "stratum"]).size().reindex(grid, fill_value=0).to_numpy()
    gaps = slope @ relative.normalized_cov_params.to_numpy() @ x.T * counts - parts
    covariance = (
        slope @ relative.cov_HC3 @ slope.T + of_presence @ logit.cov_params().to_numpy() @ of_presence.T
    )
    return cells, parts.sum(axis=1), covariance + misfit * gaps @ gaps.T


def test_against_statsmodels_with_a_missed_cell():
    tows, areas, _ = simulate_survey(
        strata=6, years=5, tows=600, zeros=0.35, sigma2=0.6, interaction=0.6, rng=2
    )
    tows = tows.filter((pl.col("year") != 2002) | (pl.col("stratum") != 2))
    with pytest.warns(fp.FishpowerWarning, match=r"missed \(2002: 2\). The model fills"):
        result = indices(tows, areas, method="delta-gamma")
    misfit = result._fitted.misfit
    cells, index, covariance = dense_index(tows, areas, misfit)
    assert misfit > 0.05
    assert_allclose(result.cells()["estimate"], cells, rtol=1e-7)
    assert_allclose(result.table["estimate"], index, rtol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-6, atol=1e-7 * covariance.max())
    assert_allclose(result.table["se"] ** 2, covariance.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("interaction", [0, 0.3])
def test_the_misfit_finds_the_interaction(interaction):
    tows, areas, _ = simulate_survey(
        strata=30, years=30, tows=20_000, sigma2=0.3, interaction=interaction, rng=1
    )
    misfit = indices(tows, areas, method="delta-gamma")._facts()["model"]["misfit"]
    assert misfit == pytest.approx(interaction, abs=0.05)


def test_a_year_with_one_positive_tow_or_none():
    tows, areas, _ = simulate_survey(strata=5, years=5, tows=300, zeros=0.3, rng=4)
    late = pl.col("year") > 2003
    first = (pl.col("year") == 2004) & pl.col("year").is_first_distinct()
    result = indices(
        tows.with_columns(catch=pl.col("catch") * ~late + 3.0 * first), areas, method="delta-gamma"
    )
    assert said(result, "Fewer than 5 tows are positive in 2004") and said(
        result, "No tow is positive in 2005"
    )
    # One tow tells neither how often nor how much, and each doubt alone is about the whole estimate.
    assert result.table["cv"][3] > 1.2
    assert result.table["estimate", "se", "lower"].row(4) == (0, 0, 0) and not result.covariance[4].any()


@pytest.fixture(scope="module")
def patchier():
    """The mean catch rises by half, and the tows get patchier."""
    z = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    years = [mean * np.exp(sd * z) / np.exp(sd * z).mean() for mean, sd in ((10, 0.7), (15, 1.8))]
    catch = np.repeat(years, 2, axis=0).ravel()
    return {
        "year": np.repeat([2001, 2002], 80),
        "stratum": np.tile(np.repeat(["A", "B"], 40), 2),
        "catch": catch,
    }


def test_a_reversed_trend_is_warned_of_and_the_gamma_keeps_it(patchier):
    with pytest.warns(
        fp.FishpowerWarning, match=r"trend departs.*2002 over 2001 is 0\.\d+ .* 1\.50 by the strat"
    ):
        indices(patchier, {"A": 1, "B": 1}, method="model")
    result = indices(patchier, {"A": 1, "B": 1}, method="delta-gamma")
    assert_allclose(result.table["estimate"], [10, 15])
    assert not said(result, "trend")


def test_a_departure_in_the_middle_of_the_series_is_warned_of(patchier):
    tows = pl.DataFrame(patchier)
    tows = pl.concat([tows, tows.filter(year=2001).with_columns(pl.col("year") + 2)])
    assert said(indices(tows, {"A": 1, "B": 1}, method="model"), "mean's: 2002 over 2001")


def test_missing_the_rich_stratum_is_no_departure():
    tows, areas, _ = simulate_survey(strata=4, years=6, tows=2000, sigma2=0.2, rng=1)
    rich = pl.col("stratum") == 1
    tows = tows.with_columns(pl.col("catch") * (1 + 30 * rich)).filter(~rich | (pl.col("year") < 2005))
    trend = indices(tows, areas, method="delta-gamma")._trend
    assert trend.ratio > 2 * trend.stratified and not trend.departs


@pytest.mark.usefixtures("unarranged_figures")
def test_the_report_opens_with_both_trends(patchier, tmp_path):
    result = indices(patchier, {"A": 1, "B": 1}, method="model")
    left, right = fp.report.plot_survey_trend(result).axes
    assert_allclose([line.get_ydata() for line in left.lines], [[10, 15], result.table["estimate"]])
    assert_allclose(right.lines[0].get_ydata(), [0.8, 1.2])
    fp.report.write(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("trend departs") < page.rindex("Beside the stratified mean") < page.index("<img")


def test_a_pennington_mean_above_every_tow_names_its_cell():
    catch = [0.001, 40, 50, 60, 70]
    tows = {"year": [2001] * 10, "stratum": ["A"] * 5 + ["B"] * 5, "catch": [*catch, 7, 7, 7, 7, 7]}
    with pytest.warns(
        fp.FishpowerWarning, match=r"\(2001: A\). In stratum A in 2001 it is 1,107.*largest is 70"
    ):
        indices(tows, {"A": 1, "B": 1}, method="delta")
    with pytest.warns(fp.FishpowerWarning, match="mean is 1,107"):
        delta_lognormal(catch)
    assert not said(
        indices(tows | {"catch": [30, *tows["catch"][1:]]}, {"A": 1, "B": 1}, method="delta"), "Penn"
    )


def test_the_cautious_interval_has_at_least_the_mean_cv():
    tows, areas, _ = simulate_survey(rng=1)
    own, cautious = (indices(tows, areas, interval=rule).table for rule in ("own", "cautious"))
    assert own.equals(indices(tows, areas).table) and own["estimate", "se"].equals(cautious["estimate", "se"])
    squares = own["cv"].to_numpy() ** 2
    spread = stats.t.ppf(0.975, own["n_tows"] - 18) * np.sqrt(np.log1p(np.maximum(squares, squares.mean())))
    assert_allclose(cautious["upper"], own["estimate"] * np.exp(spread))
    assert_allclose(cautious["lower"], own["estimate"] * np.exp(-spread))


@pytest.mark.slow
def test_coverage_where_the_gamma_model_is_false():
    surveys = list(simulated(60, zeros=0.25, interaction=0.7))
    ratio, coverage, _ = performance(surveys, method="delta-gamma")
    assert abs(ratio - 1) < 0.08 and 0.88 < coverage < 0.97
    assert performance(surveys, interval="cautious")[1] > performance(surveys)[1] + 0.05


@pytest.mark.parametrize("catch", SURVEYS)
def test_the_real_surveys_keep_their_level_and_trend(reference, catch):
    result, design = real_index(reference, catch, method="delta-gamma"), real_index(reference, catch)
    assert 0.85 < (result.table["estimate"] / design.table["estimate"]).median() < 1.15
    assert not said(result, "trend departs") and not said(result, "expects")
    assert result.cells()["estimate"].is_finite().all() and np.linalg.eigvalsh(result.covariance).min() > 0


def test_georges_bank_haddock(reference):
    with pytest.warns(
        fp.FishpowerWarning, match="2005 to 2014 over 1963 to 1972 is 0.49 by this method and 1.29"
    ):
        result = real_index(reference, "haddock_kg", method="model")
    assert not said(result, "relative")
    assert "is 1.14 by this method" in real_index(reference, "haddock_kg", method="delta-gamma").summary()


@pytest.mark.slow
@pytest.mark.parametrize("catch", ["cod_kg", "plaice_kg", "haddock_kg", "lingcod_kg"])
def test_coverage_on_the_real_surveys(reference, catch):
    surveys = list(resampled(reference, catch, 200))
    assert 0.88 < performance(surveys, interval="cautious")[1] < 0.97
    assert 0.91 < performance(surveys, method="delta-gamma")[1] < 0.975
    assert (
        0.90
        < performance(resampled(reference, catch, 200, within_cells=True), method="delta-gamma")[1]
        < 0.975
    )
