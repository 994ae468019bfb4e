"""The log effects of one term, with their slopes in the parameters of every part.

Relative to a reference, the slopes in one part are C = D + L U': D has at most one entry a row, at the
level's own parameter, and L and U have few columns. That form lets every kind of error be found without C
itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower.power.part import Part


class Gradient(NamedTuple):
    parameters: Ints  # of each level; -1 where it has none
    own: Floats  # D, with 0 where there is no parameter
    left: Floats  # L: (levels, k)
    right: Floats  # U: (parameters, k)

    @classmethod
    def plain(cls, part: Part, parameters: Ints) -> Gradient:
        none = np.empty((len(parameters), 0)), np.empty((len(part.coefficients), 0))
        return cls(parameters, 1.0 * (parameters >= 0), *none)

    def relative(self, lambdas: Floats) -> Gradient:
        """Return the gradient of the effects less the reference's."""
        mean = self.transposed_times(lambdas[:, None])
        left = np.column_stack([self.left, -np.ones(len(lambdas))])
        return self._replace(left=left, right=np.hstack([self.right, mean]))

    def times(self, x: Floats) -> Floats:
        return self.own[:, None] * x[self.parameters] + self.left @ (self.right.T @ x)

    def transposed_times(self, x: Floats) -> Floats:
        product, has = self.right @ (self.left.T @ x), self.parameters >= 0
        product[self.parameters[has]] += self.own[has, None] * x[has]
        return product


class Estimates(NamedTuple):
    log_effect: Floats  # before any reference
    gradients: list[Gradient]  # one for each part that has a model
    presence: Floats | None = None


def plain_estimates(part: Part, term: int) -> Estimates:
    return Estimates(part.effects(term), [Gradient.plain(part, part.parameters(term))])


def slope_estimates(parts: list[Part], term: int) -> tuple[Estimates, Flags]:
    """Return a covariate's slope in each part, and whether it is estimable."""
    gradients = [
        Gradient.plain(part, np.where(np.arange(len(parts)) == k, part.parameters(term), -1))
        for k, part in enumerate(parts)
        if part.has_model
    ]
    slopes = np.concatenate([part.effects(term) for part in parts])
    return Estimates(slopes, gradients), np.concatenate([part.groups(term) for part in parts]) > 0
