"""Effective draws per CPU second of the stock-recruit model: fishpower against NumPyro's NUTS.

The figure is the least bulk effective sample size over B0, steepness and the last depletion, divided by the
CPU time of the whole process. Both run four chains one after another, in double precision,
and their medians are checked against a long reference run first. fishpower is timed over the whole call,
reading, warm-up and diagnostics included. NumPyro has its best form: centred states, a dense mass matrix and
every q integrated out, and compilation and warm-up are not counted.

`test_demo_command` times the whole of `fishpower assess` on the demo's stock, with its start-up and report.

    FISHPOWER_REFERENCE=... make bench ARGS="benches/bench_assess.py"
"""

import subprocess
import sys
import time
from functools import partial

import jobs
import numpy as np
import nuts
import polars as pl
import pytest
from isolation import Job, Way

import fishpower as fp

LIFE_HISTORY = ["--M", "0.3", "--rho", "0.8", "--omega", "0.5", "--recruit-age", "3"]


def checked_ess(case, B0, h, last_depletion):
    watched = {"B0": B0, "h": h, "last_depletion": last_depletion}
    return nuts.checked_ess(watched, {name: case["posterior"][name]["quantiles"][2] for name in watched})


def own_run(case, seed):
    options = {name: case["constants"][name] for name in ("M", "rho", "omega", "recruit_age")}
    options["B0"] = fp.biomass.LogNormal(**case["priors"]["B0"]["lognormal"])
    path, columns = nuts.reference_file("data", case["data"]), {"index": case["indices"]}
    start = time.process_time()
    draws = fp.biomass.assess(path, columns=columns, **options, rng=seed, threads=1).draws
    seconds = time.process_time() - start
    return seconds, checked_ess(case, draws["B0"], draws["h"], draws["B"][..., -1] / draws["B0"])


def nuts_model(case):
    """Return the model for a stock that starts unfished, with its indices at the start of the year."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    table = pl.read_csv(nuts.reference_file("data", case["data"]), infer_schema_length=None)
    catch, names, priors = table["catch"].to_numpy().astype(float), case["indices"], case["priors"]
    y = np.log(table.select(names).to_numpy().T.astype(float))
    known = np.stack(
        [table.get_column(f"se_{name}", default=0 * table["catch"]).to_numpy() for name in names]
    )
    first = np.isfinite(y).any(axis=0).argmax()
    seen, y, known = (one[:, first:] for one in (np.isfinite(y), np.nan_to_num(y), np.nan_to_num(known) ** 2))
    M, rho, omega, k = (case["constants"][name] for name in ("M", "rho", "omega", "recruit_age"))
    s, size, beta = np.exp(-M), priors["B0"]["lognormal"], priors["steepness"]["beta"]
    per_recruit = (1 - rho * omega * s) / ((1 - s) * (1 - rho * s))

    def variance(name, shape=()):
        prior = priors[name]["inverse_gamma"]
        return numpyro.sample(name, dist.InverseGamma(prior["shape"], prior["scale"]).expand(shape))

    def model():
        B0 = numpyro.sample("B0", dist.LogNormal(np.log(size["median"]), size["log_sd"]))
        h = 0.2 + 0.8 * numpyro.sample("v", dist.Beta(beta["a"], beta["b"]))
        x = numpyro.sample("log_depletion", dist.ImproperUniform(dist.constraints.real, (), catch.shape))
        c, B = (1 - h) / (4 * h), jnp.exp(x)
        left = B - catch / B0
        E = jnp.concatenate([jnp.ones(k + 1), left])
        R = E[:-k] / (per_recruit * (c + (1 - c) * E[:-k]))
        spared = jnp.concatenate([jnp.ones(1), (left / B)[:-1]])
        F = (1 + rho) * s * E[k:-1] - spared * rho * s * (s * E[k - 1 : -2] + omega * R[:-1]) + R[1:]
        process = jnp.sqrt(variance("process_variance"))
        density = dist.Normal(jnp.log(jnp.where(F > 0, F, 1)), process).log_prob(x).sum()
        total = variance("observation_variance", (len(names), 1)) + known
        w, gaps = seen / total, y - x[first:]
        weight, pull = w.sum(axis=1), (w * gaps).sum(axis=1)
        squares = (w * gaps**2).sum() - (pull**2 / weight).sum()
        density -= (squares + (seen * jnp.log(total)).sum() + jnp.log(weight).sum()) / 2
        numpyro.factor("density", jnp.where((left > 0).all() & (F > 0).all(), density, -jnp.inf))

    start = {"B0": 1.3 * size["median"], "v": 0.65, "log_depletion": np.linspace(0, -0.8, len(catch))}
    return model, start | {"process_variance": 0.01, "observation_variance": np.full((len(names), 1), 0.02)}


def nuts_run(case):
    seconds, draws = nuts.run(nuts_model, case)
    last = np.exp(draws["log_depletion"][..., -1])
    return seconds, checked_ess(case, draws["B0"], 0.2 + 0.8 * draws["v"], last)


@pytest.mark.parametrize("name", ["hake", "swordfish"], ids=lambda name: f"stock_recruit_{name}")
def test_effective_draws(name, record):
    case = nuts.load(f"stock_recruit_{name}.json")
    nuts.compare(record, name, partial(own_run, case), partial(nuts_run, case))


def prepare_command(folder) -> Job:
    def run():
        files = [folder / "fishery-catch.csv", folder / "fishery-indices.csv"]
        words = ["assess", *files, *LIFE_HISTORY, "--seed", "1", "--out", folder / "status"]
        subprocess.run([sys.executable, "-m", "fishpower", *words], stdout=subprocess.DEVNULL, check=True)

    return Job(run, is_command=True)


def test_demo_command(tmp_path, measure):
    fishery = fp.biomass.simulate_fishery(rng=1)  # the demo's, at its default seed
    fishery.catch.write_csv(tmp_path / "fishery-catch.csv")
    fishery.index.write_csv(tmp_path / "fishery-indices.csv")
    jobs.compile_fishpower()

    def check(_):
        assert "<img" in (tmp_path / "status/report.html").read_text(encoding="utf-8")
        found, truth = pl.read_csv(tmp_path / "status/biomass.csv"), fishery.truth["biomass"]
        assert truth.is_between(found["lower"], found["upper"]).mean() > 0.8

    measure("assess on the demo's stock", "fishpower", [Way(partial(prepare_command, tmp_path))], check=check)
