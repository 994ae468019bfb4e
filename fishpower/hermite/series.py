"""The value of a Hermite series whose coefficients are known."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._core.hermite import series as kernels
from fishpower._errors import InputError
from fishpower._machine import thread_count
from fishpower._validation import check_number
from fishpower.hermite.checks import points


def evaluate_series(
    coefficients: ArrayLike, y: ArrayLike, *, rho: float = 1.0, threads: int | None = None
) -> Floats:
    """Return sum c_n rho^n h_n(y) in the shape of y, where h_n = He_n / sqrt(n!).

    At rho = 1 this is the variable Z = sum c_n h_n(Y) itself. Otherwise it is E[Z | Y' = y] for a standard
    normal Y' that has the correlation rho with Y (Bez and Mahé, equation 10). The paper's coefficients
    convert as c_n = (-1)^n Phi_n / sqrt(n!), and gstlearn's as c_n = (-1)^n psi_n.

    >>> evaluate_series([3.0, 1.0], [-1.0, 2.0], rho=0.5)
    array([2.5, 4. ])
    """
    rho = check_number("rho", rho, at_least=-1, at_most=1, advice="It is a correlation.")
    c = points(coefficients, "coefficients", signed=True)
    if c.ndim != 1 or not 1 <= len(c) <= kernels.MOST_DEGREE + 1 or np.isnan(c).any():
        raise InputError(
            f"The coefficients must be a list of 1 to {kernels.MOST_DEGREE + 1} numbers, from degree 0 up, "
            "with none missing."
        )
    at = points(y, "normal values", signed=True)
    values = kernels.series(_flat(c), _flat(at), rho, thread_count(threads))
    return values.reshape(at.shape)[()]


def _flat(values: Floats) -> Floats:
    return np.require(values.reshape(-1), requirements=["C", "A"])
