"""Posterior predictive checks: each draw's errors beside errors made afresh from the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Table


class PredictiveCheck(NamedTuple):
    # By year: observed; estimate, se, lower and upper of a repeat; residual, process_error and p.
    table: Table
    # A row a statistic: its mean in the data and in replicates, and p, the chance that a replicate is larger.
    statistics: Table


def discrepancies(indices: Mapping[str, Floats], process: Floats) -> dict[str, Floats]:
    """Return statistics of standardised errors, (draws, years), in which a misfit would show."""

    def persistence(errors: Floats) -> Floats:
        return (errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1)

    found = {}
    for name, errors in indices.items():
        found[f"{name}: mean square"] = (errors**2).mean(axis=1)
        found[f"{name}: largest error"] = np.abs(errors).max(axis=1)
        found[f"{name}: autocorrelation"] = persistence(errors)
    return found | {
        "process: mean": process.mean(axis=1),
        "process: mean square": (process**2).mean(axis=1),
        "process: autocorrelation": persistence(process),
    }


def compare(
    indices: Mapping[str, Floats], process: Floats, rng: np.random.Generator
) -> dict[str, list[object]]:
    found, new_process = discrepancies(indices, process), rng.standard_normal(process.shape)
    fresh = discrepancies(
        {name: rng.standard_normal(one.shape) for name, one in indices.items()}, new_process
    )
    return {
        "statistic": list(found),
        "observed": [values.mean() for values in found.values()],
        "replicated": [values.mean() for values in fresh.values()],
        "p": [np.mean(fresh[name] >= values) for name, values in found.items()],
    }
