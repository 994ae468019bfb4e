"""Fishing powers from raw columns: fishpower, its peers and the floor.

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
from cases import CASES, store
from isolation import Way
from solvers import SOLVERS

OWN_JOBS = {"fishpower": jobs.fishpower_estimates, "fishpower+errors": jobs.fishpower_errors}
CONTENDERS = [*OWN_JOBS, *SOLVERS, "floor"]

ENTRIES = [
    pytest.param(case, contender, id=f"{case.name}-{contender}")
    for case in CASES
    for contender in CONTENDERS
    if not (case.variant and contender == "fishpower+errors")
    and not (contender == "fishpower+errors" and "skipper" in case.factors and "year" not in case.factors)
]


@pytest.mark.parametrize(("case", "contender"), ENTRIES)
def test_powers(case, contender, inputs, measure):
    path = store(case, inputs)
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
        check=partial(assert_agrees, case, inputs),
        threads=case.threads,
        pause=case.pause,
    )
