"""A small logbook, and what a source holds as plain lists."""

import numpy as np
import polars as pl

import fishpower as fp


def lists(batch):
    """Missing labels come as None."""
    found = {name: values.tolist() for name, values in batch.numbers.items()}
    for name, (codes, levels, missing) in batch.labels.items():
        labels = levels.astype(object)[codes.levels()]
        found[name] = (labels if missing is None else np.where(missing, None, labels)).tolist()
    return found


def read(data, labels=(), numbers=(), **options):
    return lists(fp.open_table(data, **options).read(labels, numbers))


def said(result):
    return " ".join(result.summary().split())


def hauls(n=300, seed=0):
    rng = np.random.default_rng(seed)
    vessel, year, effort = rng.integers(1, 7, n), rng.integers(2010, 2014, n), rng.integers(4, 40, n) / 4
    return pl.DataFrame(
        {
            "vessel": [f"V{k}" for k in vessel],
            "year": year,
            "stratum": rng.choice(["A", "B", "C"], n),
            "effort": effort,
            "catch": (effort * rng.lognormal(5 + 0.1 * vessel - 0.2 * (year - 2010), 0.4)).round(1),
        }
    )
