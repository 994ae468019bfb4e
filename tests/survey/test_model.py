"""The model index against a dense computation, and every method against a known truth."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.api import families
from statsmodels.stats.stattools import durbin_watson

import fishpower as fp
from fishpower._special import unbiased_exp
from fishpower.survey import indices, simulate_survey

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

TERMS = "C(stratum) + C(year)"


def dense_index(tows, areas, constant=0.0, within=False):
    """Return the index and its covariance from statsmodels' fits and the whole cells x cells matrix."""
    tows, weights = (
        pd.DataFrame(tows.to_dict(as_series=False)),
        areas["area"].to_numpy() / areas["area"].sum(),
    )
    tows["positive"] = 1.0 * (tows["catch"] + constant > 0)
    fitted = tows[tows["positive"] > 0].assign(y=lambda t: np.log(t["catch"] + constant))
    fit = smf.ols(f"y ~ {TERMS}", fitted).fit()
    spread = smf.ols("y ~ C(100 * year + stratum)", fitted).fit() if within else fit
    s2, df = spread.scale, spread.df_resid
    grid = pd.MultiIndex.from_product([np.unique(tows["year"]), areas["stratum"]], names=["year", "stratum"])
    x = smf.ols(f"year ~ {TERMS}", grid.to_frame()).exog
    eta, h = x @ fit.params.to_numpy(), x @ fit.normalized_cov_params.to_numpy() @ x.T
    own = h.diagonal()
    t = np.exp(eta) * unbiased_exp((1 - own) / 2, s2, df)
    cov = np.outer(t, t) - np.exp(eta[:, None] + eta) * unbiased_exp(1 - (own[:, None] + own) / 2 - h, s2, df)
    by_year = np.kron(np.eye(tows["year"].nunique()), weights)
    if tows["positive"].all():
        return by_year @ t - constant, by_year @ cov @ by_year.T
    logit = smf.glm(f"positive ~ {TERMS}", tows, family=families.Binomial()).fit(tol=1e-13)
    p = 1 / (1 + np.exp(-x @ logit.params.to_numpy()))
    slope = (by_year * t * p * (1 - p)) @ x
    return by_year @ (p * t), (by_year * p) @ cov @ (
        by_year * p
    ).T + slope @ logit.cov_params().to_numpy() @ slope.T


def with_a_missed_cell(survey):
    return survey.tows.filter((pl.col("year") != 2002) | (pl.col("stratum") != 2))


# From 2 degrees of freedom, where pairs are summed one by one, to thousands, where two nodes nearly do.
@pytest.mark.parametrize(
    ("strata", "years", "tows"),
    [(2, 3, 7), (3, 4, 14), (3, 4, 30), (3, 9, 70), (18, 10, 528), (8, 10, 4000)],
)
def test_against_the_dense_formulas(strata, years, tows):
    survey = simulate_survey(strata=strata, years=years, tows=tows, sigma2=1.2, rng=tows)
    result = indices(with_a_missed_cell(survey), survey.areas, method="model")
    index, covariance = dense_index(with_a_missed_cell(survey), survey.areas)
    assert_allclose(result.table["estimate"], index, rtol=1e-10)
    assert_allclose(result.covariance, covariance, rtol=1e-9, atol=1e-10 * covariance.max())
    assert_allclose(result.table["se"] ** 2, covariance.diagonal(), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"constant": 0.5}, {"residual_variance": "within"}])
def test_zeros_against_the_dense_formulas(options):
    survey = simulate_survey(strata=6, years=5, tows=500, zeros=0.35, rng=2)
    tows = with_a_missed_cell(survey)
    result = indices(tows, survey.areas, method="model", **options)
    index, covariance = dense_index(
        tows, survey.areas, options.get("constant", 0), "residual_variance" in options
    )
    assert_allclose(result.table["estimate"], index, rtol=1e-8)
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert ("added constant" if "constant" in options else "presence part") in result.summary()
    assert (result.n_obs, result.dropped) == (len(tows), {})


def test_separation_is_the_limit_of_the_dense_fit():
    survey = simulate_survey(strata=6, years=5, tows=400, zeros=0.35, rng=3)
    always = (pl.col("year") == 2003) | (pl.col("stratum") == 4)
    tows = survey.tows.with_columns(catch=pl.col("catch") + (always & (pl.col("catch") == 0)) * 2.0)
    result = indices(tows, survey.areas, method="model")
    index, covariance = dense_index(tows, survey.areas)
    assert_allclose(result.table["estimate"], index, rtol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-5)


def test_a_year_and_a_stratum_without_a_positive_tow():
    survey = simulate_survey(strata=6, years=5, tows=400, zeros=0.3, rng=4)
    never = (pl.col("year") == 2005) | (pl.col("stratum") == 6)
    with pytest.warns(fp.FishpowerWarning, match="No tow is positive in 2005"):
        result = indices(
            survey.tows.with_columns(catch=pl.col("catch") * ~never), survey.areas, method="model"
        )
    index, covariance = dense_index(survey.tows.filter(~never), survey.areas[:5])
    share = survey.areas["area"][:5].sum() / survey.areas["area"].sum()
    assert_allclose(result.table["estimate"], [*share * index, 0], rtol=1e-8)
    assert_allclose(result.covariance, np.pad(share**2 * covariance, (0, 1)), rtol=1e-6)
    last = result.table.row(-1, named=True)
    assert last["lower"] == 0 < last["upper"] < index.min()


@pytest.mark.parametrize("method", ["stratified", "delta", "model", "delta-gamma"])
def test_sparse_surveys_give_an_index_or_say_why_not(method):
    for seed in range(16):
        zeros = (0.05, 0.5, 0.9, 0.97)[seed % 4]
        tows, areas, _ = simulate_survey(
            strata=5, years=4, tows=(19, 45)[seed % 8 // 4], zeros=zeros, rng=seed
        )
        try:
            result = indices(tows, areas, method=method)
        except fp.InputError as error:
            assert "disconnected" in str(error)
            continue
        table = result.table.filter(pl.col("estimate").is_finite() & pl.col("se").is_finite())
        assert len(table) == len(result.table) or any("The tows" in doubt for doubt in result.warnings)
        assert (table["lower"] <= table["estimate"]).all() and (table["estimate"] <= table["upper"]).all()
        assert ((table["estimate"] > 0) == (table["n_zero"] < table["n_tows"])).all()


def test_unlinked_positive_tows_keep_their_catch():
    catch = [4, 9, 0, 0, 0, 0, 40, 90]
    tows = {"year": [1] * 4 + [2] * 4, "stratum": list("aabbaabb"), "catch": catch}
    with pytest.warns(fp.FishpowerWarning, match="unlinked groups"):
        result = indices(tows, {"a": 1, "b": 1}, method="model")
    assert_allclose(result.table["estimate"], [6.5 / 2, 65 / 2], rtol=0.01)


def test_a_missed_cell_with_no_finite_presence_widens_the_error():
    catch = {
        (1, "a"): [2, 5, 0],
        (1, "b"): [0, 0, 3, 4],
        (2, "a"): [3, 6, 7],
        (3, "a"): [0, 4],
        (3, "b"): [0, 2],
    }
    rows = [(*cell, value) for cell, values in catch.items() for value in values]
    tows = pl.DataFrame(rows, ["year", "stratum", "catch"], orient="row")
    with pytest.warns(fp.FishpowerWarning, match=r"no finite fit in some missed cells \(2: b\)"):
        result = indices(tows, {"a": 1, "b": 1}, method="model")
    certain = indices(tows.filter(pl.col("catch") > 0), {"a": 1, "b": 1}, method="model")
    filled = certain.cells().filter(year=2, stratum="b")["estimate"][0]
    assert result.table["estimate"][1] == pytest.approx(certain.table["estimate"][1])
    assert result.covariance[1, 1] == pytest.approx(certain.covariance[1, 1] + (0.5 * 0.5 * filled) ** 2)


def test_catches_that_are_not_lognormal_are_noticed():
    tows, areas, _ = simulate_survey(zeros=0.25, rng=1)  # one tow holds two fifths of the catch
    assert not any("expects" in doubt for doubt in indices(tows, areas, method="model").warnings)
    with pytest.warns(fp.FishpowerWarning, match="times the catch that the tows took"):
        indices(tows.with_columns(catch=np.random.default_rng(7).gamma(0.5, 1, 528)), areas, method="model")


def test_a_disconnected_survey_is_refused():
    tows = {"year": [1, 1, 2, 2], "stratum": list("aabb"), "catch": [1, 2, 3, 4]}
    with pytest.raises(fp.InputError, match="disconnected.*strata a in 1; strata b in 2"):
        indices(tows, {"a": 1, "b": 1}, method="model")


def test_residual_checks_against_statsmodels():
    survey = simulate_survey(strata=5, years=8, tows=200, zeros=0.2, rng=5)
    result = indices(survey.tows, survey.areas)
    tows = pd.DataFrame(survey.tows.to_dict(as_series=False)).query("catch > 0")
    fit = smf.ols(f"np.log(catch) ~ {TERMS}", tows).fit()
    residuals = result.residuals()
    assert residuals["row"].to_list() == list(tows.index)
    assert_allclose(residuals["standardised"], fit.get_influence().resid_studentized_internal, atol=1e-10)
    assert (residuals["probit"].arg_sort() == residuals["standardised"].arg_sort()).all()
    means = fit.resid.groupby([tows["stratum"], tows["year"]]).mean()
    assert_allclose(result.durbin_watson()["statistic"], means.groupby("stratum").agg(durbin_watson))


def replicates(count, methods, **options):
    """Return by method: mean estimate / truth, coverage, mean CV, and estimated / real variance."""
    tables = {method: [] for method in methods}
    for seed in range(count):
        tows, areas, truth = simulate_survey(rng=seed, **options)
        for method in methods:
            table = indices(tows, areas, method=method).table
            relative = table["estimate", "se", "lower", "upper"].to_numpy() / truth[["abundance"]].to_numpy()
            tables[method].append(relative)
    found = {}
    for method, own in tables.items():
        ratio, se, lower, upper = np.concatenate(own).T
        covered = ((lower <= 1) & (upper >= 1)).mean()
        found[method] = ratio.mean(), covered, np.mean(se / ratio), np.mean(se**2) / ratio.var()
    return found


@pytest.mark.slow
def test_at_the_size_of_the_paper():
    found = replicates(120, ["stratified", "delta", "model"])
    assert all(abs(own[0] - 1) < 0.025 for own in found.values())
    assert 0.93 < found["model"][1] < 0.965 and 0.85 < found["model"][3] < 1.15
    assert found["stratified"][1] > 0.8 and found["delta"][1] > 0.8
    assert found["model"][2] < 0.8 * found["stratified"][2]


@pytest.mark.slow
def test_with_half_the_tows_empty():
    ratio, coverage, _, variance = replicates(120, ["model"], zeros=0.5)["model"]
    assert abs(ratio - 1) < 0.03 and 0.92 < coverage < 0.975 and 0.8 < variance < 1.25


def test_many_strata_build_no_matrix_of_cells():
    tows, areas, _ = simulate_survey(strata=300, years=20, tows=15_000, zeros=0.3, rng=6)
    tracemalloc.start()
    try:
        covariance = indices(tows, areas, method="model").covariance
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * (300 * 20) ** 2 / 10 and np.linalg.eigvalsh(covariance).min() > 0
