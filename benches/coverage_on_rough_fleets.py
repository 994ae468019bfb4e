"""The index's bias, and how often its 95 % intervals hold the truth, on fleets as rough as real logbooks.

    python benches/coverage_on_rough_fleets.py [LOGBOOKS] [RESAMPLED]

No family is the true one for all of these fleets. The bias is that of the last year over the first, as a
geometric mean over the logbooks. The jackknife and a bootstrap of 40 replicates, which take most of the time,
are run on the first RESAMPLED logbooks. `Warned` is the share of logbooks with a warning that explains a
fault of the index, or of its clustered errors.
"""

import re
import sys
import warnings
from collections import defaultdict

import numpy as np

import fishpower as fp

USUAL = {"vessels": 50, "years": 10, "areas": 4, "seasons": 1, "hauls": 4000, "presence": (0.7, 0.5)}
FLEETS = {
    "turnover": {"career": 3, "vessels": 80},
    "collapse": {"career": 4, "presence": (0.998, 0.2)},
    "few hauls": {"career": 3, "vessels": 500, "activity_sd": 1.0, "presence": (0.9, 0.2)},
    "rare": {"presence": (0.15, 0.03)},
    "skewed": {"sigma": 1.7},
    "vessel-year": {"vessel_year_sd": 0.4},
    "mistyped": {"mistyped": 1},
}
FAMILIES = ["lognormal", "gamma", "delta-lognormal", "delta-gamma", "poisson", "tweedie"]
KINDS = ["classical", "robust", "cluster", "jackknife", "bootstrap"]
EXPLAINS = re.compile(
    "have a zero catch|rests on only|Pearson's chi-square|too few (catches|zeros)|too skewed"
)


def measured(fleet: str, family: str, logbooks: int, resampled: int) -> dict[str, list[float]]:
    found = defaultdict(list)
    for seed in range(logbooks):
        truth = fp.simulate_fleet(**USUAL | FLEETS[fleet], rng=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fp.FishpowerWarning)
            power = 1.5 if family == "tweedie" else None
            fit = fp.fit(truth.logbook, year="year", family=family, tweedie_power=power, threads=1)
            for se in KINDS[: 5 if seed < resampled else 3]:
                errors = {"se": se, "replicates": 40, "rng": seed}
                tables = fit.index(**errors), fit.area_index(truth.areas, **errors)
                for name, table, true in zip(
                    ("index", "area"), tables, (truth.index, truth.area_index), strict=True
                ):
                    both = table.filter("estimable").join(true, on="level", suffix="_true")
                    error = (both["log_effect"] - both["log_effect_true"]).to_numpy()
                    reach = np.log(both["upper"] / both["estimate"]).to_numpy()
                    found[f"{name} {se}"] += list(np.abs(error - error.mean()) <= reach)
                    if se == "cluster":
                        found[f"{name} bias"].append(error[-1] - error[0])
                if se == "cluster":
                    found["warned"].append(any(EXPLAINS.search(str(own.message)) for own in caught))
    return found


def row(found: dict[str, list[float]]) -> list[str]:
    cells = []
    for name in ("index", "area"):
        errors = np.array(found[f"{name} bias"])
        cells.append(
            f"{np.expm1(errors.mean()):+.0%} ± {errors.std() / len(errors) ** 0.5:.0%}".replace("%", "")
        )
        cells.append(" ".join(f"{100 * np.mean(own):.0f}" for se in KINDS if (own := found[f"{name} {se}"])))
    return [*cells, f"{100 * np.mean(found['warned']):.0f}"]


if __name__ == "__main__":
    logbooks = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    resampled = int(sys.argv[2]) if len(sys.argv) > 2 else 6
    print(
        "| Fleet | Family | Index: bias | Coverage | Area index: bias | Coverage | Warned |\n|" + "---|" * 7
    )
    for fleet in FLEETS:
        for family in FAMILIES:
            print(
                f"| {fleet} | {family} | {' | '.join(row(measured(fleet, family, logbooks, resampled)))} |",
                flush=True,
            )
