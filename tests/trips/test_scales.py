"""The Poisson and gamma scales, and the doubts about the log scale when trips differ in length."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import xlogy

import fishpower as fp
from fishpower._machine import serial_blas
from tests.trips.test_fit import small, table, weighted

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore:The larger half")]
scales = pytest.mark.parametrize("scale", ["poisson", "gamma"])


def summed_hauls(seed, hauls, vessel, year=None, empty=0.0):
    """Vessels of equal power, with one row a haul of log-sd 1.7."""
    rng = np.random.default_rng(seed)
    trip = np.repeat(np.arange(len(hauls)), hauls)
    stratum = rng.integers(2, size=len(trip))
    catch = rng.lognormal(3 + stratum, 1.7) * (rng.random(len(trip)) >= empty)
    columns = {"trip": trip, "vessel": vessel[trip], "stratum": stratum, "time": np.ones(len(trip))}
    return pl.DataFrame(columns | {"catch": catch} | ({} if year is None else {"year": year[trip]}))


def short_and_long(seed, **options):
    return summed_hauls(seed, np.repeat([2, 12], 400), np.repeat(["A", "B"], 400), **options)


def doubts(rows, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fp.fit_trips(rows, **options)
    return " ".join(str(warning.message) for warning in caught)


@scales
@pytest.mark.parametrize("kind", ["classical", "robust"])
def test_one_stratum_a_trip_is_a_glm(scale, kind):
    sm = pytest.importorskip("statsmodels.formula.api")
    from statsmodels.genmod import families

    rows = weighted(small(most_strata=1, sigma=0.8).logbook)
    if scale == "poisson":
        rows = rows.with_columns(pl.col("catch") * (pl.col("trip") % 5 > 0))
    family = families.Poisson() if scale == "poisson" else families.Gamma(families.links.Log())
    frame = rows.to_pandas()
    options = {"family": family, "exposure": frame["time"], "var_weights": frame["m"]}
    glm = sm.glm("catch ~ C(vessel) + C(year) + C(stratum)", frame, **options)
    peer = glm.fit(scale="X2", tol=1e-14)
    errors = peer.bse.to_numpy()
    if kind == "robust":
        # statsmodels would take the observed information for the bread.
        scores, bread = glm.score_obs(peer.params, scale=peer.scale), peer.cov_params().to_numpy()
        errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread) * len(frame) / peer.df_resid)
    fit = fp.fit_trips(rows, year="year", weights="m", scale=scale)
    tables = [fit.powers("V1", kind), fit.index(2001, kind), fit.effects("stratum", "S1", kind)]
    ours = pl.concat(own[1:].select("log_effect", "se") for own in tables)
    assert_allclose(ours["log_effect"], peer.params[1:], atol=1e-6)
    assert_allclose(ours["se"], errors[1:], rtol=1e-5)
    assert_allclose([fit.rss, fit.sigma2], [peer.deviance, peer.scale], rtol=1e-6)


def least_deviance(rows, scale):
    """Return scipy's least deviance under the bounds, and its densities."""
    wide = rows.pivot("stratum", index=["trip", "vessel", "catch"], values="time", sort_columns=True)
    times, y = wide[:, 3:].fill_null(0).to_numpy(), wide["catch"].to_numpy()
    vessel = np.unique(wide["vessel"], return_inverse=True)[1]
    k, unit = vessel.max(), y.sum() / times.sum()

    def deviance(x):
        power = unit * np.exp(np.r_[0, x[:k]])[vessel]
        mean = power * (times @ x[k:])
        if scale == "gamma":
            terms, slope = y / mean - 1 - np.log(y / mean), (mean - y) / mean**2
        else:
            terms, slope = (xlogy(y, y / mean) - y + mean) / y.mean(), (1 - y / mean) / y.mean()
        return terms.sum(), np.r_[np.bincount(vessel, slope * mean)[1:], (slope * power) @ times]

    start, bounds = (
        np.r_[np.zeros(k), np.ones(times.shape[1])],
        [(-9, 9)] * k + [(1e-12, None)] * len(times.T),
    )
    with serial_blas:
        found = minimize(deviance, start, jac=True, bounds=bounds, options={"ftol": 1e-15, "gtol": 1e-10})
    return 2 * found.fun * (y.mean() if scale == "poisson" else 1), found.x[k:]


@scales
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_small_noisy_fits_reach_scipys_least_deviance(scale):
    n_bound = 0
    for seed in range(10):
        rows = small(vessels=3, strata=9, years=1, trips=45, most_strata=7, sigma=1.2, rng=seed).logbook
        if scale == "poisson":
            rows = rows.with_columns(pl.col("catch") * (pl.col("trip") % 3 > 0))
        fit, (deviance, densities) = fp.fit_trips(rows, scale=scale), least_deviance(rows, scale)
        assert fit.rss == pytest.approx(deviance, rel=1e-7)
        assert fit.at_bound == [f"S{j + 1}" for j in np.flatnonzero(densities < 1e-7)]
        n_bound += len(fit.at_bound)
    assert n_bound > 3


@pytest.mark.parametrize("se", ["classical", "robust"])
@pytest.mark.filterwarnings("ignore:Robust standard errors")
def test_a_stratum_with_no_fish_has_a_limit_that_falls_with_its_time(se):
    rest = [(v, c, {"x": 1}) for v, c in zip("AAABBB", (8, 10, 12, 17, 20, 23), strict=True)]
    without = fp.fit_trips(table(*rest), scale="poisson")
    for time in (1, 10):
        with pytest.warns(fp.FishpowerWarning, match="bound of zero in stratum z"):
            fit = fp.fit_trips(table(*rest, *[("A", 0, {"z": time})] * 3), scale="poisson")
        assert fit.sigma2 == pytest.approx(without.sigma2)
        assert_allclose(fit.powers()["se"], without.powers()["se"], rtol=1e-6)
        z = fit.effects("stratum", se=se).row(1, named=True)
        assert (z["estimate"], z["lower"]) == (0, 0)
        # Wilson's limit for a count of 0 where 30 a unit of time were due, with t on 6 degrees of freedom.
        assert z["upper"] == pytest.approx(2.446912**2 * fit.sigma2 / (30 * time), rel=1e-5)


def test_gamma_drops_empty_trips_and_poisson_keeps_them():
    rows = short_and_long(1, empty=0.5)
    with pytest.warns(fp.FishpowerWarning, match="scale='poisson'"):
        assert fp.fit_trips(rows, sum_catch=True, scale="gamma").dropped["zero catch"] > 100
    assert fp.fit_trips(rows, sum_catch=True, scale="poisson").n_obs == 800


@pytest.mark.parametrize(("scale", "empty"), [("gamma", 0), ("poisson", 0), ("poisson", 0.5)])
def test_long_trips_get_no_power(scale, empty):
    fits = (
        fp.fit_trips(short_and_long(seed, empty=empty), sum_catch=True, scale=scale) for seed in range(30)
    )
    ratios = pl.concat(fit.powers("A", "robust")[1] for fit in fits)
    assert ratios["estimate"].mean() == pytest.approx(1, abs=0.06)
    assert ((ratios["lower"] < 1) & (ratios["upper"] > 1)).mean() >= 0.85


def test_the_log_scale_warns_of_vessels_and_years_with_long_trips():
    with pytest.warns(fp.FishpowerWarning, match="2 for vessel A and 12 for vessel B.*scale='poisson'"):
        assert fp.fit_trips(short_and_long(0), sum_catch=True).powers("A")["estimate"][1] > 1.6
    creeping = summed_hauls(0, np.repeat([2, 12], 400), np.arange(800) % 4, np.repeat([2001, 2002], 400))
    found = doubts(creeping, sum_catch=True, year="year")
    assert "2 for year 2001 and 12 for year 2002" in found
    assert "vessels differ" not in found


def test_the_log_scale_warns_of_a_trend_with_time():
    rows = summed_hauls(0, np.tile([1, 3, 12], 300), np.arange(900) % 4)
    assert "trend with a trip's time" in doubts(rows, sum_catch=True)
    assert doubts(rows, sum_catch=True, scale="gamma") == ""

    rows = weighted(small(most_strata=1).logbook).with_columns(pl.col("catch") / pl.col("time") ** 0.4)
    linear = fp.fit(
        rows.with_columns(x=pl.col("time").log()), effort="time", year="year", weights="m", covariates="x"
    )
    found = doubts(rows, year="year", weights="m")
    assert f"slope {linear.effects('x')['log_effect'][0]:.2f} on" in found
    assert "hold is full" in found


@pytest.mark.parametrize("sizes", [{}, {"vessels": 300, "trips": 1500}, {"trips": 60, "sigma": 1.0}])
def test_time_raises_no_false_alarm(sizes):
    assert not any(
        "of a trip" in (found := doubts(small(rng=seed, **sizes).logbook)) or "trend" in found
        for seed in range(8)
    )


@scales
def test_the_command_and_its_report(scale, command, tmp_path):
    rows = short_and_long(2)
    rows.write_csv(tmp_path / "trips.csv")
    words = ["trips", tmp_path / "trips.csv", "--sum-catch", "--se", "robust"]
    status, shown, _ = command(*words, "--scale", scale, "--out", tmp_path / "out")
    assert (status, f"{scale} scale" in shown) == (0, True)
    fit = fp.fit_trips(rows, sum_catch=True, scale=scale)
    assert_allclose(pl.read_csv(tmp_path / "out/powers.csv")["se"], fit.powers(se="robust")["se"])
    assert "in proportion to time" in (tmp_path / "out/report.html").read_text()
    assert fp.report.plot_trip_time(fit).axes[1].lines[0].get_xdata().tolist() == [2, 12]
    assert "differ much in the time" in command(*words)[2]


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_thin_strata_with_many_empty_trips_converge():
    for seed in range(20, 30):
        rng = np.random.default_rng(seed)
        rows = small(
            vessels=8, strata=25, years=3, trips=int(rng.choice([100, 400])), sigma=1.5, rng=seed
        ).logbook
        caught = rng.random(401) > rng.choice([0.3, 0.7])
        rows = rows.with_columns(pl.col("catch") * pl.Series(caught[rows["trip"]]))
        fit = fp.fit_trips(rows, year="year", scale="poisson", max_iterations=100)
        by_year = fit.trips().group_by("year").agg(pl.sum("catch", "fitted"))
        assert_allclose(by_year["fitted"], by_year["catch"], rtol=1e-7)
