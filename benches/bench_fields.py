"""Spatial fields on a million hauls, and beside a TMB template of the same model on fewer.

Vessels and years are fixed, variances are by REML, and each run ends with the index and its errors. The peak
memory is the whole process's, with its libraries and data. Each of our indices must be near the true one.

TMB fits fields_tmb.cpp on the same rows as fishpower, from a like start, and is timed inside R after it has
compiled the template and read the data. It has its TMBad tapes and two threads, and takes one Newton step to
each mode. It is spared the index's bias correction and the errors of the variances, which fishpower finds.
The two must agree on the likelihood to 1e-3 and on every parameter to 0.1 %. It is skipped where R lacks it.
Give R an optimised BLAS, such as OpenBLAS: with the reference one TMB is several times as slow. The notes
name it.

    make bench ARGS="benches/bench_fields.py --patience 600"
"""

import functools
import shutil
import subprocess
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
import workloads
from isolation import Job, Way
from scipy.special import expit

CELL = (0.5, 0.25)
THREADS = 2


class Case(NamedTuple):
    grounds: str
    field: str
    hauls: int = 1_000_000
    is_delta: bool = False


CASES = {
    "600_ar1": Case("600 cells", "ar1"),
    "600_independent": Case("600 cells", "independent"),
    "600_delta_ar1": Case("600 cells", "ar1", is_delta=True),
    "600_delta_independent": Case("600 cells", "independent", is_delta=True),
    "150_ar1": Case("150 cells", "ar1"),
    "150_ar1_tenth": Case("150 cells", "ar1", hauls=100_000),
}
PEER_CASE = "150_ar1_tenth"


class Answer(NamedTuple):
    log_likelihood: float
    parameters: np.ndarray  # the spatial, yearly and residual standard deviations, the range, and any rho
    log_index: np.ndarray
    errors: np.ndarray


def logbook(case: Case) -> dict[str, np.ndarray]:
    return workloads.on_grounds(case.grounds, case.hauls)


def prepare_fishpower(case: Case) -> Job:
    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    model = {"catch": "catch_or_zero", "family": "delta-lognormal"} if case.is_delta else {}
    model |= {"year": "year", "coordinates": ("lon", "lat"), "field": case.field, "threads": THREADS}

    def run(rows, cell=CELL):
        fit = fp.fit(rows, **model, cell=cell)
        return fit, fit.index()

    def read(result):
        fit, index = result
        variances = fit.variances()
        parameters = np.append(
            variances["sd"].drop_nans(), variances.filter(pl.col("sd").is_nan())["estimate"]
        )
        return Answer(fit.log_likelihood, parameters, *index.select("log_effect", "se").to_numpy().T)

    run(workloads.on_grounds("150 cells", 5_000), cell=1.0)  # loads what is imported on first use
    return Job(partial(run, logbook(case)), read, counts_loaded=True)


def true_log_index(case: Case) -> np.ndarray:
    grounds = workloads.GROUNDS[case.grounds]
    log_densities = workloads.log_densities(grounds, np.random.default_rng(0))
    rows = logbook(case)
    south = np.floor(rows["lat"].min())
    areas = np.cos(np.radians(south + CELL[1] * (np.arange(grounds.rows) + 0.5)))
    densities = np.exp(log_densities)
    if case.is_delta:
        east = (rows["lon"] - np.floor(rows["lon"].min())) // CELL[0]
        north = (rows["lat"] - south) // CELL[1]
        of_hauls = log_densities[rows["year"] - rows["year"].min(), east.astype(int), north.astype(int)]
        densities *= expit(0.45 + 0.8 * (log_densities - of_hauls.mean()))
    log_totals = np.log((densities * areas).sum(axis=(1, 2)))
    return log_totals - log_totals.mean()


def assert_near_truth(case: Case, answer: Answer) -> None:
    assert answer.errors.max() < 0.1, f"an error of {answer.errors.max():.2f} says nothing of the index"
    np.testing.assert_array_less(np.abs(answer.log_index - true_log_index(case)), 4 * answer.errors + 0.005)


@functools.cache
def expected(case: Case) -> Answer:
    job = prepare_fishpower(case)
    return job.read(job.run())


def assert_agrees(case: Case, answer: Answer) -> None:
    ours = expected(case)
    np.testing.assert_allclose(answer.log_likelihood, ours.log_likelihood, rtol=0, atol=1e-3)
    np.testing.assert_allclose(answer.parameters, ours.parameters, rtol=1e-3)
    # The peer's index has no bias correction.
    np.testing.assert_array_less(np.abs(answer.log_index - ours.log_index), ours.errors / 2)
    np.testing.assert_allclose(answer.errors, ours.errors, rtol=0.02)


@pytest.mark.parametrize("name", CASES)
def test_fishpower(name, measure):
    case = CASES[name]
    ladder = [Way(partial(prepare_fishpower, case))]
    measure(f"fields {name}", "fishpower", ladder, check=partial(assert_near_truth, case), threads=THREADS)


@pytest.mark.parametrize("name", [PEER_CASE])
def test_tmb(name, inputs, record):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(TMB)"], capture_output=True).returncode:
        pytest.skip("R with TMB is not installed")
    case = CASES[name]
    here = Path(__file__).parent
    shutil.copy2(here / "fields_tmb.cpp", inputs)  # with its time, so that a kept folder is compiled once
    pl.DataFrame(logbook(case)).write_csv(inputs / "grounds.csv")
    command = [rscript, here / "fields_tmb.R", "grounds.csv", *map(str, (*CELL, THREADS))]
    printed = subprocess.run(command, cwd=inputs, stdout=subprocess.PIPE, text=True, check=True).stdout
    blas, *lines = printed.splitlines()[-7:]  # after the compiler's
    (seconds,), (peak,), (log_likelihood,), *answer = (np.array(line.split(), float) for line in lines)
    assert_agrees(case, Answer(log_likelihood, *answer))
    record(f"fields {name}", "TMB", seconds, int(peak) or None, "/".join(Path(blas.strip()).parts[-2:]), 1)
