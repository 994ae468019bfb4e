"""Checks of the options and points that users pass."""

from __future__ import annotations

import numbers

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._errors import InputError


def check_whole(option: str, value: int, least: int, most: int | None = None) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = "up" if most is None else f"to {most}"
        raise InputError(f"{option}={value!r} must be a whole number from {least} {span}.")


def check_rho(rho: object) -> None:
    if not (isinstance(rho, numbers.Real) and -1 <= float(rho) <= 1):
        raise InputError(f"rho={rho!r} must be a correlation, from -1 to 1.")


def points(values: ArrayLike, name: str, *, signed: bool = False) -> Floats:
    """Return numbers of any shape as floats, with NaN for a missing one. They may be the user's own array."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.ma.filled(np.asanyarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be a number or an array of numbers.") from None
    bad = np.isinf(array) if signed else np.isinf(array) | (array < 0)
    if bad.any():
        place = int(bad.argmax())
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"The {name} hold {array.flat[place]:g} at position {place}. They must be {rule}.")
    return np.asarray(array)
