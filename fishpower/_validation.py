"""Checks of the numbers that users pass as options. Each returns the value as Python's own type: use that.

R gives every number as a float, and a table gives numpy's scalars, so 4, 4.0, numpy.int64(4) and
numpy.array(4.0) are all the whole number 4. True is no number.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError


def plain(value: Any) -> Any:
    """Return a numpy scalar, or an array of no dimension, as Python's own. Anything else stays as it is."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value[()]
    if not isinstance(value, np.generic) or value.dtype.kind not in "biufU":
        return value
    if value.dtype.kind == "f" and not float(value).is_integer():
        return float(str(value))  # float32(0.9) was typed as 0.9, and not as 0.89999998
    return float(value) if value.dtype.kind == "f" else value.item()


def make_fields_plain(options: Any) -> None:
    """Apply `plain` to each field of a dataclass, which may be frozen."""
    for field in dataclasses.fields(options):
        object.__setattr__(options, field.name, plain(getattr(options, field.name)))


def as_number(value: object) -> float:
    """Return a real number as a float, and anything else as NaN, which lies in no range."""
    value = plain(value)
    # What is still numpy's, such as a duration, only passes for a number.
    if isinstance(value, bool | np.generic) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def as_integer(value: object) -> int | None:
    """Return a whole number as an int, and anything else as None."""
    value = plain(value)
    if type(value) is int:
        return value  # a float would round a large one
    number = as_number(value)
    return int(number) if number.is_integer() else None


def check_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
    advice: str = "",
) -> float:
    """Return the option `name` as a float, if it is a finite number within the bounds."""
    number = as_number(value)
    if above < number < below and at_least <= number <= at_most:
        return number
    bounds = [
        (above, "above {:g}"),
        (at_least, "of {:g} or more"),
        (below, "below {:g}"),
        (at_most, "at most {:g}"),
    ]
    span = " and ".join(words.format(bound) for bound, words in bounds if math.isfinite(bound))
    rule = f"{name}={plain(value)!r} must be a finite number {span}".rstrip()
    raise InputError(f"{rule}. {advice}".rstrip())


def check_integer(
    name: str, value: object, *, at_least: int = 1, at_most: int | None = None, advice: str = ""
) -> int:
    """Return the option `name` as an int, if it is a whole number within the bounds."""
    integer = as_integer(value)
    if integer is not None and at_least <= integer and (at_most is None or integer <= at_most):
        return integer
    span = f"of {at_least:,} or more" if at_most is None else f"from {at_least:,} to {at_most:,}"
    raise InputError(f"{name}={plain(value)!r} must be a whole number {span}. {advice}".rstrip())


def check_confidence(confidence: object) -> float:
    """Return the level of an interval as a float, if it is a share strictly between 0 and 1."""
    share = as_number(confidence)
    if not 0 < share < 1:
        raise InputError(f"confidence={plain(confidence)!r} must lie between 0 and 1, such as 0.95.")
    return share


def check_array(name: str, values: Any) -> Floats:
    """Return real numbers of any shape as floats, with NaN for a missing one. It may be the user's array."""
    try:
        if not np.iscomplexobj(values):
            return np.asarray(np.ma.filled(np.asanyarray(values, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}.") from error
    raise InputError(f"{name} must be a number or an array of numbers that are real, and not complex.")


def refuse_values(name: str, values: Floats, bad: Flags, remedy: str) -> None:
    """Raise InputError for the first bad value, if there is one."""
    if bad.any():
        index = int(bad.argmax())
        raise InputError(f"{name} is {values.flat[index]:g} at position {index} (counting from 0). {remedy}")


def check_amounts(name: str, values: object, *, zero_allowed: bool = True) -> Floats:
    """Return an array of finite numbers, none of them negative."""
    array = check_array(name, values).copy()
    valid = np.isfinite(array) & ((array >= 0) if zero_allowed else (array > 0))
    refuse_values(
        name, array, ~valid, f"Give finite numbers {'of 0 or more' if zero_allowed else 'above 0'}."
    )
    return array


def check_covariance(name: str, values: object, *sizes: int) -> Floats:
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
