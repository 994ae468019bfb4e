"""The scales on which trips are fitted."""

from __future__ import annotations

from typing import NamedTuple

from fishpower._errors import check_choice


class Scale(NamedTuple):
    name: str
    variance_power: int  # k, where what is fitted has the variance sigma^2 fitted^k / weight
    keeps_zeros: bool


_NATURAL = Scale("natural", 0, keeps_zeros=True)
_BY_NAME = {
    "poisson": Scale("poisson", 1, keeps_zeros=True),
    "gamma": Scale("gamma", 2, keeps_zeros=False),
    "log": Scale("log", 0, keeps_zeros=False),
    "natural": _NATURAL,
    "linear": _NATURAL,
    "raw": _NATURAL,
}


def scale_named(name: str) -> Scale:
    check_choice("scale", name, tuple(_BY_NAME))
    return _BY_NAME[name]
