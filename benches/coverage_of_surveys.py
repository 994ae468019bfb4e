"""The survey methods against known truths and on real surveys: the tables of docs/reference/validation.md.

Run from the project's root: python -m benches.coverage_of_surveys [surveys]. The real ones need
FISHPOWER_REFERENCE.
"""

import os
import sys
import warnings
from pathlib import Path

import fishpower as fp
from tests.survey.real import SURVEYS, performance, real_index, resampled, simulated

WAYS = {
    "stratified": {},
    "stratified, cautious": {"interval": "cautious"},
    "delta-gamma": {"method": "delta-gamma"},
    "delta": {"method": "delta"},
    "model": {"method": "model"},
}


def show(name, surveys):
    surveys = list(surveys)
    found = (performance(surveys, **options) for options in WAYS.values())
    print(
        name,
        *(f"{ratio:.2f} {covered:.1%} {doubted:.0%}" for ratio, covered, doubted in found),
        sep=" | ",
        flush=True,
    )


def main(count):
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    print("Estimate / truth, coverage, trends doubted", *WAYS, sep=" | ")
    for options in ({}, {"zeros": 0.5}, {"zeros": 0.25, "interaction": 0.7}):
        show(f"simulated {options}", simulated(5 * count, **options))
    if not (folder := os.environ.get("FISHPOWER_REFERENCE")):
        return
    for catch in ("cod_kg", "plaice_kg", "haddock_kg", "lingcod_kg"):
        for within_cells in (False, True):
            show(
                f"{catch}, {within_cells=}", resampled(Path(folder), catch, count, within_cells=within_cells)
            )
    for catch in SURVEYS:
        design, *others = (
            real_index(Path(folder), catch, **options).table["estimate"] for options in WAYS.values()
        )
        print(
            f"{catch}, median ratio to the stratified mean",
            *(f"{(own / design).median():.2f}" for own in others[1:]),
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
