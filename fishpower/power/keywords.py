"""The choices and keywords of the public functions on logbooks, as types for editors and type checkers."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from fishpower._random import Seed
from fishpower.linear.mixed.fields import FieldKind
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import SeKind
from fishpower.model.effects import BiasCorrection
from fishpower.model.families import FamilyName
from fishpower.tables.open import Data

EmptyRule: TypeAlias = Literal["impute", "common", "zero", "refuse"]
ResidualKind: TypeAlias = Literal["deviance", "pearson", "response", "working"]
PredictionScale: TypeAlias = Literal["cpue", "log", "mean"]
TraitWeights: TypeAlias = Literal["precision", "rows"]
MapKind: TypeAlias = Literal["effort", "density", "residual", "late_residual"]


class FitKeywords(TypedDict, total=False):
    """The keywords of `fit`, other than those that name the catch."""

    effort: str | None
    vessel: Columns | None
    stratum: Columns | None
    year: Columns | None
    factors: str | Iterable[Columns]
    covariates: Columns
    splines: Columns | Mapping[str, int | Sequence[float]]
    polynomials: Columns | Mapping[str, int]
    weights: str | None
    min_years: int
    min_rows: int
    min_rows_per_year: int
    creep: float
    family: FamilyName
    tweedie_power: float | None
    theta: float | None
    random: str | Iterable[Columns]
    reml: bool
    mundlak: bool
    omit_from_presence: str | Iterable[Columns]
    coordinates: Columns | None
    cell: float | Sequence[float] | Literal["ices"] | None
    field: FieldKind
    domain: Data | None
    degrees: bool
    grouped: bool
    threads: int | None
    spill: str | os.PathLike[str] | None


class IntervalKeywords(TypedDict, total=False):
    """The keywords that choose a table's standard errors and intervals."""

    se: SeKind | None
    cluster: Columns | None
    replicates: int
    rng: Seed
    threads: int | None
    confidence: float


class EffectKeywords(IntervalKeywords, total=False):
    """The keywords of `Fit.powers`, `Fit.index` and `Fit.effects`."""

    reference: Reference
    bias_correction: BiasCorrection | None


class CurveKeywords(IntervalKeywords, total=False):
    """The keywords of `Fit.curve`."""

    reference: float | None
    at: ArrayLike | None


class AreaKeywords(IntervalKeywords, total=False):
    """The keywords of `Fit.area_index`."""

    reference: Reference
    size: str | None
    stratum: Columns | None
    empty: EmptyRule


class EffortKeywords(IntervalKeywords, total=False):
    """The keywords of `Fit.standardised_effort`."""

    reference: Reference
    data: Data | None


class LagKeywords(TypedDict, total=False):
    """The keywords of `Diagnostics.time_correlation`."""

    within: Columns
    lags: int
    step: float


class DistanceKeywords(TypedDict, total=False):
    """The keywords of `Diagnostics.space_correlation` that set the classes of distance."""

    classes: int
    reach: float | None


class TraitKeywords(TypedDict, total=False):
    """The keywords of `Diagnostics.traits`."""

    log: Columns
    vessel: Columns | None
    weights: TraitWeights
    confidence: float
