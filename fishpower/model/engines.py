"""The three ways in which a component's coefficients are found, behind one interface."""

from __future__ import annotations

from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from fishpower._arrays import Floats
from fishpower.linear.base import NormalEquations
from fishpower.linear.glm.irls import Newton


class LeastSquaresEngine(NamedTuple):
    """Weighted least squares or Henderson's equations, solved once from the cross-products.

    Attributes
    ----------
    equations : NormalEquations
    pearson : float
        The weighted residual sum of squares, without the penalty of any random effects.
    """

    equations: NormalEquations
    pearson: float

    @property
    def coefficients(self) -> Floats:
        return self.equations.coefficients

    @property
    def information(self) -> NormalEquations:
        return self.equations

    @property
    def n_steps(self) -> int:
        return 0

    def deviance(self) -> float:
        return self.pearson


class NewtonEngine(NamedTuple):
    """A generalised linear model, at the end of Newton's method.

    Attributes
    ----------
    newton : Newton
    observed_information : NormalEquations or None
        The curvature of the likelihood, for errors that rest on it. Otherwise they take the expected one.
    """

    newton: Newton
    observed_information: NormalEquations | None = None

    @property
    def equations(self) -> NormalEquations:
        return self.newton.model

    @property
    def coefficients(self) -> Floats:
        return self.newton.coefficients

    @property
    def information(self) -> NormalEquations:
        return self.observed_information or self.newton.information

    @property
    def pearson(self) -> float:
        return self.newton.pearson

    @property
    def n_steps(self) -> int:
        return self.newton.steps

    def deviance(self) -> float:
        return self.newton.deviance()


class NoEngine:
    """Stands in where every row is separated, and so fitted exactly with no finite coefficient."""

    coefficients: Floats = np.empty(0)
    pearson = 0.0
    n_steps = 0

    @property
    def equations(self) -> NoReturn:
        raise AssertionError("a component whose rows are all separated has no equations")

    information = equations

    def deviance(self) -> float:
        return 0.0


Engine: TypeAlias = LeastSquaresEngine | NewtonEngine | NoEngine
