"""Posterior predictive checks: each draw's errors beside errors made afresh from the model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Table


class PredictiveCheck(NamedTuple):
    # A row a year: observed; estimate, se, lower and upper of a repeat; residual, process_error and p.
    table: Table
    # A row a statistic: its mean in the data and in replicates, and p, the chance that a replicate is larger.
    statistics: Table


def discrepancies(process: Floats, observation: Floats) -> dict[str, Floats]:
    """Return statistics of standardised errors, (draws, years), in which a misfit would show."""

    def persistence(errors: Floats) -> Floats:
        return (errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1)

    return {
        "index: mean square": (observation**2).mean(axis=1),
        "index: largest error": np.abs(observation).max(axis=1),
        "index: autocorrelation": persistence(observation),
        "process: mean": process.mean(axis=1),
        "process: mean square": (process**2).mean(axis=1),
        "process: autocorrelation": persistence(process),
    }


def compare(process: Floats, observation: Floats, rng: np.random.Generator) -> dict[str, list[object]]:
    found = discrepancies(process, observation)
    fresh = discrepancies(rng.standard_normal(process.shape), rng.standard_normal(observation.shape))
    return {
        "statistic": list(found),
        "observed": [values.mean() for values in found.values()],
        "replicated": [values.mean() for values in fresh.values()],
        "p": [np.mean(fresh[name] >= values) for name, values in found.items()],
    }
