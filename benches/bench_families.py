"""Poisson fits beside the peers' fepois, and the cost of honest errors, all on `national`.

Every contender has two threads, and half the catches are set to zero. A Poisson answer must have every log
power within 1e-6 of the maximum, which is found here by plain proportional fitting. Peers run at the loosest
tolerance that passes. The errors are checked against the classical ones, which are right for this logbook;
set their times beside the peers' linear fits.

    make bench ARGS="-k 'poisson or errors'"
"""

import functools
import importlib
import warnings
from functools import partial

import numpy as np
import pytest
import workloads
from agreement import TOLERANCE
from isolation import Job, Way

FACTORS = workloads.factors("national")
PEER_METHODS = {"fereg": ["PCG"], "pyfixest": ["LSMR", "MAP"]}
PEER_TOLERANCES = {
    "fereg": [10.0**-digits for digits in range(6, 13)],
    "pyfixest": [1e-8, 1e-10, 1e-12, 1e-14],
}
ERRORS = {
    "robust, all vessels": ("vessel", "robust"),
    "cluster": ("year", "cluster"),
    "jackknife": ("year", "jackknife"),
    "200 bootstrap replicates": ("year", "bootstrap"),
}


def prepare_fishpower(scale: float) -> Job:
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    fit, columns = fp.fit, workloads.with_zeros("national", scale)
    return Job(
        lambda: fit(columns, year="year", family="poisson", threads=2).powers(se=None),
        lambda table: dict(zip(table["level"], table["log_effect"], strict=True)),
    )


def prepare_peer(name: str, method: str, tolerance: float, scale: float) -> Job:
    import pandas as pd

    warnings.simplefilter("ignore")
    peer, columns = importlib.import_module(name), workloads.with_zeros("national", scale)

    def fepois(**options):
        data = pd.DataFrame(columns | {"offset": np.log(columns["effort"])}, copy=False)
        formula = f"catch ~ 1 | {' + '.join(FACTORS)}"
        return peer.fepois(
            formula, data, vcov="iid", offset="offset", fixef_rm="none", iwls_tol=tolerance, **options
        )

    if name == "fereg":
        return Job(
            lambda: fepois(fixef_tol=tolerance, nthreads=2).fixef(),
            lambda effects: {int(level): effect for level, effect in effects["C(vessel)"].items()},
        )
    if method == "LSMR":
        demeaner = peer.LsmrDemeaner(fixef_atol=tolerance, fixef_btol=tolerance)
    else:
        demeaner = peer.MapDemeaner(fixef_tol=tolerance)
    return Job(lambda: fepois(demeaner=demeaner, copy_data=False), pyfixest_powers)


def pyfixest_powers(fit) -> dict:
    """With no covariate its fixef() ignores the link, so the powers come from its predictor, untimed."""
    import fishpower as fp

    rows = fit._data
    predictor = fit._Y_hat_link - rows["offset"].to_numpy()
    return dict(enumerate(fp.solve([rows[name].to_numpy() for name in FACTORS], predictor).effects[0]))


@functools.cache
def maximum(scale: float) -> np.ndarray:
    """Return the log power by vessel number; not finite for a vessel with no catch."""
    columns = workloads.with_zeros("national", scale)
    codes = [columns[name].astype(np.intp) for name in FACTORS]
    totals = [np.bincount(own, columns["catch"]) for own in codes]
    fitted, powers = columns["effort"].copy(), np.ones(len(totals[0]))
    for _ in range(20_000):
        for own, total in zip(codes[::-1], totals[::-1], strict=True):
            ratios = total / np.maximum(np.bincount(own, fitted), 1e-300)
            fitted *= ratios.take(own)
        powers *= ratios
        if np.abs(ratios[total > 0] - 1).max() < 1e-10:
            return np.log(powers, out=np.full(len(powers), np.nan), where=powers > 0)
    raise AssertionError("proportional fitting did not converge")


def assert_is_maximum(scale: float, answer: dict) -> None:
    expected = maximum(scale)
    vessels = np.isfinite(expected).nonzero()[0]
    difference = np.array([answer.get(vessel, np.nan) for vessel in vessels]) - expected[vessels]
    worst = np.abs(difference - difference.mean()).max()
    assert worst <= TOLERANCE, f"log powers differ from the maximum by up to {worst:.1e}"


@pytest.mark.parametrize("contender", ["fishpower", *PEER_METHODS])
def test_poisson(contender, measure, scale=1.0):
    ladders = [
        [
            Way(partial(prepare_peer, contender, method, each, scale), f"{method} {each:g}")
            for each in PEER_TOLERANCES[contender]
        ]
        for method in PEER_METHODS.get(contender, ())
    ] or [[Way(partial(prepare_fishpower, scale))]]
    measure("national_poisson", contender, *ladders, check=partial(assert_is_maximum, scale))


def prepare_delta(scale: float) -> Job:
    import polars  # noqa: F401

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    fit = partial(
        fp.fit, workloads.with_zeros("national", scale), year="year", family="delta-lognormal", threads=2
    )
    classical = fit().index()["se"]
    return Job(lambda: fit().index(se="cluster"), lambda table: (table["se"] / classical).median())


def test_delta_beside_poisson(measure, scale=1.0):
    ladder = [Way(partial(prepare_delta, scale))]
    measure("national_poisson", "delta index, clustered", ladder, check=assert_like_classical)


def prepare_errors(term: str, se: str, scale: float) -> Job:
    import polars  # noqa: F401

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    fit = partial(fp.fit, workloads.logbook("national", scale=scale), year="year", threads=2)
    classical = fit().effects(term)["se"]
    return Job(lambda: fit().effects(term, se=se, rng=1), lambda table: (table["se"] / classical).median())


def assert_like_classical(ratio: float) -> None:
    assert 0.9 < ratio < 1.15, f"the errors are {ratio:.2f} times the classical ones"


@pytest.mark.parametrize("kind", ERRORS)
def test_errors(kind, measure, scale=1.0):
    ladder = [Way(partial(prepare_errors, *ERRORS[kind], scale))]
    measure("national_errors", f"fit + {kind}", ladder, check=assert_like_classical)
