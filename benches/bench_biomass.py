"""Effective draws per CPU second on the yellowfin series: fishpower against NumPyro's NUTS.

The figure is the least bulk effective sample size over K, R, q and the last biomass, divided by the CPU time
of the whole process. Both run four chains one after another, in double precision, and their posteriors are
checked against JAGS first. fishpower is timed over the whole call, warm-up and diagnostics included. NumPyro
has its best form: the states are log qB, the mass matrix is dense, and compilation and warm-up are not
counted. Case A has known variances and case B unknown ones.

    FISHPOWER_REFERENCE=... make bench ARGS="-k yellowfin"
"""

import time
from functools import partial

import numpy as np
import nuts
import pytest

import fishpower as fp

CASES = {"A": "case_A_yellowfin_known_variances.json", "B": "case_B_yellowfin_unknown_variances.json"}


def checked_ess(case, draws, last):
    watched = {name: draws[name] for name in "KRq"} | {"B_T": last}
    return nuts.checked_ess(watched, {name: case["reference"]["posterior"][name]["q50"] for name in watched})


def own_run(case, seed):
    priors = case["priors"]
    options = {name: (priors[name]["lower"], priors[name]["upper"]) for name in "KRq"}
    for kind in ("process", "observation"):
        prior = priors[f"var_{kind}"]
        options[f"{kind}_variance"] = prior.get("value") or fp.biomass.InverseGamma(
            prior["shape"], prior["scale"]
        )
    start = time.process_time()
    draws = fp.biomass.sample(case["data"], **case["constants"], **options, rng=seed, threads=1).draws
    seconds = time.process_time() - start
    return seconds, checked_ess(case, draws, draws["B"][..., -1])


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
    seconds, draws = nuts.run(nuts_model, case)
    return seconds, checked_ess(case, draws, np.exp(draws["log_qB"][..., -1]) / draws["q"])


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("name", CASES, ids=lambda name: f"yellowfin_{name}")
def test_effective_draws(name, record):
    case = nuts.load(CASES[name])
    nuts.compare(record, f"yellowfin {name}", partial(own_run, case), partial(nuts_run, case))
