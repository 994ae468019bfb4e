"""Random terms on `national`, beside glmmTMB in R and mixedlm. All fit by REML and give the index's errors.

glmmTMB has a sparse design, two threads and no check of the rank, which it would make densely. It is timed
inside R, after the data are read. It takes minutes, and is skipped where R lacks it. With a year x stratum
term it has a tenth of the rows, as does fishpower in that case. An answer must have every standard deviation
within 0.1 % of fishpower's, and the index within 1e-4.

    make bench ARGS="benches/bench_random.py --patience 100"
"""

import functools
import shutil
import subprocess
import warnings
from functools import partial

import numpy as np
import pytest
import workloads
from isolation import Job, Way

CASES = {
    "random_vessel": (["vessel"], 1.0),
    "random_cells_tenth": (["vessel", "year:stratum"], 0.1),
    "random_cells": (["vessel", "year:stratum"], 1.0),
}
CELL_SD = 0.3
GLMMTMB = """
suppressMessages(library(glmmTMB))
words <- commandArgs(TRUE)
d <- read.csv(words[1], colClasses = c(vessel = "factor", year = "factor", stratum = "factor"))
d$y <- log(d$catch / d$effort)
control <- glmmTMBControl(parallel = 2, rank_check = "skip")
times <- system.time(
    fit <- glmmTMB(as.formula(words[2]), d, REML = TRUE, sparseX = c(cond = TRUE), control = control)
)
seconds <- min(times[["elapsed"]], times[["user.self"]] + times[["sys.self"]])
effects <- fixef(fit)$cond
spreads <- sort(c(sqrt(sapply(VarCorr(fit)$cond, c)), sigma(fit)))
cat(format(c(seconds, spreads, 0, effects[startsWith(names(effects), "year")]), digits = 12))
"""


def logbook(case: str) -> dict[str, np.ndarray]:
    random, scale = CASES[case]
    columns = workloads.logbook("national", scale=scale)
    if "year:stratum" in random:
        year, stratum = columns["year"] - columns["year"].min(), columns["stratum"]
        cells = np.random.default_rng(2).normal(0, CELL_SD, (year.max() + 1, stratum.max() + 1))
        columns["catch"] = columns["catch"] * np.exp(cells[year, stratum])
    return columns


def formula(case: str) -> str:
    return "y ~ year + stratum" + "".join(f" + (1 | {term})" for term in CASES[case][0])


def prepare_fishpower(case: str, is_random: bool = True) -> Job:
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    columns, random = logbook(case), [term.split(":") for term in CASES[case][0] if is_random]

    def run():
        fit = fp.fit(columns, year="year", random=random, threads=2)
        return fit.variances(), fit.index(), fit.powers()

    run()  # loads scipy.special
    return Job(run, lambda own: [*own[0]["sd"].sort(), *own[1]["log_effect"] - own[1]["log_effect"][0]])


def prepare_mixedlm(case: str) -> Job:
    import mixedlm
    import pandas as pd

    data = pd.DataFrame(logbook(case)).astype(
        {"vessel": "category", "year": "category", "stratum": "category"}
    )
    data["y"] = np.log(data["catch"] / data["effort"])

    def run():
        fit = mixedlm.lmer(formula(case), data)
        fit.vcov()
        return fit

    def read(fit):
        years = [effect for name, effect in fit.fixef().items() if name.startswith("year")]
        return [*np.sort(fit.sigma * np.append(fit.theta, 1)), 0, *years]

    return Job(run, read)


@functools.cache
def expected(case: str) -> list[float]:
    job = prepare_fishpower(case)
    return job.read(job.run())


def assert_agrees(case: str, answer: list[float]) -> None:
    spreads = len(CASES[case][0]) + 1
    np.testing.assert_allclose(answer[:spreads], expected(case)[:spreads], rtol=1e-3)
    np.testing.assert_allclose(answer[spreads:], expected(case)[spreads:], atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_fishpower(case, measure):
    measure(case, "fishpower", [Way(partial(prepare_fishpower, case))], check=partial(assert_agrees, case))


def test_fixed_vessel(measure):
    measure("random_vessel", "fixed, with errors", [Way(partial(prepare_fishpower, "random_vessel", False))])


@pytest.mark.parametrize("case", list(CASES)[:2])
def test_glmmtmb(case, tmp_path, record):
    import polars as pl

    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(glmmTMB)"], capture_output=True).returncode:
        pytest.skip("R with glmmTMB is not installed")
    pl.DataFrame(logbook(case)).write_csv(tmp_path / "logbook.csv")
    (tmp_path / "fit.R").write_text(GLMMTMB)
    command = [rscript, tmp_path / "fit.R", tmp_path / "logbook.csv", formula(case)]
    seconds, *answer = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
    assert_agrees(case, answer)
    record(case, "glmmTMB", seconds, None, "sparse design", 1)


@pytest.mark.parametrize("case", list(CASES)[:2])
def test_mixedlm(case, measure):
    measure(case, "mixedlm", [Way(partial(prepare_mixedlm, case))], check=partial(assert_agrees, case))
