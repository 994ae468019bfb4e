"""What is made of an assessment's draws, against the recursion run by hand and other independent sums."""

import itertools
import pickle
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fishpower as fp
from fishpower.biomass import Beta, InverseGamma, LogNormal, assess, simulate_fishery
from fishpower.biomass.beverton_holt.model import Stock
from fishpower.biomass.beverton_holt.status import runs_test
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.wording import chance
from tests.biomass.test_assess_sampler import LIFE

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
TIMING = {"cpue": 0.5}


@pytest.fixture(scope="module")
def fishery():
    return simulate_fishery(years=30, timing=TIMING, rng=2)


@pytest.fixture(scope="module")
def stock(fishery):
    return assess(fishery.catch, fishery.index, **LIFE, timing=TIMING, chains=2, draws=1500, rng=1)


def by_hand(M, rho, omega, lag, B0, h, past, catches):
    """Return the biomass that follows, without errors, from a stock that began unfished."""
    s = np.exp(-M)
    R0 = B0 * (1 - s) * (1 - rho * s) / (1 - rho * omega * s)
    B = [B0] * (lag + 1) + list(past)
    C = [0] * (lag + 1) + list(catches)

    def recruits(t):
        E = B[t - lag] - C[t - lag]
        return 0.8 * R0 * h * E / (0.2 * B0 * (1 - h) + (h - 0.2) * E)

    for t in range(len(B), len(C) + 1):
        spared = 1 - C[t - 1] / B[t - 1]
        survivors = (1 + rho) * s * spared * B[t - 1] - rho * s * s * spared * (B[t - 2] - C[t - 2])
        B.append(survivors - rho * s * spared * omega * recruits(t - 1) + recruits(t))
    return B[lag + 1 + len(past) :]


def test_the_worked_example_of_the_msy():
    stock = Stock(Dynamics(0.3, 0.88, 0.5), 3, 1.0, 0.75)
    assert (stock.u_MSY, stock.B_MSY) == pytest.approx((0.26232, 0.34785), abs=6e-6)
    constant = Dynamics(0.2, 0.9, 0.3)
    assert Stock(constant, 1, 1.0, 1.0).u_MSY == pytest.approx(constant.best_harvest_rate())


@given(st.floats(0.05, 1), st.floats(0, 0.99), st.floats(0, 1), st.integers(1, 6), st.floats(0.25, 0.99))
def test_the_msy_is_an_equilibrium_and_the_best_one(M, rho, omega, lag, h):
    stock = Stock(Dynamics(M, rho, omega), lag, 500.0, h)
    settled = [stock.B_MSY] * (lag + 1)
    following = by_hand(M, rho, omega, lag, 500.0, h, settled, [stock.MSY] * (lag + 1))
    assert following == pytest.approx([stock.B_MSY])
    rates = np.linspace(0, 0.999, 500)
    assert (500 * rates * stock.depletion_at(rates)).max() <= stock.MSY * (1 + 1e-9)


def test_the_simulator_follows_the_recursion_and_can_start_depleted():
    exact = {"process_variance": 0, "observation_variance": 0, "index_se": 0}
    fishery = simulate_fishery(catch=[50, 200, 0, 120, 90, 60], q={"a": 2}, timing=0.5, **exact)
    biomass, catch = fishery.truth["biomass"].to_numpy(), fishery.catch["catch"].to_numpy()
    np.testing.assert_allclose(biomass, by_hand(*LIFE.values(), 1000, 0.7, [], catch[:-1]))
    np.testing.assert_allclose(fishery.index["index"], 2 * (biomass - catch / 2)[1:])
    rate = Stock(Dynamics(0.3, 0.8, 0.5), 3, 1000, 0.7, 0.4).start_rate
    np.testing.assert_allclose(
        simulate_fishery(start_depletion=0.4, harvest_rate=rate, **exact).truth["depletion"], 0.4
    )
    with pytest.raises(fp.InputError, match="more than the stock"):
        simulate_fishery(catch=400, rng=1)


def test_status_is_taken_draw_by_draw_and_holds_the_truth(stock, fishery):
    B, B0, h = (stock._pooled(name) for name in ("B", "B0", "h"))
    rates = np.linspace(0.001, 0.9, 1500)[:, None]
    sizes = B0 * Stock(Dynamics(0.3, 0.8, 0.5), 3, B0, h).depletion_at(rates)
    best = (rates * sizes).argmax(axis=0)
    ratio = B / sizes[best, np.arange(len(B0))][:, None]
    pressure = fishery.catch["catch"].to_numpy() / B / rates[best]
    status, kobe = stock.status(confidence=0.8), stock.kobe()
    np.testing.assert_allclose(status["B_over_BMSY_lower"], np.quantile(ratio, 0.1, axis=0), rtol=2e-3)
    np.testing.assert_allclose(status["u_over_uMSY"], np.median(pressure, axis=0), rtol=2e-3)
    np.testing.assert_allclose(kobe["orange"], ((ratio > 1) & (pressure > 1)).mean(axis=0), atol=0.004)
    np.testing.assert_allclose(kobe["yellow"] + kobe["red"], kobe["p_overfished"])
    np.testing.assert_allclose(status["depletion"], stock.depletion()["estimate"])
    msy = stock.reference_points().row(1, named=True)
    assert msy["quantity"] == "MSY" and msy["lower"] < fishery.MSY < msy["upper"]


@pytest.mark.parametrize("lag", [1, 3, 12])
def test_a_projection_without_errors_is_the_recursion(lag):
    catch, coming, life = [50, 80, 90, 70, 60, 40], [30, 0, 60, 10], LIFE | {"recruit_age": lag}
    options = {"B0": LogNormal(900, 0.3), "process_variance": 1e-12, "chains": 1, "draws": 51, "warmup": 100}
    result = assess(catch, [9, 8, 8, 7, 6, 6], **life, **options, rng=1)
    past = result.draws["B"][0].T
    wanted = by_hand(*life.values(), result.draws["B0"][0], result.draws["h"][0], past, catch + coming[:-1])
    np.testing.assert_allclose(result.project(coming)["estimate"], np.median(wanted, axis=1), rtol=1e-4)


def test_a_stock_collapses_under_a_large_catch_and_recovers_under_none(stock, fishery):
    heavy = stock.project(3 * fishery.MSY, years=400, rng=1)
    assert (
        heavy["p_collapse"][-1] > 0.98 and heavy["p_shortfall"][-1] > 0.98 and heavy["depletion"][-1] < 1e-3
    )
    assert np.isfinite(heavy.to_numpy()).all()
    rested = stock.project(0, years=60, rng=1).row(-1, named=True)
    assert rested["depletion"] == pytest.approx(1, abs=0.05) and rested["green"] > 0.99


def test_the_decision_table_is_the_projection_of_each_catch(stock, fishery):
    table = stock.decision_table([90, 0, 45], years=6, rng=3)
    one = stock.project(45, years=6, rng=3)
    assert table.filter(catch=45).equals(one.select(table.columns))
    assert table.filter(year=2010)["p_overfished"].is_sorted()
    usual = stock.decision_table(years=1)["catch"]
    assert len(usual) == 6 and usual[3] == pytest.approx(fishery.catch["catch"][-3:].mean(), rel=0.01)


def test_the_summary_always_gives_the_status_by_steepness(stock, fishery):
    table, summary = stock.sensitivity(), stock.summary()
    assert table["steepness"].to_list() == [0.4, 0.6, 0.8, 0.95] and table["B_over_BMSY"].arg_max() == 3
    for row in table.rows(named=True):
        assert f"{row['B_over_BMSY']:.2f} ({row['B_over_BMSY_lower']:.2f}-" in summary
    assert "Warning" not in summary and max(map(len, summary.splitlines())) <= 100
    fixed = assess(fishery.catch, fishery.index, **LIFE, timing=TIMING, steepness=0.6, draws=500, rng=4)
    assert (fixed.draws["h"] == 0.6).all() and not fixed._unlikely_steepnesses(0.95)
    assert table["B_over_BMSY"][1] == pytest.approx(fixed.status()["B_over_BMSY"][-1], rel=0.03)
    with pytest.raises(fp.InputError, match="steepness=0.1 is out of range"):
        stock.sensitivity([0.5, 0.1])


def test_a_steepness_outside_its_interval_is_marked(fishery):
    options = {**LIFE, "timing": TIMING, "draws": 300, "warmup": 300, "rng": 4}
    narrow = assess(fishery.catch, fishery.index, steepness=Beta(300, 100), **options).summary()  # near 0.8
    assert re.findall(r"([\d.]+) \* ", narrow) == ["0.4", "0.6", "0.95"] and "* Outside the 95%" in narrow


def test_the_runs_test_is_exact():
    signs = [1, 1, 1, 1, -1, -1, 1, -1, -1, -1, -1]
    found = runs_test(0.5 * np.array(signs))
    orders = [np.isin(range(11), places) for places in itertools.combinations(range(11), 5)]
    counts = np.array([1 + np.count_nonzero(np.diff(order)) for order in orders])
    assert found == pytest.approx((11, 0.5, 4, counts.mean(), np.mean(counts <= 4)))
    assert runs_test(np.ones(3)).p == 1


def test_an_index_that_creeps_fails_its_checks_and_the_other_does_not():
    fishery = simulate_fishery(years=40, q=dict.fromkeys("abc", 1), index_years=range(1985, 2015), rng=1)
    creep = pl.when(series="c").then(1.03 ** (pl.col("year") - 1985)).otherwise(1)
    result = assess(
        fishery.catch, fishery.index.with_columns(pl.col("index") * creep), **LIFE, draws=300, rng=1
    )
    assert (result.runs_test()["p"] < 0.01).to_list() == [False, False, True]
    checks = dict(result.predictive_check(rng=1).statistics.select("statistic", "p").rows())
    assert checks["index c: autocorrelation"] < 0.01 < checks["index a: autocorrelation"]


def test_the_fit_to_an_index_allows_for_its_timing(stock, fishery):
    check = stock.predictive_check(rng=1)
    assert check.table["observed"].equals(fishery.index["index"], check_names=False)
    own = check.table.filter(index="cpue")
    present = (stock.draws["B"] - fishery.catch["catch"].to_numpy() / 2)[..., -len(own) :]
    np.testing.assert_allclose(
        own["estimate"], np.median(stock.draws["q"][..., :1] * present, axis=(0, 1)), rtol=0.02
    )
    assert check.statistics["p"].is_between(0.01, 0.99).all()


def test_priors_stand_beside_posteriors(stock):
    rows = {row["parameter"]: row for row in stock.priors(confidence=0.9).rows(named=True)}
    assert rows["h"]["prior_lower"] == pytest.approx(stats.beta(4, 2, 0.2, 0.8).ppf(0.05))
    assert rows["h"]["estimate"] == pytest.approx(np.median(stock.draws["h"]))
    assert rows["observation_variance[cpue]"]["prior_upper"] == pytest.approx(
        stats.invgamma(2, scale=0.01).ppf(0.95)
    )
    values = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(Beta(4, 2).density(values), stats.beta(4, 2).pdf(values))
    np.testing.assert_allclose(LogNormal(2, 0.7).density(values), stats.lognorm(0.7, scale=2).pdf(values))


def test_the_retrospective_leaves_out_an_index_that_has_not_begun():
    fishery = simulate_fishery(years=20, index_years={"survey": [1992, 1993, 1994]}, rng=1)
    variances = {"survey": InverseGamma(3, 0.02)}
    result = assess(fishery.catch, fishery.index, **LIFE, observation_variance=variances, draws=200, rng=1)
    table, rho = result.retrospective(2, rng=1)
    ends = table.filter(pl.col("year") == pl.col("last_year"))
    full = result.biomass()["estimate"].to_numpy()[[-2, -3]]
    assert ends["year"].to_list() == [1994, 1993, 1992] and "B_over_BMSY" in table.columns
    assert rho == pytest.approx(np.mean(ends["estimate"].to_numpy()[1:] / full - 1))
    with pytest.raises(fp.InputError, match="at most 14"):
        result.retrospective(15)


def test_a_result_survives_pickling(stock):
    assert pickle.loads(pickle.dumps(stock)).status().equals(stock.status())


def test_the_plots_draw_the_tables(stock):
    pytest.importorskip("matplotlib")
    figure = fp.report.plot_kobe(stock)
    np.testing.assert_allclose(
        figure.axes[0].lines[1].get_xydata(), stock.status()["B_over_BMSY", "u_over_uMSY"]
    )
    assert figure.legends[0].get_texts()[0].get_text().startswith(chance(stock.kobe()["green"][-1]))
    table = stock.decision_table([0, 150], years=40, rng=1)
    cells = fp.report.plot_assessment_decisions(table, "p_collapse").axes[0].texts
    assert cells[-1].get_text() == chance(table["p_collapse"][-1], sign="")
    assert cells[0].get_text() == "<1"
    with pytest.raises(fp.InputError, match="plot_assessment_fit"):
        fp.report.plot_biomass_fit(stock)
