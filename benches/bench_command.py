"""Whole commands on a CSV file, start-up included.

`command` sets `fishpower fit --no-report` beside the script that a user of within-py would run
(peer_command.py), with each of its algorithms, and beside the same command with its report, on `national`.
`ocean command` does the same on ten million rows. `delta command`, on `national`, is the run that a scientist
does: named vessels, three rows in ten with no catch, a delta model and clustered errors. The commands take
turns, so that a slow spell of the machine falls on all alike.

    make bench ARGS="-k bench_command"
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jobs
import numpy as np
import polars as pl
import pytest
import tolerances
import workloads
from isolation import THREAD_VARIABLES
from solvers import SOLVERS

import fishpower as fp

THREADS = 2
ROUNDS = {"command": 7, "ocean command": 3, "delta command": 7}
ZERO_SHARE = 0.3
FIT = ["-m", "fishpower", "fit", "logbook.csv", "--year", "year"]
DELTA = [*FIT, "--family", "delta-lognormal", "--se", "cluster"]

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="reads the CPU time from wait4")


def run(arguments, folder):
    """Return the seconds that one command takes, by the clock and of CPU."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(THREADS))
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime


def race(case, commands, folder, record, check):
    jobs.compile_fishpower()
    for arguments in commands.values():
        run(arguments, folder)
    check()
    rounds = [[run(arguments, folder) for arguments in commands.values()] for _ in range(ROUNDS[case])]
    for name, own in zip(commands, zip(*rounds, strict=True), strict=True):
        seconds, busy = map(statistics.median, zip(*own, strict=True))
        record(case, name, seconds, extra=f"{busy:.2f} s of CPU", rounds=ROUNDS[case])


@pytest.mark.parametrize(
    ("workload", "case"), [("national", "command"), ("ocean", "ocean command")], ids=["national", "ocean"]
)
def test_command(tmp_path, record, workload, case):
    pl.DataFrame(workloads.logbook(workload)).write_csv(tmp_path / "logbook.csv")
    commands = {
        "fishpower": [*FIT, "--out", "bare", "--no-report"],
        "fishpower, with the report": [*FIT, "--out", "whole"],
    }
    script, exponents = Path(__file__).with_name("peer_command.py"), json.loads(tolerances.TABLE.read_text())
    for method in (methods := SOLVERS["within-py"].methods):
        setting = [method, 10.0 ** exponents[f"{workload} within-py {method}"], THREADS]
        commands[f"within-py, {method}"] = [script, "within-py", *setting, "logbook.csv", f"{method}.csv"]

    def check():
        ours = pl.read_csv(tmp_path / "bare/powers.csv").sort("level")
        for name in ["whole/powers.csv", *(f"{method}.csv" for method in methods)]:
            theirs = pl.read_csv(tmp_path / name).sort("level")
            assert theirs["level"].equals(ours["level"])
            difference = (theirs["log_effect"] - ours["log_effect"]).to_numpy()
            assert np.abs(difference - difference.mean()).max() <= 1e-6
        assert_whole(tmp_path / "whole/report.html")

    race(case, commands, tmp_path, record, check)


def test_delta_command(tmp_path, record):
    rows = pl.DataFrame(workloads.logbook("national"))
    caught = pl.Series(np.random.default_rng(1).random(rows.height) > ZERO_SHARE)
    rows = rows.with_columns(
        vessel=pl.format("FV Northern Star {}", "vessel"), catch=pl.col("catch") * caught
    )
    rows.write_csv(tmp_path / "logbook.csv")
    commands = {
        "fishpower": [*DELTA, "--out", "bare", "--no-report"],
        "fishpower, with the report": [*DELTA, "--out", "whole"],
        "lognormal, no report": [*FIT, "--out", "plain", "--no-report"],
    }

    def check():
        expected = fp.fit(rows, year="year", family="delta-lognormal").index(se="cluster")
        for folder in ("bare", "whole"):
            written = pl.read_csv(tmp_path / folder / "index.csv")
            np.testing.assert_allclose(written["estimate", "se"], expected["estimate", "se"], rtol=1e-6)
        assert_whole(tmp_path / "whole/report.html")

    race("delta command", commands, tmp_path, record, check)


def assert_whole(report):
    page = report.read_text(encoding="utf-8")
    assert page.count("<img") >= 11 and ": left out." not in page
