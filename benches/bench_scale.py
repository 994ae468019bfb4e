"""Time and peak memory of a fit from a file, as the rows grow over one fleet. Memory is the whole process's.

FISHPOWER_MILLIONS lists the sizes; 200 million rows take 3 GB of disk:

    FISHPOWER_MILLIONS=200 make bench ARGS="-k 'scale and parquet'"
"""

import json
import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import workloads

import fishpower as fp

MILLIONS = [int(size) for size in os.environ.get("FISHPOWER_MILLIONS", "4,40").split(",")]
FIT = """
import json, re, sys, time
import polars, fishpower as fp
fit, start = fp.fit, time.perf_counter()
fitted = fit(sys.argv[1], year="year", threads=2)
fitted.powers(se=None)
seconds = time.perf_counter() - start
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([seconds, peak, fitted.n_obs, fitted.index(se=None)["log_effect"].to_list()]))
"""


@pytest.fixture(scope="module")
def million():
    return pa.table(workloads.logbook("national"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("millions", MILLIONS)
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_streaming(kind, millions, million, tmp_path, record):
    """The file repeats `national`, so its effects are known, and every batch touches every cell."""
    path = tmp_path / f"logbook.{kind}"
    try:
        if kind == "parquet":
            options = {"use_dictionary": ["vessel", "year", "stratum"]}
            with pyarrow.parquet.ParquetWriter(path, million.schema, **options) as writer:
                for _ in range(millions):
                    writer.write_table(million)
        else:
            pyarrow.csv.write_csv(million, path)
            rows = path.read_bytes().partition(b"\n")[2]
            with path.open("ab") as file:
                for _ in range(millions - 1):
                    file.write(rows)
        done = subprocess.run([sys.executable, "-c", FIT, path], capture_output=True, check=True)
    finally:
        path.unlink(missing_ok=True)
    seconds, peak, n_obs, index = json.loads(done.stdout)
    assert n_obs == millions * million.num_rows
    np.testing.assert_allclose(index, fp.fit(million, year="year").index(se=None)["log_effect"], atol=1e-9)
    record(
        f"streaming {kind}",
        f"{millions} million rows",
        seconds,
        peak,
        f"{1e3 * seconds / millions:.0f} ns a row",
        1,
    )
