"""What "the same answer" means in the linear benchmark.

Log powers, centred over the largest connected group of vessels, must each lie within TOLERANCE
of a reference: fereg run to near machine precision, so that fishpower is not its own judge.
Where skippers are fitted, the strata's effects are compared instead.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from cases import Case, load, store, vessel_number
from inputs import stored
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from solvers import Setting, fit_columns

TOLERANCE = 1e-6
REFERENCE_SETTING = Setting("PCG", 1e-13)


def assert_agrees(case: Case, root: Path, answer: dict) -> None:
    vessels, expected = _reference(case.problem, root)
    effects = {vessel_number(label): effect for label, effect in answer.items()}
    difference = np.array([effects.get(vessel, np.nan) for vessel in vessels]) - expected
    worst = np.abs(difference - difference.mean()).max()
    assert worst <= TOLERANCE, f"log powers differ from the reference by up to {worst:.1e}"


def _reference(case: Case, root: Path) -> tuple[list[int], np.ndarray]:
    path = stored(root / f"{case.name}_reference.npz", partial(_write_reference, case, root))
    with np.load(path) as file:
        return file["vessels"].tolist(), file["effects"]


def _write_reference(case: Case, root: Path, path: Path) -> None:
    columns = load(case, store(case, root))
    effects = fit_columns("fereg", REFERENCE_SETTING, columns, case.factors, case.weights, case.threads)()
    linked_by = "skipper" if "skipper" in case.factors else "stratum"
    vessels = _largest_group(columns[case.factors[0]], columns[linked_by])
    np.savez(path, vessels=vessels, effects=[effects[vessel] for vessel in vessels])


def _largest_group(vessel: np.ndarray, stratum: np.ndarray) -> list[int]:
    n_vessels = int(vessel.max()) + 1
    nodes = n_vessels + int(stratum.max()) + 1
    links = sparse.coo_array((np.ones(len(vessel), bool), (vessel, n_vessels + stratum)), (nodes, nodes))
    group = connected_components(links, directed=False)[1][:n_vessels]
    return np.flatnonzero(group == np.bincount(group).argmax()).tolist()
