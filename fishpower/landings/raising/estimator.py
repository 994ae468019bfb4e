"""Raised numbers and their covariance, from counts by box and class.

Both estimators are a sum over boxes of R1 R2 R3 a y. The paper's takes the factors from weights at every
stage; the single ratio takes R3 and R2 from counts of units. Each variance is a sum of outer products of
the units' residuals, so a stage costs one matrix product a stratum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import require_memory
from fishpower.landings.raising.design import SLACK, Level, SamplingDesign
from fishpower.landings.raising.length_weight import middles
from fishpower.landings.raising.units import add_rows

STAGES = ("day", "boat", "box", "fish")
_WHOLE = 1 - SLACK


class Variance(NamedTuple):
    covariance: Floats  # by stratum; NaN where there is none
    terms: list[Floats]  # its parts, by stage
    staged: Flags  # the strata whose terms are those of STAGES
    undivided: Flags  # the strata that could not be split by stage
    unknown: Flags  # the domains that have no variance
    adjusted: Flags  # the domains that got one by the rule for a lone unit

    def by_stage(self, multiples: Floats) -> dict[str, Floats]:
        """Return each stage's variance in a sum of multiples of the strata's layers."""
        n, layers = multiples.shape
        size = self.covariance.shape[1] // layers
        variances = np.zeros((len(STAGES), n, size))
        for own, term in zip(variances, self.terms, strict=False):
            own[:] = np.einsum("sg,sgkhk,sh->sk", multiples, term.reshape(n, *(layers, size) * 2), multiples)
        stages = dict(zip(STAGES, variances[:, self.staged].sum(axis=1), strict=True))
        return stages | {"undivided": variances[:, ~self.staged].sum(axis=(0, 1))}


class Estimate:
    """Each domain's classes lie in the layer that `layers` gives it, so that layers can be scaled apart."""

    def __init__(
        self,
        design: SamplingDesign,
        bounds: Floats,
        counts: Floats,
        layers: Ints,
        *,
        single_ratio: bool,
        by_counts: bool,
    ) -> None:
        d = self._design = design
        self._layers, self.n_layers = layers, int(layers.max()) + 1
        counts = self._in_layers(counts, layers[d.domain.of_box])
        self._bounds, self._counts, self._single_ratio = bounds, counts, single_ratio
        self._a = d.box_weight / d.measured_weight
        self._n_boxes, self._n_boats = d.lot.children(d.box), d.day.children(d.boat)
        self.n_days, self.days_of_domain = d.stratum.children(d.day), d.domain.children(d.cell)
        lot_cell, cell_domain = d.lot.within(d.cell), d.cell.within(d.domain)

        boxes_weight = d.lot.total(d.box_weight)
        lots_weight = np.bincount(lot_cell, d.lot_weight)
        cells_weight = np.bincount(cell_domain, d.cell_weight)
        if by_counts:
            assert d.boxes_total is not None and d.boats_total is not None
            self._f3, self._f2 = self._n_boxes / d.boxes_total, self._n_boats / d.boats_total
        else:
            self._f3 = boxes_weight / d.lot_weight
            self._f2 = _share(lots_weight, d.cell_weight, d.cell.within(d.day))
        if by_counts and d.days_total is not None:
            self.f1 = self.n_days / d.days_total
        else:
            self.f1 = _share(cells_weight, d.domain_weight, d.domain.within(d.stratum))
        self._whole_domain = cells_weight >= _WHOLE * d.domain_weight
        self._whole_domain |= ((self.f1 >= _WHOLE) & (self.n_days == 1))[d.domain.within(d.stratum)]
        self._whole_cell = lots_weight >= _WHOLE * d.cell_weight

        if single_ratio:
            assert d.boxes_total is not None and d.boats_total is not None
            r3, r2 = d.boxes_total / self._n_boxes, (d.boats_total / self._n_boats)[d.cell.within(d.day)]
        else:
            r3, r2 = d.lot_weight / boxes_weight, d.cell_weight / lots_weight
        below = r3[d.lot.of_box] * r2[d.cell.of_box]
        self._raising = below * (d.domain_weight / d.domain.total(below * d.box_weight))[d.domain.of_box]
        self.per_fish = self._raising * self._a

        self._cell_numbers, self._cell_weight = self._raised(d.cell)
        self.by_domain = add_rows(self._cell_numbers, cell_domain, d.domain.size)
        self.by_stratum = add_rows(self.by_domain, d.domain.within(d.stratum), d.stratum.size)
        self._domain_ratio = self.by_domain / d.domain_weight[:, None]

    def _in_layers(self, rows: Floats, layers: Ints) -> Floats:
        if self.n_layers == 1:
            return rows
        require_memory(32.0 * rows.size * self.n_layers, "The table by category", "Use wider classes.")
        wide = np.zeros((len(rows), self.n_layers, rows.shape[1]))
        wide[np.arange(len(rows)), layers] = rows
        return wide.reshape(len(rows), -1)

    def _raised(self, level: Level) -> tuple[Floats, Floats]:
        """Return what each unit adds to the total numbers and the total weight."""
        numbers = add_rows(self._counts, level.of_box, level.size, self.per_fish)
        return numbers, level.total(self._raising * self._design.box_weight)

    def variance(self, form: str, adjust_lone: bool) -> Variance:
        d = self._design
        size = self._counts.shape[1]
        require_memory(32.0 * d.stratum.size * size**2, "The covariance by stratum", "Use wider classes.")
        domain_stratum = d.domain.within(d.stratum)
        lone = self.days_of_domain == 1
        undivided = (d.stratum.total(self._lone_below) > 0) & (form == "three-stage")
        staged = ~undivided & (form == "three-stage")
        # The only day that landed a category has no variance between days, but may have some within.
        hidden = self._lone_below | ((d.cell.children(d.lot) == 1) & ~self._whole_cell)[d.cell.of_box]
        unknown = lone & (~self._whole_domain | (d.domain.total(hidden) > 0))
        partial = (
            (self._f2 < _WHOLE)[d.day.of_box] | (self._f3 < _WHOLE)[d.lot.of_box] | (self._a > 1 + SLACK)
        )
        census = (self.f1 >= _WHOLE) & (d.stratum.total(partial) == 0)

        between = self._jackknife() if form == "jackknife" else self._between_days()
        between *= np.where(census, 0, np.where(staged, np.maximum(1 - self.f1, 0), 1))[:, None, None]
        adjusted = unknown & (adjust_lone and d.domain.size > 1)
        if adjusted.any():
            between += self._about_the_others(adjusted)
        unknown &= ~adjusted
        reach = np.where(lone, ~adjusted, np.where(staged, self.f1, 0)[domain_stratum])
        terms = [between, *(self._within_days(reach) if reach.any() else ())]
        covariance = sum(terms[1:], between)
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        covariance[domain_stratum[unknown]] = np.nan
        return Variance(covariance, terms, staged, undivided, unknown, adjusted)

    def _about_the_others(self, lone: Flags) -> Floats:
        """Return, by stratum, the squares of lone units' residuals from the ratio of the other domains.

        The others are those of the same category, if there are any. The square holds the unit's own variance
        and the true difference between the domains, so it errs on the high side.
        """
        d = self._design
        category = d.boxes.take(d.domain.example).group(d.domain_keys[len(d.keys.strata) :])[0]
        numbers = self.by_domain.reshape(d.domain.size, self.n_layers, -1).sum(axis=1)
        own = np.column_stack([numbers, d.domain_weight])
        others = add_rows(own, category, int(category.max()) + 1)[category] - own
        alone = np.bincount(category)[category] == 1
        others[alone] = own.sum(axis=0) - own[alone]
        residuals = (numbers - others[:, :-1] * (d.domain_weight / others[:, -1])[:, None]) * lone[:, None]
        by_day = add_rows(self._in_layers(residuals, self._layers), d.domain.within(d.day), d.day.size)
        return self._products(by_day, d.day.within(d.stratum), np.ones(d.day.size))

    @lazy
    def _lone_below(self) -> Flags:
        """Mark the boxes under a stage at which one unit was taken of several."""
        d = self._design
        boat = (self._n_boats == 1) & (self._f2 < _WHOLE)
        box = (self._n_boxes == 1) & (self._f3 < _WHOLE)
        fish = (self._counts.sum(axis=1) < 1 + SLACK) & (self._a > 1 + SLACK)
        return boat[d.day.of_box] | box[d.lot.of_box] | fish

    def _between_days(self) -> Floats:
        d = self._design
        residuals = (
            self._cell_numbers - self._cell_weight[:, None] * self._domain_ratio[d.cell.within(d.domain)]
        )
        by_day = add_rows(residuals, d.cell.within(d.day), d.day.size)
        return self._spread(by_day, d.day, d.stratum, np.ones(d.stratum.size))

    def _jackknife(self) -> Floats:
        d = self._design
        domain = d.cell.within(d.domain)
        landed, has_others = d.domain_weight[domain], self.days_of_domain[domain] > 1
        residuals = self._cell_numbers - self._cell_weight[:, None] * self._domain_ratio[domain]
        # Leaving a day out moves a ratio estimate by its residual over the share of weight that remains.
        scale = np.divide(landed, landed - self._cell_weight, out=np.zeros(len(landed)), where=has_others)
        changes = add_rows(residuals, d.cell.within(d.day), d.day.size, scale)
        return self._spread(changes, d.day, d.stratum, (1 - 1 / self.n_days) ** 2)

    def _within_days(self, reach: Floats) -> list[Floats]:
        """Return the boat, box and fish terms. reach is the factor (f1) that each domain's terms carry."""
        d = self._design
        lot_numbers, lot_weight = self._raised(d.lot)
        lot_domain = d.lot.within(d.domain)
        if self._single_ratio:
            above = own = self._domain_ratio[lot_domain]
        else:
            above = (self._cell_numbers / self._cell_weight[:, None])[d.lot.within(d.cell)]
            own = lot_numbers / lot_weight[:, None]
        residuals = lot_numbers - lot_weight[:, None] * above
        by_boat = add_rows(residuals, d.lot.within(d.boat), d.boat.size, np.sqrt(reach[lot_domain]))
        boats = self._spread(by_boat, d.boat, d.day, 1 - self._f2)

        lot_reach = reach[lot_domain] * self._f2[d.lot.within(d.day)]
        by_box = (
            self.per_fish[:, None] * self._counts
            - (self._raising * d.box_weight)[:, None] * own[d.lot.of_box]
        )
        boxes = self._spread(by_box, d.box, d.lot, lot_reach * (1 - self._f3))

        return [boats, boxes, self._within_boxes((lot_reach * self._f3)[d.lot.of_box])]

    def _within_boxes(self, reach: Floats) -> Floats:
        """Return the term for the measured part of a box, a random sample of fish that is raised by weight.

        A fish of class k with a share s of that weight has the residual e_k - s y. Fish are not weighed one
        by one, so s is taken to go as the cube of the middle of the class.
        """
        y, stratum = self._counts, self._design.stratum
        cubes = np.tile(middles(self._bounds) ** 3, self.n_layers)
        shares = cubes / (y @ cubes)[:, None]
        by_weight = y * shares
        squares = (by_weight * shares).sum(axis=1)
        factor = reach * (1 - 1 / self._a) * self.per_fish**2 * _n_over_df(y.sum(axis=1))
        # The sum of the residuals' outer products, with the square completed.
        term = self._products(squares[:, None] * y - by_weight, stratum.of_box, factor / squares)
        term -= self._products(by_weight, stratum.of_box, factor / squares)
        k = np.arange(len(cubes))
        term[:, k, k] = np.maximum(term[:, k, k] + add_rows(y, stratum.of_box, stratum.size, factor), 0)
        return term

    def _spread(self, values: Floats, level: Level, parent: Level, factor: Floats) -> Floats:
        """Return, by stratum, the sum over parents of factor n/(n-1) sum (u - mean u)(u - mean u)'."""
        of_unit, n = level.within(parent), parent.children(level)
        means = add_rows(values, of_unit, parent.size) / n[:, None]
        weights = (np.maximum(factor, 0) * _n_over_df(n))[of_unit]
        return self._products(values - means[of_unit], level.within(self._design.stratum), weights)

    def _products(self, rows: Floats, stratum: Ints, weights: Floats) -> Floats:
        order = np.argsort(stratum, kind="stable")
        scaled = rows[order] * np.sqrt(weights[order])[:, None]
        parts = np.split(scaled, np.cumsum(np.bincount(stratum))[:-1])
        return np.array([part.T @ part for part in parts])


def _n_over_df(n: Floats) -> Floats:
    return np.divide(n, n - 1, out=np.zeros(len(n)), where=n > 1 + SLACK)


def _share(part: Floats, whole: Floats, parent: Ints) -> Floats:
    return np.bincount(parent, part) / np.bincount(parent, whole)


def require_counts(design: SamplingDesign, purpose: str, *roles: str) -> None:
    missing = [role for role in roles if getattr(design, role) is None]
    if missing:
        raise InputError(
            f"{purpose} needs the number of units that exist, sampled or not. "
            f"Add or name the column for {' and '.join(missing)}."
        )
