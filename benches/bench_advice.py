"""The models that go into stock advice, on `national` with a depth, zeros, counts and a year x area effect.

Vessels, years and strata are fixed in all of them, and each run ends with the index and its errors. The unit
of time is fereg's Poisson fit of the same rows, at the loosest tolerance that gives our powers to 1e-6. Every
index must follow the others within their noise, which catches a fit that stops early.

    make bench ARGS="benches/bench_advice.py --patience 60"
"""

import functools
import warnings
from functools import partial

import numpy as np
import pytest
import workloads
from agreement import TOLERANCE
from isolation import Job, Way

CELLS = ("year", "area")
MODELS = {
    "Poisson": {"catch": "catch_or_zero", "family": "poisson"},
    "lognormal, spline": {"splines": "depth"},
    "negative binomial": {"catch": "count", "family": "negative-binomial"},
    "Tweedie": {"catch": "catch_or_zero", "family": "tweedie"},
    "lognormal, random year x area": {"random": [CELLS]},
    "delta, random year x area": {"catch": "catch_or_zero", "family": "delta-lognormal", "random": [CELLS]},
    "negative binomial, random year x area": {
        "catch": "count",
        "family": "negative-binomial",
        "random": [CELLS],
    },
    "delta, spline, year x area, vessel x year": {
        "catch": "catch_or_zero",
        "family": "delta-lognormal",
        "splines": "depth",
        "random": [CELLS, ("vessel", "year")],
    },
}


def prepare_fit(model: str, scale: float):
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    return partial(fp.fit, workloads.for_advice(scale), year="year", threads=2, **MODELS[model])


def prepare_fishpower(model: str, scale: float) -> Job:
    prepare_fit(model, 0.02)().index()  # loads what is imported on first use
    fit = prepare_fit(model, scale)
    return Job(lambda: fit().index(), lambda table: table.select("log_effect", "se").to_numpy())


def prepare_fereg(tolerance: float, scale: float) -> Job:
    import fereg
    import pandas as pd

    warnings.simplefilter("ignore")
    columns = workloads.for_advice(scale)

    def run():
        data = pd.DataFrame(columns | {"offset": np.log(columns["effort"])}, copy=False)
        return fereg.fepois(
            "catch_or_zero ~ 1 | vessel + year + stratum",
            data,
            vcov="iid",
            offset="offset",
            fixef_rm="none",
            iwls_tol=tolerance,
            fixef_tol=tolerance,
            nthreads=2,
        ).fixef()

    return Job(run, lambda effects: {int(level): effect for level, effect in effects["C(vessel)"].items()})


@functools.cache
def poisson_fit(scale: float):
    return prepare_fit("Poisson", scale)()


def assert_same_powers(scale: float, answer: dict) -> None:
    powers = poisson_fit(scale).powers(se=None).select("level", "log_effect").iter_rows()
    difference = np.array([answer[vessel] - power for vessel, power in powers if np.isfinite(power)])
    worst = np.abs(difference - difference.mean()).max()
    assert worst <= TOLERANCE, f"log powers differ by up to {worst:.1e}"


def assert_follows_poisson(scale: float, answer: np.ndarray) -> None:
    log_index, errors = answer.T
    assert np.isfinite(errors).all()
    correlation = np.corrcoef(log_index, poisson_fit(scale).index()["log_effect"])[0, 1]
    assert correlation > 0.9, f"the index has a correlation of {correlation:.2f} with Poisson's"


def test_unit_fereg(measure, scale=1.0):
    tolerances = [10.0**-digits for digits in range(6, 13)]
    ladder = [Way(partial(prepare_fereg, each, scale), f"{each:g}") for each in tolerances]
    measure("national_advice", "unit", ladder, check=partial(assert_same_powers, scale))


@pytest.mark.parametrize("model", MODELS)
def test_model(model, measure, scale=1.0):
    ladder = [Way(partial(prepare_fishpower, model, scale))]
    measure("national_advice", model, ladder, check=partial(assert_follows_poisson, scale))
