"""The timed work of each contender on a case. Every answer is {vessel: log power}."""

from __future__ import annotations

import compileall
import csv
import importlib.util
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from cases import Case, load
from floor import log_cpue, read_once
from isolation import Job
from solvers import SOLVERS, Setting, fit_columns

READ_CSV_AND_LOG = """
import sys, polars
rows = polars.read_csv(sys.argv[1])
(rows["catch"] / rows["effort"]).log()
"""


def compile_fishpower() -> None:
    """pip compiles what it installs, such as the peers. A checkout may be compiled anew at every start."""
    compileall.compile_dir(Path(importlib.util.find_spec("fishpower").origin).parent, quiet=1)


def fishpower_estimates(case: Case, path: Path) -> Job:
    if case.variant == "csv":
        compile_fishpower()
        out = path.with_name("fishpower-output")
        roles = [word for name in ("catch", "effort", *case.factors) for word in (f"--{name}", name)]
        return _command(
            ["-m", "fishpower", "fit", path, *roles, "--out", out, "--no-report"], out / "powers.csv"
        )
    if case.workload == "celtic":
        return _fishpower_solve(case, path)
    fit = _fishpower_fit(case, path)
    return Job(lambda: _compared(case, fit(), None), _log_effects)


def fishpower_errors(case: Case, path: Path) -> Job:
    fit = _fishpower_fit(case, path)

    def run():
        fitted = fit()
        if "year" in case.factors:
            fitted.index(se="classical")
        return _compared(case, fitted, "classical")

    return Job(run, _log_effects)


def _compared(case: Case, fitted, se: str | None):
    if "skipper" not in case.factors:
        return fitted.powers(se=se)
    fitted.powers(se=None)
    return fitted.effects("stratum", se=None)


def rival(solver: str, setting: Setting, case: Case, path: Path) -> Job:
    if case.variant == "csv":
        script, powers = Path(__file__).with_name("peer_command.py"), path.with_name(f"{solver}-powers.csv")
        return _command([script, solver, *setting, case.threads, path, powers], powers)
    for module in SOLVERS[solver].modules:
        importlib.import_module(module)
    columns = load(case, path)
    return Job(
        lambda: fit_columns(solver, setting, columns, case.factors, case.weights, case.threads),
        lambda read_effects: read_effects(),
    )


def floor(case: Case, path: Path) -> Job:
    if case.variant == "csv":
        return _command(["-c", READ_CSV_AND_LOG, path], None)
    columns = load(case, path)
    catch, effort = np.asarray(columns["catch"]), np.asarray(columns["effort"])
    others = [columns[name] for name in (*case.factors, case.weights) if name]
    others = [_as_integers(column) for column in others] if case.has_text else others
    return Job(lambda: read_once(catch, effort, others, case.threads))


def _as_integers(series) -> np.ndarray:
    # Eight bytes a row stand for the text, so the floor reads it without interpreting it.
    return (series if series.dtype.is_integer() else series.hash()).to_numpy()


def _fishpower_fit(case: Case, path: Path):
    import polars  # noqa: F401  (fishpower loads it on first use, and imports are not measured)

    import fishpower as fp

    # Some workloads hold a few isolated vessels.
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    fit, columns = fp.fit, load(case, path)
    year = "year" if "year" in case.factors else None
    further = [name for name in case.factors if name == "skipper"]
    return lambda: fit(columns, year=year, factors=further, weights=case.weights, threads=case.threads)


def _fishpower_solve(case: Case, path: Path) -> Job:
    from fishpower import solve

    columns = load(case, path)

    def run():
        response = log_cpue(columns["catch"], columns["effort"], case.threads)
        return solve([columns[name] for name in case.factors], response, threads=case.threads).effects

    return Job(run, lambda effects: dict(enumerate(effects[0])))


def _log_effects(table) -> dict:
    return dict(zip(table["level"], table["log_effect"].to_numpy(), strict=True))


def _command(arguments: list, powers: Path | None) -> Job:
    def run() -> None:
        done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)

    def read(_) -> dict | None:
        if powers is None:
            return None
        with powers.open(newline="") as file:
            return {row["level"]: float(row["log_effect"] or "nan") for row in csv.DictReader(file)}

    return Job(run, read, is_command=True)
