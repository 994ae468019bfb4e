"""Sandwich errors, the jackknife and the bootstrap, against R, dense algebra and refits."""

import json

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower._result import model_of
from fishpower.linear.inference.resampling import Downdates
from tests.checks import assert_close
from tests.dense_glm import DenseGlm
from tests.model.test_families import ALL, POSITIVE, TERMS, fitted
from tests.power.test_reference import case, columns_of, level  # noqa: F401

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

OPTIONS = {"covariates": ["depth"], "weights": "weight"}
# Each factor in turn has most levels, and so is the one eliminated.
SHAPES = {"vessel": (9, 4, 3), "year": (6, 8, 3), "stratum": (6, 3, 9)}


def simulated(eliminated="vessel", zero_share=0.3):
    sizes = dict(zip(("vessels", "years", "areas"), SHAPES[eliminated], strict=True))
    table = fp.simulate_fleet(**sizes, seasons=1, hauls=700, zero_share=zero_share, rng=4).logbook
    rng = np.random.default_rng(1)
    return table.with_columns(
        weight=rng.uniform(0.3, 3, table.height), trip=rng.integers(25, size=table.height)
    )


def test_sandwiches_agree_with_r(case):  # noqa: F811
    path, expected = case
    for model in expected["models"].values():
        fit = fp.fit(path, **columns_of(model, expected["columns"]))
        wanted = [("vessel", "robust", "se_hc1")]
        wanted += [("year", "robust", "se_hc1"), ("year", "cluster", "se_cluster_vessel")] * (
            "year_effects" in model
        )
        for term, se, key in wanted:
            table = fit.effects(term, level(model[f"reference_{term}"]), se)
            theirs = {row["level"]: row[key] for row in model[f"{term}_effects"]}
            assert_close(table["se"], [theirs[str(label)] for label in table["level"]])


@pytest.mark.parametrize("eliminated", SHAPES)
@pytest.mark.parametrize("family", ALL)
def test_sandwiches_agree_with_dense_algebra(family, eliminated):
    table = simulated(eliminated)
    fit, names = fitted(table, family, **OPTIONS), family.replace("delta", "binomial").split("-")
    rows = [table.filter(POSITIVE | (name not in ("lognormal", "gamma"))) for name in names]
    parts = [DenseGlm(own, name, TERMS, **OPTIONS) for own, name in zip(rows, names, strict=True)]
    assert model_of(fit).linear.absorbed == TERMS.index(eliminated) and not fit.n_separated
    for cluster in (None, "trip", "vessel"):
        errors = {"se": "cluster", "cluster": cluster} if cluster else {"se": "robust"}
        roots = [
            part.root(cluster and (own[cluster], table[cluster].unique().sort()))
            for part, own in zip(parts, rows, strict=True)
        ]
        assert_close(fit.effects("depth", **errors)["se"], [np.linalg.norm(root[:, -1]) for root in roots])
        for term in TERMS[cluster == "vessel" :]:
            slopes = [part.mean_presence(term)[1] for part in parts[:-1]] + [parts[-1].picker(term)]
            spreads = [
                root @ (own - 0.25 * own[0] - 0.75 * own[2]).T
                for root, own in zip(roots, slopes, strict=True)
            ]
            spread = sum(spreads) if cluster else np.vstack(spreads)
            levels = table[term].unique().sort()
            reference = {levels[0]: 1, levels[2]: 3}
            assert_close(fit.effects(term, reference, **errors)["se"], np.linalg.norm(spread, axis=0))
            assert_close(fit.covariance(term, reference=reference, **errors), spread.T @ spread)


def refitted(table, family, cluster, counts, term):
    """Return a term's log effects from the logbook with each cluster copied so many times."""
    labels = table[cluster].unique().sort()
    copies = [
        table.filter(pl.col(cluster) == label)
        for label in labels.gather(np.repeat(np.arange(len(labels)), counts))
    ]
    return fitted(pl.concat(copies), family, **OPTIONS).effects(term, se=None)["log_effect"].to_numpy()


@pytest.mark.parametrize(
    ("eliminated", "cluster", "term"),
    [
        ("vessel", "vessel", "year"),
        ("vessel", "vessel", "depth"),
        ("vessel", "trip", "vessel"),
        ("stratum", "vessel", "stratum"),
        ("year", "year", "vessel"),
    ],
)
def test_resampling_is_refitting_for_the_lognormal(eliminated, cluster, term):
    table = simulated(eliminated, zero_share=0)
    table = table.with_columns(pl.col("year").shuffle(seed=1))
    fit, n = fitted(table, "lognormal", **OPTIONS), table[cluster].n_unique()
    effects = [refitted(table, "lognormal", cluster, counts, term) for counts in 1 - np.eye(n, dtype=int)]
    assert_close(
        fit.effects(term, se="jackknife", cluster=cluster)["se"], np.sqrt((n - 1) * np.var(effects, axis=0))
    )
    rng = np.random.default_rng(8)
    draws = [np.bincount(rng.integers(n, size=n), minlength=n) for _ in range(6)]
    effects = [refitted(table, "lognormal", cluster, counts, term) for counts in draws]
    drawn = {"se": "bootstrap", "cluster": cluster, "replicates": 6, "rng": 8}
    assert_close(fit.effects(term, **drawn)["se"], np.std(effects, axis=0, ddof=1))
    assert_close(fit.covariance(term, **drawn), np.cov(np.transpose(effects)))


@pytest.mark.parametrize("family", ALL[1:])
@pytest.mark.slow
def test_the_jackknife_is_close_to_refitting_for_the_other_families(family):
    table = fp.simulate_fleet(
        vessels=20, years=3, areas=2, seasons=1, hauls=2000, zero_share=0.4, rng=6
    ).logbook
    table = table.with_columns(weight=1.0)
    effects = [refitted(table, family, "vessel", counts, "year") for counts in 1 - np.eye(20, dtype=int)]
    ours = fitted(table, family, **OPTIONS).index(se="jackknife")["se"]
    np.testing.assert_allclose(ours, np.sqrt(19 * np.var(effects, axis=0)), rtol=0.03)


@pytest.mark.parametrize("family", ["lognormal", "delta-gamma"])
def test_downdates_equal_refits_even_where_a_vessel_holds_a_level_or_a_link(family, monkeypatch):
    table = simulated().with_columns(
        stratum=pl.when(vessel="V2", month=3).then(pl.lit("own")).otherwise("stratum"),
        flag=pl.when(vessel="V3").then("depth").otherwise(0),
    )

    def errors():
        fit = fitted(table, family, covariates=["depth", "flag"])
        return np.concatenate(
            [fit.effects(term, se="jackknife")["se"] for term in ("year", "stratum", "depth")]
        )

    quick = errors()
    monkeypatch.setattr(Downdates, "suit", lambda model: False)
    assert_close(quick, errors(), 1e-8 if family == "lognormal" else 1e-3)
    assert np.isnan(quick).sum() == 1


@pytest.mark.parametrize("family", ["lognormal", "delta-lognormal"])
@pytest.mark.parametrize("se", ["jackknife", "bootstrap"])
def test_threads_change_no_bit(family, se):
    one, three = (fitted(simulated(), family, threads=n).index(se=se, replicates=20, rng=3) for n in (1, 3))
    assert one.equals(three) and one["se"].is_finite().all()


def test_the_seed_decides_the_draws():
    fit = fitted(simulated(), "lognormal")
    draw = lambda rng: fit.index(se="bootstrap", replicates=10, rng=rng)["se"].to_list()  # noqa: E731
    rng = np.random.default_rng(1)
    assert draw(1) == draw(rng) != draw(rng) != draw(2)


def test_a_replicate_that_loses_a_year_still_serves_the_others():
    table = simulated(zero_share=0)
    late = pl.col("vessel").is_in(["V1", "V2"]) & (pl.col("month") == 1)
    table = table.with_columns(year=pl.when(late).then(2050).otherwise("year"))
    with pytest.warns(fp.FishpowerWarning, match="replicates lose year 2050"):
        index = fitted(table, "lognormal").index(2002, "bootstrap", replicates=60, rng=0)
    rng, effects = np.random.default_rng(0), []
    for _ in range(60):
        rows = pl.concat(table.filter(vessel=f"V{k + 1}") for k in rng.integers(9, size=9))
        own = fitted(rows, "lognormal").index(2002, None)
        effects.append(
            index.select("level").join(own, "level", "left", maintain_order="left")["log_effect"].to_numpy()
        )
    assert np.isnan(effects).any()
    assert_close(index["se"], np.nanstd(effects, axis=0, ddof=1))


@pytest.mark.parametrize("se", ["cluster", "jackknife", "bootstrap"])
def test_what_clusters_cannot_say_is_refused_or_warned_of(se):
    table = simulated().with_columns(
        port=pl.col("vessel") < "V5", one=1, gap=pl.when(pl.col("trip") > 0).then("trip")
    )
    fit = fitted(table, "poisson")
    for cluster in (None, "port"):
        with pytest.raises(fp.InputError, match="residuals sum to zero.*trip"):
            fit.powers(se=se, cluster=cluster)
    with pytest.raises(fp.InputError, match="one cluster"):
        fit.index(se=se, cluster="one")
    with pytest.raises(fp.InputError, match="'gap' is empty at"):
        fit.index(se=se, cluster="gap")
    with pytest.warns(fp.FishpowerWarning, match=rf"{se}.* port \(2 clusters\).*few clusters"):
        fit.index(se=se, cluster="port", replicates=10)
    assert fit.powers(se=se, cluster=["vessel", "month"], replicates=10)["se"].is_finite().all()
    lone = table.with_columns(stratum=pl.when(vessel="V2", month=3).then(pl.lit("own")).otherwise("stratum"))
    with pytest.warns(fp.FishpowerWarning, match=r"rest on one cluster of 'vessel' \(own\)"):
        errors = fitted(lone, "poisson").effects("stratum", se=se, replicates=10)["se"]
    assert errors.is_nan().to_list() == [False, False, False, se != "cluster"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "classical", "cluster": "trip"}, "Set se"),
        ({"se": "cluster", "cluster": "tripp"}, "Did you mean 'trip'"),
        ({"se": "cluster", "cluster": 3}, "name of a column"),
        ({"se": "bootstrap", "replicates": 1}, "2 or more"),
        ({"se": "bootstrap", "rng": -1}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fp.InputError, match=message):
        fitted(simulated(), "lognormal").index(**options)


@pytest.mark.parametrize(("family", "se"), [("delta-lognormal", "classical"), ("poisson", "cluster")])
@pytest.mark.slow
def test_intervals_cover(family, se):
    covered = []
    for seed in range(60):
        fleet = fp.simulate_fleet(
            vessels=40, years=12, areas=2, seasons=1, hauls=2000, zero_share=0.5, rng=seed
        )
        index = fitted(fleet.logbook, family).index(se=se)
        covered += fleet.index["estimate"].is_between(index["lower"], index["upper"]).to_list()
    # Three standard errors of 720 intervals. benches/coverage_of_intervals.py measures it closely.
    assert 0.925 < np.mean(covered) < 0.975


def test_the_command_names_the_errors_of_each_table(command, tmp_path):
    table = simulated()
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    table.head(300).write_csv(paths[0])
    table.tail(-300).write_csv(paths[1])
    flags = "--year year --family delta-gamma --se bootstrap --replicates 20 --anova --export ss --out"
    status, output, errors = command("fit", *paths, *flags.split(), tmp_path / "out")
    assert status == 0, errors
    assert "bootstrap of 20 replicates over vessel (9 clusters)" in output and "presence" in output
    facts = json.loads((tmp_path / "out" / "summary.json").read_bytes())["tables"]
    assert facts["errors"]["powers.csv"] == "robust (HC1)" and "robust (HC1)" in errors
    fit = fitted(table, "delta-gamma")
    expected = fit.index(se="bootstrap", replicates=20, rng=facts["rng"])
    assert_close(
        pl.read_csv(tmp_path / "out" / "index.csv")[["se", "presence"]], expected[["se", "presence"]]
    )
    assert_close(pl.read_csv(tmp_path / "out" / "powers.csv")["se"], fit.powers(se="robust")["se"])
    assert "-9999" in (tmp_path / "out" / "stock_synthesis.txt").read_text()

    flags = "--family tweedie --tweedie-power 1.5 --se cluster --cluster vessel,month"
    status, output, _ = command("fit", *paths, *flags.split())
    assert status == 0 and "clustered by vessel:month" in output and "power 1.5" in output
    status, _, errors = command("fit", *paths, "--se", "cluster")
    assert status == 2 and "say nothing" in errors
