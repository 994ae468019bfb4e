"""The options of a survey index, and their checks."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fishpower._errors import InputError, check_choice, check_confidence
from fishpower.survey.additive import RESIDUAL_VARIANCES
from fishpower.survey.design import ONE_TOW_RULES, OWN_RULE

TITLES = {
    "stratified": "stratified mean",
    "delta": "delta-lognormal",
    "model": "stratum + year model",
    "delta-gamma": "delta-gamma model",
}
METHODS = tuple(TITLES)
INTERVALS = ("own", "cautious")
# Variances are squares, and must stay finite.
LARGEST = 1e100


def check_positive(option: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < LARGEST:
        raise InputError(f"{option}={value!r} must be a number above 0.")


def check_method(
    method: str, one_tow: str | None, constant: float | None, residual_variance: str, confidence: float
) -> None:
    check_choice("method", method, METHODS)
    check_choice("one_tow", one_tow, [*ONE_TOW_RULES, None])
    check_choice("residual_variance", residual_variance, RESIDUAL_VARIANCES)
    check_confidence(confidence)
    if constant is not None:
        check_positive("constant", constant)
    if method not in OWN_RULE and one_tow is not None:
        raise InputError(
            f"The {method} method needs no one-tow rule: it pools the strata. Leave the rule out."
        )
    if method != "model" and (constant is not None or residual_variance != "additive"):
        raise InputError("A constant and a residual variance belong to the model. Choose the method 'model'.")


def interval_of(method: str, interval: str | None) -> str:
    """Return the rule for intervals: the one asked for, or else the method's default."""
    check_choice("interval", interval, [*INTERVALS, None])
    return interval or ("cautious" if method == "delta-gamma" else "own")


def catch_columns(catch: str | Sequence[str], year: str, stratum: str, area: str) -> list[str]:
    """Return the columns of catches, once all the names are checked."""
    catches = list(catch) if isinstance(catch, Iterable) and not isinstance(catch, str) else [catch]
    for option, name in [
        ("year", year),
        ("stratum", stratum),
        ("area", area),
        *(("catch", c) for c in catches),
    ]:
        if not isinstance(name, str):
            raise InputError(f"{option}={name!r} must be the name of a column.")
    if not catches or len({year, stratum, *catches}) < len(catches) + 2:
        raise InputError("The year, the stratum and one or more catches must all be different columns.")
    return catches


@dataclass(frozen=True)
class Standard:
    """How a catch becomes a catch per standard tow, or per unit of area."""

    distance: str | None
    standard_distance: float | None
    swept_area: str | float | None

    def __post_init__(self) -> None:
        if not (self.distance is None or isinstance(self.distance, str)):
            raise InputError(f"distance={self.distance!r} must name the column of distances towed.")
        if self.standard_distance is not None:
            check_positive("standard_distance", self.standard_distance)
            if self.distance is None:
                raise InputError("A standard distance needs the column of distances towed. Give distance.")
        if isinstance(self.swept_area, str) and self.distance is not None:
            raise InputError(
                "A column of swept areas holds the distance already. Give one of the two columns, or give "
                "the swept area of the standard tow as a number."
            )
        if not (self.swept_area is None or isinstance(self.swept_area, str)):
            check_positive("swept_area", self.swept_area)
            if self.distance is not None and self.standard_distance is None:
                raise InputError("Give the standard distance of the tow that sweeps this area.")

    @property
    def column(self) -> str | None:
        return self.swept_area if isinstance(self.swept_area, str) else self.distance

    @property
    def factor(self) -> float:
        swept = 1.0 if self.swept_area is None or isinstance(self.swept_area, str) else self.swept_area
        return (self.standard_distance or 1.0) / swept

    @property
    def unit(self) -> str:
        if self.swept_area is not None:
            return "unit of swept area"
        if self.standard_distance is not None:
            return f"tow of {self.distance} = {self.standard_distance:g}"
        return "tow" if self.distance is None else f"unit of {self.distance}"


@dataclass(frozen=True)
class Settings:
    method: str
    per: str  # what one standardised catch is taken by
    total: bool
    one_tow: str | None
    constant: float | None
    residual_variance: str
    confidence: float
    interval: str
    source: str
    notes: list[str]
    is_pandas: bool

    def units(self, catch: str) -> str:
        return f"{catch} per {self.per}" + (" x survey area" if self.total else "")

    def zeros(self, count: int) -> str:
        """Say how the method took this many zeros in."""
        if self.constant is not None:
            return f"by an added constant, ln(catch + {self.constant:g}), taken off again afterwards"
        if self.method in OWN_RULE:
            return "kept in the means" if self.method == "stratified" else "by the share of positive tows"
        return "by a presence part, logit(p) = stratum + year" if count else "no presence part was needed"
