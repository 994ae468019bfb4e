"""Bias and coverage of the delta index beside a random term, on fleets that are hard for it.

python benches/coverage_of_delta_index.py [FLEETS [DESIGN ...]]
"""

import sys
import warnings

import numpy as np
import polars as pl
from scipy.special import expit

import fishpower as fp

N_YEARS = 6
N_STRATA = 8
YEAR_LOG_ODDS = np.linspace(1, -3, N_YEARS)
STRATUM_LOG_ODDS = np.linspace(-1.5, 1.5, N_STRATA)
DESIGNS = {
    "even": "600 trips of 4 hauls",
    "mixed": "trips of 1 to 20 hauls",
    "shortening": "trips shorten from 12 hauls to 2",
    "shifting": "the fleet shifts from poor strata to rich",
    "cells": "year x stratum, 8 levels a year",
    "following": "the same, and the fleet learns to follow the fish",
}


def simulate(design: str, seed: int) -> tuple[pl.DataFrame, np.ndarray]:
    """Return a logbook whose column `group` is the random term, and each year's true mean presence."""
    rng = np.random.default_rng(seed)
    if design in ("cells", "following"):
        sd = 1.0
        effects = rng.normal(0, sd, (N_YEARS, N_STRATA))
        year = np.arange(2400) % N_YEARS
        skill = np.linspace(0, 1.0 if design == "following" else 0, N_YEARS)
        stratum = ((skill[:, None] * effects)[year] + rng.gumbel(size=(len(year), N_STRATA))).argmax(axis=1)
        group = N_STRATA * year + stratum
    else:
        sd = 2.0
        effects = rng.normal(0, sd, 600)
        year_of_trip = np.arange(600) % N_YEARS
        sizes = {"mixed": rng.choice([1, 1, 2, 4, 20], 600), "shortening": 12 - 2 * year_of_trip}
        group = np.repeat(np.arange(600), sizes.get(design, 4))
        year = year_of_trip[group]
        stratum = rng.integers(0, N_STRATA, len(group))
        if design == "shifting":
            stratum = np.rint(rng.normal(1 + year_of_trip, 2)).clip(0, N_STRATA - 1).astype(int)[group]
    caught = rng.random(len(year)) < expit(
        YEAR_LOG_ODDS[year] + STRATUM_LOG_ODDS[stratum] + effects.ravel()[group]
    )
    size = np.exp(rng.normal(0, 0.5, len(year)) + rng.normal(0, 0.3, effects.size)[group])
    logbook = pl.DataFrame({"group": group, "year": 2000 + year, "stratum": stratum, "catch": caught * size})

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    by_stratum = expit(YEAR_LOG_ODDS[:, None, None] + STRATUM_LOG_ODDS[:, None] + sd * nodes) @ weights
    return logbook, by_stratum @ np.bincount(stratum, minlength=N_STRATA) / len(year) / weights.sum()


def errors_of_last_year(design: str, seed: int, *, reml: bool) -> tuple[float, float, bool]:
    """Return the error of ln(last year / first), its standard error, and whether the interval covers."""
    logbook, truth = simulate(design, seed)
    options = {"effort": None, "vessel": None, "year": "year", "random": "group", "threads": 1}
    fit = fp.fit(logbook, family="delta-lognormal", reml=reml, **options)
    last = fit.index(2000).row(-1, named=True)
    fall = truth[-1] / truth[0]
    return last["log_effect"] - np.log(fall), last["se"], last["lower"] <= fall <= last["upper"]


def main(n_fleets: int, designs: list[str]) -> None:
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    print("| Fleet | Criterion | Bias, % | SD | Mean se | Covered, % |\n|---|---|--:|--:|--:|--:|")
    for design in designs:
        for reml in (True, False):
            found = [errors_of_last_year(design, seed, reml=reml) for seed in range(n_fleets)]
            error, se, covered = np.transpose(found)
            bias = f"{100 * error.mean():+.0f} ± {100 * error.std() / np.sqrt(n_fleets):.0f}"
            figures = f"{bias} | {error.std():.3f} | {se.mean():.3f} | {100 * covered.mean():.0f}"
            print(f"| {DESIGNS[design]} | {'REML' if reml else 'ML'} | {figures} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2:] or list(DESIGNS))
