"""Random small designs, awkward ones above all, against the dense solve."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fishpower as fp
from tests.checks import assert_close
from tests.dense import DenseFit

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

SHAPES = ["crossed", "many strata", "many years", "thin", "disconnected", "nested", "cohort", "gear by boat"]


def random_design(shape, seed):
    """Return the columns, the options of fp.fit and the dense fit. The seed picks weights and covariates."""
    random = np.random.default_rng([SHAPES.index(shape), seed])
    rows = int(random.integers(60, 120))
    sizes = {"many strata": (4, 15, 3), "many years": (4, 3, 12), "thin": (30, 25, 2)}.get(shape, (9, 6, 4))
    vessel, stratum, year = (random.integers(size, size=rows) for size in sizes)
    factors = {"vessel": vessel, "stratum": stratum, "year": year}
    if shape == "disconnected":
        factors["stratum"] = stratum % 3 + 3 * (vessel // 4)
    elif shape == "nested":
        factors["stratum"] = stratum % 2 + 2 * year
    elif shape == "cohort":
        factors["stratum"] = year - vessel
    elif shape == "gear by boat":
        factors["gear"] = vessel % 3

    covariates = {}
    if seed % 4 >= 2:
        covariates = {"depth": random.normal(5, 2, rows), "warmth": random.normal(size=rows)}
    if seed % 8 >= 6:
        covariates["tonnage"] = random.normal(size=vessel.max() + 1)[vessel]
    weights = random.uniform(0.2, 5, rows) if seed % 2 else None
    y = random.normal(3, 1, rows) + 0.1 * vessel - 0.2 * year
    effort = random.uniform(1, 9, rows)
    data = factors | covariates | {"catch": effort * np.exp(y), "effort": effort}
    options = {"year": "year", "factors": list(factors)[3:], "covariates": list(covariates)}
    if weights is not None:
        data["m"], options["weights"] = weights, "m"
    return data, options, DenseFit(y, factors, covariates, weights)


@pytest.fixture(scope="module", params=list(product(SHAPES, [0, 1, 2, 7])), ids=str)
def fitted(request):
    data, options, dense = random_design(*request.param)
    return fp.fit(data, **options), dense, data


def assert_contrasts(table, dense, term, lambdas):
    effects, covariance, estimable = dense.contrasts(term, lambdas)
    assert table["estimable"].to_list() == estimable.tolist()
    assert_close(table["log_effect"], effects)
    assert_close(table["se"] ** 2, np.diag(covariance))
    assert_close(table["estimate"], np.exp(effects))


def test_rank_and_residuals(fitted):
    fit, dense, _ = fitted
    assert (fit.n_obs, fit.rank, fit.df_residual) == (dense.y.size, dense.rank, dense.df_residual)
    assert_close([fit.rss, fit.sigma2], [dense.rss, dense.sigma2])
    assert_close(fit.residuals(), dense.residuals)


def test_predictions_on_the_fitted_rows(fitted):
    fit, dense, data = fitted
    assert_close(fit.predict(data, scale="log"), dense.fitted)
    assert_close(fit.predict(data), np.exp(dense.fitted))


def test_levels_are_counted_and_grouped_by_what_can_be_compared(fitted):
    fit, dense, _ = fitted
    for term, levels in dense.levels.items():
        table = fit.effects(term, se=None)
        assert table["level"].to_list() == levels.tolist()
        assert_close(table["n"], dense.blocks[term].sum(axis=0))
        assert_close(table["weight"], dense.weights @ dense.blocks[term])
        component = table["component"].to_numpy()
        np.testing.assert_array_equal(component[:, None] == component, dense.comparable(term))
        rows = np.bincount(component, table["n"].to_numpy())
        assert rows[0] == 0 and rows[1:].all() and (np.diff(rows[1:]) <= 0).all()


def test_the_default_reference_is_the_geometric_mean_of_the_largest_group(fitted):
    fit, dense, _ = fitted
    for term in dense.levels:
        table = fit.effects(term)
        largest = table["component"].to_numpy() == 1
        assert_contrasts(table, dense, term, largest / largest.sum())


def test_a_level_as_reference(fitted):
    fit, dense, _ = fitted
    for term, levels in dense.levels.items():
        for level in levels[[0, -1]].tolist():
            assert_contrasts(fit.effects(term, reference=level), dense, term, 1.0 * (levels == level))


def test_unequal_lambdas_as_reference_with_their_covariance(fitted):
    fit, dense, _ = fitted
    for term, levels in dense.levels.items():
        group = dense.comparable(term)[0]
        lambdas = group * np.arange(1.0, levels.size + 1)
        lambdas /= lambdas.sum()
        reference = dict(zip(levels[group].tolist(), lambdas[group].tolist(), strict=True))
        assert_contrasts(fit.effects(term, reference=reference), dense, term, lambdas)
        assert_close(fit.covariance(term, reference=reference), dense.contrasts(term, lambdas)[1])


def test_slopes(fitted):
    fit, dense, _ = fitted
    assert set(fit.parameters()["term"]) == set(dense.blocks)
    for term in dense.blocks.keys() - dense.levels.keys():
        assert_contrasts(fit.effects(term), dense, term, [0.0])


def test_the_covariance_is_a_generalised_inverse_in_the_order_of_the_parameters(fitted):
    fit, dense, data = fitted
    parameters = fit.parameters()
    design = np.column_stack(
        [
            data[term].astype(str) == str(level) if term in dense.levels else data[term]
            for term, level in parameters.select("term", "level").iter_rows()
        ]
    ).astype(float)
    normal = design.T @ (design * dense.weights[:, None])
    assert_close(design @ parameters["coefficient"].to_numpy(), dense.fitted)
    assert_close(normal @ fit.covariance() @ normal / dense.sigma2, normal, 1e-7)


def test_anova(fitted):
    fit, dense, _ = fitted
    *terms, residual = fit.anova().iter_rows(named=True)
    assert {row["term"] for row in terms} == set(dense.blocks)
    assert (residual["term"], residual["df"]) == ("residual", dense.df_residual)
    for row in terms:
        df, sum_sq = dense.type_two(row["term"])
        assert row["df"] == df
        assert_close(row["sum_sq"], sum_sq)
        mean_sq = sum_sq / df if df else np.nan
        ratio = mean_sq / dense.sigma2
        assert_close([row["mean_sq"], row["F"]], [mean_sq, ratio])
        assert_close(row["p"], stats.f.sf(ratio, df, dense.df_residual))


def test_anova_tests_a_main_effect_without_its_interaction():
    data, _, plain = random_design("crossed", 0)
    fit = fp.fit(data, year="year", factors=[["year", "stratum"]])
    factors = {name: data[name] for name in ("vessel", "stratum", "year")}
    dense = DenseFit(plain.y, factors | {"year:stratum": 100 * data["year"] + data["stratum"]})
    terms = fit.anova().head(-1)
    assert set(terms["term"]) == set(dense.blocks)
    assert_close(terms.select("df", "sum_sq").to_numpy(), [dense.type_two(term) for term in terms["term"]])


@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_intervals_use_students_t(confidence):
    data, options, dense = random_design("crossed", 1)
    table = fp.fit(data, **options).powers(confidence=confidence)
    reach = stats.t.ppf((1 + confidence) / 2, dense.df_residual) * table["se"].to_numpy()
    assert_close(table["lower"], np.exp(table["log_effect"].to_numpy() - reach))
    assert_close(table["upper"], np.exp(table["log_effect"].to_numpy() + reach))


def test_laurents_correction_changes_the_estimate_alone():
    data, options, dense = random_design("crossed", 1)
    fit = fp.fit(data, **options)
    plain, corrected = fit.powers(), fit.powers(bias_correction="laurent")
    df = dense.df_residual
    factor = special.hyp0f1(df / 2, -df * plain["se"].to_numpy() ** 2 / 4)
    assert_close(corrected["estimate"], plain["estimate"].to_numpy() * factor)
    assert corrected.drop("estimate").equals(plain.drop("estimate"))


@given(
    rows=st.lists(st.tuples(*[st.integers(0, 5)] * 4), min_size=1, max_size=30),
    n_factors=st.integers(1, 4),
    n_covariates=st.integers(0, 2),
    weighted=st.booleans(),
)
def test_solve_on_any_small_design(rows, n_factors, n_covariates, weighted):
    random = np.random.default_rng(len(rows))
    codes = list(np.array(rows).T[:n_factors])
    y = random.normal(size=len(rows))
    covariates = random.normal(size=(len(rows), n_covariates))
    weights = random.uniform(0.2, 5, len(rows)) if weighted else None
    named_covariates = {f"x{number}": column for number, column in enumerate(covariates.T)}
    dense = DenseFit(y, dict(enumerate(codes)), named_covariates, weights)

    solution = fp.solve(codes, y, weights, covariates=covariates if n_covariates else None)
    assert (solution.rank, solution.df_residual) == (dense.rank, dense.df_residual)
    assert_close(solution.rss, dense.rss)
    fitted = sum(effects[code] for effects, code in zip(solution.effects, codes, strict=True))
    assert_close(fitted + (covariates @ solution.slopes if n_covariates else 0), dense.fitted)
