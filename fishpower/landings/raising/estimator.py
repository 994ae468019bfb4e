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
from fishpower.landings.raising.design import SLACK, SamplingDesign, Stage
from fishpower.landings.raising.length_weight import middles
from fishpower.landings.raising.units import add_rows

STAGES = ("day", "boat", "box", "fish")
_WHOLE = 1 - SLACK


class StratumVariances(NamedTuple):
    """The sampling covariance of each stratum. Below, size is n_layers * n_classes.

    Attributes
    ----------
    covariance : ndarray, shape (n_strata, size, size)
        NaN where it cannot be estimated.
    terms : list of ndarray, shape (n_strata, size, size)
        Its parts, in the order of STAGES. There may be only the first.
    staged, undivided : ndarray of bool, shape (n_strata,)
        Under "three-stage", the strata that could be split by stage, and those that could not.
    unknown, adjusted : ndarray of bool, shape (n_domains,)
        The domains that have no variance, and those that got one by the rule for a lone unit.
    """

    covariance: Floats
    terms: list[Floats]
    staged: Flags
    undivided: Flags
    unknown: Flags
    adjusted: Flags

    def by_stage(self, multiples: Floats) -> dict[str, Floats]:
        """Return each stage's variance in a sum of multiples of the strata's layers."""
        n, layers = multiples.shape
        size = self.covariance.shape[1] // layers
        variances = np.zeros((len(STAGES), n, size))
        for of_stage, term in zip(variances, self.terms, strict=False):
            of_stage[:] = np.einsum(
                "sg,sgkhk,sh->sk", multiples, term.reshape(n, *(layers, size) * 2), multiples
            )
        stages = dict(zip(STAGES, variances[:, self.staged].sum(axis=1), strict=True))
        return stages | {"undivided": variances[:, ~self.staged].sum(axis=(0, 1))}


class RaisingEstimator:
    """The raised numbers, from which `variance` goes on.

    Each domain's classes lie in the layer that `layers` gives it, so that layers can be scaled apart. As in
    Cochran, f1, f2 and f3 are the sampled fractions of days, vessels and boxes.

    Attributes
    ----------
    n_layers : int
    per_fish : ndarray, shape (n_boxes,)
        The number landed that each measured fish of a box stands for.
    by_domain : ndarray, shape (n_domains, n_layers * n_classes)
        The numbers landed.
    by_stratum : ndarray, shape (n_strata, n_layers * n_classes)
        The same, summed.
    n_days, f1 : ndarray, shape (n_strata,)
        The days sampled, and the fraction that they are.
    days_of_domain : ndarray of int, shape (n_domains,)
        The days on which each domain was sampled.
    """

    def __init__(
        self,
        design: SamplingDesign,
        bounds: Floats,
        counts: Floats,
        *,
        layers: Ints,
        single_ratio: bool,
        by_counts: bool,
    ) -> None:
        self._design = design
        self._layers = layers
        self.n_layers = int(layers.max()) + 1
        self._bounds = bounds
        self._counts = self._in_layers(counts, layers[design.domain.of_box])
        self._single_ratio = single_ratio
        self._a = design.box_weight / design.measured_weight  # raises the measured fish to their box
        self._n_boxes = design.lot.children(design.box)
        self._n_boats = design.day.children(design.boat)
        self.n_days = design.stratum.children(design.day)
        self.days_of_domain = design.domain.children(design.cell)
        lot_cell = design.lot.within(design.cell)
        cell_domain = design.cell.within(design.domain)

        # The sampled fractions, from the weight sampled in each lot, cell and domain, or from counts.
        boxes_weight = design.lot.total(design.box_weight)
        lots_weight = np.bincount(lot_cell, design.lot_weight)
        cells_weight = np.bincount(cell_domain, design.cell_weight)
        if by_counts:
            assert design.boxes_total is not None and design.boats_total is not None
            self._f3 = self._n_boxes / design.boxes_total
            self._f2 = self._n_boats / design.boats_total
        else:
            self._f3 = boxes_weight / design.lot_weight
            self._f2 = _share(lots_weight, design.cell_weight, design.cell.within(design.day))
        if by_counts and design.days_total is not None:
            self.f1 = self.n_days / design.days_total
        else:
            self.f1 = _share(cells_weight, design.domain_weight, design.domain.within(design.stratum))
        self._whole_domain = cells_weight >= _WHOLE * design.domain_weight
        self._whole_domain |= ((self.f1 >= _WHOLE) & (self.n_days == 1))[design.domain.within(design.stratum)]
        self._whole_cell = lots_weight >= _WHOLE * design.cell_weight

        # The factors that raise a box to its lot (r3), its cell (r2) and its domain (r1).
        if single_ratio:
            assert design.boxes_total is not None and design.boats_total is not None
            r3 = design.boxes_total / self._n_boxes
            r2 = (design.boats_total / self._n_boats)[design.cell.within(design.day)]
        else:
            r3 = design.lot_weight / boxes_weight
            r2 = design.cell_weight / lots_weight
        below = r3[design.lot.of_box] * r2[design.cell.of_box]
        r1 = design.domain_weight / design.domain.total(below * design.box_weight)
        self._raising = below * r1[design.domain.of_box]
        self.per_fish = self._raising * self._a

        self._cell_numbers, self._cell_weight = self._raised(design.cell)
        self.by_domain = add_rows(self._cell_numbers, cell_domain, design.domain.size)
        self.by_stratum = add_rows(self.by_domain, design.domain.within(design.stratum), design.stratum.size)
        self._domain_ratio = self.by_domain / design.domain_weight[:, None]

    def _in_layers(self, rows: Floats, layers: Ints) -> Floats:
        """Widen (rows, classes) to (rows, layers * classes), with zeros outside each row's layer."""
        if self.n_layers == 1:
            return rows
        require_memory(32.0 * rows.size * self.n_layers, "The table by category", "Use wider classes.")
        wide = np.zeros((len(rows), self.n_layers, rows.shape[1]))
        wide[np.arange(len(rows)), layers] = rows
        return wide.reshape(len(rows), -1)

    def _raised(self, stage: Stage) -> tuple[Floats, Floats]:
        """Return what each unit adds to the total numbers and the total weight."""
        numbers = add_rows(self._counts, stage.of_box, stage.size, self.per_fish)
        return numbers, stage.total(self._raising * self._design.box_weight)

    def variance(self, form: str, adjust_lone: bool) -> StratumVariances:
        design = self._design
        size = self._counts.shape[1]
        require_memory(
            32.0 * design.stratum.size * size**2, "The covariance by stratum", "Use wider classes."
        )
        domain_stratum = design.domain.within(design.stratum)
        undivided = (design.stratum.total(self._lone_below) > 0) & (form == "three-stage")
        staged = ~undivided & (form == "three-stage")

        # The only day that landed a category has no variance between days, but may have some within.
        lone = self.days_of_domain == 1
        lone_lot = (design.cell.children(design.lot) == 1) & ~self._whole_cell
        unknown_within = design.domain.total(self._lone_below | lone_lot[design.cell.of_box]) > 0
        unknown = lone & (~self._whole_domain | unknown_within)

        in_part = (self._f2 < _WHOLE)[design.day.of_box] | (self._f3 < _WHOLE)[design.lot.of_box]
        in_part |= self._a > 1 + SLACK
        census = (self.f1 >= _WHOLE) & (design.stratum.total(in_part) == 0)
        finite_correction = np.where(census, 0, np.where(staged, np.maximum(1 - self.f1, 0), 1))
        between = self._jackknife() if form == "jackknife" else self._between_days()
        between *= finite_correction[:, None, None]
        adjusted = unknown & (adjust_lone and design.domain.size > 1)
        if adjusted.any():
            between += self._about_the_others(adjusted)
        unknown &= ~adjusted

        fraction_above = np.where(lone, ~adjusted, np.where(staged, self.f1, 0)[domain_stratum])
        terms = [between, *(self._within_days(fraction_above) if fraction_above.any() else ())]
        covariance = sum(terms[1:], between)
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        covariance[domain_stratum[unknown]] = np.nan
        return StratumVariances(
            covariance, terms, staged=staged, undivided=undivided, unknown=unknown, adjusted=adjusted
        )

    def _about_the_others(self, lone: Flags) -> Floats:
        """Return, by stratum, the squares of lone units' residuals from the ratio of the other domains.

        The others are those of the same category, if there are any. The square holds the unit's own variance
        and the true difference between the domains, so it errs on the high side.
        """
        design = self._design
        category = design.domains.group(design.category_keys)[0]
        numbers = self.by_domain.reshape(design.domain.size, self.n_layers, -1).sum(axis=1)
        totals = np.column_stack([numbers, design.domain_weight])
        others = add_rows(totals, category, int(category.max()) + 1)[category] - totals
        alone = np.bincount(category)[category] == 1
        others[alone] = totals.sum(axis=0) - totals[alone]
        expected = others[:, :-1] * (design.domain_weight / others[:, -1])[:, None]
        residuals = self._in_layers((numbers - expected) * lone[:, None], self._layers)
        by_day = add_rows(residuals, design.domain.within(design.day), design.day.size)
        return self._outer_products(by_day, design.day.within(design.stratum), np.ones(design.day.size))

    @lazy
    def _lone_below(self) -> Flags:
        """Mark the boxes under a stage at which one unit was taken of several."""
        design = self._design
        boat = (self._n_boats == 1) & (self._f2 < _WHOLE)
        box = (self._n_boxes == 1) & (self._f3 < _WHOLE)
        fish = (self._counts.sum(axis=1) < 1 + SLACK) & (self._a > 1 + SLACK)
        return boat[design.day.of_box] | box[design.lot.of_box] | fish

    def _cell_residuals(self) -> Floats:
        """Return each cell's numbers less those that its weight would have at its domain's ratio."""
        domain = self._design.cell.within(self._design.domain)
        return self._cell_numbers - self._cell_weight[:, None] * self._domain_ratio[domain]

    def _between_days(self) -> Floats:
        """Return the variance of a ratio estimate from the days' residuals, with no finite correction."""
        design = self._design
        by_day = add_rows(self._cell_residuals(), design.cell.within(design.day), design.day.size)
        return self._between_units(by_day, design.day, design.stratum, np.ones(design.stratum.size))

    def _jackknife(self) -> Floats:
        design = self._design
        domain = design.cell.within(design.domain)
        landed = design.domain_weight[domain]
        has_others = self.days_of_domain[domain] > 1
        # Leaving a day out moves a ratio estimate by its residual over the share of weight that remains.
        scale = np.divide(landed, landed - self._cell_weight, out=np.zeros(len(landed)), where=has_others)
        changes = add_rows(self._cell_residuals(), design.cell.within(design.day), design.day.size, scale)
        return self._between_units(changes, design.day, design.stratum, (1 - 1 / self.n_days) ** 2)

    def _within_days(self, fraction_above: Floats) -> list[Floats]:
        """Return the vessel, box and fish terms, each times its domain's fraction_above (f1)."""
        design = self._design
        lot_numbers, lot_weight = self._raised(design.lot)
        lot_domain = design.lot.within(design.domain)
        if self._single_ratio:
            cell_ratio = self._domain_ratio[lot_domain]
            lot_ratio = cell_ratio
        else:
            cell_ratio = (self._cell_numbers / self._cell_weight[:, None])[design.lot.within(design.cell)]
            lot_ratio = lot_numbers / lot_weight[:, None]
        residuals = lot_numbers - lot_weight[:, None] * cell_ratio
        by_boat = add_rows(
            residuals, design.lot.within(design.boat), design.boat.size, np.sqrt(fraction_above[lot_domain])
        )
        boats = self._between_units(by_boat, design.boat, design.day, 1 - self._f2)

        above_lot = fraction_above[lot_domain] * self._f2[design.lot.within(design.day)]
        by_box = (
            self.per_fish[:, None] * self._counts
            - (self._raising * design.box_weight)[:, None] * lot_ratio[design.lot.of_box]
        )
        boxes = self._between_units(by_box, design.box, design.lot, above_lot * (1 - self._f3))

        return [boats, boxes, self._within_boxes((above_lot * self._f3)[design.lot.of_box])]

    def _within_boxes(self, fraction_above: Floats) -> Floats:
        """Return the term for the measured part of a box, a random sample of fish that is raised by weight.

        A fish of class k with a share s of that weight has the residual e_k - s y. Fish are not weighed one
        by one, so s is taken to go as the cube of the middle of the class.
        """
        y = self._counts
        stratum = self._design.stratum
        cubes = np.tile(middles(self._bounds) ** 3, self.n_layers)
        shares = cubes / (y @ cubes)[:, None]
        by_weight = y * shares
        squares = (by_weight * shares).sum(axis=1)
        factor = fraction_above * (1 - 1 / self._a) * self.per_fish**2 * _n_over_df(y.sum(axis=1))
        # The sum of the residuals' outer products, with the square completed.
        term = self._outer_products(squares[:, None] * y - by_weight, stratum.of_box, factor / squares)
        term -= self._outer_products(by_weight, stratum.of_box, factor / squares)
        k = np.arange(len(cubes))
        term[:, k, k] = np.maximum(term[:, k, k] + add_rows(y, stratum.of_box, stratum.size, factor), 0)
        return term

    def _between_units(self, values: Floats, stage: Stage, parent: Stage, factor: Floats) -> Floats:
        """Return, by stratum, the sum over parents of factor n/(n-1) sum (u - mean u)(u - mean u)'."""
        of_unit = stage.within(parent)
        n = parent.children(stage)
        means = add_rows(values, of_unit, parent.size) / n[:, None]
        weights = (np.maximum(factor, 0) * _n_over_df(n))[of_unit]
        return self._outer_products(values - means[of_unit], stage.within(self._design.stratum), weights)

    def _outer_products(self, rows: Floats, stratum: Ints, weights: Floats) -> Floats:
        """Return, by stratum, the weighted sum of the outer products of its rows."""
        order = np.argsort(stratum, kind="stable")
        scaled = rows[order] * np.sqrt(weights[order])[:, None]
        parts = np.split(scaled, np.cumsum(np.bincount(stratum))[:-1])
        return np.array([part.T @ part for part in parts])


def _n_over_df(n: Floats) -> Floats:
    """Return n / (n - 1), and 0 for a single unit."""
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
