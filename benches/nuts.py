"""NumPyro's NUTS as a fair peer: one core, a long run, whole loops compiled, and compilation off the clock.

A dense mass matrix is learned in warm-up and pays only afterwards, so a short run understates NUTS.
FISHPOWER_NUTS_DRAWS sets its draws a chain.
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
DRAWS = int(os.environ.get("FISHPOWER_NUTS_DRAWS", 20_000))
WARMUP = min(2000, DRAWS)
SEEDS = range(5)
# By default XLA dispatches each small operation of a loop on its own. Compiled whole, NUTS runs far faster.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)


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
    """Return the CPU seconds and the draws. Warm-up and sampling are compiled as one program beforehand."""
    numpyro = pytest.importorskip("numpyro")
    numpyro.enable_x64()
    import jax
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    model, start = make_model(case)
    setup = initialize_model(jax.random.key(0), model, init_strategy=init_to_value(values=start))
    initialise, step = hmc(setup.potential_fn, algo="NUTS")

    def chain(key):
        def advance(state, _):
            state = step(state)
            return state, state.z

        state = initialise(setup.param_info, WARMUP, dense_mass=True, rng_key=key)
        _, path = jax.lax.scan(advance, state, length=WARMUP + DRAWS)
        return jax.vmap(setup.postprocess_fn)(jax.tree.map(lambda values: values[WARMUP:], path))

    keys = list(jax.random.split(jax.random.PRNGKey(1), CHAINS))
    compiled = jax.jit(chain).lower(keys[0]).compile()
    began = time.process_time()
    chains = [jax.block_until_ready(compiled(key)) for key in keys]
    seconds = time.process_time() - began
    draws = {name: np.stack([one[name] for one in chains]) for name in chains[0]}
    assert all(values.dtype == np.float64 for values in draws.values())
    return seconds, draws


def compare(record, title, own_run, nuts_run):
    """Record both rates. own_run(seed, **options) and nuts_run() return CPU seconds and an effective size."""
    own_run(0)  # loads the libraries
    rates = []
    for contender, options in {"fishpower": {}, "fishpower, as many draws": {"draws": DRAWS}}.items():
        runs = [own_run(seed, **options) for seed in SEEDS]
        rates.append(statistics.median(size / seconds for seconds, size in runs))
        seconds = statistics.median(seconds for seconds, _ in runs)
        record(title, contender, seconds, extra=f"{rates[-1]:,.0f} ESS a CPU second", rounds=len(runs))
    seconds, size = nuts_run()
    ratios = " and ".join(f"{rate * seconds / size:,.0f}" for rate in rates)
    extra = f"{size / seconds:,.0f} ESS a CPU second; ours is {ratios} times that"
    record(title, "numpyro", seconds, extra=extra)
