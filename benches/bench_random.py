"""Random terms on `national`, beside glmm, lme-python, mixedlm and R's glmmTMB.

All fit the lognormal by REML and give the index's errors. The peers have a tenth of the rows, since the three
Python ones make the fixed design dense. An answer must have every standard deviation and the index's errors
within 0.1 % of fishpower's, and the index within 1e-4.

Each peer is allowed two threads and is given its response and factors ready made, interactions included.
glmm leaves out Satterthwaite's degrees of freedom. mixedlm is called step by step, with exact gradients,
which spares it a dense check of the rank. lme-python has its defaults, as a looser tolerance gains it
nothing. glmmTMB has a sparse design and no check of the rank. It is timed inside R, after the data are read,
takes minutes, and is skipped where R lacks it.

    make bench ARGS="benches/bench_random.py --patience 100 -k 'not glmmtmb'"
"""

import functools
import shutil
import subprocess
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import workloads
from isolation import Job, Way

CROSSED = ["vessel", "stratum", "year:area"]
CASES = {
    "vessel_tenth": (["vessel"], 0.1),
    "crossed_tenth": (CROSSED, 0.1),
    "vessel_whole": (["vessel"], 1.0),
    "crossed_whole": (CROSSED, 1.0),
    "cells_whole": (["vessel", "year:stratum"], 1.0),
}
PEER_CASES = ["vessel_tenth", "crossed_tenth"]
CELL_SD = 0.3
GLMMTMB = """
suppressMessages(library(glmmTMB))
words <- commandArgs(TRUE)
d <- read.csv(words[1], colClasses = c(rep("factor", 4), "numeric"))
control <- glmmTMBControl(parallel = 2, rank_check = "skip")
times <- system.time(
    fit <- glmmTMB(as.formula(words[2]), d, REML = TRUE, sparseX = c(cond = TRUE), control = control)
)
seconds <- min(times[["elapsed"]], times[["user.self"]] + times[["sys.self"]])
effects <- fixef(fit)$cond
is_year <- startsWith(names(effects), "year")
errors <- sqrt(diag(vcov(fit)$cond))
spreads <- c(sqrt(sapply(VarCorr(fit)$cond, c)), sigma(fit))
for (line in list(seconds, spreads, effects[is_year], errors[is_year])) cat(format(line, digits = 12), "\\n")
"""


class Answer(NamedTuple):
    spreads: np.ndarray  # the standard deviations of the random terms and the residual, in any order
    years: np.ndarray  # the log effects of the later years, against the first
    errors: np.ndarray  # their standard errors


def logbook(case: str) -> dict[str, np.ndarray]:
    """Return the columns, with a true effect for each interaction that the case fits."""
    random, scale = CASES[case]
    columns = workloads.logbook("national", scale=scale)
    columns["area"] = columns["stratum"] // workloads.SHAPES["national"].seasons
    for name in ("area", "stratum"):
        if f"year:{name}" in random:
            year, place = columns["year"] - columns["year"].min(), columns[name]
            cells = np.random.default_rng(2).normal(0, CELL_SD, (year.max() + 1, place.max() + 1))
            columns["catch"] = columns["catch"] * np.exp(cells[year, place])
    return columns


def peer_table(case: str):
    import pandas as pd

    columns = logbook(case)
    columns["cell"] = columns["year"] * (columns["area"].max() + 1) + columns["area"]
    factors = {name: pd.Categorical(columns[name]) for name in ("vessel", "year", "stratum", "cell")}
    return pd.DataFrame(factors | {"y": np.log(columns["catch"] / columns["effort"])})


def formula(case: str) -> str:
    random = [term.replace("year:area", "cell") for term in CASES[case][0]]
    fixed = [name for name in ("year", "stratum") if name not in random]
    return "y ~ " + " + ".join([*fixed, *(f"(1 | {term})" for term in random)])


def prepare_fishpower(case: str, is_random: bool = True) -> Job:
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    warnings.simplefilter("ignore", fp.FishpowerWarning)
    columns, random = logbook(case), [term.split(":") for term in CASES[case][0] if is_random]

    def run(rows):
        fit = fp.fit(rows, year="year", random=random, threads=2)
        return fit.variances(), fit.index(reference=int(rows["year"].min())), fit.powers()

    def read(tables):
        variances, index, _ = tables
        return Answer(variances["sd"].to_numpy(), *index[1:].select("log_effect", "se").to_numpy().T)

    is_few = columns["vessel"] < 100
    run({name: column[is_few] for name, column in columns.items()})  # loads what is imported on first use
    return Job(partial(run, columns), read)


def peer_answer(spreads, names, effects, errors) -> Answer:
    is_year = np.char.startswith(list(names), "year")
    return Answer(np.asarray(spreads), np.asarray(effects)[is_year], np.asarray(errors)[is_year])


def prepare_glmm(case: str) -> Job:
    import glmm

    def read(fit):
        return peer_answer(np.sqrt(np.append(fit.varcorr, fit.dispersion)), fit.names, fit.beta, fit.se)

    return Job(partial(glmm.fit, peer_table(case), formula(case), satterthwaite=False), read)


def prepare_lme_python(case: str) -> Job:
    import lme_python
    import polars as pl

    def read(fit):
        return peer_answer([row[-1] for row in fit.var_corr], fit.fixed_names, fit.coefficients, fit.beta_se)

    data = pl.from_pandas(peer_table(case)).with_columns(pl.exclude("y").cast(pl.String))
    return Job(partial(lme_python.lmer, formula(case), data), read)


def prepare_mixedlm(case: str) -> Job:
    import mixedlm

    data = peer_table(case)

    def run():
        deviance = mixedlm.mkLmerDevfun(mixedlm.lFormula(formula(case), data))
        optimum = mixedlm.optimizeLmer(deviance, use_analytic_gradient=True, restart_edge=False)
        fit = mixedlm.mkLmerMod(deviance, optimum)
        return fit, fit.vcov()

    def read(result):
        fit, covariance = result
        spreads = fit.sigma * np.append(fit.theta, 1)
        return peer_answer(spreads, fit.fixef(), fit.beta, np.sqrt(covariance.diagonal()))

    return Job(run, read)


PEERS = {"glmm": prepare_glmm, "lme_python": prepare_lme_python, "mixedlm": prepare_mixedlm}


@functools.cache
def expected(case: str) -> Answer:
    job = prepare_fishpower(case)
    return job.read(job.run())


def assert_agrees(case: str, answer: Answer) -> None:
    ours = expected(case)
    np.testing.assert_allclose(np.sort(answer.spreads), np.sort(ours.spreads), rtol=1e-3)
    np.testing.assert_allclose(answer.years, ours.years, rtol=0, atol=1e-4)
    np.testing.assert_allclose(answer.errors, ours.errors, rtol=1e-3)


def assert_near_truth(case: str, answer: Answer) -> None:
    """The simulation's standard deviations: the vessels' includes their gain over the years."""
    truth = {"vessel": 0.42, "stratum": 0.6, "year:area": CELL_SD, "year:stratum": CELL_SD}
    spreads = sorted([*(truth[term] for term in CASES[case][0]), 0.8])
    np.testing.assert_allclose(np.sort(answer.spreads), spreads, rtol=0.1)


@pytest.mark.parametrize("case", CASES)
def test_fishpower(case, measure):
    ladder = [Way(partial(prepare_fishpower, case))]
    measure(f"random {case}", "fishpower", ladder, check=partial(assert_near_truth, case))


def test_fixed_vessel(measure):
    ladder = [Way(partial(prepare_fishpower, "vessel_whole", False))]
    measure("random vessel_whole", "fixed, with errors", ladder)


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("case", PEER_CASES)
def test_peer(case, peer, measure):
    measure(f"random {case}", peer, [Way(partial(PEERS[peer], case))], check=partial(assert_agrees, case))


@pytest.mark.parametrize("case", PEER_CASES)
def test_glmmtmb(case, tmp_path, record):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(glmmTMB)"], capture_output=True).returncode:
        pytest.skip("R with glmmTMB is not installed")
    peer_table(case).to_csv(tmp_path / "logbook.csv", index=False)
    (tmp_path / "fit.R").write_text(GLMMTMB)
    command = [rscript, tmp_path / "fit.R", tmp_path / "logbook.csv", formula(case)]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    (seconds,), *answer = (np.array(line.split(), float) for line in lines)
    assert_agrees(case, Answer(*answer))
    record(f"random {case}", "glmmTMB", seconds, None, "sparse design", 1)
