"""Checks on vectors and matrices that all three stages make."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._validation import check_array

# A length of 0.3 belongs in the class that starts at 3 * 0.1, which is a little more.
NUDGE = 1 + 1e-12


def refuse(name: str, values: Floats, bad: Flags, remedy: str) -> None:
    """Raise InputError for the first bad value, if there is one."""
    if bad.any():
        place = int(bad.argmax())
        raise InputError(f"{name} is {values.flat[place]:g} at position {place} (counting from 0). {remedy}")


def amounts(name: str, values: object, *, zero_allowed: bool = True) -> Floats:
    """Return an array of finite numbers, none of them negative."""
    array = check_array(name, values).copy()
    valid = np.isfinite(array) & ((array >= 0) if zero_allowed else (array > 0))
    refuse(name, array, ~valid, f"Give finite numbers {'of 0 or more' if zero_allowed else 'above 0'}.")
    return array


def lower_bounds(name: str, values: object) -> Floats:
    """Return the lower bounds of length classes."""
    bounds = amounts(name, values)
    if bounds.ndim != 1 or not len(bounds):
        raise InputError(f"{name} must list the lower bound of each length class, such as [20, 25, 30].")
    falls = np.diff(bounds) <= 0
    if falls.any():
        k = int(falls.argmax())
        raise InputError(
            f"The length classes are out of order: {bounds[k + 1]:g} follows {bounds[k]:g} in {name}. "
            "Give each lower bound once, in increasing order."
        )
    return bounds


def class_of(lengths: Floats, bounds: Floats) -> Ints:
    """Return each length's class, or -1 below the first. The last class has no upper bound."""
    return np.searchsorted(bounds, lengths * NUDGE, side="right") - 1


def covariance_matrix(name: str, values: object, *sizes: int) -> Floats:
    """Return a covariance matrix of one of these sizes. NaN stands for a variance that is not known."""
    matrix = check_array(name, values).copy()
    if matrix.shape not in [(size, size) for size in sizes]:
        wanted = " or ".join(f"{size} x {size}" for size in sizes)
        raise InputError(
            f"{name} has the shape {matrix.shape}, and must be {wanted}. "
            "For independent errors give numpy.diag(se ** 2)."
        )
    if np.isnan(matrix).any():
        return matrix
    problem = InputError(f"{name} is no covariance matrix: it must be symmetric and positive semi-definite.")
    if np.isinf(matrix).any() or (matrix.diagonal() < 0).any():
        raise problem
    # The floor keeps rounding error in a class with next to no variance from counting as a correlation.
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-20 * matrix.max()) + 1e-300)
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-6 or np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise problem
    return matrix
