"""Tables, equilibria, projections, checks and warnings of the biomass model."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

import fishpower as fp
from fishpower.biomass import mcmc, sample, simulate_stock
from fishpower.biomass.dynamics import Dynamics
from tests.biomass.test_sampler import STOCK, TOY, expected_biomass
from tests.checks import assert_close

GROWTH = (0.3, 0.8, 0.5)
EXACT = {"process_variance": 0, "observation_variance": 0}
quiet = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.fixture(scope="module")
def stock():
    return simulate_stock(rng=1)


@pytest.fixture(scope="module")
def posterior(stock):
    return sample(stock, **STOCK, draws=2000, rng=1)


def test_simulator_follows_the_printed_recursion():
    stock = simulate_stock(catch=np.linspace(0, 150, 12), R=170, **EXACT)
    biomass, catch = stock["biomass"].to_list(), stock["catch"].to_list()
    assert_close(biomass, [1000, *(expected_biomass(biomass[:t], catch, 170, *GROWTH) for t in range(1, 12))])
    assert_close(stock["index"], 0.01 * stock["biomass"])
    assert_close(simulate_stock(catch=0, **EXACT)["biomass"], np.full(30, 1000))
    with pytest.raises(fp.InputError, match="catch of 1996"):
        simulate_stock(catch=900, **EXACT)


def test_tables_describe_the_draws(stock, posterior):
    B, K, R = posterior.draws["B"], posterior.draws["K"][..., None], posterior.draws["R"][..., None]
    unfished = simulate_stock(years=300, catch=0, R=1, **EXACT)["biomass"][-1]
    for table, draws in (
        (posterior.biomass(confidence=0.8), B),
        (posterior.depletion(confidence=0.8), B / K),
        (posterior.depletion("B0", confidence=0.8), B / (R * unfished)),
        (posterior.harvest_rate(confidence=0.8), stock["catch"].to_numpy() / B),
    ):
        assert table["year"].to_list() == stock["year"].to_list()
        assert_close(
            table["lower", "estimate", "upper"].to_numpy().T, np.quantile(draws, [0.1, 0.5, 0.9], (0, 1))
        )
        assert_close(table["se"], draws.std(axis=(0, 1), ddof=1))
    assert posterior.draws_table().row(2001)[:3] == (1, 1, K[1, 1, 0])
    assert posterior.draws_table()["B_2024"][2001] == B[1, 1, -1]


def test_summary_has_the_diagnostics_of_arviz(posterior):
    row, q = posterior.parameters().row(2, named=True), posterior.draws["q"]
    assert_close([row["r_hat"], row["ess_bulk"]], [array_stats.rhat(q), array_stats.ess(q)])
    assert f"{row['ess_bulk']:,.0f}" in posterior.summary() and "Warning" not in posterior.summary()
    assert all(0.1 < rate <= 1 for rate in posterior.acceptance.values())


@quiet
@pytest.mark.slow
def test_intervals_cover_a_truth_drawn_from_the_prior():
    rng, covered = np.random.default_rng(1), []
    known = {"process_variance": 0.0025, "observation_variance": 0.01}
    ranges = {"K": (700, 1500), "R": (120, 250), "q": (0.005, 0.02)}
    for _ in range(60):
        truth = {name: rng.uniform(*ends) for name, ends in ranges.items()}
        stock = simulate_stock(years=15, catch=np.linspace(20, 110, 15), **truth, **known, rng=rng)
        fit = sample(stock, **STOCK | ranges, **known, chains=1, draws=500, warmup=400, rng=rng)
        table = fit.biomass(confidence=0.8)
        covered.append(((table["lower"] < stock["biomass"]) & (stock["biomass"] < table["upper"])).mean())
    assert 0.68 < np.mean(covered) < 0.92


@given(M=st.floats(0.02, 1.5), rho=st.floats(0, 1), omega=st.floats(0, 1))
def test_best_harvest_rate_is_the_peak_of_the_yield_curve(M, rho, omega):
    dynamics, rates = Dynamics(M, rho, omega), np.linspace(0, 1, 5001)
    peak = rates[np.argmax(rates * dynamics.per_recruit(rates) + 1e-13 * rates)]
    assert (dynamics.best_harvest_rate() or 1) == pytest.approx(peak, abs=0.002)


def test_reference_points_are_where_the_recursion_settles(posterior):
    rows = {row["quantity"]: row for row in posterior.reference_points(0.5).iter_rows(named=True)}
    assert_close(rows["B_target"]["estimate"], 0.5 * rows["B0"]["estimate"])
    for level, catch in (("B_target", "yield_target"), ("B_MSY", "MSY")):
        rate, R = rows[level]["harvest_rate"], np.median(posterior.draws["R"])
        settled = simulate_stock(years=200, harvest_rate=rate, R=R, **EXACT)
        assert_close(
            [settled["biomass"][-1], settled["catch"][-1]], [rows[level]["estimate"], rows[catch]["estimate"]]
        )
    with pytest.warns(fp.FishpowerWarning, match="recruits alone"):
        assert "B_target" not in posterior.reference_points(0.05)["quantity"]


@quiet
def test_a_degenerate_msy_is_not_reported():
    fit = sample(**TOY | {"M": 0.6, "rho": 0.75, "omega": 0.15}, draws=100, rng=1)
    assert fit.reference_points()["quantity"].to_list() == ["B0", "B_target", "yield_target"]
    assert "none: survival times a recruit's growth is 0.90" in fit.summary()


@quiet
def test_projection_continues_the_recursion():
    stock = simulate_stock(process_variance=0, rng=1)
    fit = sample(stock, **STOCK, process_variance=1e-10, draws=200, rng=1)
    path, catch = list(fit.draws["B"].reshape(-1, 30).T), [*stock["catch"], 50, 200, 0]
    for _ in range(3):
        path.append(expected_biomass(path, catch, fit.draws["R"].ravel(), *GROWTH))
    table = fit.project([50, 200, 0], rng=1)
    assert table["year"].to_list() == [2025, 2026, 2027]
    assert_close(table["estimate"], np.median(path[30:], axis=1), 1e-4)


def test_projection_adds_process_error_and_reports_shortfalls(posterior):
    path, catch = list(posterior.draws["B"].reshape(-1, 30).T), posterior._data.catch
    logs = np.log(expected_biomass(path, catch, posterior.draws["R"].ravel(), *GROWTH))
    logs += np.random.default_rng(1).normal(0, np.sqrt(posterior.draws["process_variance"].ravel()))
    light, heavy = posterior.project(10, rng=2), posterior.project(5000, years=4, rng=2)
    assert light["se"][0] == pytest.approx(np.exp(logs).std(), rel=0.03)
    assert light.height == 10 and light["p_shortfall"].max() == 0
    assert heavy["p_shortfall"][-1] == heavy["p_decline"][-1] == 1 and heavy["lower"].min() > 0
    with pytest.raises(fp.InputError, match="-1 at row 1"):
        posterior.project([5, -1])


@quiet
def test_predictive_check_passes_the_model_and_finds_an_outlier(stock, posterior):
    check = posterior.predictive_check(rng=1)
    assert check.statistics["p"].is_between(0.02, 0.98).all()
    assert check.table["observed"].is_between(check.table["lower"], check.table["upper"]).mean() > 0.9
    index = stock["index"].to_numpy() * np.where(np.arange(30) == 20, 3, 1)
    index[4] = np.nan
    fit = sample(
        stock["catch"], index, **STOCK, process_variance=0.0025, observation_variance=0.01, draws=500, rng=1
    )
    table, statistics = fit.predictive_check(rng=1)
    assert table["p"][20] < 0.001 and np.isnan(table["residual"][4]) and table["estimate"][4] > 0
    assert dict(statistics["statistic", "p"].rows())["index: largest error"] < 0.001


def test_retrospective_equals_fits_to_shorter_series(stock, posterior):
    table, rho = posterior.retrospective(2, rng=1)
    full, ends = posterior.biomass()["estimate"], []
    for n in (29, 28):
        peel = table.filter(last_year=1994 + n)["estimate"]
        assert_close(peel, sample(stock.head(n), **STOCK, draws=2000, rng=2).biomass()["estimate"], 0.03)
        ends.append(peel[-1] / full[n - 1] - 1)
    assert_close(rho, np.mean(ends))
    with pytest.raises(fp.InputError, match="at most 27"):
        posterior.retrospective(28)


def test_chains_that_have_not_converged_are_reported(stock):
    with pytest.warns(fp.FishpowerWarning, match="not converged for K, R, q.*'shear'"):
        fit = sample(stock, **STOCK, sampler="single", draws=500, rng=1)
    assert not fit.converged and "not converged" in fit.summary()


def test_the_quick_screen_passes_nothing_that_arviz_fails():
    from scipy.signal import lfilter

    rng, verdicts = np.random.default_rng(1), []
    for memory in (0, 0.8, 0.95, 0.99):
        for shift, stretch in ((0, 1), (0.2, 1), (0.4, 1), (0, 1.3), (0, 1.7)):
            logs = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal((4, 2000)))
            logs[0] = stretch * logs[0] + shift
            passes = array_stats.rhat(logs) <= 1.01 and array_stats.ess(logs) >= 400
            verdicts.append((mcmc._plainly_mixed(np.exp(logs)), bool(passes)))
    assert set(verdicts) == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize(
    ("prior", "said"),
    [({"K": (300, 900)}, "K piles against the upper"), ({"q": (0.009, 1)}, "q piles against the lower")],
)
def test_a_pile_against_a_bound_is_reported(stock, prior, said):
    with pytest.warns(fp.FishpowerWarning) as caught:
        sample(stock, **STOCK | prior, draws=1000, rng=1)
    assert any(said in str(warning.message) for warning in caught)
