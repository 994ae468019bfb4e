"""What the fits of a logbook, of trips and of pooled fleets share: references, tables of effects, warnings.

A term is a position in the design: the factors, and then the slopes, of which a curve has several.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints, Table
from fishpower._errors import InputError, check_choice, gravest_first, warn
from fishpower._lazy import lazy
from fishpower._result import Facts, Model, ModelResult
from fishpower._special import t_quantile, unbiased_exp
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.linear.codes import Codes
from fishpower.logbook.clean import Dropped
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.levels import Levels
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.time_steps import time_column
from fishpower.model.checks import messages
from fishpower.model.checks.incomplete_years import Incomplete, incomplete_ends
from fishpower.model.contrasts import EffectJacobian, Reference, ReferenceContrast, reference_contrast
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.summary import summarise
from fishpower.tables.output import make_table

BiasCorrection: TypeAlias = Literal["laurent"]


class Effects(NamedTuple):
    """One term: a row for each level of a factor, or for the slopes from `term` on in each part in turn.

    Attributes
    ----------
    term : int
    labels, log_effect : ndarray, shape (rows,)
        The effects are those before any reference.
    contrast : ReferenceContrast
    gradients : sequence of EffectJacobian
        One for each part that has coefficients, where the errors need them.
    presence : ndarray, shape (rows,), or None
        Of a delta model.
    by_cluster : callable or None
        For effects that are means over the rows: their slopes in how many times each cluster counts.
    extra_variances : ndarray, shape (rows,), or None
        What the gradients leave out. It is independent between the rows.
    """

    term: int
    labels: Array
    log_effect: Floats
    contrast: ReferenceContrast
    gradients: Sequence[EffectJacobian] = ()
    presence: Floats | None = None

    by_cluster: Callable[[CodedBatch, Codes], tuple[Floats, Floats]] | None = None
    extra_variances: Floats | None = None

    @property
    def relative(self) -> Floats:
        return self.contrast.relative(self.log_effect)


class TableOptions(NamedTuple):
    """The arguments of a table of effects, as `Fit.effects` documents them.

    Attributes
    ----------
    reference : label, mapping or None
    errors : ErrorOptions
    confidence : float
    bias_correction : str or None
    """

    reference: Reference = None
    errors: ErrorOptions = ErrorOptions()
    confidence: float = 0.95
    bias_correction: str | None = None

    def checked(self) -> TableOptions:
        errors = self.errors.checked()
        check_choice("bias_correction", self.bias_correction, (None, "laurent"))
        confidence = check_confidence(self.confidence)
        if self.bias_correction and errors.se is None:
            raise InputError("bias_correction needs standard errors. Leave se at 'classical'.")
        return self._replace(errors=errors, confidence=confidence)


class EffectModel(Model):
    """A fit whose terms have effects. Subclasses give the effects and errors, and this makes their tables.

    Attributes
    ----------
    counted : str
        What n_obs counts.
    spec : ModelSpec
    levels : list of Levels
        Of each factor.
    as_pandas : bool
        Whether tables are given as pandas, or else polars.
    dropped : Dropped
    n_obs, rank, df_residual : int
    rss, sigma2 : float
    rank_is_exact : bool
        If not, the rank is an upper bound.
    """

    counted = "rows"

    spec: ModelSpec
    levels: list[Levels]
    as_pandas: bool
    dropped: Dropped
    n_obs: int
    rank: int
    df_residual: int
    rss: float
    sigma2: float
    rank_is_exact = True

    @property
    @abstractmethod
    def n_components(self) -> int: ...

    @abstractmethod
    def groups(self, term: int) -> Ints:
        """Return each level's group of comparable levels, or 0 where a level or a slope has no effect."""

    @abstractmethod
    def sizes(self, term: int) -> tuple[Ints, Floats]:
        """Return the rows behind each of a term's effects, and their total weight."""

    @abstractmethod
    def effects(self, term: int, reference: Reference = None) -> Effects: ...

    @abstractmethod
    def standard_errors(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float | Floats]:
        """Return the errors of the effects relative to their reference, and their degrees of freedom."""

    @abstractmethod
    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats: ...

    @abstractmethod
    def log_nominal(self, year: int) -> Floats:
        """Return the logarithm of each year's unstandardised catch rate."""

    @abstractmethod
    def find_warnings(self) -> list[str]: ...

    @lazy
    def warnings(self) -> list[str]:
        return gravest_first(self.find_warnings())

    @lazy
    def incomplete(self) -> list[Incomplete]:
        """Those of the last and the first year that the data cover only in part."""
        year = self.spec.with_role("year")
        return [] if year is None else self.find_incomplete(year)

    def find_incomplete(self, year: int) -> list[Incomplete]:
        return incomplete_ends(self.spec.terms[year], self.levels[year], self.sizes(year)[0], self.counted)

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)

    def affords_errors(self, term: int, errors: ErrorOptions) -> bool:
        """Whether a term's errors can be had in reasonable time."""
        return True

    def is_factor(self, term: int) -> bool:
        return term < len(self.spec.terms)

    def labels(self, term: int) -> Array:
        if self.is_factor(term):
            return self.levels[term].shown()
        return np.array([self.spec.covariates[term - len(self.spec.terms)]], object)

    def reference_contrast(self, term: int, reference: Reference) -> ReferenceContrast:
        groups = self.groups(term)
        if self.is_factor(term):
            return reference_contrast(reference, self.spec.terms[term].name, self.levels[term], groups)
        if reference is not None:
            raise InputError("A covariate has a slope and no levels, so it takes no reference.")
        return ReferenceContrast(np.zeros(len(groups)), groups > 0)

    def table(self, columns: Mapping[str, Array | Sequence[object]]) -> Table:
        return make_table(columns, self.as_pandas)

    def effect_columns(self, term: int, options: TableOptions) -> dict[str, Array]:
        options = options.checked()
        return self.columns_of(self.effects(term, options.reference), options)

    def columns_of(self, effects: Effects, options: TableOptions) -> dict[str, Array]:
        """Return the table of some effects. The options must be checked."""
        term = effects.term
        se: Floats | None = None
        df: float | Floats = np.inf
        if options.errors.se:
            se, df = self.standard_errors(effects, options.errors)
        n, weight = self.sizes(term)
        groups = self.groups(term) if self.is_factor(term) else np.ones(len(n), np.int64)
        columns = _effect_columns(effects, se, df, options.confidence, n=n, weight=weight, groups=groups)
        if options.bias_correction:
            columns["estimate"] = columns["estimate"] * self.unbiasing(columns["se"] ** 2, options.errors)
        return columns

    def unbiasing(self, variances: Floats, errors: ErrorOptions) -> Floats:
        """Return the factors of Laurent's correction."""
        return _laurent_factors(variances, self.df_residual)

    def effect_table(self, term: int, options: TableOptions) -> Table:
        return self.table(self.effect_columns(term, options))

    @property
    def has_index(self) -> bool:
        return self.spec.with_role("year") is not None

    def index_effects(self, reference: Reference = None) -> Effects:
        return self.effects(self.spec.require("year", "index"), reference)

    def index_table(self, options: TableOptions) -> Table:
        return self.table(self.index_columns(options))

    def index_columns(self, options: TableOptions) -> dict[str, Array]:
        year = self.spec.require("year", "index")
        columns = self.effect_columns(year, options)
        return columns | self.beside_index(self.effects(year, options.reference))

    def beside_index(self, effects: Effects) -> dict[str, Array]:
        """Return the nominal series under the same reference, and the time of any steps within a year."""
        year = effects.term
        nominal = effects.contrast.relative_to_finite(self.log_nominal(year))
        return {"nominal": np.exp(nominal)} | time_column(self.spec.terms[year], self.levels[year])

    def split_warnings(self, factors: Sequence[int]) -> list[str]:
        """Name the groups of each of these factors whose levels cannot all be compared."""
        split = [
            messages.groups_of(
                self.spec.terms[f].name, self.levels[f], groups, self.sizes(f)[0], self.counted
            )
            for f in factors
            if (groups := self.groups(f)).max() > 1
        ]
        year = self.spec.with_role("year")
        return messages.disconnected(split, splits_years=year is None or self.groups(year).max() > 1)

    def figures(self) -> Facts:
        """Return the facts that every kind of fit gives."""
        return {
            "n_obs": self.n_obs,
            "dropped": dict(self.dropped),
            "levels": {
                term.name: levels.size for term, levels in zip(self.spec.terms, self.levels, strict=True)
            },
            "n_components": self.n_components,
            "rank": self.rank,
            "rank_is_exact": self.rank_is_exact,
            "df_residual": self.df_residual,
            "rss": self.rss,
            "sigma2": self.sigma2,
        }

    def summary(self) -> Summary:
        return summarise(self.facts())


_Model = TypeVar("_Model", bound=EffectModel, covariant=True)


class EffectResult(ModelResult[_Model]):
    """The figures that every fit shows its user."""

    def __init__(self, model: _Model) -> None:
        super().__init__(model)
        self.n_obs = model.n_obs
        self.dropped = dict(model.dropped)
        self.rank = model.rank
        self.df_residual = model.df_residual
        self.rss = model.rss
        self.sigma2 = model.sigma2
        self.rank_is_exact = model.rank_is_exact

    @property
    def n_components(self) -> int:
        """The number of connected parts of the graph of vessels (or else years) and strata."""
        return self._model.n_components

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, the rank and every warning, as text.

        Returns
        -------
        Summary
            A string that prints as it reads.
        """
        return self._model.summary()


def _effect_columns(
    effects: Effects,
    se: Floats | None,
    df: float | Floats,
    confidence: float,
    *,
    n: Ints,
    weight: Floats,
    groups: Ints,
) -> dict[str, Array]:
    """Return the table of one term, from its effects and their errors."""
    estimable = effects.contrast.estimable
    columns = {"level": effects.labels, "n": n, "weight": weight}
    columns |= interval_columns(effects.relative, se, estimable, df, confidence)
    columns["component"] = groups
    if isinstance(df, np.ndarray):
        columns["df"] = np.where(estimable, df, np.nan)
    if effects.presence is not None:
        columns["presence"] = effects.presence
    return columns


def _laurent_factors(variances: Floats, df: int) -> Floats:
    """Return what makes exp(effect) unbiased, when its variance is a known multiple of a chi-square on df."""
    half = np.nan_to_num(variances) / 2
    order = max(df, 1) / 2
    factors = unbiased_exp(-half, 1.0, 2 * order)
    # The factor is a Bessel function, whose first zero lies near this bound. Past it, it swings about zero.
    lost = ~(factors > 0) | (2 * np.sqrt(order * half) > np.sqrt(order) * (np.sqrt(order + 1) + 1))
    if lost.any():
        warn(f"{lost.sum():,} estimates are NaN: they are too uncertain for Laurent's correction.")
    return np.where(lost | np.isnan(variances), np.nan, factors)


def interval_columns(
    log_effect: Floats, se: Floats | None, estimable: Flags, df: float | Floats, confidence: float
) -> dict[str, Array]:
    """Return estimates with t intervals on df degrees of freedom."""
    log_effect = np.where(estimable, log_effect, np.nan)
    with np.errstate(over="ignore"):
        if se is None:
            se = lower = upper = np.full(len(log_effect), np.nan)
        else:
            se = np.where(estimable, se, np.nan)
            reach = t_quantile(df, 0.5 + confidence / 2) * se
            lower = np.exp(log_effect - reach)
            upper = np.exp(log_effect + reach)
        estimate = np.exp(log_effect)
    return {
        "log_effect": log_effect,
        "se": se,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "estimable": estimable,
    }
