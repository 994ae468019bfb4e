"""What `assess` and `sample` must do alike: projections, errors of indices, and the retrospective."""

import pickle

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.biomass import LogNormal, LogUniform, assess, sample
from fishpower.biomass.dynamics import coming_biomass
from fishpower.biomass.wording import chance, readable_cells
from tests.biomass.real import LIFE, aged_fishery
from tests.biomass.test_assess_results import by_hand

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

STOCK = aged_fishery(np.linspace(0.1, 2.5, 30), np.random.default_rng(1)).drop("biomass")
BRIEF = {"chains": 1, "draws": 8, "warmup": 0, "rng": 1}
QUICK = {"chains": 2, "draws": 1000, "rng": 1}


def assessed(*data, **options):
    return assess(*data, **LIFE, **options)


def sampled(*data, **options):
    growth = {name: LIFE[name] for name in ("M", "rho", "omega")}
    return sample(*data, **growth, K=(3000, 30_000), R=(100, 5000), q=LogUniform(0.3, 3), **options)


both = pytest.mark.parametrize("fit", [assessed, sampled])


@both
def test_a_rested_stock_falls_no_faster_than_its_fish_die_and_settles_near_b0(fit):
    rng = np.random.default_rng(1)
    strengths = rng.lognormal(-0.5, 0.7, 40)
    strengths[[12, 35]] = 25, 60
    stock = aged_fishery(np.full(40, 0.6), rng, strengths)
    with pytest.warns(fp.FishpowerWarning, match="process variance.* is far outside its prior"):
        result = fit(stock, observation_variance=0.04, **QUICK)
    escaped = result.draws["B"][..., -1] - stock["catch"][-1]
    table = result.project(0, years=60, confidence=0.999, rng=1)
    assert (table["lower"] > np.quantile(escaped, 0.0005) * np.exp(-LIFE["M"] * np.arange(1, 61))).all()
    assert table["depletion" if fit is assessed else "depletion_B0"][-1] == pytest.approx(1, abs=0.15)


def test_a_coming_year_keeps_the_fitted_mean_and_variance():
    normals = np.random.default_rng(1).standard_normal(400_000)
    biomass = coming_biomass(100.0, 12.0, 80.0, variance=0.004, normals=normals)
    assert biomass.min() > 88 and biomass.mean() == pytest.approx(100, rel=1e-3)
    assert biomass.var() == pytest.approx(100**2 * np.expm1(0.004), rel=0.02)


def with_errors(source, size):
    """Return an index table and the options that give it errors of this size, from one source."""
    index = STOCK.select("year", "index")
    ours = index.rename({"index": "estimate"})
    return {
        "cv": (index.with_columns(cv=size), {}),
        "log_se": (index.with_columns(log_se=size), {}),
        "se": (index.with_columns(se=size * pl.col("index")), {}),
        "a survey's cv": (ours.with_columns(cv=size), {}),
        "a survey's se": (ours.with_columns(se=size * pl.col("estimate")), {}),
        "a fit's se": (ours.with_columns(se=size, log_effect=0.0), {}),
        "a number": (index, {"index_se": size}),
        "an array": (index, {"index_se": np.full(len(index), size)}),
        "a column": (index.with_columns(error=size), {"index_se": "error"}),
        "cv_index": (index.with_columns(cv_index=size), {}),
        "se_index": (index.with_columns(se_index=size), {}),
        "log_se_index": (index.with_columns(log_se_index=size), {}),
    }[source]


SOURCES = [
    "cv",
    "log_se",
    "se",
    "a survey's cv",
    "a survey's se",
    "a fit's se",
    "a number",
    "an array",
    "a column",
]


@pytest.mark.parametrize(
    ("fit", "source"),
    [(assessed, source) for source in [*SOURCES, "cv_index", "se_index", "log_se_index"]]
    + [(sampled, source) for source in SOURCES],
)
def test_errors_in_per_cent_are_refused_or_doubted_from_every_source(fit, source):
    def run(size):
        index, options = with_errors(source, size)
        return fit(STOCK.select("year", "catch"), index, **options, **BRIEF)

    with pytest.raises(fp.InputError, match=r"reaches 20 in \d{4}.*Divide per cent by 100"):
        run(20.0)
    assert "all but ignored" in str(run(3.0)._warnings)
    sound = run(0.2)
    assert "all but ignored" not in str(sound._warnings)
    np.testing.assert_allclose(sound._data.indices["index"].se, 0.2, rtol=0.011)


@both
def test_a_known_variance_in_per_cent_is_doubted(fit):
    with pytest.warns(fp.FishpowerWarning, match="observation_variance.* is 20, so"):
        fit(STOCK, observation_variance=20, **BRIEF)


@pytest.mark.parametrize("name", ["trawl", "index"])
def test_a_long_table_of_one_series_keeps_its_name(name):
    options = {"timing": {name: 0.5}, "index_se": {name: 0.1}, "q": {name: LogNormal(1, 0.3)}}
    result = assessed(STOCK.with_columns(Fleet=pl.lit("trawl")), **options, **BRIEF)
    model = result._model
    assert result.indices == list(model.q) == ["trawl"] and model.timing == {"trawl": 0.5}


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (LogNormal(1, 0.2), "Name the one"),
        ({"a": (1, 0.2)}, "no lognormal prior"),
        ({"c": None}, "not an index"),
    ],
)
def test_a_bad_q_is_refused(q, message):
    with pytest.raises(fp.InputError, match=message):
        assessed(STOCK, {"a": STOCK, "b": STOCK}, q=q, **BRIEF)


def test_mohns_rho_and_the_hindcast_follow_from_separate_shorter_fits():
    biennial = STOCK.filter(pl.col("year") % 2 == 0).with_columns(pl.col("index") * 7)
    indices = {"yearly": STOCK, "biennial": biennial, "ended": STOCK.head(10)}
    options = QUICK | {"B0": LogNormal(1e4, 1), "timing": {"yearly": 0.5}, "observation_variance": 0.04}
    full = assessed(STOCK, indices, **options)
    found = pickle.loads(pickle.dumps(full.retrospective(3, rng=1)))
    shorter = [assessed(STOCK.head(n), indices, **options) for n in (27, 28, 29)]

    for ratio in ("B_over_BMSY", "u_over_uMSY"):
        gaps = [fit.status()[ratio][-1] / full.status()[ratio][len(fit.years) - 1] - 1 for fit in shorter]
        assert found.mohn_rhos[ratio] == pytest.approx(np.mean(gaps), abs=0.03)
    forecasts = []
    for fit, catch in zip(shorter, STOCK["catch"][-3:], strict=True):
        B0, h, past, q = (fit._pooled(name) for name in ("B0", "h", "B", "q"))
        [biomass] = by_hand(*LIFE.values(), B0, h, past.T, STOCK["catch"][: len(fit.years)])
        forecasts.append(np.median(q[:, 0] * (biomass - catch / 2)))
    yearly = found.hindcast.filter(index="yearly")
    np.testing.assert_allclose(yearly["predicted"], forecasts, rtol=0.03)
    logs = np.log(STOCK["index"].to_numpy())
    mase = (
        np.abs(logs[-3:] - np.log(yearly["predicted"].to_numpy())).mean() / np.abs(np.diff(logs)[-3:]).mean()
    )
    assert found.mase["n"].to_list() == [3, 1, 0] and found.mase["mase"][0] == pytest.approx(mase)
    assert found.hindcast.filter(index="biennial")["year", "naive"].row(0) == (2018, biennial["index"][-2])


@both
def test_a_retrospective_that_removes_no_index_value_says_so(fit):
    with pytest.warns(fp.FishpowerWarning, match="No index informs the fit after 2007"):
        result = fit(STOCK, STOCK.head(18), **BRIEF)
    with pytest.warns(fp.FishpowerWarning, match="removes no index value"):
        assert result.retrospective(2).hindcast.is_empty()
    assert "index value" not in str(fit(STOCK, **BRIEF).retrospective(2).warnings)


def test_years_without_a_catch_have_no_rho_of_the_harvest_rate():
    closed = STOCK.with_columns(catch=pl.when(pl.col("year") < 2017).then("catch").otherwise(0))
    rhos = assessed(closed, **BRIEF).retrospective(2).mohn_rhos
    assert np.isnan(rhos["u_over_uMSY"]) and np.isfinite(rhos["B_over_BMSY"])


def test_figures_are_rounded_for_reading():
    assert [chance(share) for share in (0, 0.009, 0.01, 0.5, 0.99, 0.994, 1)] == [
        "<1%",
        "<1%",
        "1%",
        "50%",
        "99%",
        ">99%",
        ">99%",
    ]
    table = {
        "year": [2020, 2021],
        "catch": [1234.5, 0.0],
        "estimate": [12345.678, 0.09996],
        "p_decline": [0.0, 1.0],
    }
    assert readable_cells(table) == {
        "catch": ["1,234.5", "0"],
        "estimate": ["12,300", "0.100"],
        "p_decline": ["<1%", ">99%"],
    }
