"""The predictor of the standard haul in each year and place, given the data.

The standard haul has the rows' weighted mean of every fixed column but the year and the habitat, and 0 for
the other random effects. Write b for its row of the design, x for the coefficients and phi G for their
covariance. The predictor is about normal, of mean b'x and variance phi b'G b. That variance is the whole
predictor's: the fields' level is confounded with the year effects, so their own is far too large.

Outside the normal family the posterior is skewed. Its mean lies -phi t / 2 from the mode, where t is G times
the gradient of ln det C (Tierney and Kadane, 1986, to first order), and x is taken there.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._machine import thread_count
from fishpower.linear.base import PROBE_TOLERANCE
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.mixed.henderson import MixedModelEquations
from fishpower.model.component import ComponentFit
from fishpower.model.predictor import Predictor


class Places(NamedTuple):
    """Where the predictor is wanted, with the terms that take a value of their own there.

    Attributes
    ----------
    cells : ndarray of int, shape (places,)
        In the lattice.
    levels : dict of int to ndarray of int, shape (places,)
        By factor.
    values : dict of int to ndarray, shape (places,)
        By the position of a slope among the covariates.
    """

    cells: Ints
    levels: dict[int, Ints]
    values: dict[int, Floats]


class PlacePosterior:
    """One part's predictor at some places, in each of its years.

    Attributes
    ----------
    part : ComponentFit
    habitat : ndarray, shape (places, k)
        The design's columns for the k parameters that differ among the places of a cell.
    means : ndarray, shape (years, places)
        Infinite where the part is separated, and NaN where a place or a year cannot be compared.
    shifts : ndarray, shape (years, places)
        The part of the means that is beyond the mode.
    variances : ndarray, shape (years, places)
    """

    def __init__(self, part: ComponentFit, places: Places) -> None:
        self.part = part
        self._cells = places.cells
        self._model = model = cast(MixedModelEquations, part.information)
        spec = part.frame.spec
        assert spec.fields is not None and spec.fields.years is not None
        self._year = year = spec.require("year", "fields")
        self._field_years = spec.fields.years.find(part.frame.levels[year])
        self._of_habitat, self.habitat, has_level = _habitat_design(part, places)
        is_compared = part.groups(year) == 1
        self._hauls = _standard_hauls(part, is_compared, places)

        units = np.zeros((model.size, len(self._of_habitat)))
        units[self._of_habitat, np.arange(units.shape[1])] = 1
        solved = model.inverse_times(np.hstack([self._hauls, units]))
        # G times each year's haul, and G's columns for the habitat: all that is needed beyond its diagonal.
        self._by_haul, self._by_habitat = np.hsplit(solved, [len(is_compared)])
        shift = _mean_less_mode(part, model)
        self.shifts = self._predictor(shift)
        self.means = self._predictor(part.coefficients) + self.shifts
        years = range(len(is_compared))
        self.variances = np.array([self.variance(t, self._cells, self.habitat) for t in years])

        # A predictor is estimable if no null vector of the design moves it.
        is_known = np.outer(is_compared, has_level)
        for probe in model.null_probes.T if model.is_deficient else ():
            is_known &= np.abs(self._predictor(probe)) <= PROBE_TOLERANCE
        self.means[~is_known] = np.nan
        if part.limits:
            by_place = sum(part.limits[f][levels] for f, levels in places.levels.items())
            pull = part.limits[year][:, None] + by_place
            self.means = np.where(pull == 0, self.means, np.copysign(np.inf, pull))

    def _field_parameters(self, year: int, cells: Ints) -> list[Ints]:
        """Return the parameters of some cells in the spatial field and, if there is one, the yearly."""
        spatial, *yearly = (self._model.blocks[f] for f in self.part.frame.spec.field_terms)
        offset = self._field_years[year] * (spatial.stop - spatial.start)
        return [spatial.start + cells, *(block.start + offset + cells for block in yearly)]

    def _predictor(self, x: Floats) -> Floats:
        by_year = np.einsum("i,it->t", x, self._hauls)
        by_place = np.einsum("pk,k->p", self.habitat, x[self._of_habitat])
        fields = [
            sum(x[some] for some in self._field_parameters(t, self._cells)) for t in range(len(by_year))
        ]
        return by_year[:, None] + by_place + np.array(fields)

    def variance(self, year: int, cells: Ints, habitat: Floats) -> Floats:
        """Return phi b'G b in one year, at some cells with these rows of habitat."""
        inverse = self._model.factorised.selected_inverse()
        assert inverse.in_fields is not None
        of_fields = self._field_parameters(year, cells)
        by_haul = self._by_haul[:, year]
        total = sum(inverse.diagonal[some] + 2 * by_haul[some] for some in of_fields)
        total += (self._hauls[:, year] * by_haul).sum()
        if len(of_fields) > 1:
            total += 2 * inverse.in_fields.with_spatial[self._field_years[year], cells]
        with_rest = by_haul[self._of_habitat] + sum(self._by_habitat[some] for some in of_fields)
        with_itself = np.einsum("pk,kl->pl", habitat, self._by_habitat[self._of_habitat])
        total += (habitat * (2 * with_rest + with_itself)).sum(axis=1)
        return self.part.dispersion * np.maximum(total, 0)

    def gradient(self, weights: Floats) -> Floats:
        """Return that of each year's sum of weights x predictor, as (parameters, years)."""
        gradient = self._hauls * weights.sum(axis=1)
        gradient[self._of_habitat] += np.einsum("pk,tp->kt", self.habitat, weights)
        for year, of_year in enumerate(weights):
            for some in self._field_parameters(year, self._cells):
                gradient[:, year] += np.bincount(some, of_year, len(gradient))
        return gradient


def at_rows(part: ComponentFit, rows: Rows) -> tuple[Floats, Floats]:
    """Return the standard haul's shift and variance in the year and cell of each of some rows."""
    spec = part.frame.spec
    cells = rows.factors[spec.field_terms[0]]
    years = rows.factors[spec.require("year", "fields")].levels()
    posterior = PlacePosterior(part, Places(np.arange(cells.size), {}, {}))
    return posterior.shifts[years, cells.levels()], posterior.variances[years, cells.levels()]


def _habitat_design(part: ComponentFit, places: Places) -> tuple[Ints, Floats, Flags]:
    """Return the habitat's parameters, their columns at the places, and the places that have them all."""
    n_factors = len(part.level_indices)
    parameters: list[int] = []
    columns = []
    has_level = np.ones(len(places.cells), bool)
    for factor, levels in places.levels.items():
        if not part.omits(factor):
            of_places = part.parameters(factor)[levels]
            has_level &= of_places >= 0
            distinct = np.unique(of_places[of_places >= 0])
            parameters += distinct.tolist()
            columns += [of_places == parameter for parameter in distinct]
    for slope, values in places.values.items():
        if not part.omits(n_factors + slope):
            parameters += part.parameters(n_factors + slope).tolist()
            columns.append(values - part.information.sums.shift[slope])
    design = np.array(columns, float).reshape(len(columns), len(has_level)).T
    return np.array(parameters, np.intp), design, has_level


def _standard_hauls(part: ComponentFit, is_compared: Flags, places: Places) -> Floats:
    """Return b without the fields and the habitat, as (parameters, years).

    The mean is over the rows of the years that can be compared, which keeps it estimable.
    """
    model = part.information
    spec = part.frame.spec
    year = spec.require("year", "fields")
    fixed = [f for f in range(len(spec.terms)) if f not in spec.random]
    sums = model.sums.select(fixed, range(len(spec.covariates)))
    if part.newton is not None:  # its sums are weighted by the curvature
        by_rows = part.map_reduce("The standard haul", partial(_fixed_sums, fixed))
        sums = by_rows.shifted(sums.shift)
    counted = is_compared[part.level_indices[year]].astype(float)
    of_years = sums.margins[fixed.index(year)]
    mean = np.zeros(model.size)
    for k, factor in enumerate(fixed):
        if factor != year and (factor not in places.levels or part.omits(factor)):
            mean[model.blocks[factor]] = sums.cells(k, fixed.index(year)).times(counted[:, None], 1)[:, 0]
    is_habitat = [
        k in places.values and not part.omits(len(spec.terms) + k) for k in range(len(spec.covariates))
    ]
    mean[model.slopes] = np.where(is_habitat, 0, counted @ of_years.totals[:, :-1])

    hauls = np.outer(mean / (counted @ of_years.weights), is_compared)
    if part.omits(year):  # its one level holds the constant
        hauls[model.blocks[year]] = 1
    else:
        hauls[part.parameters(year)[is_compared], is_compared] = 1
    return hauls


def _fixed_sums(fixed: list[int], predictor: Predictor, rows: Rows) -> CrossProducts:
    of_fixed = rows.pattern(rows.weights)._replace(factors=[rows.factors[f] for f in fixed])
    return CrossProducts.of(of_fixed, thread_count(predictor.threads))


def _mean_less_mode(part: ComponentFit, model: MixedModelEquations) -> Floats:
    """Under ML the coefficients are not the joint mode, and one step of Newton's method goes there first."""
    if (newton := part.newton) is None:
        return np.zeros(model.size)
    leverages = model.factorised.leverages()
    changes = newton.rows.map_reduce(
        partial(leverages.changes, newton.family, newton.coefficients, newton.rows.threads)
    )
    return model.step_for(newton.gradient - part.dispersion * changes.determinant / 2)
