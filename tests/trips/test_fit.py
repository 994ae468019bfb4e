"""The trips model against a known truth, fp.fit, scipy's least_squares and dense covariances."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.power.trips import simulate_trips
from tests.trips.peer import fit_by_scipy

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore:The larger half")]
scales = pytest.mark.parametrize("scale", ["log", "natural", "poisson", "gamma"])
least_squares = pytest.mark.parametrize("scale", ["log", "natural"])


def small(**options):
    return simulate_trips(**{"vessels": 7, "strata": 5, "years": 4, "trips": 240, "rng": 2} | options)


def weighted(rows):
    return rows.with_columns(m=1.0 + pl.col("trip") % 3)


def table(*trips):
    """Rows from (vessel, catch, {stratum: time}) for each trip."""
    rows = [(k, v, s, float(t), float(c)) for k, (v, c, times) in enumerate(trips) for s, t in times.items()]
    return pl.DataFrame(rows, ["trip", "vessel", "stratum", "time", "catch"], orient="row")


@scales
@pytest.mark.parametrize("sizes", [{}, {"years": 1}, {"vessels": 400, "strata": 600, "trips": 5000}])
def test_recovers_a_noiseless_truth(scale, sizes):
    truth = small(sigma=0, **sizes)
    fit = fp.fit_trips(truth.logbook, year=None if "years" in sizes else "year", scale=scale)
    assert_allclose(fit.powers()["estimate"], truth.powers["estimate"], rtol=1e-8)
    assert_allclose(fit.effects("stratum")["estimate"], truth.strata["estimate"], rtol=1e-8)
    if "years" not in sizes:
        assert_allclose(fit.index()["estimate"], truth.index["estimate"], rtol=1e-8)


@pytest.mark.parametrize("year", [None, "year"])
@pytest.mark.parametrize("reference", [None, "V3", {"V1": 1, "V2": 3}])
def test_equals_the_linear_fit_when_each_trip_has_one_stratum(year, reference):
    rows = weighted(small(most_strata=1).logbook)
    ours, linear = (
        fp.fit_trips(rows, year=year, weights="m"),
        fp.fit(rows, effort="time", year=year, weights="m"),
    )
    assert (ours.n_obs, ours.rank, ours.n_components) == (linear.n_obs, linear.rank, linear.n_components)
    assert ours.sigma2 == pytest.approx(linear.sigma2, rel=1e-10)
    pairs = [
        (ours.powers(reference), linear.powers(reference)),
        (ours.effects("stratum"), linear.effects("stratum")),
    ]
    for mine, theirs in [*pairs, *([(ours.index(), linear.index())] if year else [])]:
        assert mine.schema == theirs.schema
        assert mine["level"].equals(theirs["level"])
        assert_allclose(mine.drop("level").to_numpy(), theirs.drop("level").to_numpy(), atol=1e-9)
    assert_allclose(ours.residuals(), linear.residuals(), atol=1e-9)
    assert_allclose(ours.covariance("vessel"), linear.covariance("vessel"), atol=1e-12)


@least_squares
@pytest.mark.parametrize("kind", ["classical", "robust", "cluster"])
@pytest.mark.filterwarnings("ignore:The errors are clustered")
def test_agrees_with_scipy_and_a_dense_covariance(scale, kind):
    rows = weighted(small().logbook)
    fit, peer = (
        fp.fit_trips(rows, year="year", scale=scale, weights="m"),
        fit_by_scipy(rows, scale, weights="m"),
    )
    assert fit.rss == pytest.approx(peer.rss, rel=1e-10)
    n, k = peer.jacobian.shape
    bread, scores = np.linalg.inv(peer.jacobian.T @ peer.jacobian), peer.jacobian * peer.residuals[:, None]
    if kind == "cluster":
        scores = np.eye(7)[peer.vessel].T @ scores * np.sqrt(7 / 6 * (n - 1) / n)
    covariance = (bread * peer.rss if kind == "classical" else n * bread @ scores.T @ scores @ bread) / (
        n - k
    )
    errors = np.sqrt(covariance.diagonal())

    index, strata = fit.index(2001, kind), fit.effects("stratum", "S1", kind)
    assert_allclose(index["estimate"], peer.index, rtol=1e-6)
    assert_allclose(index["se"], [0, *errors[6:9]], rtol=1e-6)
    assert_allclose(strata["estimate"], peer.densities / peer.densities[0], rtol=1e-6)
    contrasts = (np.eye(5) - np.eye(5)[0]) / peer.densities
    assert_allclose(strata["se"] ** 2, np.diag(contrasts @ covariance[9:, 9:] @ contrasts.T), rtol=1e-5)
    if kind == "cluster":
        with pytest.raises(fp.InputError, match="own power"):
            fit.powers(se=kind)
    else:
        assert_allclose(fit.powers("V1")["estimate"], peer.powers, rtol=1e-6)
        assert_allclose(fit.powers("V1", kind)["se"], [0, *errors[:6]], rtol=1e-6)


@least_squares
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_small_noisy_fits_reach_scipys_minimum_with_bounds_binding(scale):
    n_bound = 0
    for seed in range(12):
        rows = small(vessels=3, strata=9, years=2, trips=45, most_strata=6, sigma=0.7, rng=seed).logbook
        fit, peer = fp.fit_trips(rows, year="year", scale=scale), fit_by_scipy(rows, scale)
        assert fit.rss == pytest.approx(peer.rss, rel=1e-8)
        assert fit.at_bound == [
            f"S{j + 1}" for j in np.flatnonzero(peer.densities < 1e-7 * peer.densities.max())
        ]
        n_bound += len(fit.at_bound)
    assert n_bound > 3


@scales
def test_a_binding_bound_is_reported(scale):
    rows = table(
        ("A", 10, {"x": 1}), ("A", 21, {"x": 2}), ("A", 8, {"x": 1, "z": 1}), ("B", 20, {"x": 1}),
        ("B", 41, {"y": 1}), ("B", 37, {"y": 1, "z": 2}), ("A", 19, {"y": 1}),
    )  # fmt: skip
    with pytest.warns(fp.FishpowerWarning, match="bound of zero in stratum z"):
        fit = fp.fit_trips(rows, scale=scale)
    x, y, z = fit.effects("stratum").rows(named=True)
    assert (z["estimate"], z["lower"], z["estimable"], z["component"]) == (0, 0, True, 1)
    assert 0 < z["upper"] < x["estimate"]
    assert x["estimate"] * y["estimate"] == pytest.approx(1)
    without = fp.fit_trips(rows.filter(pl.col("stratum") != "z"), scale=scale)
    assert_allclose(fit.powers()["estimate"], without.powers()["estimate"], rtol=1e-8)
    with pytest.raises(fp.InputError, match="estimated at zero"):
        fit.effects("stratum", "z")


@scales
def test_a_disconnected_design_gives_nan_and_leaves_the_rest_alone(scale):
    main = small().logbook
    other = small(vessels=2, strata=2, trips=30).logbook.with_columns(
        pl.col("trip") + 1000, vessel="w" + pl.col("vessel"), stratum="w" + pl.col("stratum")
    )
    with pytest.warns(fp.FishpowerWarning, match="disconnected.*wV1"):
        fit = fp.fit_trips(pl.concat([main, other]), scale=scale)
    powers = fit.powers()
    assert (fit.n_components, fit.rank) == (2, 7 + 5 - 1 + 2 + 2 - 1)
    assert powers["estimable"].to_list() == [True] * 7 + [False] * 2
    assert powers["estimate"][7:].is_nan().all()
    assert_allclose(powers["estimate"][:7], fp.fit_trips(main, scale=scale).powers()["estimate"], rtol=1e-8)
    assert fit.powers("wV1")["estimable"].to_list() == [False] * 7 + [True] * 2


@scales
def test_strata_always_fished_in_one_proportion_are_not_estimable(scale):
    rows = table(
        ("A", 10, {"w": 1}), ("A", 21, {"x": 1}), ("A", 3, {"y": 1, "z": 2}), ("B", 19, {"w": 1}),
        ("B", 41, {"x": 1}), ("B", 32, {"w": 1, "y": 2, "z": 4}), ("A", 31, {"w": 1, "x": 1}),
    )  # fmt: skip
    with pytest.warns(fp.FishpowerWarning, match="confounded"):
        fit = fp.fit_trips(rows, scale=scale)
    assert fit.effects("stratum")["estimable"].to_list() == [True, True, False, False]
    assert fit.powers()["estimable"].all()


@scales
def test_a_power_with_no_finite_best_value_is_nan(scale):
    rest = [("A", 10, {"x": 1}), ("A", 22, {"x": 2}), ("A", 7, {"x": 1, "z": 1}), ("B", 20, {"x": 1})]
    with pytest.warns(fp.FishpowerWarning) as caught:
        fit = fp.fit_trips(table(*rest, ("C", 5, {"z": 1}), ("C", 6, {"z": 1})), scale=scale)
    assert any("no finite best value" in str(warning.message) for warning in caught)
    powers, limit = fit.powers(), fp.fit_trips(table(*rest).filter(pl.col("stratum") == "x"), scale=scale)
    assert powers["estimable"].to_list() == [True, True, False]
    assert_allclose(powers["estimate"][:2], limit.powers()["estimate"], rtol=1e-4)


def test_not_converging_is_an_error():
    with pytest.raises(fp.InputError, match="not converged at iteration 1.*Still moving: (stratum|year)"):
        fp.fit_trips(small().logbook, year="year", max_iterations=1)


@scales
def test_order_units_and_split_rows_change_nothing(scale):
    rows = small().logbook
    halves = pl.concat([rows, rows]).with_columns(pl.col("time") * 30, pl.col("catch") * 1e-6)
    fit = fp.fit_trips(halves.sample(fraction=1, shuffle=True, seed=1), year="year", scale=scale)
    expected = fp.fit_trips(rows, year="year", scale=scale)
    for role in ("vessel", "year", "stratum"):
        assert_allclose(fit.effects(role).drop("level"), expected.effects(role).drop("level"), atol=1e-8)
    assert f"{rows.height} repeat a trip and stratum" in fit.summary()


def test_threads_change_no_bit():
    rows = small(vessels=50, trips=60_000).logbook
    one, three = (fp.fit_trips(rows, year="year", threads=threads) for threads in (1, 3))
    assert one.powers().equals(three.powers())
    assert one.iterations <= 6


def test_intervals_cover_the_truth():
    covered = []
    for seed in range(60):
        truth = small(trips=400, rng=seed)
        fit = fp.fit_trips(truth.logbook, year="year")
        for found, true in ((fit.powers(), truth.powers), (fit.index(), truth.index)):
            covered += list((found["lower"] < true["estimate"]) & (true["estimate"] < found["upper"]))
    assert 0.925 < np.mean(covered) < 0.975
