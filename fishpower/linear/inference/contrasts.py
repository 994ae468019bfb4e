"""Effects relative to a reference, and their variances.

A reference sum(lambda p) = 0 with sum(lambda) = 1 is R p with R = I - 1 lambda'. The diagonal of R G R' is
G_ii - 2 (G lambda)_i + lambda' G lambda: one diagonal and one product.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.ols.least_squares import LinearModel


def contrast_variances(model: LinearModel, block: slice, lambdas: Floats) -> Floats:
    """Return the diagonal of R G R' for one factor: the variances when sigma is 1. Zero lambdas give G's."""
    model = model.best_route_for(len(lambdas))
    diagonal = model.inverse_diagonal(block)
    return recentred_diagonal(diagonal, model.inverse_within(block, lambdas[:, None])[:, 0], lambdas)


def recentred_diagonal(diagonal: Floats, product: Floats, lambdas: Floats) -> Floats:
    """Return the diagonal of R V R' from that of V and from V lambda."""
    variances = np.maximum(diagonal - 2 * product + lambdas @ product, 0)
    if np.count_nonzero(lambdas) == 1:
        variances[lambdas != 0] = 0  # exactly, not to rounding: its square root would show
    return variances


def recentred(covariance: Floats, lambdas: Floats) -> Floats:
    """Return R V R'."""
    rows = covariance - lambdas @ covariance
    return rows - (rows @ lambdas)[:, None]
