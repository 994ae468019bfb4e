"""Each index beside the model's account of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints


class IndexFit(NamedTuple):
    """One index in the years that have it."""

    years: Ints
    observed: Floats
    fitted: Floats  # (draws, years)
    spread: Floats  # the standard deviation of the log index, (draws, years)

    @property
    def log_residuals(self) -> Floats:
        return np.log(self.observed / self.fitted)


class Runs(NamedTuple):
    n: int
    rmse: float
    runs: int
    expected_runs: float
    p: float


def runs_test(residuals: Floats) -> Runs:
    """Count the runs of one sign. p is the exact chance of so few, were the same signs in a random order."""
    signs, n = residuals > 0, len(residuals)
    above, below = int(signs.sum()), int((~signs).sum())
    runs = 1 + int(np.count_nonzero(signs[1:] != signs[:-1]))

    def ways(items: int, groups: int) -> int:
        return math.comb(items - 1, groups - 1) if items and groups else int(items == groups)

    orders = sum(
        ways(above, r // 2) * ways(below, r - r // 2) + ways(below, r // 2) * ways(above, r - r // 2)
        for r in range(1, runs + 1)
    )
    rmse = float(np.sqrt(np.mean(residuals**2)))
    return Runs(n, rmse, runs, 1 + 2 * above * below / n, orders / math.comb(n, above))
