"""Which columns play which part in the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError, listing, suggestion
from fishpower._result import Facts
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Rows
from fishpower.linear.mixed.fields import FieldKind, FieldStructure
from fishpower.logbook.curves import Curve
from fishpower.logbook.domain import Domain
from fishpower.logbook.grid import Grid
from fishpower.logbook.levels import Levels
from fishpower.tables.expressions.parser import enclosed

Columns: TypeAlias = str | Sequence[str]

SPATIAL_FIELD = "spatial field"
YEARLY_FIELD = "yearly field"


class Term(NamedTuple):
    """A factor: one column, or several crossed.

    Attributes
    ----------
    role : {"vessel", "year", "stratum", "factor", "constant", "spatial field", "yearly field"}
        Its part in the model.
    columns : tuple of str
        Empty for the constant.
    """

    role: str
    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.role if self.is_field else ":".join(self.columns) or "(constant)"

    @property
    def is_field(self) -> bool:
        return self.role in (SPATIAL_FIELD, YEARLY_FIELD)


# Stands in where a model has no fixed factor to hold its mean.
CONSTANT = Term("constant", ())
MEAN_YEAR = "mean year of the vessel"


class ByVessel(NamedTuple):
    """A covariate that has one value a vessel. It is 0 for the average vessel, and for one not met.

    Attributes
    ----------
    vessels : Levels
        The vessels of the logbook.
    values : ndarray of float, (vessels,)
        The value of each.
    """

    vessels: Levels
    values: Floats

    def of(self, vessels: Levels) -> Floats:
        return np.append(self.values, 0.0)[self.vessels.find(vessels)]


class Core(NamedTuple):
    """The core fleet.

    Attributes
    ----------
    vessels : Levels
        All the vessels of the logbook.
    kept : ndarray of bool, (vessels,)
        Those that are fitted.
    facts : dict
        The rule and what it keeps, as summary.json has them.
    """

    vessels: Levels
    kept: Flags
    facts: Facts


@dataclass(frozen=True)
class Fields:
    """The spatial fields that were asked for and, once the rows are read, where they lie.

    Attributes
    ----------
    grid : Grid
    kind : {"independent", "ar1", "walk", "constant"}
    domain : Domain or None
        If none was given, the cells that were fished take its place.
    structure : FieldStructure or None
    years : Levels or None
        Those of the yearly field.
    strays : ndarray of bool, (cells of the lattice,), or None
        The fished cells that lie far from all the others.
    """

    grid: Grid
    kind: FieldKind
    domain: Domain | None
    structure: FieldStructure | None = None
    years: Levels | None = None
    strays: Flags | None = None


class Omissions(NamedTuple):
    """What one part of a model does not use.

    An omitted factor has all its rows in its first level, and an omitted covariate is zero. So both parts of
    a delta model keep one layout of terms.

    Attributes
    ----------
    factors, slopes : tuple of int
        Positions among the design's terms, and among its covariates.
    weights : bool
        Whether the rows' weights are ignored.
    """

    factors: tuple[int, ...] = ()
    slopes: tuple[int, ...] = ()
    weights: bool = False

    def applied_to(self, rows: Rows) -> Rows:
        if self == Omissions():
            return rows
        factors = list(rows.factors)
        for factor in self.factors:
            factors[factor] = Codes(np.zeros(len(rows.y), np.int32), factors[factor].size)
        covariates = list(rows.covariates)
        for slope in self.slopes:
            covariates[slope] = np.zeros(len(rows.y))
        weights = None if self.weights else rows.weights
        return rows._replace(factors=factors, covariates=covariates, weights=weights)


@dataclass(frozen=True)
class ModelSpec:
    """The columns of a model, and the part that each plays.

    A term is known by its position in `term_names`: the factors, the straight covariates, then the curves.

    Attributes
    ----------
    catch : str
        The column of catches.
    effort, weights : str or None
        The columns of effort and of prior weights.
    terms : tuple of Term
        The factors: vessel, year, stratum and then the further ones. Any of the three may be absent, so find
        one by `with_role`, whose answer may be 0.
    covariates : tuple of str
        A name for every slope: the straight covariates, and then the columns of each curve.
    curves : tuple of Curve
        The splines and polynomials.
    creep : float
        The yearly rate at which effort grows more efficient.
    core : Core or None
        The core fleet, if only that is fitted.
    random : tuple of int
        The factors whose effects are drawn from a normal distribution.
    reml : bool
        Whether their variances are estimated by REML, or else by ML.
    mean_year : ByVessel or None
        Mundlak's covariate, named MEAN_YEAR among `covariates`.
    counts : bool
        Whether the catch must be a whole number.
    positive_only : tuple of str
        The names of the terms that a delta model's presence leaves out.
    omitted : tuple of str
        The same, in the design of the presence part itself.
    ignored_weights : str or None
        A column of weights that this part does not use.
    fields : Fields or None
        Their factors are the last of `random`.
    """

    catch: str
    effort: str | None
    terms: tuple[Term, ...]
    covariates: tuple[str, ...] = ()
    weights: str | None = None
    curves: tuple[Curve, ...] = ()
    creep: float = 0.0
    core: Core | None = field(default=None, compare=False)
    random: tuple[int, ...] = ()
    reml: bool = True
    mean_year: ByVessel | None = field(default=None, compare=False)
    counts: bool = False
    positive_only: tuple[str, ...] = ()
    omitted: tuple[str, ...] = ()
    ignored_weights: str | None = None
    fields: Fields | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls,
        *,
        catch: str,
        effort: str | None,
        vessel: Columns | None,
        stratum: Columns | None,
        year: Columns | None = None,
        factors: str | Iterable[Columns] = (),
        covariates: Columns = (),
        weights: str | None = None,
        may_lack_factors: bool = False,
    ) -> ModelSpec:
        for option, column in [("catch", catch), ("effort", effort), ("weights", weights)]:
            if not isinstance(column, str) and (column is not None or option == "catch"):
                raise InputError(f"{option} must be the name of one column, not a {type(column).__name__}.")
        terms = [
            Term(role, column_names(role, named))
            for role, named in [("vessel", vessel), ("year", year), ("stratum", stratum)]
            if named is not None
        ]
        further = [factors] if isinstance(factors, str) else factors or ()
        terms += [Term("factor", column_names("factors", named)) for named in further]
        if not terms and not may_lack_factors:
            raise InputError("The model has no factor. Name a vessel, a year or a stratum.")
        slopes = column_names("covariates", covariates or (), least=0)
        for names in ([frozenset(term.columns) for term in terms], slopes):
            for name in names:
                if list(names).count(name) > 1:
                    shown = name if isinstance(name, str) else ":".join(sorted(name))
                    raise InputError(
                        f"{shown!r} is in the model twice. Name it once, with None for an unused part."
                    )
        return cls(catch, effort, tuple(terms), covariates=slopes, weights=weights)

    def with_random(self, named: str | Iterable[Columns], reml: bool) -> ModelSpec:
        """Return the design in which these terms are random. One that it lacks is added."""
        if not isinstance(named, Iterable) or not isinstance(reml, bool | np.bool_):
            raise InputError("random must be a column or a list of columns to cross, and reml True or False.")
        terms = list(self.terms)
        random: list[int] = []
        for entry in [named] if isinstance(named, str) else named:
            columns = column_names("random", entry)
            if (factor := _factor_crossing(columns, terms)) is None:
                factor = len(terms)
                terms.append(Term("factor", columns))
            if factor in random:
                raise InputError(f"{terms[factor].name!r} is named as random twice. Name it once.")
            random.append(factor)
        if not terms:
            raise InputError("The model has no factor. Name a vessel, a year or a stratum.")
        if len(random) == len(terms):
            terms.append(CONSTANT)
        return replace(self, terms=tuple(terms), random=tuple(random), reml=bool(reml))

    def with_positive_only(self, named: str | Iterable[Columns]) -> ModelSpec:
        """Return the design in which these terms are left out of presence."""
        if not isinstance(named, Iterable):
            raise InputError("omit_from_presence must be a term of the model, or a list of terms.")
        positions = []
        for entry in [named] if isinstance(named, str) else named:
            factor = _factor_crossing(column_names("omit_from_presence", entry), self.terms)
            positions.append(self.find(entry) if factor is None else factor)
        names = [self.term_names[position] for position in positions]
        if self.with_role("vessel") in positions:
            names.append(MEAN_YEAR)
        return replace(self, positive_only=tuple(dict.fromkeys(names)))

    def subset(self, factors: Sequence[int], covariates: Sequence[int]) -> ModelSpec:
        """Return the design of these factors and slopes alone. With no fixed factor, it gains a constant."""
        terms = tuple(self.terms[factor] for factor in factors)
        random = tuple(k for k, factor in enumerate(factors) if factor in self.random)
        if len(random) == len(terms):
            terms += (CONSTANT,)
        slopes = tuple(self.covariates[k] for k in covariates)
        curves = tuple(curve for curve in self.curves if curve.names[0] in slopes)
        smaller = replace(self, terms=terms, random=random, covariates=slopes, curves=curves)
        if self.fields is None or smaller.with_role(YEARLY_FIELD) is not None:
            return smaller
        if smaller.with_role(SPATIAL_FIELD) is None or (whole := self.fields.structure) is None:
            return replace(smaller, fields=None)
        structure = FieldStructure(whole.lattice, "constant", whole.steps)
        return replace(smaller, fields=replace(self.fields, kind="constant", structure=structure))

    @property
    def field_terms(self) -> list[int]:
        """The factors of the spatial field and of any yearly one."""
        return [factor for factor, term in enumerate(self.terms) if term.is_field]

    @property
    def field_structure(self) -> FieldStructure | None:
        return None if self.fields is None else self.fields.structure

    def for_presence(self) -> ModelSpec:
        """Return the design of a delta model's presence part. An omitted term keeps its position."""
        random = tuple(f for f in self.random if self.terms[f].name not in self.positive_only)
        return replace(self, random=random, omitted=self.positive_only)

    def is_omitted(self, term: int) -> bool:
        """Tell whether a factor, or a slope counted on from the factors, is left out of this part."""
        if term < len(self.terms):
            return self.terms[term].name in self.omitted
        name = self.covariates[term - len(self.terms)]
        return name in self.omitted or any(
            name in curve.names for curve in self.curves if curve.name in self.omitted
        )

    @property
    def omissions(self) -> Omissions:
        factors = tuple(f for f in range(len(self.terms)) if self.is_omitted(f))
        slopes = tuple(k for k in range(len(self.covariates)) if self.is_omitted(len(self.terms) + k))
        return Omissions(factors, slopes, weights=self.ignored_weights is not None)

    def with_curves(self, curves: Sequence[Curve]) -> ModelSpec:
        slopes = (*self.straight, *(name for curve in curves for name in curve.names))
        return replace(self, covariates=slopes, curves=tuple(curves))

    @property
    def straight(self) -> tuple[str, ...]:
        """The covariates that have one slope."""
        return self.covariates[: len(self.covariates) - sum(curve.df for curve in self.curves)]

    @property
    def covariate_columns(self) -> list[str]:
        """Those that are read from the data."""
        read = (name for name in self.straight if self.mean_year is None or name != MEAN_YEAR)
        return [*read, *(curve.column for curve in self.curves)]

    def covariate_values(
        self, numbers: Mapping[str, Floats], vessels: tuple[Codes, Levels], threads: int = 1
    ) -> list[Floats]:
        """Return an array for each of `covariates`, from the data's own columns and its first factor."""
        if self.mean_year is not None:
            numbers = {**numbers, MEAN_YEAR: self.mean_year.of(vessels[1]).take(vessels[0].levels())}
        bases = (values for curve in self.curves for values in curve.basis(numbers[curve.column], threads))
        return [*(numbers[name] for name in self.straight), *bases]

    @property
    def term_names(self) -> list[str]:
        return [*(term.name for term in self.terms), *self.straight, *(curve.name for curve in self.curves)]

    def curve_at(self, term: int) -> Curve | None:
        position = term - len(self.terms) - len(self.straight)
        return self.curves[position] if position >= 0 else None

    def slopes_of(self, term: int) -> list[int]:
        """Return the positions among `covariates` of a term's slopes. A factor has none."""
        if curve := self.curve_at(term):
            return [self.covariates.index(name) for name in curve.names]
        return [term - len(self.terms)] if term >= len(self.terms) else []

    @property
    def label_columns(self) -> list[str]:
        named = [column for term in self.terms if not term.is_field for column in term.columns]
        return list(dict.fromkeys([*named, *(self.fields.grid.label_columns if self.fields else ())]))

    @property
    def predictor_columns(self) -> list[str]:
        """The columns of numbers that a row's predictor needs: the covariates and any coordinates."""
        coordinates = self.fields.grid.number_columns if self.fields else ()
        return list(dict.fromkeys([*self.covariate_columns, *coordinates]))

    @property
    def number_columns(self) -> list[str]:
        named = (self.catch, self.effort, self.weights, *self.predictor_columns)
        return list(dict.fromkeys(column for column in named if column is not None))

    @property
    def right_side(self) -> str:
        used = [(k, name) for k, name in enumerate(self.term_names) if name not in self.omitted]
        ordinary = set(self.random) - set(self.field_terms)
        return " + ".join(f"(1 | {name})" if k in ordinary else name for k, name in used) or CONSTANT.name

    @property
    def formula(self) -> str:
        response = self.catch if self.effort is None else f"{enclosed(self.catch)} / {enclosed(self.effort)}"
        return f"ln({response}) ~ " + self.right_side

    @property
    def further_terms(self) -> list[int]:
        """The factors with no role of their own, and the straight covariates."""
        factors = [k for k, term in enumerate(self.terms) if term.role == "factor"]
        return [*factors, *range(len(self.terms), len(self.terms) + len(self.straight))]

    def split(self, terms: Iterable[int]) -> tuple[list[int], list[int]]:
        """Return the factors and the slopes among some terms."""
        ordered = sorted(set(terms))
        return [t for t in ordered if t < len(self.terms)], [k for t in ordered for k in self.slopes_of(t)]

    def require(self, role: str, table: str) -> int:
        """Return the term with this role, without which there is no such table."""
        if (term := self.with_role(role)) is None:
            raise InputError(
                f"The model has no {role}, so there is no {table}. Fit it again with {role}= a column."
            )
        return term

    def with_role(self, role: str) -> int | None:
        return next((k for k, term in enumerate(self.terms) if term.role == role), None)

    def find(self, column: Columns) -> int:
        """Return the position of a term named by its columns or its role. Covariates follow the factors."""
        name = ":".join(column_names("column", column))
        names = [*(term.name for term in self.terms), *self.straight]
        names += [curve.column for curve in self.curves]
        for known in (names, self.term_names):
            if name in known:
                return known.index(name)
        if name != "factor" and (position := self.with_role(name)) is not None:
            return position
        raise InputError(
            f"{name!r} is not a term of the model.{suggestion(name, names)} "
            f"Its terms are {listing(names, 30)}."
        )


def _factor_crossing(columns: Sequence[str], terms: Sequence[Term]) -> int | None:
    """Return the position of the term that crosses just these columns, in any order."""
    return next((k for k, term in enumerate(terms) if set(term.columns) == set(columns)), None)


def column_names(option: str, named: object, least: int = 1) -> tuple[str, ...]:
    """Return the names that an option gives, of which there must be at least `least`."""
    names = tuple(named) if isinstance(named, list | tuple) else (named,)
    if len(names) < least or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be the name of a column, or a list of names.")
    return names
