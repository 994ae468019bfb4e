"""The baseline that PUIS2 was invented to beat: FPOW, which forms the whole normal matrix E and inverts it.

Both contenders start from the columns and give every vessel and year with its classical error, on two
threads. The logbook is `national`, always of a million hauls, with a growing fleet; `celtic` has the size of
the example of 1987. The floor is one pass that reads the columns and takes the logarithm.

The dense solver is as good as LAPACK makes it. It sums E from the codes, with no design matrix, works in
place on one triangle, and inverts only the Cholesky factor, which is all that the errors need. The two must
agree to 1e-6, in the log effects and relatively in their errors.

    make bench ARGS="benches/bench_dense.py"
"""

import functools
import itertools
import warnings
from functools import partial

import numpy as np
import pytest
import workloads
from floor import log_cpue, read_once
from inputs import stored
from isolation import Job, Way

THREADS = 2
TOLERANCE = 1e-6
FLEETS = [("celtic", 295), *(("national", vessels) for vessels in (500, 1000, 2000, 4000, 8000))]


def normal_equations(codes, spans, response):
    """Return the upper triangle of E, and the right side."""
    normal = np.zeros((spans[-1].stop, spans[-1].stop), order="F")
    counts = [np.bincount(own) for own in codes]
    np.fill_diagonal(normal, np.concatenate(counts))
    for i, j in itertools.combinations(range(len(codes)), 2):
        shape = (len(counts[i]), len(counts[j]))
        cells = np.bincount(codes[j] * shape[0] + codes[i], minlength=shape[0] * shape[1])
        normal[spans[i], spans[j]] = cells.reshape(shape, order="F")
    # Each factor after the first has one free constant; this pins its first level at zero.
    for span in spans[1:]:
        normal[span.start, span.start] *= 2
    return normal, np.concatenate([np.bincount(own, response) for own in codes])


def fit_dense(columns, factors):
    """Return the centred log effects and their errors, of every factor but the last, for a linked fleet."""
    from scipy.linalg import lapack

    response = log_cpue(columns["catch"], columns["effort"], THREADS)
    response -= response.mean()
    numbers = [np.cumsum(np.bincount(columns[name]) > 0) for name in factors]
    codes = [(own - 1).take(columns[name]) for own, name in zip(numbers, factors, strict=True)]
    spans = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *(own[-1] for own in numbers)]))]
    normal, right_side = normal_equations(codes, spans, response)

    cholesky, failed = lapack.dpotrf(normal, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("E is singular: the fleet is not connected")
    effects, _ = lapack.dpotrs(cholesky, right_side)
    rank = len(effects) - len(factors) + 1
    variance = (response @ response - effects @ right_side) / (len(response) - rank)

    # The inverse of E is root @ root.T, so a centred effect's variance is the square of a centred row.
    root, _ = lapack.dtrtri(cholesky, overwrite_c=True)
    tables = []
    for span in spans[:-1]:
        rows = root[span]
        centre = rows.mean(axis=0)
        squares = np.einsum("ij,ij->i", rows, rows) - 2 * (rows @ centre) + centre @ centre
        tables.append(np.column_stack([effects[span] - effects[span].mean(), np.sqrt(variance * squares)]))
    return tables


def fit_fishpower(columns, factors):
    import fishpower as fp

    with warnings.catch_warnings(action="ignore", category=fp.FishpowerWarning):
        fit = fp.fit(columns, year="year" if "year" in factors else None, threads=THREADS)
        return [fit.powers(), fit.index()] if "year" in factors else [fit.powers()]


def as_arrays(tables):
    return [table.sort("level").select("log_effect", "se").to_numpy() for table in tables]


def pass_once(columns, factors):
    read_once(columns["catch"], columns["effort"], [columns[name] for name in factors], THREADS)


CONTENDERS = {"fishpower": fit_fishpower, "fpow": fit_dense, "floor": pass_once}


def prepare(contender, workload, path) -> Job:
    fit, factors = CONTENDERS[contender], workloads.factors(workload)
    fit(workloads.logbook("celtic"), workloads.factors("celtic"))  # loads what is imported on first use
    with np.load(path) as file:
        run = partial(fit, dict(file), factors)
    return Job(run, as_arrays) if contender == "fishpower" else Job(run)


@functools.cache
def expected(workload, path):
    job = prepare("fishpower", workload, path)
    return job.read(job.run())


def assert_agrees(workload, path, answer):
    for own, other in zip(answer, expected(workload, path), strict=True):
        np.testing.assert_allclose(own[:, 0], other[:, 0], rtol=0, atol=TOLERANCE)
        np.testing.assert_allclose(own[:, 1], other[:, 1], rtol=TOLERANCE)


@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.parametrize(("workload", "vessels"), FLEETS)
def test_fleet(workload, vessels, contender, inputs, measure):
    # Simulating in the contender's process would set its peak of memory.
    path = stored(
        inputs / f"{workload}_{vessels}_vessels.npz",
        lambda path: np.savez(path, **workloads.logbook(workload, vessels=vessels)),
    )
    checks = {"check": partial(assert_agrees, workload, path)} if contender == "fpow" else {}
    ladder = [Way(partial(prepare, contender, workload, path))]
    measure(f"{workload}, {vessels:,} vessels", contender, ladder, threads=THREADS, **checks)
