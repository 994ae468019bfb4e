"""Which columns play which part in the model, and the levels of its factors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower.linear.codes import Codes, cross
from fishpower.power.basis import Curve
from fishpower.tables.labels import find_levels, join_levels, sorted_distinct

Columns: TypeAlias = str | Sequence[str]


class Term(NamedTuple):
    """A factor: one column, or several crossed."""

    role: str  # "vessel", "year", "stratum" or "factor"
    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        return ":".join(self.columns)


class Levels(NamedTuple):
    """The labels of a factor's levels: one array for each of its columns, all of one length."""

    parts: tuple[Array, ...]

    @property
    def size(self) -> int:
        return len(self.parts[0])

    def take(self, places: Ints) -> Levels:
        return Levels(tuple(part[places] for part in self.parts))

    def shown(self) -> Array:
        """Return the labels as given, or as text joined by ':' where columns are crossed."""
        if len(self.parts) == 1:
            return self.parts[0]
        return np.array([":".join(map(str, level)) for level in zip(*self.parts, strict=True)], object)

    def equals(self, other: Levels) -> bool:
        pairs = zip(self.parts, other.parts, strict=True)
        return all(mine.dtype == theirs.dtype and np.array_equal(mine, theirs) for mine, theirs in pairs)

    def find(self, wanted: Levels) -> Ints:
        """Return the place of each wanted level among these, or -1."""
        if self.equals(wanted):
            return np.arange(self.size)
        if len(self.parts) == 1:
            return find_levels(self.parts[0], wanted.parts[0])
        factors = []
        for mine, theirs in zip(self.parts, wanted.parts, strict=True):
            distinct, own = sorted_distinct(mine)
            others, place = sorted_distinct(theirs)
            both = np.concatenate([own, find_levels(distinct, others)[place]])
            factors.append(Codes(both.astype(np.int32), len(distinct) + 1, -1))
        crossed, _ = cross(factors, 1)
        places = np.full(crossed.size, -1)
        places[crossed.levels()[: self.size]] = np.arange(self.size)
        return places[crossed.levels()[self.size :]]


def unite(levels: Sequence[Levels]) -> tuple[Levels, list[Ints]]:
    """Return all the distinct levels in order, and the place among them of each level of each argument."""
    columns = [
        sorted_distinct(join_levels(list(parts)))
        for parts in zip(*(own.parts for own in levels), strict=True)
    ]
    crossed, parents = cross([Codes(place.astype(np.int32), len(distinct)) for distinct, place in columns], 1)
    used, place = np.unique(crossed.levels(), return_inverse=True)
    united = Levels(
        tuple(distinct[parent[used]] for (distinct, _), parent in zip(columns, parents, strict=True))
    )
    return united, np.split(place, np.cumsum([own.size for own in levels])[:-1])


class _ByLevel(Protocol):
    def renamed(self, factor: int, renamed: Ints, size: int) -> Self: ...


_Sums = TypeVar("_Sums", bound=_ByLevel)


def align(
    my_levels: list[Levels], mine: _Sums, their_levels: list[Levels], theirs: _Sums
) -> tuple[list[Levels], _Sums, _Sums]:
    """Return the levels that either of two sums has, and both sums over those."""
    levels = list(my_levels)
    for factor, (own, other) in enumerate(zip(my_levels, their_levels, strict=True)):
        if not own.equals(other):
            levels[factor], (my_places, their_places) = unite([own, other])
            mine = mine.renamed(factor, my_places, levels[factor].size)
            theirs = theirs.renamed(factor, their_places, levels[factor].size)
    return levels, mine, theirs


def settle(
    levels: list[Levels], sums: _Sums, final_type: Callable[[Array], Array]
) -> tuple[list[Levels], _Sums]:
    """Return the levels in their final type and order, known at a source's end, and the sums over them."""
    levels = list(levels)
    for factor, own in enumerate(levels):
        typed = Levels(tuple(final_type(part) for part in own.parts))
        if any(after is not before for after, before in zip(typed.parts, own.parts, strict=True)):
            levels[factor], (places,) = unite([typed])
            sums = sums.renamed(factor, places, levels[factor].size)
    return levels, sums


class Core(NamedTuple):
    """The vessels of a logbook, and those of them that are fitted."""

    vessels: Levels
    kept: Flags
    facts: dict[str, Any]


@dataclass(frozen=True)
class Design:
    """The columns of a model. Its factors come as vessel, year, stratum and then the further ones.

    covariates has a name for every slope: the straight covariates, and then the columns of each curve. The
    position of a term is its place in term_names, where a curve counts once.
    """

    catch: str
    effort: str | None
    terms: tuple[Term, ...]
    covariates: tuple[str, ...] = ()
    weights: str | None = None
    curves: tuple[Curve, ...] = ()
    creep: float = 0.0
    core: Core | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls,
        *,
        catch: str,
        effort: str | None,
        vessel: Columns,
        stratum: Columns | None,
        year: str | None = None,
        factors: str | Iterable[Columns] = (),
        covariates: Columns = (),
        weights: str | None = None,
    ) -> Design:
        for option, column in [("catch", catch), ("effort", effort), ("year", year), ("weights", weights)]:
            if not isinstance(column, str) and (column is not None or option == "catch"):
                raise InputError(f"{option} must be the name of one column, not a {type(column).__name__}.")
        terms = [Term("vessel", _names("vessel", vessel))]
        terms += [
            Term(role, _names(role, named))
            for role, named in [("year", year), ("stratum", stratum)]
            if named is not None
        ]
        terms += [
            Term("factor", _names("factors", named))
            for named in ([factors] if isinstance(factors, str) else factors or ())
        ]
        design = cls(catch, effort, tuple(terms), _names("covariates", covariates or (), least=0), weights)
        for names in ([frozenset(term.columns) for term in terms], design.covariates):
            for name in names:
                if list(names).count(name) > 1:
                    shown = name if isinstance(name, str) else ":".join(sorted(name))
                    raise InputError(
                        f"{shown!r} is in the model twice. Name it once, with None for an unused part."
                    )
        return design

    def with_curves(self, curves: Sequence[Curve]) -> Design:
        slopes = (*self.straight, *(name for curve in curves for name in curve.names))
        return replace(self, covariates=slopes, curves=tuple(curves))

    @property
    def straight(self) -> tuple[str, ...]:
        """The covariates that have one slope."""
        return self.covariates[: len(self.covariates) - sum(curve.df for curve in self.curves)]

    @property
    def covariate_columns(self) -> list[str]:
        return [*self.straight, *(curve.column for curve in self.curves)]

    def covariate_values(self, numbers: Mapping[str, Floats]) -> list[Floats]:
        """Return an array for each of `covariates`, from the data's own columns."""
        bases = (values for curve in self.curves for values in curve.basis(numbers[curve.column]))
        return [*(numbers[name] for name in self.straight), *bases]

    @property
    def term_names(self) -> list[str]:
        return [*(term.name for term in self.terms), *self.straight, *(curve.name for curve in self.curves)]

    def curve_at(self, term: int) -> Curve | None:
        place = term - len(self.terms) - len(self.straight)
        return self.curves[place] if place >= 0 else None

    def slopes_of(self, term: int) -> list[int]:
        """Return the places among `covariates` of a term's slopes. A factor has none."""
        if curve := self.curve_at(term):
            return [self.covariates.index(name) for name in curve.names]
        return [term - len(self.terms)] if term >= len(self.terms) else []

    @property
    def label_columns(self) -> list[str]:
        return list(dict.fromkeys(column for term in self.terms for column in term.columns))

    @property
    def number_columns(self) -> list[str]:
        named = (self.catch, self.effort, self.weights, *self.covariate_columns)
        return list(dict.fromkeys(column for column in named if column is not None))

    @property
    def formula(self) -> str:
        response = self.catch if self.effort is None else f"{self.catch} / {self.effort}"
        return f"ln({response}) ~ " + " + ".join(self.term_names)

    def with_role(self, role: str) -> int | None:
        return next((k for k, term in enumerate(self.terms) if term.role == role), None)

    def find(self, column: Columns) -> int:
        """Return the position of a term named by its columns or its role. Covariates follow the factors."""
        name = ":".join(_names("column", column))
        names = [*(term.name for term in self.terms), *self.covariate_columns]
        for known in (names, self.term_names):
            if name in known:
                return known.index(name)
        if name != "factor" and (position := self.with_role(name)) is not None:
            return position
        raise InputError(
            f"{name!r} is not a term of the model.{suggestion(name, names)} "
            f"Its terms are {listing(names, 30)}."
        )


def _names(option: str, named: Any, least: int = 1) -> tuple[str, ...]:
    names = tuple(named) if isinstance(named, list | tuple) else (named,)
    if len(names) < least or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be the name of a column, or a list of names.")
    return names
