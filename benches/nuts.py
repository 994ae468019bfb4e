"""NumPyro's NUTS as a fair peer: one core, whole loops compiled, and compilation and warm-up off the clock.

A dense mass matrix is learned in warm-up and pays only afterwards, so a short run that counted its warm-up
would understate NUTS. Without it, the rate is the one that a long run tends to. fishpower's warm-up is
counted. FISHPOWER_NUTS_DRAWS sets NumPyro's draws a chain, in whole thousands.
"""

import contextlib
import json
import os
import statistics
import time
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats

CHAINS = 4
BLOCK = 1000  # the steps of the one compiled loop, which serves both warm-up and sampling
WARMUP = 3 * BLOCK
DRAWS = int(os.environ.get("FISHPOWER_NUTS_DRAWS", 5 * BLOCK))
SEEDS = range(5)
# By default XLA dispatches each small operation of a loop on its own. Compiled whole, NUTS runs far faster.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {WHOLE_LOOPS}".strip()


def reference_file(*parts):
    if not (folder := os.environ.get("FISHPOWER_REFERENCE")):
        pytest.skip("set FISHPOWER_REFERENCE to the folder that holds data/ and expected/")
    return Path(folder, *parts)


def load(name):
    return json.loads(reference_file("expected", name).read_text())


def checked_ess(draws, medians):
    """Return the least effective size, once half the draws, within error, are below each known median."""
    sizes = []
    for name, values in draws.items():
        below = 1.0 * (values < medians[name])
        assert abs(below.mean() - 0.5) < 5 * np.hypot(array_stats.mcse(below), 0.004), name
        sizes.append(float(array_stats.ess(values)))
    return min(sizes)


@contextlib.contextmanager
def one_core():
    """Keep XLA from handing tiny operations between threads, which would count as its CPU time."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


@one_core()
def run(make_model, case):
    """Return the CPU seconds of sampling, and the draws. The chains part after one shared warm-up."""
    numpyro = pytest.importorskip("numpyro")
    numpyro.enable_x64()
    import jax
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    model, start = make_model(case)
    setup = initialize_model(jax.random.key(0), model, init_strategy=init_to_value(values=start))
    initialise, step = hmc(setup.potential_fn, algo="NUTS")

    def advance(state, _):
        state = step(state)
        return state, state.z

    @jax.jit
    def block(state):
        state, path = jax.lax.scan(advance, state, length=BLOCK)
        return state, jax.vmap(setup.postprocess_fn)(path)

    def walk(state, steps):
        paths = []
        for _ in range(steps // BLOCK):
            state, path = jax.block_until_ready(block(state))
            paths.append(path)
        return state, {name: np.concatenate([path[name] for path in paths]) for name in paths[0]}

    first_key, *keys = jax.random.split(jax.random.PRNGKey(1), 1 + CHAINS)
    cold = jax.jit(lambda key: initialise(setup.param_info, WARMUP, dense_mass=True, rng_key=key))(first_key)
    warm, _ = walk(cold, WARMUP)
    began = time.process_time()
    chains = [walk(warm._replace(rng_key=key), DRAWS)[1] for key in keys]
    seconds = time.process_time() - began
    draws = {name: np.stack([one[name] for one in chains]) for name in chains[0]}
    assert all(values.dtype == np.float64 for values in draws.values())
    return seconds, draws


def compare(record, title, own_run, nuts_run):
    """Record both rates. own_run(seed) and nuts_run() return CPU seconds and an effective size."""
    own_run(0)  # loads the libraries
    runs = [own_run(seed) for seed in SEEDS]
    rate = statistics.median(size / seconds for seconds, size in runs)
    seconds = statistics.median(seconds for seconds, _ in runs)
    record(title, "fishpower", seconds, extra=f"{rate:,.0f} ESS a CPU second", rounds=len(runs))
    seconds, size = nuts_run()
    ratio = rate * seconds / size
    extra = (
        f"{size / seconds:,.0f} ESS a CPU second, from an ESS of {size:,.0f}; ours is {ratio:.1f} times that"
    )
    record(title, "numpyro", seconds, extra=extra)
