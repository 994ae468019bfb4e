"""Random terms against dense algebra on random designs, and what is refused beside them."""

import json
import pickle
import tracemalloc

import numpy as np
import polars as pl
import pytest
from scipy import linalg, optimize, stats

import fishpower as fp
from fishpower.linear.mixed import optimiser
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

RANDOM = [["vessel"], ["trip"], ["year", "stratum"], ["vessel", "year"], ["stratum"]]


def small_logbook(rng, n=160):
    vessel, year, stratum = (rng.integers(0, rng.integers(3, size), n) for size in (14, 6, 7))
    trip = 100 * vessel + rng.integers(0, 4, n)
    noise = sum(
        rng.normal(0, 0.6, 2000)[own] for own in (vessel, trip, 10 * year + stratum, 10 * vessel + year)
    )
    depth, weight = rng.normal(50, 10, n), rng.uniform(0.5, 3, n)
    log_cpue = noise + 0.2 * year + 0.01 * depth + rng.standard_t(4, n) / 2 / np.sqrt(weight)
    columns = {
        "vessel": vessel,
        "year": year,
        "stratum": stratum,
        "trip": trip,
        "depth": depth,
        "weight": weight,
    }
    return pl.DataFrame(columns | {"effort": np.full(n, 2.0), "catch": 2 * np.exp(log_cpue)})


def indicators(table, columns):
    codes = np.unique(table.select(columns).to_numpy(), axis=0, return_inverse=True)[1]
    return np.eye(codes.max() + 1)[codes]


class Marginal:
    """Generalised least squares on the rows' whole covariance, which shares nothing with the ridge."""

    def __init__(self, table, random, reml):
        fixed = [name for name in ("year", "vessel", "stratum") if [name] not in random]
        first, *others = (indicators(table, [name]) for name in fixed)
        self.x = np.column_stack([first, *(own[:, 1:] for own in others), table["depth"]])
        self.z, self.reml, self.years = [indicators(table, own) for own in random], reml, first.shape[1]
        self.y, self.weights = np.log(table["catch"] / table["effort"]).to_numpy(), table["weight"].to_numpy()

    def solved(self, spreads):
        whole = np.diag(spreads[-1] / self.weights) + sum(
            v * z @ z.T for v, z in zip(spreads, self.z, strict=False)
        )
        inverse = np.linalg.inv(whole)
        covariance = np.linalg.inv(self.x.T @ inverse @ self.x)
        projector = inverse - inverse @ self.x @ covariance @ self.x.T @ inverse
        criterion = np.linalg.slogdet(2 * np.pi * whole)[1] + self.y @ projector @ self.y
        criterion -= self.reml * np.linalg.slogdet(2 * np.pi * covariance)[1]
        return criterion, covariance @ self.x.T @ inverse @ self.y, covariance, projector


@pytest.mark.kernels
@pytest.mark.parametrize("seed", range(24))
def test_the_lognormal_is_the_dense_optimum(seed):
    table = small_logbook(rng := np.random.default_rng(seed))
    random, reml = (
        [RANDOM[k] for k in rng.choice(len(RANDOM), rng.integers(1, 4), replace=False)],
        seed % 3 > 0,
    )
    fit = fp.fit(table, year="year", covariates="depth", weights="weight", random=random, reml=reml)
    dense, found = Marginal(table, random, reml), fit.variances()["variance"].to_numpy()
    criterion, effects, covariance, projector = dense.solved(found)
    assert_close(-2 * fit.log_likelihood, criterion, 1e-7)
    for nudge in np.vstack([np.eye(len(found)), -np.eye(len(found))]):
        assert dense.solved(np.maximum(found + nudge * (2e-3 * found + 1e-5), 0))[0] > criterion - 1e-7
    index, picker = fit.index(0), np.eye(dense.years, len(effects)) - np.eye(1, len(effects))
    assert_close(index["log_effect"], picker @ effects, 1e-6)
    assert_close(index["se"] ** 2, (picker @ covariance @ picker.T).diagonal(), 1e-6)
    for columns, z, variance in zip(random, dense.z, found, strict=False):
        predicted = fit.effects(columns)
        assert_close(predicted["log_effect"], variance * z.T @ projector @ dense.y, 1e-6)
        assert_close(predicted["se"] ** 2, variance - variance**2 * (z.T @ projector @ z).diagonal(), 1e-6)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.kernels
def test_counts_are_the_dense_laplace_optimum(seed, reml):
    table = small_logbook(rng := np.random.default_rng(seed))
    table = table.with_columns(catch=rng.poisson(np.minimum(table["catch"], 200)))
    fit = fp.fit(table, year="year", stratum=None, family="poisson", random=["vessel", "trip"], reml=reml)
    x, y = indicators(table, ["year"]), table["catch"].to_numpy()
    z = [indicators(table, [name]) for name in ("vessel", "trip")]

    def laplace(spreads, fixed=None):
        ridge = np.repeat(1 / np.maximum(spreads, 1e-10), [own.shape[1] for own in z])
        free, offset = (np.hstack([x, *z]), 0) if fixed is None else (np.hstack(z), x @ fixed)
        penalty, mode = (
            np.diag(np.append(np.zeros(free.shape[1] - len(ridge)), ridge)),
            np.zeros(free.shape[1]),
        )
        for _ in range(40):
            mean = 2 * np.exp(offset + free @ mode)
            curvature = (free.T * mean) @ free + penalty
            mode += np.clip(linalg.solve(curvature, free.T @ (y - mean) - penalty @ mode), -1, 1)
        value = mode @ penalty @ mode - 2 * stats.poisson.logpmf(y, mean).sum() - np.log(ridge).sum()
        return value + np.linalg.slogdet(curvature)[1] - (fixed is None) * x.shape[1] * np.log(2 * np.pi)

    found = fit.variances()["variance"].to_numpy()
    fixed = None if reml else fit.parameters().filter(term="year")["coefficient"].to_numpy()
    assert_close(-2 * fit.log_likelihood, best := laplace(found, fixed), 1e-7)
    for nudge in [[1, 0], [-1, 0], [0, 1], [0, -1]]:
        assert laplace(found * (1 + 0.003 * np.array(nudge)), fixed) > best - 1e-7
    if not reml:
        assert np.abs(optimize.approx_fprime(fixed, lambda own: laplace(found, own), 1e-6)).max() < 1e-3


def test_a_balanced_design_has_the_textbook_freedom_and_interval():
    rng, (year, area, _) = np.random.default_rng(0), np.indices((6, 5, 8)).reshape(3, -1)
    y = rng.normal(size=(6, 5))[year, area] + rng.normal(size=len(year))
    table = {"year": year, "stratum": area, "catch": np.exp(y)}
    fit = fp.fit(table, effort=None, vessel=None, year="year", random=[["year", "stratum"]])
    means = y.reshape(6, 5, 8).mean(axis=2)
    squares = ((means - means.mean(axis=0) - means.mean(axis=1)[:, None] + means.mean()) ** 2).sum()
    assert_close(fit.index()["df"], 20, 1e-4)
    assert_close(fit.index(0)["se"][1:], np.sqrt(2 * squares / 20 / 5), 1e-6)
    interval = fit.variances().select("lower", "upper").row(0)
    assert_close(interval, squares / stats.chi2.ppf([0.975, 0.025], 20) - fit.sigma2 / 8, 0.01)


@pytest.fixture(scope="module")
def fleet():
    return fp.simulate_fleet(
        vessels=20, years=5, areas=4, seasons=1, hauls=900, year_area_sd=0.4, zero_share=0.3, rng=1
    )


@pytest.mark.parametrize("family", ["lognormal", "delta-gamma", "tweedie"])
@pytest.mark.slow
def test_batches_and_dask_give_the_fit_of_the_whole(fleet, family, tmp_path, monkeypatch):
    monkeypatch.setattr("fishpower.logbook.coded_batches.MIN_BATCH_ROWS", 1)
    table = fleet.logbook.with_columns(weight=pl.col("effort").sqrt())
    options = {
        "year": "year",
        "random": ["vessel", ["year", "stratum"]],
        "weights": "weight",
        "family": family,
    }
    options |= {"splines": {"depth": 2}, "creep": 0.02, "min_rows": 10, "mundlak": True}
    whole = fp.fit(table, **options)
    frame = pytest.importorskip("dask.dataframe").from_pandas(table.to_pandas(), npartitions=2)
    for fit in (fp.fit(list(table.iter_slices(400)), **options), fp.fit(frame, **options)):
        assert_close(fit.variances()["variance"], whole.variances()["variance"], 1e-5)
        for column in ("log_effect", "se", "upper"):
            assert_close(fit.index()[column], whole.index()[column], 1e-5)
    assert_close(pickle.loads(pickle.dumps(whole)).powers()["se"], whole.powers()["se"])


def test_the_lognormal_reads_its_rows_once(fleet):
    options = {"year": "year", "random": ["vessel"], "weights": "effort"}
    once = fp.fit(fleet.logbook.iter_slices(300), **options)
    assert_close(once.log_likelihood, fp.fit(fleet.logbook, **options).log_likelihood)


@pytest.mark.slow
def test_many_nested_levels_build_no_dense_matrix():
    rng = np.random.default_rng(0)
    trip = rng.integers(0, 30_000, 90_000)
    vessel, year = trip % 500, trip // 500 % 10
    stratum = (vessel + rng.integers(0, 4, len(trip))) % 500
    effects = [(trip, 0.5), (vessel, 0.3), (500 * year + stratum, 0.4), (np.arange(len(trip)), 0.6)]
    y = sum(rng.normal(0, sd, codes.max() + 1)[codes] for codes, sd in effects)
    table = {"trip": trip, "vessel": vessel, "year": year, "stratum": stratum, "catch": np.exp(y)}
    tracemalloc.start()
    fit = fp.fit(table, effort=None, year="year", random=["trip", "vessel", ["year", "stratum"]])
    fit.index(), fit.effects("trip")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 2
    np.testing.assert_allclose(fit.variances()["sd"], [sd for _, sd in effects], rtol=0.15)


def test_a_random_vessel_that_pulls_the_index_is_warned_of_and_mended():
    errors = []
    for seed in range(8):
        fleet = fp.simulate_fleet(vessels=400, hauls=2000, rng=seed)
        with pytest.warns(fp.FishpowerWarning, match="fished later are better.*mundlak=True"):
            pulled = fp.fit(fleet.logbook, year="year", random="vessel")
        mended = fp.fit(fleet.logbook, year="year", random="vessel", mundlak=True)
        assert "fished later" not in mended.summary()
        errors.append(
            [
                (own.index()["log_effect"] - fleet.index["log_effect"])[[0, -1]].diff()[1]
                for own in (pulled, mended)
            ]
        )
    assert np.mean(errors, axis=0) == pytest.approx([0.69, 0], abs=0.12)
    assert np.polyfit(mended.powers()["log_effect"], fleet.powers["log_effect"], 1)[0] == pytest.approx(
        1, abs=0.2
    )


def test_a_fleet_without_drift_is_seldom_warned_of():
    fleets = (fp.simulate_fleet(vessels=100, hauls=800, power_drift=0, rng=seed) for seed in range(30))
    assert (
        sum("fished later" in fp.fit(own.logbook, year="year", random="vessel").summary() for own in fleets)
        <= 4
    )


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
@pytest.mark.kernels
def test_a_variance_of_zero_is_said_and_changes_nothing(fleet, family):
    twice = pl.concat([fleet.logbook.with_columns(copy=pl.lit(k)) for k in range(6)])
    with pytest.warns(fp.FishpowerWarning, match="'copy' is estimated at zero"):
        fit = fp.fit(twice, year="year", family=family, random="copy")
    assert fit.variances().select("variance", "lower").row(0) == (0, 0)
    assert_close(fit.index()["log_effect"], fp.fit(twice, year="year", family=family).index()["log_effect"])


def test_no_convergence_is_an_error(fleet, monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_STEPS", 1)
    with pytest.raises(fp.InputError, match="did not converge, so there is no result"):
        fp.fit(fleet.logbook, year="year", random="vessel")


@pytest.mark.kernels
def test_traits_are_estimable_and_new_levels_get_the_mean(fleet):
    table = fleet.logbook.join(
        fleet.powers.select(vessel="level", length=20 + 10 * pl.col("log_effect")), "vessel"
    )
    fit = fp.fit(table, year="year", covariates="length", random="vessel")
    assert fit.effects("length")["log_effect"][0] == pytest.approx(0.1, abs=0.02)
    fit, rows = fp.fit(table, year="year", random="vessel"), table.head(5)
    with pytest.warns(fp.FishpowerWarning, match="5 rows.*random term's mean"):
        new = fit.predict(rows.with_columns(vessel=pl.lit("new")), scale="log")
    powers = dict(fit.powers().select("level", "log_effect").rows())
    assert_close(fit.predict(rows, scale="log") - new, [powers[own] for own in rows["vessel"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit(random="vessel").index(se="cluster"), "cannot be combined with random"),
        (lambda fit: fit(random="vessel").powers(se="robust"), "cannot be combined with random"),
        (lambda fit: fit(random="vessel").covariance(se="robust"), "cannot be combined with random"),
        (lambda fit: fit(random="vessel", grouped=True), "no random term"),
        (lambda fit: fit(random="year", creep=0.1), "fixed year effects"),
        (lambda fit: fit(random="vesel"), "vessel"),
        (lambda fit: fit(random=["vessel", "vessel"]), "twice"),
        (lambda fit: fit(random="area"), "already tell every level"),
        (lambda fit: fit(random=["stratum", "area"]), "group the rows alike"),
        (lambda fit: fit(random="season"), "one level"),
        (lambda fit: fit(random="catch"), "a level for each row|both|already"),
        (lambda fit: fit(mundlak=True), "among the random terms"),
        (lambda fit: fit(reml=False), "Name some"),
        (lambda fit: fit(random="vessel", family="poisson"), "tweedie"),
    ],
)
def test_what_cannot_be_done_is_refused(fleet, call, message):
    with pytest.raises(fp.InputError, match=message):
        call(lambda **options: fp.fit(fleet.logbook, year="year", **options))


def test_pooling_refuses_random_terms(fleet, command, tmp_path):
    with pytest.raises(fp.InputError, match="cannot be pooled"):
        fp.reduce(fleet.logbook, random="vessel")
    fleet.logbook.write_csv(path := tmp_path / "hauls.csv")
    status, _, error = command("reduce", path, "--random", "vessel", "--out", tmp_path / "fleet.npz")
    assert status and "cannot be pooled" in error


@pytest.mark.parametrize("family", ["lognormal", "delta-lognormal", "negative-binomial"])
def test_the_command_writes_everything(fleet, command, tmp_path, family):
    table = fleet.logbook.with_columns(pl.col("catch").ceil())
    table.write_csv(tmp_path / "hauls.csv")
    fleet.areas.write_csv(tmp_path / "areas.csv")
    status, shown, error = command(
        *("fit", tmp_path / "hauls.csv", "--year", "year", "--family", family, "--diagnostics", "--mundlak"),
        *("--random", "vessel", "--random", "year,stratum", "--areas", tmp_path / "areas.csv"),
        *(
            "--export",
            "ss3",
            "--export-index",
            "area",
            "--standardised-effort",
            "--out",
            out := tmp_path / "out",
        ),
    )
    assert status == 0, error
    fit = fp.fit(table, year="year", family=family, random=["vessel", ["year", "stratum"]], mundlak=True)
    assert_close(pl.read_csv(out / "variances.csv")["upper"], fit.variances()["upper"], 1e-5)
    assert_close(pl.read_csv(out / "area_index.csv")["se"], fit.area_index(fleet.areas)["se"], 1e-5)
    assert "year:stratum" in shown
    assert json.loads((out / "summary.json").read_text(encoding="utf-8"))["random"]["method"].startswith(
        "REML"
    )


def test_counts_with_no_excess_variance_are_poissons():
    rng = np.random.default_rng(0)
    table = small_logbook(rng).with_columns(catch=rng.binomial(6, 0.5, 160))
    with pytest.warns(fp.FishpowerWarning, match="Poisson"):
        fit = fp.fit(table, year="year", family="negative-binomial")
    assert fit.theta == np.inf
    assert_close(fit.log_likelihood, stats.poisson.logpmf(table["catch"], 2 * fit.predict(table)).sum())


@pytest.mark.parametrize(("family", "name"), [("negative-binomial", "theta"), ("tweedie", "tweedie_power")])
def test_a_shapes_error_is_its_profile_likelihoods(fleet, family, name):
    table = fleet.logbook.with_columns(pl.col("catch").ceil())
    fit = fp.fit(table, year="year", family=family)
    value, se = getattr(fit, name), getattr(fit, f"{name}_se")
    low, at, high = (
        fp.fit(table, year="year", family=family, **{name: value + k * se / 10}) for k in (-1, 0, 1)
    )
    assert_close([at.log_likelihood, at.aic + 2], [fit.log_likelihood, fit.aic], 1e-9)
    falls = [at.log_likelihood - own.log_likelihood for own in (low, high)]
    assert falls == pytest.approx([0.005, 0.005], rel=0.03)


def test_counts_that_vary_more_than_their_law_are_warned_of(fleet):
    rng, table = np.random.default_rng(0), fleet.logbook
    counts = table.with_columns(catch=rng.negative_binomial(2, 2 / (2 + 3 * table["effort"].to_numpy())))
    with pytest.warns(
        fp.FishpowerWarning, match="as much as the fitted distribution.*Use the negative binomial"
    ):
        fp.fit(counts, year="year", family="poisson", random="vessel")
    assert "fitted distribution" not in fp.fit(counts, year="year", family="negative-binomial").summary()
