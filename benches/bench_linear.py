"""Fishing powers from raw columns: fishpower, its peers, a dense solver and the floor.

Every contender has two threads (one in `national_one_thread`) and its answer is checked before
it is timed (agreement.py). Peers run at the loosest tolerance that passes (tolerances.py), with
their fastest algorithm, and return no standard errors. `celtic` times `fp.solve`; the other
cases time `fp.fit(...).powers(se=None)`. `national_csv` times whole commands, start-up included,
and its memory is the whole process's. The `skippers` cases have a large third factor; there
`fishpower+errors` gives errors for the index alone.

    make bench ARGS="-k 'ocean and not pyfixest'"
"""

from functools import partial

import jobs
import pytest
import tolerances
from agreement import assert_agrees
from cases import CASES, Case, store
from isolation import Way
from solvers import SOLVERS
from workloads import SHAPES

OWN_JOBS = {"fishpower": jobs.fishpower_estimates, "fishpower+errors": jobs.fishpower_errors}
CONTENDERS = [*OWN_JOBS, *SOLVERS, "floor"]
WORKLOADS_ONLY = {"fishpower+errors", "dense"}
# Inverting E is cubic: at 20,000 unknowns it takes minutes and 3 GiB.
MOST_DENSE_UNKNOWNS = 10_000

ENTRIES = [
    pytest.param(case, contender, id=f"{case.name}-{contender}")
    for case in CASES
    for contender in CONTENDERS
    if not (case.variant and contender in WORKLOADS_ONLY)
    and not (contender == "fishpower+errors" and "skipper" in case.factors and "year" not in case.factors)
]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logbooks")
    yield folder
    # pytest keeps the folders of past runs, and these logbooks are large.
    for logbook in folder.glob("*.*"):
        logbook.unlink()


def unknowns(case: Case) -> int:
    shape = SHAPES[case.workload]
    strata = shape.areas * shape.seasons
    return (
        shape.vessels
        + shape.skippers
        + (strata * shape.years if shape.yearly_strata else strata + shape.years)
    )


@pytest.mark.parametrize(("case", "contender"), ENTRIES)
def test_powers(case, contender, root, measure, record):
    if contender == "dense" and unknowns(case) > MOST_DENSE_UNKNOWNS:
        reason = f"E would take {8 * unknowns(case) ** 2 / 2**30:.0f} GiB"
        record(case.name, contender, None, extra=reason)
        pytest.skip(reason)

    path = store(case, root)
    if contender == "floor":
        measure(
            case.name,
            contender,
            [Way(partial(jobs.floor, case, path))],
            threads=case.threads,
            pause=case.pause,
        )
        return
    if contender in OWN_JOBS:
        ladders = [[Way(partial(OWN_JOBS[contender], case, path))]]
    else:
        ladders = tolerances.ladders(contender, case, path)
    measure(
        case.name,
        contender,
        *ladders,
        check=partial(assert_agrees, case, root),
        threads=case.threads,
        pause=case.pause,
    )
