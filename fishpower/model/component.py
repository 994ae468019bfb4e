"""One linear predictor fitted to a logbook. A delta fit has two: its presence and positive parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower._passes import Batches
from fishpower._result import Facts
from fishpower.linear.base import NormalEquations
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.glm.families import NORMAL, Family
from fishpower.linear.glm.irls import Newton, Point, prior_weights
from fishpower.linear.glm.profile import greatest, likelihood_of
from fishpower.linear.glm.separation import Selection, parameters_at
from fishpower.linear.mixed.optimiser import VarianceComponents
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import MEAN_YEAR
from fishpower.model.contrasts import EffectJacobian
from fishpower.model.engines import Engine, NewtonEngine, NoEngine
from fishpower.model.predictor import Predictor, exposure, positive_rows, response

_Sum = TypeVar("_Sum")

PART_NAMES = ("presence", "positive")


class ComponentFit:
    """One fitted linear predictor: a whole model, or a delta model's presence or positive component.

    Attributes
    ----------
    frame : ModelFrame
        All the usable rows, also those that this component leaves out.
    family : Family
        With its estimated theta or power.
    engine : Engine
        Holds the coefficients: each factor's levels in turn, and then the slopes.
    level_indices : list of ndarray of int
        For each factor, the levels of `frame` that have a coefficient.
    selection : Selection or None
        Tells the rows that are not separated. A component of the positive rows has none.
    estimates : VarianceComponents or None
        Present if there are random terms, or a shape was searched for.
    estimates_shape : bool
        Whether theta or the power was left to be estimated.
    n_obs, n_separated, rank, df_residual : int
        Separated rows count in n_obs, and in neither rank nor df_residual.
    pearson : float
        Pearson's chi-square, which for least squares is the RSS.
    """

    def __init__(
        self,
        frame: ModelFrame,
        family: Family,
        engine: Engine,
        level_indices: list[Ints],
        *,
        selection: Selection | None = None,
        estimates: VarianceComponents | None = None,
        estimates_shape: bool = False,
    ) -> None:
        self.frame = frame
        self.family = family
        self.engine = engine
        self.level_indices = level_indices
        self.selection = selection
        self.estimates = estimates
        self.estimates_shape = estimates_shape
        self.rank = self.equations.rank if self.has_model else 0
        self.df_residual = self.equations.df_residual if self.has_model else 0
        self.n_obs = self.rank + self.df_residual if selection is None else frame.n_obs
        self.n_separated = self.n_obs - self.rank - self.df_residual
        self.pearson = engine.pearson

    @property
    def has_model(self) -> bool:
        """Whether any row is left with a finite predictor."""
        return not isinstance(self.engine, NoEngine)

    @property
    def newton(self) -> Newton | None:
        return self.engine.newton if isinstance(self.engine, NewtonEngine) else None

    def alone(self) -> ComponentFit:
        """Return a positive part as the whole fit of the positive rows."""
        part = copy(self)
        part.frame = replace(
            self.frame.positives(self.level_indices), known_sums=None if self.newton else self.equations.sums
        )
        part.level_indices = [np.arange(len(levels)) for levels in self.level_indices]
        return part

    @property
    def is_positive(self) -> bool:
        return self.family.is_positive

    @property
    def equations(self) -> NormalEquations:
        """For the layout of the parameters and for what is estimable. Errors need `information`."""
        return self.engine.equations

    @property
    def information(self) -> NormalEquations:
        return self.engine.information

    @property
    def coefficients(self) -> Floats:
        return self.engine.coefficients

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def limits(self) -> list[Floats]:
        """For each factor, the sign of each level's infinite effect, or 0 where it is finite.

        The sizes say which wins where two such levels meet in a row: the one that was found separated first.
        """
        if self.selection is None:
            return []
        limits = list(self.selection.limits)
        for factor in self.frame.spec.omissions.factors:
            limits[factor] = np.full(len(limits[factor]), limits[factor][0])
        return limits

    @property
    def dispersion(self) -> float:
        if not self.family.has_dispersion:
            return 1.0
        if self.estimates is not None:
            return self.estimates.outcome.dispersion
        return self.pearson / self.df_residual if self.df_residual else float("nan")

    @property
    def df_effective(self) -> float:
        """The residual degrees of freedom, less the effective parameters of the random terms."""
        return self.df_residual - (float(self.estimates.outcome.effective.sum()) if self.estimates else 0)

    @property
    def n_further(self) -> int:
        """The parameters other than effects: the dispersion, the shape, the variances and correlations."""
        return self.family.has_dispersion + self.estimates_shape + len(self.variances) + self.n_correlations

    @property
    def n_correlations(self) -> int:
        """The range of any fields, and their rho."""
        return 0 if self.estimates is None else len(self.estimates.correlations)

    @property
    def facts(self) -> Facts:
        return {
            "n_obs": self.n_obs,
            "n_separated": self.n_separated,
            "rank": self.rank,
            "df_residual": self.df_residual,
            "deviance": self.deviance,
            "sigma2": self.dispersion,
            "steps": self.engine.n_steps,
        }

    @property
    def shape(self) -> Facts:
        """The family's theta or power, if it has one, and the standard error of one that was estimated."""
        family = self.family
        found = self.estimates
        if not (self.estimates_shape or 0 < family.theta < np.inf or 1 < family.power < 2):
            return {}
        name = "theta" if family.theta else "tweedie_power"
        facts: Facts = {name: family.theta or family.power}
        if self.estimates_shape:
            se = found.shape_se if found and found.shape is not None else np.nan
            facts[f"{name}_se"] = se * (family.theta or 1) * np.sqrt(self.weights_inflation)
        return facts

    @lazy
    def weights_inflation(self) -> float:
        """About how much unequal weights inflate the chi-squares of a presence or a count."""
        frame = self.frame
        if self.family.has_dispersion or frame.spec.weights is None:
            return 1.0
        squares = frame.batches("Weighting").map_reduce(
            lambda batch: float((prior_weights(batch.rows) ** 2).sum())
        )
        return squares / self.n_obs / frame.mean_weight**2

    @lazy
    def deviance(self) -> float:
        return self.engine.deviance()

    @property
    def start(self) -> Point | None:
        """The parameters over all the sample's levels, with 0 where there is none."""
        if not self.has_model:
            return None
        sizes = [levels.size for levels in self.frame.levels]
        whole = np.zeros(sum(sizes) + len(self.frame.spec.covariates))
        whole[parameters_at(self.level_indices, sizes, len(whole))] = self.coefficients
        return Point(whole, self.equations.sums.shift[:-1])

    @property
    def predictor(self) -> Predictor:
        without_model = Predictor(
            self.family,
            self.level_indices,
            None,
            self.selection,
            self.frame.mean_weight,
            omissions=self.frame.spec.omissions,
        )
        if not self.has_model:
            return without_model
        model = self.equations
        return replace(
            without_model,
            point=Point(self.coefficients, model.sums.shift[:-1]),
            probes=list(model.null_probes.T) if model.is_deficient else [],
            dispersion=self.dispersion,
            threads=self.frame.threads,
            conditional_variances=self.conditional_variances if self.family == NORMAL else {},
        )

    @property
    def variances(self) -> dict[int, float]:
        """The variance of each random factor, on the scale of the predictor."""
        if self.estimates is None:
            return {}
        return dict(zip(self.frame.spec.random, self.estimates.variances.tolist(), strict=True))

    @lazy
    def conditional_variances(self) -> dict[int, Floats]:
        """By ordinary random factor, the variance of each level's effect, given the other effects."""
        if not self.variances:
            return {}
        margins = self.information.sums.margins
        return {
            factor: variance / (1 + variance * margins[factor].weights / self.dispersion)
            for factor, variance in self.variances.items()
            if factor not in self.frame.spec.field_terms
        }

    def sent_with(self, batches: Batches[CodedBatch]) -> Predictor:
        """Return the predictor for a pass over these batches."""
        return replace(self.predictor, threads=batches.threads)

    def map_reduce(self, purpose: str, function: Callable[[Predictor, Rows], _Sum]) -> _Sum:
        """Make a pass with a function of the rows used, coded as the model has them."""
        if self.newton:
            return self.newton.rows.map_reduce(
                partial(function, replace(self.predictor, threads=self.newton.rows.threads))
            )
        predictor = self.sent_with(batches := self.frame.batches(purpose))

        def of_batch(batch: CodedBatch) -> _Sum | None:
            rows, _ = predictor.model_rows(batch)
            return function(predictor, rows) if len(rows.y) else None

        return batches.map_reduce(of_batch)

    @lazy
    def whole_design(self) -> NormalEquations:
        """A model of the separated rows too, whose rank counts the infinite effects."""
        if not self.n_separated:
            return self.equations
        fixed = [f for f in range(len(self.level_indices)) if f not in self.frame.spec.random]
        return LinearModel(design_sums(self.frame, fixed).compacted()[0], thread_count(self.frame.threads))

    def parameters(self, term: int) -> Ints:
        """Return the parameter of each level of a factor, or of a slope; -1 where there is none."""
        has_parameters = self.has_model and not self.omits(term)
        if term >= len(self.level_indices):
            return np.array(
                [self.equations.slopes.start + term - len(self.level_indices) if has_parameters else -1]
            )
        parameters = np.full(self.frame.levels[term].size, -1)
        if has_parameters:
            parameters[self.level_indices[term]] = self.equations.blocks[term].start + np.arange(
                len(self.level_indices[term])
            )
        return parameters

    def omits(self, term: int) -> bool:
        """Tell whether a term is in the positive part alone. Its effects here are then known to be zero."""
        return self.frame.spec.is_omitted(term)

    def effects(self, term: int) -> Floats:
        return np.append(self.coefficients, 0.0 if self.omits(term) else np.nan)[self.parameters(term)]

    def level_effects(self, factor: int) -> tuple[Floats, EffectJacobian]:
        """Return a factor's effects and their gradient. A vessel's includes the share of its mean year."""
        values = self.effects(factor)
        gradient = EffectJacobian.plain(self.size, self.parameters(factor))
        if (slope := self.mean_year_slope(factor)) is None:
            return values, gradient
        assert self.frame.spec.mean_year is not None
        means = self.frame.spec.mean_year.of(self.frame.levels[factor])
        right = 1.0 * (np.arange(self.size) == slope)[:, None]
        return values + means * self.coefficients[slope], gradient._replace(left=means[:, None], right=right)

    def mean_year_slope(self, factor: int) -> int | None:
        """Return the parameter of Mundlak's covariate, if this factor has one that can be estimated."""
        spec = self.frame.spec
        if spec.mean_year is None or spec.terms[factor].role != "vessel" or MEAN_YEAR not in spec.covariates:
            return None
        term = len(spec.terms) + spec.covariates.index(MEAN_YEAR)
        return int(self.parameters(term)[0]) if self.groups(term)[0] and not self.omits(term) else None

    def groups(self, term: int) -> Ints:
        """Return each level's group of comparable levels, or 0 where it has no finite effect."""
        if self.omits(term):
            return np.ones(len(self.parameters(term)), np.int64)
        if term >= len(self.level_indices):
            known = self.has_model and self.equations.estimable_slopes()[term - len(self.level_indices)]
            return np.array([known], np.int64)
        groups = np.zeros(self.frame.levels[term].size, np.int64)
        if self.has_model:
            groups[self.level_indices[term]] = self.equations.groups(term)
        return groups

    @lazy
    def log_likelihood(self) -> float:
        """That of CPUE, of ln CPUE for the normal, or of a count; at its best dispersion."""
        family = self.family
        n = self.n_obs - self.n_separated
        if not self.has_model:
            return 0.0
        if not family.has_density:
            return float("nan")
        if self.estimates is not None:
            return self._log_exposure - float(self.estimates.outcome.criterion) / 2
        if self.newton is None:
            spread = np.log(2 * np.pi * self.pearson / n) if self.pearson else np.nan
            return float(self.frame.log_weights - n * (spread + 1)) / 2
        start = self.deviance / n if family.has_dispersion else 1.0
        return greatest(family, likelihood_of(self.newton, family), start).value + self._log_exposure

    @property
    def _log_exposure(self) -> float:
        """What turns the density of the catches into that of their rates."""
        if self.is_positive or not self.family.has_dispersion or self.frame.spec.effort is None:
            return 0.0
        family = self.family
        return self.frame.batches("The log-likelihood").map_reduce(
            lambda batch: float(np.log(np.asarray(exposure(family, batch))[batch.rows.y > -np.inf]).sum())
        )


def stacked_by_part(tables: list[dict[str, Array]]) -> dict[str, Array]:
    """Return one component's columns, or those of a delta fit's two under a first column `part`."""
    if len(tables) == 1:
        return tables[0]
    part = np.repeat(np.array(PART_NAMES, object), [len(table["term"]) for table in tables])
    return {"part": part} | {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def responses(frame: ModelFrame, family: Family) -> Batches[Rows]:
    batches = frame.batches("A refit")
    if family.is_positive:
        return batches.map(partial(positive_rows, family))
    return batches.map(partial(response, family, 1.0 if family.has_dispersion else frame.mean_weight))


def positive_sums(frame: ModelFrame) -> CrossProducts:
    """Return the sums of ln CPUE over the rows that caught something."""
    if frame.known_sums is not None:
        return frame.known_sums
    batches = frame.batches("A refit")
    return batches.map_reduce(partial(_sums, batches.threads, partial(positive_rows, NORMAL)))


def design_sums(frame: ModelFrame, factors: Sequence[int]) -> CrossProducts:
    """Return the unweighted sums of some factors and the covariates, over all the rows and with a y of 0."""
    batches = frame.batches("The rank")
    return batches.map_reduce(partial(_sums, batches.threads, partial(_pattern, factors)))


def _pattern(factors: Sequence[int], batch: CodedBatch) -> Rows:
    return batch.rows.pattern(None)._replace(factors=[batch.rows.factors[f] for f in factors])


def _sums(threads: int, rows_of: Callable[[CodedBatch], Rows], batch: CodedBatch) -> CrossProducts | None:
    rows = rows_of(batch)
    return CrossProducts.of(rows, thread_count(threads)) if len(rows.y) else None
