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
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import workloads

import fishpower as fp

MILLIONS = 10
MOST_BYTES = 2 << 30
SPECIES = ["COD", "HAD", "WHG", "PLE", "DAB", "SOL"]
NUMBER = pl.col("number")
KEYS = {
    "trip and haul": {"trip": NUMBER // 10, "haul": NUMBER % 10},
    "one text": {"haul": pl.format("NOR-2020-{}", NUMBER)},
}


def write(folder: Path, keys: dict) -> pl.DataFrame:
    """Write both files, and return one copy of the hauls with its catch of cod."""
    import pyarrow.parquet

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
    for name, (table, copies) in parts.items():

        def copy(k: int, table: pl.DataFrame = table):
            return table.with_columns(NUMBER + k * n).with_columns(**keys).drop("number").to_arrow()

        with pyarrow.parquet.ParquetWriter(folder / f"{name}.parquet", copy(0).schema) as writer:
            for k in copies:
                writer.write_table(copy(int(k)))
    return hauls.with_columns(pl.col("catch") * (species == 0).any(axis=1))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("keys", KEYS)
def test_join(keys, tmp_path, record):
    try:
        one_copy = write(tmp_path, KEYS[keys])
        done = subprocess.run([sys.executable, __file__, tmp_path, keys], stdout=subprocess.PIPE, check=True)
    finally:
        for path in tmp_path.glob("*.parquet"):
            path.unlink()
    seconds, peak, index = json.loads(done.stdout.splitlines()[-1])
    expected = fp.fit(one_copy, year="year", family="delta-lognormal").index(se=None)["log_effect"]
    np.testing.assert_allclose(index, expected, atol=1e-6)
    record(f"join by {keys}, 10 million hauls", "fishpower", seconds, peak, "30 million rows of catches", 1)
    assert peak < MOST_BYTES


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    start = time.perf_counter()
    fit = fp.fit(
        folder / "hauls.parquet",
        catches=fp.open_table(folder / "catches.parquet", where="species = 'COD'"),
        tow=list(KEYS[sys.argv[2]]),
        catch="kg",
        year="year",
        family="delta-lognormal",
        threads=2,
    )
    index = fit.index(se=None)["log_effect"].to_list()
    seconds = time.perf_counter() - start
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print("\n" + json.dumps([seconds, peak, index]))
