"""What an effect is relative to, and the slopes of a term's log effects in the coefficients of each part.

Relative to a reference, the slopes in one part are C = D + L U': D has at most one entry a row, at the
level's own parameter, and L and U have few columns. That form lets every kind of error be found without C
itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower.logbook.levels import Levels
from fishpower.tables.values.labels import find_levels

# A level of any type, a mapping of level to lambda, or None for the geometric mean.
Reference: TypeAlias = object


class ReferenceContrast(NamedTuple):
    """One level, or a weighted geometric mean of several, that a term's effects are relative to.

    Attributes
    ----------
    lambdas : ndarray, shape (levels,)
        The weights of the levels. They sum to 1, or are all 0 where there is no reference.
    estimable : ndarray of bool, shape (levels,)
        The levels that can be compared with the reference.
    """

    lambdas: Floats
    estimable: Flags

    def relative(self, values: Floats) -> Floats:
        used = self.lambdas != 0
        # Not a BLAS product: that would wake its threads, which then spin against those of the next fit.
        return values - (self.lambdas[used] * values[used]).sum()

    def relative_to_finite(self, values: Floats) -> Floats:
        """As `relative`, but the levels whose values are finite stand for the whole reference."""
        lambdas = np.where(np.isfinite(values), self.lambdas, 0)
        if not self.lambdas.any():
            return values
        if not lambdas.sum() > 0:
            return np.full(len(values), np.nan)
        if (lambdas == self.lambdas).all():
            return self.relative(values)
        return self._replace(lambdas=lambdas / lambdas.sum()).relative(values)


def reference_contrast(reference: Reference, name: str, levels: Levels, groups: Ints) -> ReferenceContrast:
    """Read a level, a mapping of level to lambda, or None for equal lambdas over group 1.

    Group 0 holds the levels that have no finite effect.
    """
    if reference is None:
        return ReferenceContrast((groups == 1) / max(np.count_nonzero(groups == 1), 1), groups == 1)
    shares = dict(reference) if isinstance(reference, Mapping) else None
    wanted = [reference] if shares is None else list(shares)
    shown = levels.shown()
    indices = find_levels(
        shown, [":".join(map(str, w)) if isinstance(w, tuple | list) else w for w in wanted]
    )
    if (indices < 0).any():
        unknown = wanted[int(indices.argmin())]
        raise InputError(
            f"The reference {unknown!r} is not a level of {name!r} among the fitted rows."
            f"{suggestion(unknown, shown)} The levels are {listing(shown, 10)}."
        )
    try:
        given = np.ones(1) if shares is None else np.array(list(shares.values()), float)
    except (TypeError, ValueError):
        given = np.full(len(indices), np.nan)
    if not (np.isfinite(given).all() and given.sum() > 1e-9 * np.abs(given).sum()):
        raise InputError("The reference's lambdas must be finite numbers with a positive sum.")
    lambdas = np.bincount(indices, given / given.sum(), levels.size)
    touched = np.unique(groups[lambdas != 0])
    if touched[0] == 0:
        raise InputError(
            f"The reference {listing(shown[(lambdas != 0) & (groups == 0)])} of {name!r} has no finite "
            "effect, because its catches are all zero or are separated. Choose another level."
        )
    if len(touched) > 1:
        raise InputError(
            f"The reference mixes levels of {name!r} that cannot be compared: components "
            f"{listing(touched)}. Take them all from one component."
        )
    return ReferenceContrast(lambdas, groups == touched[0])


def reference_from(labels: list[str] | None, levels: Iterable[object]) -> Reference:
    """Turn typed labels into a reference among levels, which may be numbers. The fit refuses unknown ones."""
    if not labels:
        return None
    by_label = {str(level): level for level in levels}
    named = list(dict.fromkeys(by_label.get(label, label) for label in labels))
    return named[0] if len(named) == 1 else dict.fromkeys(named, 1 / len(named))


class EffectJacobian(NamedTuple):
    """The slopes D + L U' of a term's log effects in the coefficients of one part.

    Attributes
    ----------
    parameters : ndarray of int, shape (levels,)
        The position of each level's coefficient; -1 where it has none.
    direct : ndarray, shape (levels,)
        The entries of D, with 0 where there is no coefficient.
    left, right : ndarray, shapes (levels, k) and (coefficients, k)
        L and U.
    """

    parameters: Ints
    direct: Floats
    left: Floats
    right: Floats

    @classmethod
    def plain(cls, size: int, parameters: Ints) -> EffectJacobian:
        """Return the gradient of effects that are themselves among a part's `size` parameters."""
        none = np.empty((len(parameters), 0)), np.empty((size, 0))
        return cls(parameters, 1.0 * (parameters >= 0), *none)

    def relative(self, lambdas: Floats) -> EffectJacobian:
        """Return the gradient of the effects less the reference's."""
        mean = self.transposed_times(lambdas[:, None])
        left = np.column_stack([self.left, -np.ones(len(lambdas))])
        return self._replace(left=left, right=np.hstack([self.right, mean]))

    def times(self, x: Floats) -> Floats:
        return self.direct[:, None] * x[self.parameters] + self.left @ (self.right.T @ x)

    def transposed_times(self, x: Floats) -> Floats:
        product = self.right @ (self.left.T @ x)
        has = self.parameters >= 0
        product[self.parameters[has]] += self.direct[has, None] * x[has]
        return product


def combined(gradients: Sequence[EffectJacobian], matrix: Floats) -> list[EffectJacobian]:
    """Return the gradients of matrix @ effects."""
    size = len(matrix)
    return [
        EffectJacobian(np.full(size, -1), np.zeros(size), np.eye(size), gradient.transposed_times(matrix.T))
        for gradient in gradients
    ]
