"""Time and peak memory of a run from a file, as the rows grow over one fleet. Memory is the whole process's.

The file repeats `national` with half its catches set to zero, so the answer is that of one copy. For the
lognormal it has no zeros. hdfe-stream also fits out of core. It is given Parquet and its defaults, and its
kernels are compiled on a few rows before the clock starts.

FISHPOWER_MILLIONS lists the sizes; 200 million rows take 2 GB of disk, and three times that while they spill:

    FISHPOWER_MILLIONS=200 make bench ARGS="-k 'scale and delta and not report'"
"""

import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import workloads
from inputs import stored

MILLIONS = [int(size) for size in os.environ.get("FISHPOWER_MILLIONS", "4,40").split(",")]
FAMILIES = {"lognormal": "lognormal", "poisson": "poisson", "delta": "delta-lognormal"}
RUNS = [
    *(
        f"{case}-{contender}"
        for case in ("lognormal", "poisson")
        for contender in ("fishpower", "hdfe_stream")
    ),
    *["lognormal-csv", "lognormal-report", "delta-fishpower", "delta-report"],
]


def fishpower(path: str, case: str):
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    fit, se = fp.fit, "cluster" if case == "delta" else None
    return lambda: fit(path, year="year", family=FAMILIES[case], threads=2).index(se=se)["log_effect"]


def report(path: str, case: str):
    from fishpower.cli import main

    def run():
        import polars as pl

        out = Path("out")
        words = ["fit", path, "--year", "year", "--family", FAMILIES[case], "--out", str(out)]
        assert main([*words, "--threads", "2", *["--se", "cluster"] * (case == "delta")]) == 0
        return pl.read_csv(out / "index.csv")["log_effect"]

    return run


def hdfe_stream(path: str, case: str):
    import hdfe_stream as peer
    import polars as pl

    def run(data):
        options = {"fixef_rm": "none", "workdir": Path.cwd()}
        if case == "poisson":
            fit = peer.fepois_stream(
                "catch ~ 1 | vessel + year + stratum", data, offset=pl.col("effort").log(), **options
            )
        else:
            data = data.with_columns(y=(pl.col("catch") / pl.col("effort")).log())
            fit = peer.feols_stream("y ~ 1 | vessel + year + stratum", data, **options)
        return fit.fixef("year").sort("year").collect()["fe_year"]

    run(pl.LazyFrame(workloads.logbook("celtic")).with_columns(year=pl.int_range(pl.len()) % 3))
    return lambda: run(pl.scan_parquet(path))


def write(path: Path, million, millions: int) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    if path.suffix == ".parquet":
        options = {"use_dictionary": ["vessel", "year", "stratum"]}
        with pyarrow.parquet.ParquetWriter(path, million.schema, **options) as writer:
            for _ in range(millions):
                writer.write_table(million)
        return
    pyarrow.csv.write_csv(million, path)
    rows = path.read_bytes().partition(b"\n")[2]
    with path.open("ab") as file:
        for _ in range(millions - 1):
            file.write(rows)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("millions", MILLIONS)
@pytest.mark.parametrize("run", RUNS)
def test_scale(run, millions, inputs, tmp_path, record):
    import pyarrow as pa

    import fishpower as fp

    case, contender = run.split("-")
    million = pa.table(
        workloads.logbook("national") if case == "lognormal" else workloads.with_zeros("national")
    )
    name = f"{'positive' if case == 'lognormal' else 'zeros'}_{millions}_million"
    suffix = "csv" if contender == "csv" else "parquet"
    path = stored(inputs / f"{name}.{suffix}", lambda path: write(path, million, millions))
    command = [sys.executable, __file__, contender.replace("csv", "fishpower"), path, case]
    done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True)
    seconds, peak, index = json.loads(done.stdout.splitlines()[-1])
    expected = fp.fit(million, year="year", family=FAMILIES[case]).index(se=None)["log_effect"]
    np.testing.assert_allclose(index - np.mean(index), expected, atol=1e-6)
    record(
        f"streaming {case}, {millions} million",
        contender,
        seconds,
        peak,
        f"{1e3 * seconds / millions:.0f} ns a row",
        1,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = {own.__name__: own for own in (fishpower, report, hdfe_stream)}[sys.argv[1]](*sys.argv[2:])
    start = time.perf_counter()
    index = job().to_list()
    seconds = time.perf_counter() - start
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print("\n" + json.dumps([seconds, peak, index]))
