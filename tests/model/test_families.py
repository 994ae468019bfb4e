"""The families that keep zeros, against statsmodels."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fishpower as fp
from fishpower._result import model_of
from fishpower.linear.glm import irls
from tests.checks import assert_close
from tests.dense_glm import DenseGlm, dummies, separated_rows

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

TERMS = ["vessel", "year", "stratum"]
ALL = ["lognormal", "delta-lognormal", "delta-gamma", "poisson", "gamma", "tweedie"]
POSITIVE = pl.col("catch") > 0


def fitted(table, family, **options):
    power = {"tweedie_power": 1.5} if family == "tweedie" else {}
    return fp.fit(table, year="year", family=family, **power, **options)


@pytest.fixture(scope="module")
def hauls():
    table = fp.simulate_fleet(
        vessels=9, years=4, areas=3, seasons=1, hauls=600, zero_share=0.4, rng=2
    ).logbook
    return table.with_columns(weight=np.random.default_rng(0).uniform(0.3, 3, table.height))


def assert_term(fit, dense, term, tolerance=1e-8):
    table = fit.effects(term, se=None)
    table = fit.effects(term, table.filter("estimable")["level"][0]).filter("estimable")
    picker = dense.picker(term)
    assert_close(table["log_effect"], picker @ dense.coefficients, tolerance)
    assert_close(table["se"], np.sqrt((picker @ dense.classical @ picker.T).diagonal()), tolerance)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie", "binomial"])
def test_one_part_agrees_with_statsmodels(hauls, family, weights):
    options = {"covariates": ["depth"], "weights": weights}
    fit = (
        fitted(hauls, "delta-gamma", **options).presence
        if family == "binomial"
        else fitted(hauls, family, **options)
    )
    rows = hauls.filter(POSITIVE) if family == "gamma" else hauls
    if family == "binomial":
        rows = rows.with_columns(pl.col("weight") / pl.col("weight").mean())
    dense = DenseGlm(rows, family, TERMS, **options)
    for term in TERMS:
        assert_term(fit, dense, term)
    assert_close(
        fit.effects("depth").select("log_effect", "se").row(0),
        [dense.coefficients[-1], dense.classical[-1, -1] ** 0.5],
    )
    theirs = dense.result
    assert (fit.n_obs, fit.df_residual) == (rows.height, theirs.df_resid)
    assert_close([fit.deviance, fit.rss, fit.sigma2], [theirs.deviance, theirs.pearson_chi2, theirs.scale])
    assert_close(fit.residuals(), theirs.resid_deviance, 1e-7)
    assert_close(fit.residuals(kind="pearson"), theirs.resid_pearson, 1e-7)
    assert_close(fit.residuals(kind="working"), theirs.resid_working, 1e-7)
    effort = 1 if family == "binomial" else rows["effort"].to_numpy()
    assert_close(fit.residuals(kind="response") * effort, theirs.resid_response, 1e-6)
    assert_close(fit.predict(rows) * effort, theirs.mu)
    without = DenseGlm(rows, family, ["vessel", "stratum"], **options).result
    assert_close(
        fit.anova().filter(term="year").select("df", "deviance").row(0),
        [3, without.deviance - theirs.deviance],
    )
    assert_close(fp.Fit(model_of(fit).refit([0, 2, 3])).deviance, without.deviance)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("positive", ["lognormal", "gamma"])
def test_a_delta_table_is_mean_presence_times_the_positive_effect(hauls, positive, weights):
    options = {"covariates": ["depth"], "weights": weights}
    fit = fitted(hauls, f"delta-{positive}", **options)
    first = DenseGlm(hauls, "binomial", TERMS, **options)
    second = DenseGlm(hauls.filter(POSITIVE), positive, TERMS, **options)
    for term in TERMS:
        chances, slopes = first.mean_presence(term)
        centre = np.eye(len(chances)) - 1 / len(chances)
        one, two = centre @ slopes, centre @ second.picker(term)
        covariance = one @ first.classical @ one.T + two @ second.classical @ two.T
        table = fit.effects(term)
        assert_close(table["presence"], chances)
        assert_close(table["log_effect"], centre @ np.log(chances) + two @ second.coefficients)
        assert_close(table["se"], np.sqrt(covariance.diagonal()))
        assert_close(fit.covariance(term), covariance)
    assert_close(fit.effects("depth")["log_effect"], [first.coefficients[-1], second.coefficients[-1]])
    variance = second.result.scale / first.weights.mean() if positive == "lognormal" else 0
    amounts = np.exp(first.x @ second.coefficients + variance / 2)
    assert_close(fit.predict(hauls), first.result.mu * amounts)
    assert_close(fit.positive.index().drop("level"), fitted(hauls, positive, **options).index().drop("level"))
    assert fit.positive.dropped == {"zero catch": hauls.height - len(second.x)}
    assert_close(fit.anova().filter(part="presence")["deviance"], fit.presence.anova()["deviance"])


def test_presence_is_interpolated_to_rounding_over_many_levels():
    table = fp.simulate_fleet(
        vessels=70, years=2, areas=2, seasons=1, hauls=3500, zero_share=0.5, rng=1
    ).logbook
    fit, dense = fitted(table, "delta-lognormal"), DenseGlm(table, "binomial", TERMS)
    chances, slopes = dense.mean_presence("vessel")
    one = slopes - slopes.mean(axis=0)
    assert model_of(fit).effects(0).gradients[0].left.shape[1] < 70
    assert_close(fit.powers()["presence"], chances, 1e-10)
    assert_close(
        fit.powers()["se"] ** 2 - fit.positive.powers()["se"] ** 2, (one @ dense.classical @ one.T).diagonal()
    )


@pytest.mark.parametrize("species", ["ocean_perch_kg", "thornyhead_kg"])
@pytest.mark.parametrize("family", ["poisson", "tweedie", "gamma", "binomial"])
def test_the_real_logbook_agrees_with_statsmodels(reference, family, species):
    table = pl.read_csv(reference / "data" / "bc_trawl_1996_2007.csv").rename(
        {species: "catch", "duration_min": "effort"}
    )
    table = table.filter(pl.col("effort") > 0, POSITIVE | (family != "gamma"))
    # Fewer vessels for the rarer species keeps the dense fits short, and leaves much to separate.
    table = table.filter((pl.col("vessel") <= 40) | (species == "ocean_perch_kg") | (family == "gamma"))
    if family == "gamma":  # statsmodels loses digits on a disconnected design
        powers = fitted(table, family).powers(se=None)
        table = table.filter(pl.col("vessel").is_in(powers.filter("estimable")["level"].to_list()))
    fit = fitted(table, "delta-gamma").presence if family == "binomial" else fitted(table, family)
    rows = table.filter(
        np.isfinite(model_of(fit).parts[-1].predictor.fitted_link(model_of(fit).frame.whole("")))
    )
    assert rows.height == fit.n_obs - fit.n_separated
    dense = DenseGlm(rows, family, TERMS)
    assert_close([fit.deviance, fit.df_residual], [dense.result.deviance, dense.result.df_resid], 1e-6)
    assert_term(fit, dense, "year", 1e-6)
    if species == "ocean_perch_kg":
        assert_term(fit, dense, "vessel", 1e-6)


def test_likelihoods(hauls):
    rows = hauls.filter(POSITIVE)
    cpue = (rows["catch"] / rows["effort"]).to_numpy()
    lognormal, gamma = fitted(rows, "lognormal", weights="weight"), fitted(rows, "gamma")
    spread = np.sqrt(lognormal.rss / rows.height / rows["weight"].to_numpy())
    assert_close(lognormal.log_likelihood, stats.norm.logpdf(lognormal.residuals(), scale=spread).sum())
    shape, _, scale = stats.gamma.fit(cpue / gamma.predict(rows), floc=0)
    assert_close(
        gamma.log_likelihood, stats.gamma.logpdf(cpue, shape, scale=gamma.predict(rows) * scale).sum()
    )
    assert_close(gamma.aic, 2 * (gamma.rank + 1 - gamma.log_likelihood))
    presence = DenseGlm(hauls, "binomial", TERMS).result.llf
    assert_close(fitted(hauls, "delta-gamma").log_likelihood, presence + gamma.log_likelihood)
    plain = fitted(rows, "lognormal")
    density = stats.lognorm.logpdf(cpue, np.sqrt(plain.rss / rows.height), scale=plain.predict(rows))
    assert_close(fitted(hauls, "delta-lognormal").log_likelihood, presence + density.sum())
    assert np.isnan(fitted(hauls, "poisson").aic)


@pytest.mark.parametrize("family", ALL)
def test_units_row_order_and_threads_change_nothing(hauls, family):
    fit = fitted(hauls, family, threads=1)
    other = hauls.with_columns(pl.col("catch") * 1000, pl.col("effort") * 2).reverse()
    assert_close(fitted(other, family, threads=2).index().drop("level"), fit.index().drop("level"))
    assert_close(fitted(hauls.with_columns(w=7.0), family, weights="w").index()["se"], fit.index()["se"])


@pytest.mark.parametrize("family", ALL)
def test_every_method_works_for_every_family(hauls, family):
    table = hauls.with_columns(effort=pl.when(pl.int_range(pl.len()) != 5).then("effort"))
    fit = fitted(table, family, covariates=["depth"])
    assert fit.n_obs + sum(fit.dropped.values()) == table.height
    assert pickle.loads(pickle.dumps(fit)).index().equals(fit.index())
    assert family in fit.summary() and "<table>" in fit._repr_html_()
    assert fit.covariance().shape == (fit.parameters().height,) * 2
    assert_close((fit.residuals(kind="deviance") ** 2).sum(), fit.deviance)
    assert np.isnan(fit.residuals(aligned=True)).sum() == sum(fit.dropped.values())
    assert np.mean(fit.residuals(kind="pearson") ** 2) == pytest.approx(
        1 if "delta" in family else fit.sigma2, rel=0.3
    )
    assert (fit.index(bias_correction="laurent")["estimate"] < fit.index()["estimate"]).all()

    rows = model_of(fit).frame.whole("", ["area"], ["depth"])
    assert_close(rows.numbers["depth"], rows.rows.covariates[0])
    assert_close(model_of(fit).shares(1), fit.index()["log_effect"])
    years, constant = fp.Fit(model_of(fit).refit([1])), fp.Fit(model_of(fit).refit([]))
    assert constant.deviance > years.deviance > fit.deviance and years.n_obs == fit.n_obs
    assert model_of(constant).n_parameters == len(model_of(fit).parts) and len(years.residuals()) == fit.n_obs
    if family in ("lognormal", "gamma", "delta-gamma"):
        assert_close(years.index()["estimate"], fit.index()["nominal"])


def test_a_fit_keeps_its_own_copy_of_the_rows(hauls):
    columns = {name: hauls[name].to_numpy().copy() for name in hauls.columns}
    options = {"weights": "weight", "covariates": ["depth"]}
    fit = fitted(columns, "poisson", **options)
    for name in ("catch", "effort", "weight", "depth", "year"):
        columns[name][:50] *= 2
    assert_close(fit.index(se="robust")["se"], fitted(hauls, "poisson", **options).index(se="robust")["se"])
    with pytest.raises(fp.InputError, match="changed"):
        fit.index(se="cluster", cluster="month")


@pytest.mark.parametrize("seed", range(60))
def test_separation_is_that_of_a_whole_linear_programme(seed):
    rng = np.random.default_rng(seed)
    n, logit, covariates = rng.integers(12, 60), seed % 2, ["depth"] if seed % 3 == 0 else []
    columns = {name: rng.integers(size, size=n) for name, size in zip(TERMS, (6, 4, 5), strict=True)}
    catch = np.append(1.0, rng.gamma(2, size=n - 1) * (rng.random(n - 1) < (0.5 if logit else 0.2)))
    table = pl.DataFrame(
        columns | {"catch": catch, "effort": rng.uniform(1, 3, n), "depth": rng.normal(200, 50, n)}
    )
    fit = fitted(
        table, "delta-gamma" if logit else "tweedie" if seed % 4 else "poisson", covariates=covariates
    )
    expected = separated_rows(dummies(table, TERMS, covariates)[0], catch, logit)
    assert np.array_equal(
        np.isinf(model_of(fit).parts[0].predictor.fitted_link(model_of(fit).frame.whole(""))), expected
    )
    assert fit.n_separated == expected.sum() and ("Separation" in fit.summary()) == expected.any()
    for se in ("classical", "robust"):
        powers = fit.powers(se=se)
        assert np.array_equal(powers["log_effect"].is_finite(), powers["estimable"])
    assert np.isfinite(fit.residuals()).all() or fit.df_residual == 0


def test_separated_rows_that_share_no_level():
    # A in stratum 2 can go to zero with nothing else moving, though A and 2 each have catches.
    table = pl.DataFrame(
        {"vessel": list("AAAABB"), "stratum": [1, 1, 2, 2, 2, 2], "catch": [1, 2, 0, 0, 3, 5]}
    )
    with pytest.warns(fp.FishpowerWarning, match="2 rows .* no single level"):
        fit = fp.fit(table, effort=None, family="poisson")
    assert fit.powers()["estimable"].to_list() == [True, False]


@pytest.mark.parametrize("family", ["poisson", "tweedie", "delta-lognormal"])
@pytest.mark.parametrize("role", ["factors", "covariates"])
def test_a_gear_that_never_catches_is_not_finitely_estimable(hauls, family, role):
    table = hauls.with_columns(gear=((pl.col("month") == 1) & ~POSITIVE).cast(int))
    with pytest.warns(fp.FishpowerWarning, match="not finitely estimable.*gear"):
        fit = fitted(table, family, **{role: ["gear"]})
    row = fit.effects("gear").row(-1 if role == "factors" else 0, named=True)
    assert (
        row["separated"]
        and not row["estimable"]
        and np.isnan([row["log_effect"], row["estimate"], row["se"]]).all()
    )
    columns = ["log_effect", "se"]
    assert_close(fit.index()[columns], fitted(table.filter(gear=0), family).index()[columns])
    if role == "factors":
        assert not fit.predict(table.filter(gear=1)).any()
        with pytest.raises(fp.InputError, match="no finite effect"):
            fit.effects("gear", reference=1)


@pytest.mark.parametrize("confounded", [False, True])
def test_years_in_which_all_half_and_none_of_the_hauls_catch(confounded):
    year, vessel = np.repeat([1, 2, 3], 8), np.tile([0, 0, 1, 1], 6)
    half = vessel == 0 if confounded else np.arange(24) % 2 == 0
    catch = np.where((year == 1) | ((year == 2) & half), np.linspace(1, 3, 24), 0)
    table = {"year": year, "vessel": vessel, "catch": catch}
    fit = fitted(table, "delta-lognormal", effort=None, stratum=None)
    index = fit.index()
    assert_close(index["presence"], [1, 0.5, 0])
    assert index["estimable"].to_list() == [True, True, False] and index["separated"][::2].all()
    positive = fit.positive.index()["estimate"]
    assert_close(index["estimate"], [positive[0] * 2**0.5, positive[1] / 2**0.5, np.nan])
    assert index["nominal"][2] == 0 and index["se"][:2].is_finite().all()


def test_a_delta_fit_with_no_zero_is_its_positive_part(logbook):
    with pytest.warns(fp.FishpowerWarning, match="No catch is zero"):
        fit = fitted(logbook, "delta-lognormal", covariates=["depth"])
    plain = fitted(logbook, "lognormal", covariates=["depth"])
    for se in ("classical", "cluster", "jackknife"):
        assert_close(fit.index(se=se)[["estimate", "lower"]], plain.index(se=se)[["estimate", "lower"]])
    assert_close(fit.predict(logbook), plain.predict(logbook) * np.exp(plain.sigma2 / 2))
    assert_close(fit.effects("depth")["se"], [np.nan, plain.effects("depth")["se"][0]])
    assert_close(fit.covariance(), plain.covariance())
    assert fit.anova().height == 10 and fit.parameters().height == plain.parameters().height


def test_failure_to_converge_is_an_error(hauls, monkeypatch):
    monkeypatch.setattr(irls, "MAX_STEPS", 2)
    with pytest.raises(fp.InputError, match="did not converge"):
        fitted(hauls, "tweedie")


@pytest.mark.parametrize("family", ["poisson", "tweedie", "gamma"])
def test_very_skewed_catches_converge_to_a_zero_score(family):
    table = fp.simulate_fleet(vessels=30, hauls=1500, sigma=4.0, depth_slope=0.03, rng=5).logbook
    fit = fitted(table, family, covariates=["depth"])
    power = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[family]
    mean, x = fit.predict(table) * table["effort"].to_numpy(), dummies(table, TERMS, ["depth"])[0]
    assert_close(x.T @ (table["catch"].to_numpy() * mean ** (1 - power)) / (x.T @ mean ** (2 - power)), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "negative-binomial"}, "'catch'.*whole counts.*family='tweedie'"),
        ({"family": "negative-binomial", "theta": 0}, "above 0"),
        ({"family": "poisson", "theta": 2}, "Set it to 'negative-binomial'"),
        ({"family": "tweedie", "tweedie_power": 2}, "between 1 and 2"),
        ({"family": "poisson", "tweedie_power": 1.5}, "Set it to 'tweedie'"),
        ({"family": "poisson", "catch": "nothing"}, "zero in every usable row"),
    ],
)
def test_bad_options(hauls, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit(hauls.with_columns(nothing=0.0), **options)
