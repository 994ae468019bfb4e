"""What is built on the coefficients, on logbooks as rough as real ones."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import fishpower as fp
from tests.checks import assert_close
from tests.model.test_families import ALL, fitted

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def blocks(cells):
    """Twenty hauls for each vessel, year, stratum and share that catches. A catch is 1, to within 1 %."""
    table = pl.DataFrame(cells, ["vessel", "year", "stratum", "share"], orient="row", strict=False)
    table = table.join(pl.DataFrame({"haul": range(20)}), how="cross")
    size = 1.01 - 0.02 * (pl.col("haul") % 2)
    return table.with_columns(effort=1.0, catch=size * (pl.col("haul") + 0.5 < 20 * pl.col("share")))


@pytest.mark.parametrize("family", ["delta-lognormal", "delta-gamma"])
def test_boats_that_left_before_the_decline_do_not_hide_it(family):
    shares = {2001: 1.0, 2002: 1.0, 2003: 0.8, 2004: 0.5, 2005: 0.2}
    old = [(f"old{v}", year, "s", shares[year]) for v in range(10) for year in (2001, 2002)]
    new = [(f"new{v}", year, "s", shares[year]) for v in range(5) for year in range(2002, 2006)]
    with pytest.warns(fp.FishpowerWarning, match="rests on only [0-9]+% of the rows"):
        fit = fitted(blocks(old + new), family)
    assert_close(fit.index(2001)["estimate"], list(shares.values()), 1e-3)


def test_boats_that_keep_to_the_core_do_not_fill_the_edge():
    edge = {2001: 0.9, 2002: 0.5, 2003: 0.1}
    cells = [
        (f"{kind}{v}", year, "core", 1.0) for kind in ("local", "roam") for v in range(5) for year in edge
    ]
    cells += [(f"roam{v}", year, "edge", edge[year]) for v in range(5) for year in edge]
    index = fitted(blocks(cells), "delta-lognormal").area_index({"core": 1, "edge": 9}, 2001)
    assert_close(index["estimate"], [(1 + 9 * share) / 9.1 for share in edge.values()], 1e-3)


def test_a_collapse_under_turnover_is_seen():
    errors = []
    for seed in range(10):
        options = {"years": 8, "areas": 3, "seasons": 1, "hauls": 4000, "presence": (0.998, 0.2)}
        fleet = fp.simulate_fleet(vessels=50, career=4, rng=seed, **options)
        error = (
            fitted(fleet.logbook, "delta-lognormal").index(se=None)["log_effect"] - fleet.index["log_effect"]
        )
        errors.append(error[-1] - error[0])
    assert abs(np.mean(errors)) < 0.15


@pytest.fixture(scope="module")
def hauls():
    table = fp.simulate_fleet(
        vessels=8, years=3, areas=2, seasons=1, hauls=500, zero_share=0.3, rng=4
    ).logbook
    return table.with_columns(weight=np.random.default_rng(0).uniform(0.3, 3, table.height))


@pytest.mark.parametrize("power", [1.2, 1.5, 1.85])
@pytest.mark.kernels
def test_the_tweedie_likelihood_is_the_greatest_of_its_poisson_sum_of_gammas(hauls, power):
    fit = fp.fit(hauls, year="year", family="tweedie", tweedie_power=power, weights="weight")
    catch, effort, weight = hauls.select("catch", "effort", "weight").to_numpy().T
    mean, counts, caught = fit.predict(hauls) * effort, np.arange(1, 400)[:, None], catch > 0

    def minus_log_likelihood(log_dispersion):
        dispersion = np.exp(log_dispersion) / weight
        rate, scale = (
            mean ** (2 - power) / dispersion / (2 - power),
            dispersion * (power - 1) * mean ** (power - 1),
        )
        sizes = stats.gamma.logpdf(catch[caught], counts * (2 - power) / (power - 1), scale=scale[caught])
        density = special.logsumexp(stats.poisson.logpmf(counts, rate[caught]) + sizes, axis=0)
        return rate[~caught].sum() - density.sum() - np.log(effort[caught]).sum()

    assert_close(fit.log_likelihood, -optimize.minimize_scalar(minus_log_likelihood, bounds=(-1, 6)).fun)


def test_a_depth_curve_improves_the_perch_model_and_its_heavy_tow_is_named(reference):
    path = reference / "data" / "bc_trawl_1996_2007.csv"
    table = pl.read_csv(path, infer_schema_length=None).drop_nulls("depth_m")
    options = {"catch": "ocean_perch_kg", "effort": "duration_min"}
    with pytest.warns(fp.FishpowerWarning, match=r"2 rows hold 92% of Pearson's chi-square.*row \d"):
        curved = fitted(table, "tweedie", splines="depth_m", **options)
    assert fitted(table, "tweedie", **options).aic - curved.aic == pytest.approx(29_269 - 23_277, abs=10)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie", "delta-gamma"])
def test_a_mistyped_row_is_named(family):
    table = fp.simulate_fleet(vessels=8, years=3, areas=2, seasons=1, hauls=3000, rng=4).logbook
    assert "chi-square, and so" not in fitted(table, family).summary()
    table[700, "catch"] *= 1000
    with pytest.warns(fp.FishpowerWarning, match=r"One row holds.*\b70[01]\b"):
        fitted(table, family)


@pytest.mark.parametrize("random", [(), "vessel"])
@pytest.mark.parametrize("family", [*ALL, "negative-binomial"])
@pytest.mark.kernels
def test_the_unit_of_the_weights_changes_nothing(hauls, family, random):
    def everything(scale):
        table = hauls.with_columns(pl.col("weight") * scale, pl.col("catch").ceil())
        fit = fitted(table, family, weights="weight", covariates="depth", random=random)
        kinds = ["classical"] if random else ["classical", "robust", "cluster", "jackknife"]
        indices = [
            fit.index(se=se).select("estimate", "se", "upper", "nominal").to_numpy().ravel() for se in kinds
        ]
        predictions = [fit.predict(table, scale=own) for own in ("cpue", "mean")]
        return np.concatenate(
            [*indices, fit.powers()["se"], *predictions, fit.residuals(kind="response"), [fit.aic]]
        )

    assert_close(everything(10 ** np.random.default_rng(len(family)).uniform(-6, 6)), everything(1), 1e-5)


def test_a_weighted_delta_predicts_the_mean_catch_rate():
    rng = np.random.default_rng(0)
    columns = {
        "vessel": rng.integers(5, size=4000),
        "year": rng.integers(4, size=4000),
        "effort": np.full(4000, 120),
    }
    columns["catch"] = 120 * (rng.random(4000) < 0.5) * rng.lognormal(size=4000)
    fit = fitted(columns, "delta-lognormal", stratum=None, weights="effort")
    assert fit.predict(columns).mean() == pytest.approx(np.exp(0.5) / 2, rel=0.06)


def assert_replicates_are_refits(table, family, tolerance=0.03, **options):
    vessels, rng = table["vessel"].unique().sort(), np.random.default_rng(1)
    n, fit = len(vessels), fitted(table, family, **options)

    def refit(drawn):
        copies = pl.DataFrame({"vessel": vessels.gather(drawn)})
        return fitted(copies.join(table, "vessel"), family, **options).index(se=None)["log_effect"]

    left_out = [refit(np.delete(np.arange(n), k)) for k in range(n)]
    expected = np.sqrt((n - 1) * np.var(left_out, axis=0))
    np.testing.assert_allclose(fit.index(se="jackknife")["se"], expected, rtol=tolerance)
    expected = np.std([refit(rng.integers(n, size=n)) for _ in range(12)], axis=0, ddof=1)
    np.testing.assert_allclose(
        fit.index(se="bootstrap", replicates=12, rng=1)["se"], expected, rtol=tolerance
    )


@pytest.mark.parametrize("family", ALL[1:])
@pytest.mark.kernels
@pytest.mark.slow
def test_replicates_are_true_refits_on_skewed_catches(family):
    sizes = {"vessels": 14, "years": 3, "areas": 1, "seasons": 1, "hauls": 1500}
    fleet = fp.simulate_fleet(**sizes, sigma=1.7, vessel_year_sd=1.2, zero_share=0.3, activity_sd=0.5, rng=2)
    assert_replicates_are_refits(fleet.logbook, family)


@pytest.mark.slow
def test_replicates_of_the_gamma_are_true_refits_on_the_norwegian_logbook(reference):
    table = pl.read_csv(reference / "data" / "norway_redfish_hauls.csv", infer_schema_length=None)
    table = table.filter(pl.col("gear") == "Bunntrål", pl.col("redfish_kg") > 0, pl.col("duration_min") > 0)
    assert_replicates_are_refits(
        table.drop_nulls("stratum"), "gamma", catch="redfish_kg", effort="duration_min"
    )


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_creep_is_raised_effort_in_every_table(hauls, family):
    raised = hauls.with_columns(pl.col("effort") * 1.2 ** (pl.col("year") - 2001))
    ours, theirs = fitted(hauls, family, creep=0.2), fitted(raised, family)
    assert_close(ours.anova()["F"], theirs.anova()["F"], 1e-6)
    # The AIC is that of CPUE, which raising the effort moves by a constant.
    terms = (fp.diagnose(own).terms().select(pl.selectors.float()) for own in (ours, theirs))
    assert_close(*(own.with_columns(pl.col("aic").diff()) for own in terms), 1e-6)


def test_a_crossed_year_points_to_the_area_index(hauls, command, tmp_path):
    with pytest.raises(fp.InputError, match="area_index"):
        fp.fit(hauls, year="year", factors=[["year", "stratum"]]).index()
    hauls.write_csv(path := tmp_path / "hauls.csv")
    status, *said = command(
        "fit", path, "--year", "year", "--factor", "year,stratum", "--out", tmp_path / "out"
    )
    assert status == 0 and "--areas" in "".join(said)
    assert not (tmp_path / "out" / "index.csv").exists()


def test_each_doubt_is_said_once(hauls, command, tmp_path):
    hauls.write_csv(path := tmp_path / "hauls.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        _, *said = command("fit", path, "--year", "year", "--out", tmp_path / "out")
    for text in ("".join(said), (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert " ".join(text.split()).count("have a zero catch") == 1


def test_one_zero_is_no_alarm(hauls):
    table = hauls.filter(pl.col("catch") > 0)
    table[3, "catch"] = 0.0
    with pytest.warns(fp.FishpowerWarning, match="Only 1 of the") as said:
        fit = fitted(table, "delta-lognormal")
    assert len(said) == 1
    assert_close(fit.index()["estimate"], fit.positive.index()["estimate"], 0.02)


def test_the_rough_options_do_what_they_say():
    sizes = {"vessels": 200, "years": 10, "areas": 30, "seasons": 1, "hauls": 30_000, "rng": 0}
    plain = fp.simulate_fleet(**sizes).logbook

    def rough(**options):
        return fp.simulate_fleet(**sizes, **options).logbook

    assert rough(career=3).group_by("vessel").agg(pl.col("year").n_unique())["year"].max() <= 4
    assert (
        rough(activity_sd=2)["vessel"].unique_counts().median() < plain["vessel"].unique_counts().median() / 2
    )
    shares = (
        rough(presence=(0.95, 0.2)).group_by("year").agg((pl.col("catch") > 0).mean()).sort("year")["catch"]
    )
    assert shares[[0, -1]].to_list() == pytest.approx([0.95, 0.2], abs=0.1)
    assert (rough(mistyped=3)["catch"] / plain["catch"]).round().sort()[-4:].to_list() == [
        1,
        1000,
        1000,
        1000,
    ]
    random = [["vessel", "year"], ["year", "area"]]
    fit = fp.fit(rough(vessel_year_sd=0.4, year_area_sd=0.2), year="year", random=random)
    assert fit.variances()["sd"].to_list() == pytest.approx([0.4, 0.2, 0.6], rel=0.15)
