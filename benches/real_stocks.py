"""`assess` with its defaults on 149 assessed stocks: the table of docs/reference/validation.md.

Run from the project's root: python -m benches.real_stocks. It needs FISHPOWER_REFERENCE, and takes about
three CPU minutes.
"""

import os
import sys
import warnings
from pathlib import Path

import polars as pl

import fishpower as fp
from tests.biomass.real import assess_real_stocks, scores


def main(folder):
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    stocks = assess_real_stocks(folder)
    settled = pl.col("settled")
    for name, chosen in (
        ("All", stocks),
        ("Settled", stocks.filter(settled)),
        ("Not", stocks.filter(~settled)),
    ):
        print(name, scores(chosen))
    print("Not settled because of", dict(stocks["obstacles"].explode().drop_nulls().value_counts().rows()))
    print("Red, yet settled and green:", *stocks.filter("settled", "published_red", "green")["stock"])


if __name__ == "__main__":
    if not (reference := os.environ.get("FISHPOWER_REFERENCE")):
        sys.exit("Set FISHPOWER_REFERENCE to the folder that holds data/ram_series.csv.")
    main(Path(reference))
