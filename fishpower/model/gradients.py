"""The slopes of one term's log effects in the parameters of every part.

Relative to a reference, the slopes in one part are C = D + L U': D has at most one entry a row, at the
level's own parameter, and L and U have few columns. That form lets every kind of error be found without C
itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints


class Gradient(NamedTuple):
    parameters: Ints  # of each level; -1 where it has none
    own: Floats  # D, with 0 where there is no parameter
    left: Floats  # L: (levels, k)
    right: Floats  # U: (parameters, k)

    @classmethod
    def plain(cls, size: int, parameters: Ints) -> Gradient:
        """Return the gradient of effects that are themselves among a part's `size` parameters."""
        none = np.empty((len(parameters), 0)), np.empty((size, 0))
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


def combined(gradients: Sequence[Gradient], matrix: Floats) -> list[Gradient]:
    """Return the gradients of matrix @ effects."""
    size = len(matrix)
    return [
        Gradient(np.full(size, -1), np.zeros(size), np.eye(size), own.transposed_times(matrix.T))
        for own in gradients
    ]
