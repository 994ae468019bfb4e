"""The loosest power of ten at which each peer's algorithm gives the right answer.

tolerances.json holds the exponents. The benchmark starts from them and tightens by itself when
an answer is wrong; only this script loosens. Run it after upgrading a peer:

    python benches/tolerances.py [CASE or SOLVER ...]

Where an algorithm outlasts the patience, the search stops there, without tightening further.
"""

from __future__ import annotations

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import jobs
from cases import CASES, Case, store
from isolation import TooSlow, Way, first_agreeing
from solvers import SOLVERS, Setting

TABLE = Path(__file__).with_suffix(".json")
LOOSEST, FIRST_GUESS, TIGHTEST = -1, -7, -15
PATIENCE = 40.0


def ladders(solver: str, case: Case, path: Path) -> list[list[Way]]:
    """Return, for each algorithm of a solver, the ways to call it from the stored tolerance down."""
    return [
        [
            _way(solver, method, exponent, case, path)
            for exponent in range(_stored(solver, method, case), TIGHTEST - 1, -1)
        ]
        for method in SOLVERS[solver].methods
    ]


def _key(solver: str, method: str, case: Case) -> str:
    return f"{case.problem.name} {solver} {method}"


def _stored(solver: str, method: str, case: Case) -> int:
    return json.loads(TABLE.read_text()).get(_key(solver, method, case), FIRST_GUESS)


def _way(solver: str, method: str, exponent: int, case: Case, path: Path) -> Way:
    setting = Setting(method, 10.0**exponent)
    return Way(partial(jobs.rival, solver, setting, case, path), f"{method}, tolerance 1e{exponent}")


def _loosest(solver: str, method: str, case: Case, root: Path) -> int:
    # Imported here because contenders' processes import this script, and must not load SciPy.
    from agreement import assert_agrees

    def outcome(exponent: int) -> str:
        way, check = (
            _way(solver, method, exponent, case, store(case, root)),
            partial(assert_agrees, case, root),
        )
        try:
            first_agreeing([way], check, threads=case.threads, patience=PATIENCE).close()
        except AssertionError:
            return "wrong"
        except TooSlow:
            print(f"{_key(solver, method, case)}: no answer at 1e{exponent} in {PATIENCE:g} s", flush=True)
            return "slow"
        return "right"

    exponent = _stored(solver, method, case)
    at_stored = outcome(exponent)
    if at_stored == "wrong":
        return next(
            tighter for tighter in range(exponent - 1, TIGHTEST - 1, -1) if outcome(tighter) != "wrong"
        )
    while at_stored == "right" and exponent < LOOSEST and outcome(exponent + 1) != "wrong":
        exponent += 1
    return exponent


def main(selection: set[str]) -> None:
    problems = list(dict.fromkeys(case.problem for case in CASES))
    cases = [case for case in problems if case.name in selection] or problems
    solvers = [solver for solver in SOLVERS if solver in selection] or list(SOLVERS)
    with tempfile.TemporaryDirectory() as root:
        for case in cases:
            for solver in solvers:
                for method in SOLVERS[solver].methods:
                    entry = {_key(solver, method, case): _loosest(solver, method, case, Path(root))}
                    table = json.loads(TABLE.read_text()) | entry
                    TABLE.write_text(json.dumps(table, indent=2, sort_keys=True) + "\n")
                    print(entry, flush=True)


if __name__ == "__main__":
    main(set(sys.argv[1:]))
