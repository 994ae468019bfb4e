"""The index's bias, error and coverage when a stock moves and the fleet leaves gaps, with fields and without.

    python benches/coverage_of_fields.py [LOGBOOKS] [DELTA_LOGBOOKS]

The stock is no Markov field: it is a bell, times lasting banks, times patches that last a year, and it halves
in ten years. Each year the fleet makes 800 hauls in the best of 96 cells, more where fish are dense, and
newer vessels fish better. Every index is relative to its first year, and the truth is the whole stock. Fields
are given all the cells as their domain, but for one model. Without fields only fished cells can be summed.

The bias is that of the last year, as a geometric mean over the logbooks, with its standard error. The RMS
error, of the logarithm, and the coverage of 95 % intervals are over all the later years. `Shrinks` and
`Barely known` are the shares of fits that warn so, of the fished area and of a density. `Shift` is the median
move of the centre of gravity from the first year to the last, over the true one. All but the RMS error are in
%.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

import fishpower as fp

YEARS = 10
HAULS_A_YEAR = 800
ACTIVE_VESSELS = 22
NEW_VESSELS_A_YEAR = 2
SIDE = 50.0  # km. Other lengths are in cells.
EAST, NORTH = np.indices((12, 8)).reshape(2, -1) + 0.5


class Case(NamedTuple):
    """Each pair holds the first year's value and the last's."""

    centre: tuple[float, float] = (6.0, 6.0)  # of the bell, from the western edge
    width: tuple[float, float] = (4.0, 4.0)  # its standard deviation
    fished: tuple[float, float] = (0.9, 0.9)  # the share of the cells
    keeps_west: bool = False  # the fleet gives up the east, wherever the fish are


CASES = {
    "steady": Case(),
    "stock shifts": Case(centre=(3.5, 8.5), width=(3.5, 3.5), fished=(0.5, 0.5)),
    "both contract": Case(width=(5.0, 2.2), fished=(0.9, 0.35)),
    "fleet retreats": Case(fished=(0.9, 0.35), keeps_west=True),
    "both contract a little": Case(width=(5.0, 3.6), fished=(0.9, 0.62)),
}
DELTA_CASES = ["stock shifts", "both contract"]
DOMAIN = pl.DataFrame({"x": SIDE * EAST, "y": SIDE * NORTH, "area": SIDE**2})
FIELDS = {
    "independent": {"domain": DOMAIN},
    "AR(1)": {"domain": DOMAIN, "field": "ar1"},
    "walk": {"domain": DOMAIN, "field": "walk"},
    "independent, default domain": {},
}
MODELS = ["fixed terms", "random year x cell", *FIELDS]
FEWER_MODELS = MODELS[:3]


class Fleet(NamedTuple):
    logbook: pl.DataFrame
    log_index: np.ndarray  # against the first year
    shift: float  # of the centre of gravity, in km to the east


def bumps(rng: np.random.Generator, count: int, width: float, sd: float) -> np.ndarray:
    """Return the sum, in each cell, of some round hills and hollows at random places."""
    east, north = (rng.uniform(-0.5, axis.max() + 1, (count, 1)) for axis in (EAST, NORTH))
    heights = rng.normal(size=count) @ np.exp(-((EAST - east) ** 2 + (NORTH - north) ** 2) / (2 * width**2))
    return sd * (heights - heights.mean()) / heights.std()


def simulated(case: Case, has_zeros: bool, rng: np.random.Generator) -> Fleet:
    n_vessels = ACTIVE_VESSELS + NEW_VESSELS_A_YEAR * (YEARS - 1)
    log_powers = np.linspace(0, 0.4, n_vessels) + rng.normal(0, 0.2, n_vessels)
    log_index = np.linspace(0, np.log(0.5), YEARS)
    banks = bumps(rng, 60, 0.8, 0.4)
    courses = (np.linspace(*ends, YEARS) for ends in (case.centre, case.width, case.fished))
    hauls = []
    centres = []
    for year, (centre, width, fished) in enumerate(zip(*courses, strict=True)):
        bell = 0.05 + np.exp(-((EAST - centre) ** 2 + (NORTH - NORTH.mean()) ** 2) / (2 * width**2))
        density = bell * np.exp(banks + bumps(rng, 30, 1.2, 0.3))
        density *= np.exp(log_index[year]) / density.mean()
        centres.append(SIDE * np.average(EAST, weights=density))

        appeal = rng.normal(-EAST, 1.0) if case.keeps_west else rng.normal(np.log(density), 0.3)
        visits = density * (appeal >= np.quantile(appeal, 1 - fished))
        cell = rng.choice(len(visits), HAULS_A_YEAR, p=visits / visits.sum())
        vessel = NEW_VESSELS_A_YEAR * year + rng.integers(ACTIVE_VESSELS, size=HAULS_A_YEAR)
        catch = density[cell] * rng.lognormal(log_powers[vessel], 0.8)
        if has_zeros:  # about four hauls in ten, with the mean catch unchanged
            chance = expit(0.4 + 0.8 * np.log(density[cell]))
            catch *= (rng.random(HAULS_A_YEAR) < chance) / chance
        place = {"cell": cell, "x": SIDE * EAST[cell], "y": SIDE * NORTH[cell]}
        hauls.append(pl.DataFrame({"year": year, "vessel": vessel, "catch": catch} | place))
    return Fleet(pl.concat(hauls), log_index, centres[-1] - centres[0])


def fitted(fleet: Fleet, model: str, family: str) -> dict[str, object]:
    """Return how one model did on one fleet."""
    usual = {"year": "year", "effort": None, "family": family, "threads": 1}
    found = {}
    if model == "fixed terms":
        index = fp.fit(fleet.logbook, **usual, stratum="cell").index(reference=0)
    elif model == "random year x cell":
        fit = fp.fit(fleet.logbook, **usual, stratum="cell", random=[["year", "cell"]])
        index = fit.area_index(dict.fromkeys(fleet.logbook["cell"], 1.0), reference=0)
    else:
        grid = {"coordinates": ("x", "y"), "cell": SIDE, "degrees": False}
        fit = fp.fit(fleet.logbook, **usual, **grid, **FIELDS[model])
        index = fit.index(reference=0)
        east = fit.centre_of_gravity()["x"]
        found["shown"] = (east[-1] - east[0]) / fleet.shift
        summary = " ".join(fit.summary().split())
        found["shrinks"] = "The fished area shrinks" in summary
        found["barely known"] = "density is barely known" in summary
    log_effect, lower, upper = index[1:].select("log_effect", "lower", "upper").to_numpy().T
    truth = fleet.log_index[1:]
    covered = (lower <= np.exp(truth)) & (np.exp(truth) <= upper)
    return found | {"errors": log_effect - truth, "covered": covered}


def measured(case: str, family: str, models: Iterable[str], logbooks: int) -> dict[str, dict[str, list]]:
    """Return each model's findings by logbook. All the models are given the same logbooks."""
    found = {model: defaultdict(list) for model in models}
    for seed in range(logbooks):
        rng = np.random.default_rng([seed, list(CASES).index(case)])
        fleet = simulated(CASES[case], family != "lognormal", rng)
        for model, of_model in found.items():
            for name, value in fitted(fleet, model, family).items():
                of_model[name].append(value)
    return found


def row(case: str, found: dict[str, list]) -> list[str]:
    errors = np.array(found["errors"])
    last = errors[:, -1]
    bias_se = np.exp(last.mean()) * last.std(ddof=1) / len(last) ** 0.5
    has_shift = len(set(CASES[case].centre)) > 1
    return [
        f"{100 * np.expm1(last.mean()):+z.0f} ± {100 * bias_se:.0f}",
        f"{np.mean(errors**2) ** 0.5:.3f}",
        f"{100 * np.mean(found['covered']):.0f}",
        *(
            f"{100 * np.mean(found[name]):.0f}" if name in found else ""
            for name in ("shrinks", "barely known")
        ),
        f"{100 * np.median(found['shown']):.0f}" if "shown" in found and has_shift else "",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    logbooks = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    delta_logbooks = int(sys.argv[2]) if len(sys.argv) > 2 else 30
    *main_cases, mild_case = CASES
    runs = [(case, "lognormal", MODELS, logbooks) for case in main_cases]
    runs.append((mild_case, "lognormal", FEWER_MODELS, logbooks))
    runs += [(case, "delta-lognormal", FEWER_MODELS, delta_logbooks) for case in DELTA_CASES]
    print("| Fleet | Family | Model | Bias | RMS error | Coverage | Shrinks | Barely known | Shift |")
    print("|" + "---|" * 9)
    for case, family, models, count in runs:
        for model, found in measured(case, family, models, count).items():
            print(f"| {' | '.join([case, family, model, *row(case, found)])} |", flush=True)
