"""The check of the points that users pass."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import check_array


def check_points(values: ArrayLike, name: str, *, signed: bool = False) -> Floats:
    """Return numbers of any shape as floats, with NaN for a missing one. They may be the user's own array."""
    array = check_array(f"The {name}", values)
    bad = np.isinf(array) if signed else np.isinf(array) | (array < 0)
    if bad.any():
        first = int(bad.argmax())
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"The {name} hold {array.flat[first]:g} at position {first}. They must be {rule}.")
    return array
