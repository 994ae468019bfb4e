"""Effective draws per CPU second on the yellowfin series: fishpower against NumPyro's NUTS.

The figure is the least bulk effective sample size over K, R, q and the last biomass, divided by the CPU time
of the whole process, warm-up included. Both run four chains one after another, in double precision, and their
posteriors are checked against JAGS first. fishpower is timed over the whole call, checks and diagnostics
included. NumPyro has its best form: the states are log qB, the mass matrix is dense, and compilation is not
counted. Case A has known variances and case B unknown ones.

    FISHPOWER_REFERENCE=... make bench ARGS="-k yellowfin"

FISHPOWER_NUTS_DRAWS sets NumPyro's draws a chain.
"""

import json
import os
import statistics
import time
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats

import fishpower as fp

CASES = {"A": "case_A_yellowfin_known_variances.json", "B": "case_B_yellowfin_unknown_variances.json"}
CHAINS = 4
NUTS_DRAWS = int(os.environ.get("FISHPOWER_NUTS_DRAWS", 10_000))
NUTS_WARMUP = min(1000, NUTS_DRAWS)
OWN_RUNS = {"fishpower": {}, "fishpower, as many draws": {"draws": NUTS_DRAWS}}
SEEDS = range(5)


def load(name):
    if not (folder := os.environ.get("FISHPOWER_REFERENCE")):
        pytest.skip("set FISHPOWER_REFERENCE to the folder that holds data/ and expected/")
    return json.loads(Path(folder, "expected", CASES[name]).read_text())


def checked_ess(draws, case):
    """Return the least effective size, once the share of draws below JAGS's median is a half within error."""
    sizes = []
    for name, values in draws.items():
        below = 1.0 * (values < case["reference"]["posterior"][name]["q50"])
        assert abs(below.mean() - 0.5) < 5 * np.hypot(array_stats.mcse(below), 0.004), name
        sizes.append(float(array_stats.ess(values)))
    return min(sizes)


def own_run(case, seed, **options):
    priors = case["priors"]
    options |= {name: (priors[name]["lower"], priors[name]["upper"]) for name in "KRq"}
    for kind in ("process", "observation"):
        prior = priors[f"var_{kind}"]
        options[f"{kind}_variance"] = prior.get("value") or fp.biomass.InverseGamma(
            prior["shape"], prior["scale"]
        )
    start = time.process_time()
    draws = fp.biomass.sample(case["data"], **case["constants"], **options, rng=seed, threads=1).draws
    seconds = time.process_time() - start
    return seconds, checked_ess({name: draws[name] for name in "KRq"} | {"B_T": draws["B"][..., -1]}, case)


def nuts_model(case):
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    catch, y = np.array(case["data"]["catch"]), np.log(case["data"]["index"])
    M, rho, omega = (case["constants"][name] for name in ("M", "rho", "omega"))
    s, priors = np.exp(-M), case["priors"]

    def deviation(name):
        prior = priors[name]
        return jnp.sqrt(
            prior.get("value") or numpyro.sample(name, dist.InverseGamma(prior["shape"], prior["scale"]))
        )

    def model():
        K, R, q = (numpyro.sample(n, dist.Uniform(priors[n]["lower"], priors[n]["upper"])) for n in "KRq")
        u = numpyro.sample("log_qB", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        x = u - jnp.log(q)
        B = jnp.exp(x)
        left = B - catch
        spared, before = (left / B)[:-1], jnp.concatenate([B[:1], left[:-2]])
        F = (1 + rho) * s * left[:-1] - rho * s * s * spared * before + R * (1 - rho * s * omega * spared)
        F = jnp.concatenate([jnp.atleast_1d(K), F])
        density = dist.Normal(jnp.log(jnp.where(F > 0, F, 1)), deviation("var_process")).log_prob(x).sum()
        density += dist.Normal(u, deviation("var_observation")).log_prob(y).sum()
        numpyro.factor("density", jnp.where((left > 0).all() & (F > 0).all(), density, -jnp.inf))

    start = {"K": 800.0, "R": 220.0, "q": 14.0, "log_qB": y, "var_process": 0.01, "var_observation": 0.01}
    return model, start


def nuts_run(case):
    """Compile warm-up and sampling as one program, so that no timed call traces or compiles anything."""
    numpyro = pytest.importorskip("numpyro")
    numpyro.enable_x64()
    import jax
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    model, start = nuts_model(case)
    setup = initialize_model(jax.random.key(0), model, init_strategy=init_to_value(values=start))
    initialise, step = hmc(setup.potential_fn, algo="NUTS")

    def chain(key):
        def advance(state, _):
            state = step(state)
            return state, state.z

        state = initialise(setup.param_info, NUTS_WARMUP, dense_mass=True, rng_key=key)
        _, path = jax.lax.scan(advance, state, length=NUTS_WARMUP + NUTS_DRAWS)
        return jax.vmap(setup.postprocess_fn)(jax.tree.map(lambda values: values[NUTS_WARMUP:], path))

    keys = list(jax.random.split(jax.random.PRNGKey(1), CHAINS))
    compiled = jax.jit(chain).lower(keys[0]).compile()
    began = time.process_time()
    chains = [jax.block_until_ready(compiled(key)) for key in keys]
    seconds = time.process_time() - began
    draws = {name: np.stack([one[name] for one in chains]) for name in ("K", "R", "q", "log_qB")}
    assert draws["K"].dtype == np.float64
    draws["B_T"] = np.exp(draws.pop("log_qB")[..., -1]) / draws["q"]
    return seconds, checked_ess(draws, case)


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("name", CASES, ids=lambda name: f"yellowfin_{name}")
def test_effective_draws(name, record):
    case, title, rates = load(name), f"yellowfin {name}", {}
    own_run(case, 0)  # loads the libraries
    for contender, options in OWN_RUNS.items():
        runs = [own_run(case, seed, **options) for seed in SEEDS]
        rates[contender] = statistics.median(size / seconds for seconds, size in runs)
        seconds = statistics.median(seconds for seconds, _ in runs)
        record(title, contender, seconds, extra=f"{rates[contender]:,.0f} ESS a CPU second", rounds=len(runs))
    seconds, size = nuts_run(case)
    ratios = " and ".join(f"{rate * seconds / size:,.0f}" for rate in rates.values())
    record(
        title,
        "numpyro",
        seconds,
        extra=f"{size / seconds:,.0f} ESS a CPU second; ours is {ratios} times that",
    )
