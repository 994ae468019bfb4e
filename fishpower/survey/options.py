"""The options of a survey index, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, TypeAlias, get_args

from fishpower._errors import InputError, check_choice
from fishpower._validation import as_number, check_number
from fishpower.survey.design_based import DEFAULT_ONE_TOW_RULE

Method: TypeAlias = Literal["stratified", "delta", "model", "delta-gamma"]
OneTowRule: TypeAlias = Literal["zero", "pooled", "average", "square", "unavailable"]
ResidualVariance: TypeAlias = Literal["additive", "within"]
IntervalRule: TypeAlias = Literal["own", "cautious"]

TITLES = {
    "stratified": "stratified mean",
    "delta": "delta-lognormal",
    "model": "stratum + year model",
    "delta-gamma": "delta-gamma model",
}
METHODS = get_args(Method)
# Variances are squares, and must stay finite.
MAX_VALUE = 1e100


def check_positive(option: str, value: object) -> float:
    return check_number(option, value, above=0, below=MAX_VALUE)


def check_method(method: str, one_tow: str | None, constant: float | None, residual_variance: str) -> None:
    check_choice("method", method, METHODS)
    check_choice("one_tow", one_tow, [*get_args(OneTowRule), None])
    check_choice("residual_variance", residual_variance, get_args(ResidualVariance))
    if constant is not None:
        check_positive("constant", constant)
    if method not in DEFAULT_ONE_TOW_RULE and one_tow is not None:
        raise InputError(
            f"The {method} method needs no one-tow rule: it pools the strata. Leave the rule out."
        )
    if method != "model" and (constant is not None or residual_variance != "additive"):
        raise InputError("A constant and a residual variance belong to the model. Choose the method 'model'.")


def interval_of(method: str, interval: str | None) -> str:
    """Return the rule for intervals: the one asked for, or else the method's default."""
    check_choice("interval", interval, [*get_args(IntervalRule), None])
    return interval or ("cautious" if method == "delta-gamma" else "own")


def _as_list(names: object) -> list[Any]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def catch_columns(catch: str | Sequence[str], year: str, stratum: str, area: str) -> list[str]:
    """Return the columns of catches, once all the names are checked."""
    catches = _as_list(catch)
    named = [("year", year), ("stratum", stratum), ("area", area)] + [("catch", name) for name in catches]
    for option, name in named:
        if not isinstance(name, str):
            raise InputError(f"{option}={name!r} must be the name of a column.")
    if not catches or len({year, stratum, *catches}) < len(catches) + 2:
        raise InputError("The year, the stratum and one or more catches must all be different columns.")
    return catches


@dataclass(frozen=True)
class CatchLayout:
    """How the rows of catches make up the tows.

    Attributes
    ----------
    tow : list of str
        The columns that name a tow; none where each row is one.
    subsampling, by : str or None
        The columns of the subsampling factor, and of the species, age or length.
    classes : float, tuple of float or None
        The width of the classes of `by`, or their lower bounds.
    """

    tow: list[str]
    subsampling: str | None
    by: str | None
    classes: float | tuple[float, ...] | None

    @property
    def labels(self) -> list[str]:
        """The columns of the catches to read as labels."""
        return [*self.tow, *([self.by] if self.by and self.classes is None else [])]

    @property
    def numbers(self) -> list[str]:
        """The columns of the catches to read as numbers, beside the catch."""
        return [name for name in (self.subsampling, None if self.classes is None else self.by) if name]


def check_layout(
    *,
    has_table: bool,
    catch: str | Sequence[str],
    tow: str | Sequence[str] | None,
    subsampling: str | None,
    by: str | None,
    classes: float | Sequence[float] | None,
) -> CatchLayout:
    names = [] if tow is None else _as_list(tow)
    named = [("tow", name) for name in names]
    optional = {"subsampling": subsampling, "by": by}
    named += [(option, name) for option, name in optional.items() if name is not None]
    for option, name in named:
        if not isinstance(name, str) or not name:
            raise InputError(f"{option}={name!r} must be the name of a column.")
    if not names and (has_table or by is not None):
        raise InputError(
            "Catches are added up by tow. Give tow: the column or columns that name a tow in each table."
        )
    if by is not None and not isinstance(catch, str):
        raise InputError("An index by class is of one catch column. Give one, or leave by out.")
    if by is None and classes is not None:
        raise InputError("classes groups the lengths or ages of a column. Name that column with by.")
    return CatchLayout(list(dict.fromkeys(names)), subsampling, by, _checked_classes(classes))


def _checked_classes(classes: float | Sequence[float] | None) -> float | tuple[float, ...] | None:
    if classes is None:
        return None
    if not isinstance(classes, Iterable):
        return check_positive("classes", classes)
    bounds = list(map(as_number, classes))
    are_numbers = all(0 <= bound < MAX_VALUE for bound in bounds)
    if not (bounds and are_numbers and all(low < high for low, high in pairwise(bounds))):
        raise InputError(
            f"classes={classes!r} must be a width, or the classes' lower bounds in rising order."
        )
    return tuple(bounds)


@dataclass(frozen=True)
class Standardisation:
    """How a catch becomes a catch per standard tow, or per unit of area.

    Attributes
    ----------
    distance, standard_distance, swept_area
        The arguments of `indices`.
    """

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
        """The column that the catch is divided by."""
        return self.swept_area if isinstance(self.swept_area, str) else self.distance

    @property
    def factor(self) -> float:
        """The number that the catch is multiplied by."""
        swept = 1.0 if self.swept_area is None or isinstance(self.swept_area, str) else self.swept_area
        return (self.standard_distance or 1.0) / swept

    @property
    def unit(self) -> str:
        if self.swept_area is not None:
            return "unit of swept area"
        if self.standard_distance is not None:
            # A rule such as DATRAS needs is too long for the title of an axis.
            is_rule = str(self.distance).lstrip().casefold().startswith("case when ")
            return f"tow of {'' if is_rule else f'{self.distance} = '}{self.standard_distance:g}"
        return "tow" if self.distance is None else f"unit of {self.distance}"


@dataclass(frozen=True)
class IndexSettings:
    """What the indices of one call share.

    Attributes
    ----------
    method, total, one_tow, constant, residual_variance, confidence, interval, by
        The arguments of `indices`, with the method's defaults filled in. `one_tow` is None for the models.
    per : str
        What one standardised catch is taken by, such as "tow".
    dropped_rows, source, notes, is_pandas
        As in SurveyData.
    """

    method: str
    per: str
    total: bool
    one_tow: str | None
    constant: float | None
    residual_variance: str
    confidence: float
    interval: str
    by: str | None
    dropped_rows: dict[str, int]
    source: str
    notes: list[str]
    is_pandas: bool

    def units(self, catch: str) -> str:
        return f"{catch} per {self.per}" + (" x survey area" if self.total else "")

    def zeros(self, count: int) -> str:
        """Say how the method took this many zeros in."""
        if self.constant is not None:
            return f"by an added constant, ln(catch + {self.constant:g}), taken off again afterwards"
        if self.method in DEFAULT_ONE_TOW_RULE:
            return "kept in the means" if self.method == "stratified" else "by the share of positive tows"
        return "by a presence part, logit(p) = stratum + year" if count else "no presence part was needed"
