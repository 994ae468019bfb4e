"""How often the index's 95 % intervals hold the truth when the stock shifts between areas from year to year.

    python benches/coverage_of_random_terms.py [LOGBOOKS]

The year x area effects have a standard deviation of 0.3. The area index is taken after the fleet has left
a third of the areas in the later years.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import polars as pl

import fishpower as fp

FLEET = {"vessels": 25, "years": 8, "areas": 6, "seasons": 1, "hauls": 3000, "year_area_sd": 0.3}
FAMILIES = {"lognormal": None, "delta-lognormal": (0.7, 0.5)}
RANDOM = [["year", "area"]]


def covered(table: pl.DataFrame, truth: pl.DataFrame) -> list[bool]:
    return (
        table.join(truth.select("level", true=pl.col("log_effect").exp()), "level")
        .select(pl.col("true").is_between("lower", "upper"))["true"]
        .to_list()
    )


def measured(family: str, logbooks: int) -> dict[str, list[bool]]:
    found = defaultdict(list)
    for seed in range(logbooks):
        fleet = fp.simulate_fleet(**FLEET, presence=FAMILIES[family], rng=seed)
        model = {"year": "year", "family": family, "threads": 1}
        left = (pl.col("year") > 2004) & (pl.col("area").rank("dense") <= 2)
        fixed, random = fp.fit(fleet.logbook, **model), fp.fit(fleet.logbook, **model, random=RANDOM)
        withdrawn = fp.fit(fleet.logbook.filter(~left), **model, random=RANDOM)
        found["Fixed terms only"] += covered(fixed.index(), fleet.index)
        found["Clustered by vessel"] += covered(fixed.index(se="cluster"), fleet.index)
        found["Random year x area"] += covered(random.index(), fleet.index)
        found["Its area index"] += covered(withdrawn.area_index(fleet.areas), fleet.area_index)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    for family in FAMILIES:
        found = measured(family, int(sys.argv[1]) if len(sys.argv) > 1 else 200)
        print(family, {name: f"{np.mean(own):.1%}" for name, own in found.items()}, flush=True)
