"""Time and peak memory of a fit from two Parquet files: 10 million hauls, and 30 million rows of catches.

The hauls repeat `national`, ten to a trip, and each has a row for three of six species. Within a copy the
catches are shuffled. The answer is that of one copy joined by hand. Memory is the whole process's.
"""

import json
import re
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import workloads
from inputs import stored

import fishpower as fp

MILLIONS = 10
MOST_BYTES = 2 << 30
SPECIES = ["COD", "HAD", "WHG", "PLE", "DAB", "SOL"]
NUMBER = pl.col("number")
KEYS = {
    "trip and haul": {"trip": NUMBER // 10, "haul": NUMBER % 10},
    "one text": {"haul": pl.format("NOR-2020-{}", NUMBER)},
}


def store(folder: Path, keys: str) -> tuple[list[Path], pl.DataFrame]:
    """Return the files of hauls and catches, and one copy of the hauls with its catch of cod."""
    rng = np.random.default_rng(1)
    hauls = pl.DataFrame(workloads.logbook("national"))
    n = len(hauls)
    species = rng.random((n, len(SPECIES))).argsort(axis=1)[:, :3]
    rows = pl.DataFrame(
        {
            "number": np.arange(n).repeat(3),
            "species": pl.Series(SPECIES)[species.ravel()],
            "kg": hauls["catch"].to_numpy().repeat(3),
        }
    )
    parts = {
        "hauls": (hauls.drop("catch").with_columns(number=np.arange(n)), range(MILLIONS)),
        "catches": (rows[rng.permutation(3 * n)], rng.permutation(MILLIONS)),
    }
    paths = [
        stored(folder / f"{name} by {keys}.parquet", partial(write, table, copies, KEYS[keys], n))
        for name, (table, copies) in parts.items()
    ]
    return paths, hauls.with_columns(pl.col("catch") * (species == 0).any(axis=1))


def write(table: pl.DataFrame, copies, keys: dict, n_hauls: int, path: Path) -> None:
    import pyarrow.parquet

    def copy(k: int):
        return table.with_columns(NUMBER + k * n_hauls).with_columns(**keys).drop("number").to_arrow()

    with pyarrow.parquet.ParquetWriter(path, copy(0).schema) as writer:
        for k in copies:
            writer.write_table(copy(int(k)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("keys", KEYS)
def test_join(keys, inputs, record):
    paths, one_copy = store(inputs, keys)
    done = subprocess.run([sys.executable, __file__, *paths, keys], stdout=subprocess.PIPE, check=True)
    seconds, peak, index = json.loads(done.stdout.splitlines()[-1])
    expected = fp.fit(one_copy, year="year", family="delta-lognormal").index(se=None)["log_effect"]
    np.testing.assert_allclose(index, expected, atol=1e-6)
    record(f"join by {keys}, 10 million hauls", "fishpower", seconds, peak, "30 million rows of catches", 1)
    assert peak < MOST_BYTES


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    hauls, catches, keys = sys.argv[1:]
    start = time.perf_counter()
    fit = fp.fit(
        hauls,
        catches=fp.open_table(catches, where="species = 'COD'"),
        tow=list(KEYS[keys]),
        catch="kg",
        year="year",
        family="delta-lognormal",
        threads=2,
    )
    index = fit.index(se=None)["log_effect"].to_list()
    seconds = time.perf_counter() - start
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print("\n" + json.dumps([seconds, peak, index]))
