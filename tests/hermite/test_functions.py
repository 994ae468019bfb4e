"""Power functions against stored results, a known truth and a bootstrap done the slow way."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from polars.testing import assert_frame_equal
from scipy import stats

import fishpower as fp
from fishpower._core.hermite import pairs as hermite_pairs
from fishpower.hermite import power_functions, simulate_tows

pytestmark = pytest.mark.kernels

# The last vessel of a simulated fleet has a rho of 0.05.
pytestmark = pytest.mark.filterwarnings("ignore:For vessel.*rho is below")


@pytest.fixture(scope="module")
def tows():
    return simulate_tows(vessels=3, hauls=300, rng=2)


@pytest.fixture(scope="module")
def result(tows):
    return power_functions(tows, reference="V1", stratum="stratum", rng=1)


def test_tied_tows(reference):
    case = json.loads((reference / "expected" / "hermite_ties.json").read_text())
    tows = pl.read_csv(reference / "data" / "tows_tied_synthetic.csv").with_columns(vessel=pl.lit("A"))
    fits = {
        rho: power_functions(tows, catch="catch_kg", effort="effort_h", degree=29, rho=rho)
        for rho in ("series", "slope", "correlation")
    }
    stored = [
        case["rho"][key] for key in ("series_inversion_60_terms", "slope_of_scores", "correlation_of_scores")
    ]
    assert_allclose([fit.rho["A"] for fit in fits.values()], stored, rtol=1e-10)
    means = fits["series"].expected_effort("A", case["catch"]["values"])
    assert_allclose(means, case["effort_given_catch_class"]["class_average"], rtol=1e-10)


def test_british_columbia_tows(reference):
    path = reference / "data" / "bc_trawl_1996_2007.csv"
    with pytest.warns(fp.FishpowerWarning, match="Left out|rests on"):
        fitted = power_functions(path, catch="ocean_perch_kg", effort="duration_min", replicates=20, rng=0)
    assert fitted.n_obs + sum(fitted.dropped.values()) == 9565
    assert fitted.powers()["estimate"].is_between(0.5, 2).all()
    for (vessel,), own in pl.read_csv(path).filter(pl.col("vessel").is_in(fitted.vessels)).group_by("vessel"):
        means = fitted.expected_effort(vessel, own["ocean_perch_kg"])
        assert means.mean() == pytest.approx(own["duration_min"].mean(), rel=1e-9)


def test_lognormal_truth():
    fitted = power_functions(simulate_tows(vessels=2, hauls=100_000, rho=[0.6, -0.2], rounded=False, rng=0))
    catches, efforts = np.array([500, 2000, 10_000.0]), np.array([2, 3, 5.0])

    def effort(t, rho):
        y = (np.log(catches) - 7.8 - 0.3 * t) / 0.9
        return np.exp(1.2 - 0.2 * t + 0.35 * rho * y + 0.35**2 * (1 - rho**2) / 2)

    assert_allclose(list(fitted.rho.values()), [0.6, -0.2], atol=0.01)
    assert_allclose(fitted.expected_effort("V1", catches), effort(0, 0.6), rtol=0.01)
    assert_allclose(fitted.power("V2", catches), effort(0, 0.6) / effort(1, -0.2), rtol=0.01)
    catch = np.exp(7.8 + 0.9 * 0.6 * (np.log(efforts) - 1.2) / 0.35 + 0.81 * 0.64 / 2)
    assert_allclose(fitted.expected_catch("V1", efforts), catch, rtol=0.02)


def test_both_regressions_match_bivariate_normal_rectangles(result):
    catch, effort = (result.anamorphosis("V2", of) for of in ("catch", "effort"))
    rho = result.rho["V2"]
    # The probability of a rectangle, by quadrature across each class of catch.
    nodes, weights = np.polynomial.legendre.leggauss(80)
    edges, others = np.r_[-9, catch.cuts, 9], np.r_[-np.inf, effort.cuts, np.inf]
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (nodes + 1)
    given_x = np.diff(stats.norm.cdf((others - rho * x[..., None]) / np.sqrt(1 - rho**2)))
    joint = np.einsum("cq,cqe->ce", half * weights * stats.norm.pdf(x), given_x)
    assert_allclose(
        result.expected_effort("V2", catch.values), joint @ effort.values / joint.sum(1), rtol=1e-9
    )
    assert_allclose(
        result.expected_catch("V2", effort.values), catch.values @ joint / joint.sum(0), rtol=1e-9
    )
    cloud = result.scores("V2")
    covariance = (cloud["catch_score"] * cloud["effort_score"]).mean()
    assert catch.scores @ joint @ effort.scores == pytest.approx(covariance, rel=1e-9)
    # Catches are whole tonnes, so the first class of 0.5 holds the zeros alone.
    first = result.mean_scores("V2").row(0, named=True)
    assert first["expected"] == pytest.approx(joint[0] @ effort.scores / joint[0].sum(), rel=1e-9)


def test_ties_shrink_the_slope_and_not_the_corrected_rho():
    tows = simulate_tows(vessels=100, rho=0.7, rng=0)
    tows = tows.with_columns(pl.col("catch") * (pl.col("catch") > 2000), pl.col("effort").round())
    means = [np.mean(list(power_functions(tows, rho=rho).rho.values())) for rho in ("series", "slope")]
    assert means[0] == pytest.approx(0.7, abs=0.01)
    assert means[1] < 0.68


def test_nothing_is_extrapolated(tows, result):
    most = dict(tows.group_by("vessel").agg(pl.col("catch").max()).rows())
    limit = min(most["V1"], most["V2"])
    assert_array_equal(np.isnan(result.power("V2", [[limit, limit + 1, np.nan]])), [[False, True, True]])
    assert np.isnan(result.expected_effort("V2", most["V2"] + 1))
    assert np.isnan(result.expected_catch("V2", 0))
    assert np.isnan(result.curves(at=1e9).drop("vessel", "catch").to_numpy()).all()


def test_coefficient_is_the_mean_power_over_the_vessels_own_hauls(tows, result):
    for row in result.powers().iter_rows(named=True):
        powers = result.power(row["vessel"], tows.filter(pl.col("vessel") == row["vessel"])["catch"])
        assert row["estimate"] == pytest.approx(np.nanmean(powers))
        assert row["overlap"] == np.isfinite(powers).mean()
    assert result.powers().row(0)[2:6] == (1, 0, 1, 1)


def test_a_vessel_that_needs_half_the_effort_has_the_power_two(tows):
    own = tows.filter(pl.col("vessel") == "V1")
    twin = own.with_columns(vessel=pl.lit("twin"), effort=pl.col("effort") / 2)
    assert_allclose(power_functions(pl.concat([own, twin]), reference="V1").power("twin", [0, 1500, 9000]), 2)


def test_order_units_and_labels_change_nothing(tows, result):
    changed = tows.sample(fraction=1, shuffle=True, seed=0).with_columns(
        pl.col("catch") / 1000, pl.col("effort") * 60, vessel=9 - pl.col("vessel").str.tail(1).cast(int)
    )
    other = power_functions(changed.to_pandas(), reference="8", se=None)
    assert_allclose(other.power(7, [0, 2.5, 8]), result.power("V2", [0, 2500, 8000]), rtol=1e-12)
    assert isinstance(other.powers(), pd.DataFrame)
    assert other.powers()["se"].isna().all()


@pytest.mark.parametrize("trip", [None, "trip"])
def test_bands_equal_those_of_refitting_resampled_tables(tows, trip):
    fitted = power_functions(tows, reference="V1", trip=trip, replicates=39, confidence=0.9, rng=5)
    size = 1 if trip is None else 10

    def resamples(code):
        units = np.random.default_rng([*fitted._options.seed, code]).integers(
            300 // size, size=(39, 300 // size)
        )
        return (300 * code + size * units[..., None] + np.arange(size)).reshape(39, -1)

    refits = [power_functions(tows[rows], reference="V1") for rows in np.hstack([resamples(0), resamples(1)])]
    at = [1000, 4500, 9000]
    draws = np.sort([refit.power("V2", at) for refit in refits], axis=0)
    bands = fitted.curves(at=at, vessel="V2")
    assert_allclose(
        [bands["lower"], bands["upper"], bands["se"]], [draws[1], draws[-2], draws.std(0, ddof=1)]
    )
    assert fitted.powers()["rho_lower"][1] == pytest.approx(sorted(refit.rho["V2"] for refit in refits)[1])


def test_bands_follow_the_seed_and_not_the_threads(tows, result):
    one, three = (power_functions(tows, reference="V1", rng=1, threads=threads) for threads in (1, 3))
    assert_frame_equal(one.curves(), three.curves(), check_exact=True)
    assert_frame_equal(one.curves(vessel="V3"), result.curves().filter(pl.col("vessel") == "V3"))
    assert_frame_equal(pickle.loads(pickle.dumps(one)).powers(), result.powers())
    assert not power_functions(tows, reference="V1", rng=2).curves().equals(one.curves())


@pytest.mark.slow
def test_intervals_cover_the_true_rho():
    table = power_functions(simulate_tows(vessels=200, hauls=150, rho=0.31, rng=0), rng=0).powers()
    assert 0.89 < ((table["rho_lower"] < 0.31) & (table["rho_upper"] > 0.31)).mean() < 0.99


def test_one_trip_gives_no_interval(tows):
    merged = tows.with_columns(pl.col("trip") * (pl.col("vessel") != "V2"))
    with pytest.warns(fp.FishpowerWarning, match="V2, intervals from fewer than 10 trips"):
        assert power_functions(merged, trip="trip").powers()["se"].is_nan().to_list() == [False, True, False]


def test_local_powers_are_those_of_each_stratum_alone(tows, result):
    alone = power_functions(tows.filter(pl.col("stratum") == "slope"), reference="V1", se=None).powers()
    local = result.local_powers().filter(pl.col("stratum") == "slope")
    assert_allclose(local["estimate"], alone["estimate"])
    assert_frame_equal(local.drop("stratum", "note"), result.within("slope").powers())


def test_local_powers_say_why_one_is_missing(tows):
    late = pl.col("trip") > pl.col("vessel").replace_strict({"V1": 28, "V2": 20, "V3": 1})
    fitted = power_functions(tows.with_columns(late=late, one=1), reference="V1", stratum=["one", "late"])
    local = fitted.local_powers()
    assert local["stratum"].to_list() == ["1:False"] * 3 + ["1:True"] * 3
    few, unmatched = "fewer than 30 hauls", "the reference cannot be fitted in this stratum"
    assert local["note"].to_list() == ["", "", few, few, unmatched, unmatched]
    assert local["estimate"].is_nan().to_list() == [False] * 2 + [True] * 4
    with pytest.raises(fp.InputError, match="reference vessel V1 was left out"):
        fitted.within((1, True))


@pytest.mark.parametrize(("given", "other"), [("catch", "effort"), ("effort", "catch")])
def test_mean_scores(given, other, result):
    cloud = result.scores("V1").rename({f"{given}_score": "x", f"{other}_score": "y"})
    classes = cloud.group_by(bin=(2 * pl.col("x")).floor()).agg(pl.len(), pl.mean("x", "y")).sort("bin")
    ours = result.mean_scores("V1", given=given)
    assert_allclose(ours["n", "score", "estimate"], classes["len", "x", "y"], atol=1e-12)
    ordered = cloud.select("x", pl.col("y").mean().over("x")).sort("x").to_numpy()
    ours = result.mean_scores("V1", given=given, by="group")
    assert_allclose(ours["score", "estimate"], ordered.reshape(-1, 25, 2).mean(axis=1), atol=1e-12)


def test_unusable_vessels_and_rows_are_named_and_counted(tows, result):
    rows = [("few", 1.0, 2.0)] * 3 + [("steady", float(k), 3.0) for k in range(40)]
    rows += [("empty", 0.0, k + 1.0) for k in range(35)] + [(None, 1.0, 1.0), ("blank", None, 1.0)]
    columns = ["vessel", "catch", "effort"]
    with pytest.warns(fp.FishpowerWarning, match="constant effort: steady"):
        fitted = power_functions(pl.concat([tows[columns], pl.DataFrame(rows, columns, orient="row")]))
    few = "fewer than 30 hauls"
    assert fitted.left_out == {
        "blank": few,
        "empty": "constant catch",
        "few": few,
        "steady": "constant effort",
    }
    assert fitted.dropped == {
        "missing vessel": 1,
        "missing catch": 1,
        "vessel with constant catch": 35,
        f"vessel with {few}": 3,
        "vessel with constant effort": 40,
    }
    assert fitted.rho == result.rho
    with pytest.raises(fp.InputError, match="steady was left out: it has constant effort"):
        fitted.power("steady", 1)


def test_extreme_vessels_are_doubted_and_stay_in_range():
    hours = np.arange(1.0, 41)
    catches = {"A": hours, "B": 41 - hours, "C": 1.0 * (hours == 9), "D": 100 + hours % 7}
    data = {"vessel": np.repeat(list(catches), 40), "catch": np.concatenate(list(catches.values()))}
    with pytest.warns(fp.FishpowerWarning) as caught:
        fitted = power_functions(data | {"effort": np.tile(hours, 4)}, rng=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(doubt in said for doubt in ("A, B, rho is too near", "C, rho rests", "D, most catches"))
    assert (fitted.rho["A"], fitted.rho["B"]) == (1, -1)
    assert fitted.curves("effort")["lower"].is_between(1, 40).all()
    assert fitted.powers()["estimate"].is_nan().to_list() == [False, False, False, True]


@pytest.mark.parametrize("column", ["catch", "effort"])
@pytest.mark.parametrize("value", [-1.0, np.inf])
def test_bad_values(tows, column, value):
    with pytest.raises(fp.InputError, match=f"'{column}' is {value:g} at"):
        power_functions(tows.with_columns(tows[column].clone().scatter(7, value)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "V9"}, "no reference vessel 'V9'"),
        ({"min_hauls": 301}, "No vessel can be fitted"),
        ({"catch": "effort"}, "three columns"),
        ({"effort": None}, "names of columns"),
        ({"rho": 0.3}, "rho=0.3"),
        ({"degree": 0}, "degree=0"),
        ({"replicates": 1}, "replicates=1"),
        ({"rng": -1}, "rng=-1"),
        ({"se": "robust"}, "se='robust'"),
    ],
)
def test_bad_options(tows, options, message):
    with pytest.raises(fp.InputError, match=message):
        power_functions(tows, **options)


def test_kernel_refuses_a_class_out_of_range():
    rows, weights = np.array([0, 2], np.int64), np.ones((1, 2), np.int64)
    variable = (rows, np.array([1.0, 2.0]), np.array([0, 2], np.int32))
    with pytest.raises(ValueError, match="class out of range"):
        hermite_pairs.fit_pairs(rows, weights, variable, variable, 3, 0, 1)
