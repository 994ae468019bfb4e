"""The kinds of standard error that have a formula: classical, robust and clustered."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Self, TypeAlias, cast

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._machine import require_memory, thread_count
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.design_matrix import chunks, unit_columns
from fishpower.linear.glm.irls import prior_weights
from fishpower.linear.inference.sandwich import (
    ByCluster,
    ByRow,
    Classical,
    Covariance,
    score_variances,
)
from fishpower.linear.mixed.henderson import MixedModelEquations
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.model.component import ComponentFit
from fishpower.model.contrasts import EffectJacobian, combined
from fishpower.model.covariance.clusters import Clusters
from fishpower.model.effects import Effects
from fishpower.model.predictor import Predictor

# From the effects' departures in replicates, and which of them are known, to the same of some other values.
Exact: TypeAlias = Callable[[Floats, Flags], tuple[Floats, Flags]]

_MAX_SATTERTHWAITE = 1000


class CovarianceEstimator(ABC):
    """One kind of standard error, for the effects of any term of one fit.

    Attributes
    ----------
    df : float
        The degrees of freedom of its t intervals.
    """

    df: float

    @abstractmethod
    def variances(self, effects: Effects) -> Floats:
        """Return those of the effects less their reference."""

    @abstractmethod
    def covariance(self, effects: Effects) -> Floats: ...

    @abstractmethod
    def combined_variances(self, effects: Effects, matrix: Floats, exact: Exact | None = None) -> Floats:
        """Return the variances of matrix @ effects. For a factor, each row must sum to zero.

        Where that product is the tangent of a function, exact is the function, for replicates to use.
        """

    def best_route_for(self, count: int) -> Self:
        """Return these errors on the best route to those of so many effects, or refuse if there is none."""
        return self

    def variances_and_freedom(self, effects: Effects) -> tuple[Floats, float | Floats]:
        """Return `variances` and their degrees of freedom, which may share their work."""
        return self.variances(effects), self.df

    def degrees_of_freedom(self, effects: Effects, matrix: Floats) -> float | Floats:
        """Return the degrees of freedom of matrix @ effects."""
        return self.df

    def lost(self, effects: Effects) -> Floats:
        """Return, for each level, the share of replicates that cannot compare it with the reference."""
        return np.zeros(len(effects.log_effect))


def require_memory_for(size: int) -> None:
    remedy = "Ask for that of one smaller term, or take the standard errors from the tables."
    require_memory(32 * size**2, f"The covariance matrix of {size:,} parameters", remedy)


class _Analytic(CovarianceEstimator):
    """Errors by the delta method, from an operator for the covariance of each part's coefficients."""

    _operators: Sequence[Covariance]

    def best_route_for(self, count: int) -> Self:
        suited = copy(self)
        suited._operators = [operator.best_route_for(count) for operator in self._operators]  # noqa: SLF001
        return suited

    def variances(self, effects: Effects) -> Floats:
        return self._variances(effects.gradients, effects.contrast.lambdas)

    def combined_variances(self, effects: Effects, matrix: Floats, exact: Exact | None = None) -> Floats:
        return self._variances(combined(effects.gradients, matrix), np.zeros(len(matrix)))

    def _variances(self, gradients: Sequence[EffectJacobian], lambdas: Floats) -> Floats:
        total = np.zeros(len(lambdas))
        for operator, gradient in zip(self._operators, gradients, strict=True):
            parameters, direct, left, right = gradient.relative(lambdas)
            model = operator.model
            diagonal = np.zeros(operator.model.size)
            times = operator.times
            for block in (*model.blocks, model.slopes):
                if block.start <= parameters.max() < block.stop:
                    diagonal[block] = operator.diagonal(block)
                    if not (right[: block.start].any() or right[block.stop :].any()):
                        times = partial(operator.times_within, block)
            pieces = chunks(slice(0, right.shape[1]), operator.height)
            # The diagonal of C V C', where C = D + L U' and `product` is V U.
            product = np.hstack([times(right[:, some]) for some in pieces])
            shared = 2 * direct[:, None] * product[parameters] + left @ (right.T @ product)
            total += direct**2 * diagonal[parameters] + (shared * left).sum(axis=1)
        return np.maximum(total, 0)

    def _times(self, columns: list[Floats]) -> list[Floats]:
        return [operator.times(right) for operator, right in zip(self._operators, columns, strict=True)]

    def covariance(self, effects: Effects) -> Floats:
        gradients = effects.gradients
        lambdas = effects.contrast.lambdas
        size = len(lambdas)
        relative = [gradient.relative(lambdas) for gradient in gradients]
        require_memory_for(size)
        matrix = np.empty((size, size))
        for some in chunks(slice(0, size), max(operator.height for operator in self._operators)):
            products = self._times(
                [gradient.transposed_times(unit_columns(size, some)) for gradient in relative]
            )
            matrix[:, some] = sum(gradient.times(x) for gradient, x in zip(relative, products, strict=True))
        return (matrix + matrix.T) / 2


def _share_of_freedom(part: ComponentFit, less: int) -> float:
    return (part.equations.n - less) / part.df_residual if part.df_residual else float("nan")


class ModelBased(_Analytic):
    """Classical or robust (HC1) errors, which take the rows as independent, and so the two parts too."""

    def __init__(self, parts: list[ComponentFit], *, robust: bool) -> None:
        self.df = parts[-1].df_residual if parts[-1].family.has_dispersion else np.inf
        self._operators = [self._robust(part) if robust else self._classical(part) for part in parts]

    @staticmethod
    def _by_row(
        part: ComponentFit, variances: Callable[[Predictor, Rows], Floats], scale: float
    ) -> Covariance:
        shift = part.equations.sums.shift

        def sums(predictor: Predictor, rows: Rows) -> CrossProducts:
            return score_variances(rows, variances(predictor, rows), shift, thread_count(predictor.threads))

        return ByRow(cast(LinearModel, part.information), part.map_reduce("se='robust'", sums), scale)

    @classmethod
    def _robust(cls, part: ComponentFit) -> Covariance:
        return cls._by_row(
            part, lambda predictor, rows: predictor.scores(rows) ** 2, _share_of_freedom(part, 0)
        )

    @classmethod
    def _classical(cls, part: ComponentFit) -> Covariance:
        if part.family.has_dispersion or part.frame.spec.weights is None:
            return Classical(part.information, part.dispersion)
        # A presence or a count has its own variance, whatever its weight.
        return cls._by_row(
            part,
            lambda predictor, rows: (
                prior_weights(rows) ** 2 * predictor.family.information(predictor.eta(rows))
            ),
            1.0,
        )


class Mixed(ModelBased):
    """Errors beside random terms. They take the variances as known, and Satterthwaite's df allow for that.

    The random effects of a delta model's two parts are taken as independent of each other.
    """

    def __init__(self, parts: list[ComponentFit]) -> None:
        super().__init__(parts, robust=False)
        self._parts = parts

    def variances(self, effects: Effects) -> Floats:
        return super().variances(effects) + _extra_variances(effects)

    def combined_variances(self, effects: Effects, matrix: Floats, exact: Exact | None = None) -> Floats:
        variances = super().combined_variances(effects, matrix, exact)
        if (extra := effects.extra_variances) is None:
            return variances
        return variances + (matrix**2 * extra).sum(axis=1)

    def covariance(self, effects: Effects) -> Floats:
        covariance = super().covariance(effects)
        if (extra := effects.extra_variances) is None:
            return covariance
        lambdas = effects.contrast.lambdas
        shared = extra * lambdas
        return covariance + np.diag(extra) - np.add.outer(shared, shared) + (shared * lambdas).sum()

    def degrees_of_freedom(self, effects: Effects, matrix: Floats) -> float | Floats:
        return self._satterthwaite(combined(effects.gradients, matrix))[1]

    def variances_and_freedom(self, effects: Effects) -> tuple[Floats, float | Floats]:
        """Satterthwaite's df cost a solve each, so predictions and very many levels go without."""
        spec = self._parts[-1].frame.spec
        size = len(effects.log_effect)
        is_year = effects.term == spec.with_role("year")
        if not is_year and (effects.term in spec.random or size > _MAX_SATTERTHWAITE):
            return self.variances(effects), np.full(size, float(self.df))
        lambdas = effects.contrast.lambdas
        variances, df = self._satterthwaite([gradient.relative(lambdas) for gradient in effects.gradients])
        return np.maximum(variances, 0) + _extra_variances(effects), df

    def _satterthwaite(self, gradients: Sequence[EffectJacobian]) -> tuple[Floats, Floats]:
        """Return the variances V of some contrasts, and their degrees of freedom 2 V^2 / Var V.

        V leaves out `Effects.extra_variances`, whose own uncertainty is not known.
        """
        size = len(gradients[0].direct)
        variances = np.zeros(size)
        variance_of_variance = np.zeros(size)
        for part, gradient in zip(self._parts, gradients, strict=True):
            model = part.information
            found = part.estimates
            for some in chunks(slice(0, size), model.size):
                columns = gradient.transposed_times(unit_columns(size, some))
                solved = model.inverse_times(columns)
                of_part = part.dispersion * (columns * solved).sum(axis=0)
                variances[some] += of_part
                if found is None:  # a presence part that omits all the random terms
                    continue
                # For a contrast c, dV/d ln phi = V, and dV = -phi (G c)' dP (G c) in the prior's parameters.
                slopes = np.zeros((len(found.covariance), columns.shape[1]))
                slopes[-1] = of_part
                if isinstance(model, MixedModelEquations):
                    for k, product in enumerate(model.prior.slopes_times(solved)):
                        slopes[k] = -part.dispersion * (solved * product).sum(axis=0)
                variance_of_variance[some] += (found.covariance @ slopes * slopes).sum(axis=0)
        df = np.divide(
            2 * variances**2, variance_of_variance, out=np.full(size, np.inf), where=variance_of_variance > 0
        )
        return variances, np.maximum(df, 1)


def _extra_variances(effects: Effects) -> Floats | float:
    """Return what `Effects.extra_variances` add to the variances of the effects less their reference."""
    if (extra := effects.extra_variances) is None:
        return 0.0
    lambdas = effects.contrast.lambdas
    return extra * (1 - 2 * lambdas) + (extra * lambdas**2).sum()


class Clustered(_Analytic):
    """The two parts of a delta fit share their clusters, so their errors are not independent."""

    def __init__(self, parts: list[ComponentFit], clusters: Clusters) -> None:
        self.df = clusters.count - 1
        roots = []
        for part in parts:
            count = clusters.count_in(part)
            scale = count / max(count - 1, 1) * _share_of_freedom(part, 1)
            roots.append(ByCluster(cast(LinearModel, part.information), clusters.scores(part), scale))
        self._operators = roots

    @property
    def _roots(self) -> list[ByCluster]:
        return cast(list[ByCluster], self._operators)

    def _by_cluster(self, columns: list[Floats]) -> Floats:
        first, *others = (root.root_times(right) for root, right in zip(self._roots, columns, strict=True))
        return sum(others, first)

    def _times(self, columns: list[Floats]) -> list[Floats]:
        by_cluster = self._by_cluster(columns)
        return [root.transposed_root_times(by_cluster) for root in self._roots]

    def _variances(self, gradients: Sequence[EffectJacobian], lambdas: Floats) -> Floats:
        if len(gradients) == 1:
            return super()._variances(gradients, lambdas)
        size = len(lambdas)
        relative = [gradient.relative(lambdas) for gradient in gradients]
        variances = np.empty(size)
        for some in chunks(slice(0, size), max(root.height for root in self._roots)):
            columns = [gradient.transposed_times(unit_columns(size, some)) for gradient in relative]
            variances[some] = (self._by_cluster(columns) ** 2).sum(axis=0)
        return variances
