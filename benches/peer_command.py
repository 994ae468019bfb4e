"""What a peer's user would run in place of `fishpower fit`: read a CSV, fit, write the powers.

python peer_command.py SOLVER METHOD TOLERANCE THREADS LOGBOOK POWERS
"""

import sys

import polars as pl
from solvers import Setting, fit_columns

FACTORS = ["vessel", "year", "stratum"]

if __name__ == "__main__":
    solver, method, tolerance, threads, logbook, powers = sys.argv[1:]
    columns = pl.read_csv(logbook, schema_overrides=dict.fromkeys(FACTORS, pl.Int32))
    effects = fit_columns(solver, Setting(method, float(tolerance)), columns, FACTORS, None, int(threads))()
    pl.DataFrame({"level": list(effects), "log_effect": list(effects.values())}).write_csv(powers)
