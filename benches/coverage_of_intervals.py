"""How often the index's 95 % intervals hold the truth, by family and kind of error.

    python benches/coverage_of_intervals.py [LOGBOOKS] [BOOTSTRAPPED]

Each logbook has 50 vessels, 10 years, 6 strata and 4,000 hauls, drawn from the family that is then fitted. In
the "shared" fleet a vessel's hauls in one year also share a random effect, which only errors over vessels
allow for. The bootstrap, which takes most of the time, is run on the first BOOTSTRAPPED logbooks of that
fleet, for the lognormal and the delta-lognormal.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy.special import expit

import fishpower as fp

FAMILIES = ["lognormal", "delta-lognormal", "delta-gamma", "poisson", "gamma", "tweedie"]
VESSELS, YEARS, STRATA, HAULS = 50, 10, 6, 4000
SHARED_SD = 0.25


def logbook(family: str, shared_sd: float, rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    """Return the columns and the true log index."""
    activity = rng.gamma(6, size=VESSELS)
    vessel = rng.choice(VESSELS, HAULS, p=activity / activity.sum())
    year, stratum = rng.integers(YEARS, size=HAULS), rng.integers(STRATA, size=HAULS)
    effort = 0.5 + rng.gamma(4, 0.5, HAULS)

    def predictor() -> tuple[np.ndarray, np.ndarray]:
        rest = rng.normal(0, 0.4, VESSELS)[vessel] + rng.normal(0, 0.4, STRATA)[stratum]
        return rest, np.linspace(0.4, -0.4, YEARS) + rng.normal(0, 0.1, YEARS)

    rest, truth = predictor()
    shared = rng.normal(0, shared_sd, (VESSELS, YEARS))[vessel, year]
    mean = effort * np.exp(rest + truth[year] + shared)
    if family.endswith("lognormal"):
        catch = mean * rng.lognormal(0, 0.8, HAULS)
    elif family.endswith("gamma"):
        catch = mean * rng.gamma(1.5, 1 / 1.5, HAULS)
    elif family == "poisson":
        catch = 3.0 * rng.poisson(mean / 3)
    else:  # power 1.5 and dispersion 3: a Poisson number of exponential amounts
        catch = rng.gamma(rng.poisson(np.sqrt(mean) / 1.5), 1.5 * np.sqrt(mean))
    if family.startswith("delta"):
        rest, odds = predictor()
        catch *= rng.random(HAULS) < expit(rest + odds[year] - 0.3)
        truth = truth + np.log(expit(rest[:, None] + odds - 0.3).mean(axis=0))
    return {
        "vessel": vessel,
        "year": year,
        "stratum": stratum,
        "catch": catch,
        "effort": effort,
    }, truth - truth.mean()


def coverage(family: str, logbooks: int, bootstrapped: int) -> dict[str, float]:
    held = defaultdict(list)
    power = 1.5 if family == "tweedie" else None
    for seed in range(logbooks):
        rng = np.random.default_rng([FAMILIES.index(family), seed])
        over_vessels = [
            "cluster",
            "jackknife",
            *["bootstrap"] * (seed < bootstrapped and "lognormal" in family),
        ]
        for fleet, kinds in (
            ("independent", ["classical", "robust"]),
            ("shared", ["classical", *over_vessels]),
        ):
            columns, truth = logbook(family, SHARED_SD * (fleet == "shared"), rng)
            fit = fp.fit(columns, year="year", family=family, tweedie_power=power, threads=1)
            for se in kinds:
                index, true = fit.index(se=se, rng=seed), np.exp(truth)
                held[f"{fleet}, {se}"] += list(
                    (index["lower"].to_numpy() <= true) & (true <= index["upper"].to_numpy())
                )
    return {name: 100 * np.mean(each) for name, each in held.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    logbooks = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    bootstrapped = int(sys.argv[2]) if len(sys.argv) > 2 else 80
    for family in FAMILIES:
        shares = coverage(family, logbooks, bootstrapped)
        if family == FAMILIES[0]:
            print(f"| Family | {' | '.join(shares)} |\n|{'---|' * (len(shares) + 1)}")
        print(f"| {family} | {' | '.join(f'{share:.1f}' for share in shares.values())} |", flush=True)
