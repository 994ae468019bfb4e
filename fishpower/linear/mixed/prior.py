"""P, the precision of the random effects, times the dispersion. It is zero for the fixed effects.

An ordinary random factor of variance g times the dispersion adds the ridge 1 / g to its levels. Fields add a
sparse block. Derivatives are in the ln g of each random factor in turn, and then in the fields' correlation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower.linear.mixed.fields import FieldEntries, FieldPrecision, PlacedFields

NO_CORRELATIONS = np.empty(0)


class PriorParameters(NamedTuple):
    """What a search finds out about the random effects.

    Attributes
    ----------
    ratios : ndarray, shape (random factors,)
        g, each variance over the dispersion.
    correlations : ndarray
        With fields, ln(range) and, for AR(1), atanh(rho).
    """

    ratios: Floats
    correlations: Floats = NO_CORRELATIONS

    def distance(self, other: PriorParameters) -> float:
        """Return the greatest difference, on the scales of the search."""
        differences = np.append(np.log(self.ratios / other.ratios), self.correlations - other.correlations)
        return float(np.abs(differences).max(initial=0))


class Prior:
    """P at some parameters. blocks are the random factors' parameters, of which any fields' come last.

    Attributes
    ----------
    parameters : PriorParameters
    ridge : ndarray, shape (size,)
        The diagonal that the ordinary factors add.
    fields : FieldPrecision or None
    log_determinant : float
        Over the random effects.
    log_determinant_slopes : ndarray, shape (p,)
    """

    def __init__(
        self, size: int, blocks: Sequence[slice], fields: PlacedFields | None, parameters: PriorParameters
    ) -> None:
        self.parameters = parameters
        n_ordinary = len(blocks) - (0 if fields is None else fields.structure.n_factors)
        ratios, field_ratios = np.split(parameters.ratios, [n_ordinary])
        self._ordinary = blocks[:n_ordinary]
        self.ridge = np.zeros(size)
        for block, ratio in zip(self._ordinary, ratios, strict=True):
            self.ridge[block] = 1 / ratio
        n_levels = np.array([block.stop - block.start for block in self._ordinary], float)
        self.log_determinant = -float(n_levels @ np.log(ratios))
        self.log_determinant_slopes = -n_levels
        self.fields = None
        if fields is not None:
            self.fields = FieldPrecision(fields.structure, field_ratios, parameters.correlations)
            self._in_fields = fields.parameters
            self.log_determinant += self.fields.log_determinant
            self.log_determinant_slopes = np.append(-n_levels, self.fields.log_determinant_slopes)

    def _fields_of(self, x: Floats) -> Floats:
        return x[self._in_fields].reshape(*self._in_fields.shape, -1)

    def _placed(self, like: Floats, where: slice | Ints, values: Floats) -> Floats:
        whole = np.zeros(like.shape)
        whole[where] = values.reshape(whole[where].shape)
        return whole

    def times(self, x: Floats) -> Floats:
        """Return P x, for a vector x."""
        product = self.ridge * x
        if self.fields is not None:
            product[self._in_fields] = self.fields.times(self._fields_of(x))[..., 0]
        return product

    def slopes_times(self, x: Floats) -> Iterator[Floats]:
        """Yield dP x for each parameter. x has the shape (size,) or (size, k)."""
        for block in self._ordinary:
            yield self._placed(x, block, -self.ridge[block.start] * x[block])
        if self.fields is not None:
            for product in self.fields.slopes_times(self._fields_of(x)):
                yield self._placed(x, self._in_fields, product)

    def relative_slopes_times(self, x: Floats) -> Iterator[Floats]:
        """Yield P^-1 dP x for each parameter, for a vector x."""
        for block in self._ordinary:
            yield self._placed(x, block, -x[block])
        if self.fields is not None:
            for product in self.fields.relative_slopes_times(x[self._in_fields]):
                yield self._placed(x, self._in_fields, product)

    def determinant_slopes(self, inverse: SelectedInverse) -> Floats:
        """Return the slopes of ln det C - ln det P. That in a ln g is the factor's effective parameters."""
        traces = [-self.ridge[block.start] * inverse.diagonal[block].sum() for block in self._ordinary]
        if self.fields is not None:
            assert inverse.in_fields is not None
            traces += list(self.fields.traces(inverse.in_fields))
        return np.array(traces) - self.log_determinant_slopes


class SelectedInverse(NamedTuple):
    """The entries of G that are kept once it has been found within a factor.

    Attributes
    ----------
    start : int
        They are known from this place on, in the order of elimination.
    diagonal : ndarray, shape (size,)
    in_fields : FieldEntries or None
    """

    start: int
    diagonal: Floats
    in_fields: FieldEntries | None = None
