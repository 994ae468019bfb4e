"""Checks of single options. Unlike those of `_validation`, they give advice in place of the bounds."""

from __future__ import annotations

import numbers

from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import as_integer, as_number, plain
from fishpower.tables.open import open_table

# The sampler squares biomasses and multiplies them by q, so their logarithms must stay well inside +-700.
SMALLEST = 1e-50
LARGEST = 1e50


def check_range(name: str, value: object, low: float, high: float, *, advice: str) -> float:
    """Return value as a float, if it is a number from low to high."""
    checked = as_number(value)
    if not low <= checked <= high:
        raise InputError(f"{name}={plain(value)!r} is out of range. {advice}")
    return checked


def check_positive(name: str, value: object) -> float:
    """Return a biomass or a catchability as a float."""
    return check_range(name, value, SMALLEST, LARGEST, advice="Give a positive number.")


def check_count(name: str, value: object, at_least: int) -> int:
    """Return value as an int, if it is a whole number from at_least up."""
    advice = f"Give a whole number of {at_least} or more."
    integer = as_integer(check_range(name, value, at_least, 1e9, advice=advice))
    if integer is None:
        raise InputError(f"{name}={plain(value)!r} is not whole. {advice}")
    return integer


def check_yearly(name: str, values: ArrayLike, years: int, at_most: float) -> Floats:
    """Return one value a year, from 0 to at_most. A single number holds for all the years."""
    given = plain(values)
    if isinstance(given, list | tuple):
        given = [plain(value) for value in given]
    batch = open_table({name: [given] * years if isinstance(given, numbers.Real) else given}).read([], [name])
    found = batch.numbers[name]
    limit = "and finite" if at_most == LARGEST else f"and at most {at_most:g}"
    batch.refuse(~((found >= 0) & (found <= at_most)), name, f"It must be 0 or more, {limit}.")
    return found
