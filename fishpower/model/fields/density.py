"""The density of each year and place, and the index and centre of gravity that sum it over the domain.

A density is the mean of the standard haul's catch rate, given the data: exp(m + v / 2) for a predictor of
mean m and variance v, times the mean chance of a catch in a delta model. Without v / 2 the index would fall
as the fleet leaves the grounds. The log of a sum of densities has the gradient sum of share x b, which gives
its error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.linear.glm.families import BINOMIAL
from fishpower.logbook.levels import Levels
from fishpower.model.component import ComponentFit
from fishpower.model.contrasts import EffectJacobian
from fishpower.model.fields.posterior import PlacePosterior, Places

# The trapezoid rule over a normal variable z. Its step must also follow the rise of expit, in log odds.
_MAX_Z = 8.0
_Z_STEP = 0.7
_MAX_NODES = 500


def mean_chance(log_odds: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the mean of expit over a normal distribution, and the slope of its logarithm in the log odds."""
    spread = np.sqrt(variances)
    step = _Z_STEP / np.nanmax(spread, initial=1)
    nodes = np.linspace(-_MAX_Z, _MAX_Z, min(int(2 * _MAX_Z / step) + 2, _MAX_NODES))
    masses = np.exp(-(nodes**2) / 2)
    mean = np.zeros(log_odds.shape)
    slope = np.zeros(log_odds.shape)
    for node, mass in zip(nodes, masses / masses.sum(), strict=True):
        chance = BINOMIAL.mean(log_odds + node * spread)
        mean += mass * chance
        slope += mass * chance * (1 - chance)
    return mean, np.divide(slope, mean, out=np.zeros(mean.shape), where=mean > 0)


class _PartSlopes(NamedTuple):
    """A part's `posterior`, and the `slopes` of ln density in its predictor, of shape (years, places)."""

    posterior: PlacePosterior
    slopes: Floats


class DomainDensity:
    """The densities of a fit with fields over its domain. Places with no area are left out.

    Attributes
    ----------
    lattice : Lattice
    cells : ndarray of int, shape (places,)
        In the lattice.
    areas : ndarray, shape (places,)
    totals : ndarray, shape (years,)
        Of area x density. 0 where nothing was caught, and NaN where a year cannot be compared.
    has_total : ndarray of bool, shape (years,)
        Neither of those.
    shares : ndarray, shape (years, places)
        Of the total, and 0 in a year that has none.
    presence : ndarray, shape (years,), or None
        The mean chance of a catch over the domain.
    corrections : ndarray, shape (years, places)
        v / 2.
    n_rows : ndarray of int, shape (years, cells of the lattice)
    """

    def __init__(self, parts: list[ComponentFit]) -> None:
        frame = parts[-1].frame
        places, self.areas = _places(parts[-1])
        self.cells = places.cells
        assert frame.spec.field_structure is not None
        self.lattice = frame.spec.field_structure.lattice
        year = frame.spec.require("year", "fields")
        shape = (frame.levels[year].size, len(self.cells))
        self.presence: Floats | None = None
        self.corrections = np.zeros(shape)
        self._parts: list[_PartSlopes] = []
        densities = np.ones(shape)
        for part in parts:
            of_part = self._mean_of(part, places, shape)
            # Where presence is impossible, the size of a catch is unknown and does not matter.
            densities = np.where(densities == 0, 0, densities * of_part)
            if part.family == BINOMIAL:
                self.presence = (of_part * self.areas).sum(axis=1) / self.areas.sum()
        if np.isnan(densities).any(axis=1).all():
            raise InputError(_no_density(parts[-1], places))
        amounts = densities * self.areas
        self.totals = amounts.sum(axis=1)
        self.has_total = (self.totals > 0) & np.isfinite(self.totals)
        self.shares = np.zeros(shape)
        self.shares[self.has_total] = amounts[self.has_total] / self.totals[self.has_total, None]
        self.n_rows = _rows_by_year_and_cell(parts[-1])

    def _mean_of(self, part: ComponentFit, places: Places, shape: tuple[int, int]) -> Floats:
        """Return a part's factor of the densities, and keep what its errors need."""
        if not part.has_model:  # every row's presence is fitted exactly
            by_year = part.limits[part.frame.spec.require("year", "fields")]
            return np.broadcast_to(np.where(by_year[:, None] < 0, 0.0, 1.0), shape)
        posterior = PlacePosterior(part, places)
        if part.family == BINOMIAL:
            chances, slopes = mean_chance(posterior.means, posterior.variances)
            self._parts.append(_PartSlopes(posterior, slopes))
            return chances
        self._parts.append(_PartSlopes(posterior, np.ones(shape)))
        self.corrections = posterior.variances / 2
        with np.errstate(over="ignore"):
            return np.exp(posterior.means + self.corrections)

    def gradients(self, weights: Floats) -> list[EffectJacobian]:
        """Return those of each year's sum of weights x ln density, in the coefficients of each part."""
        n_years = len(weights)
        return [
            EffectJacobian(
                np.full(n_years, -1), np.zeros(n_years), np.eye(n_years), posterior.gradient(weights * slopes)
            )
            for posterior, slopes in self._parts
        ]

    @property
    def unfished_shares(self) -> Floats:
        """The share of each year's total that lies in cells with no row in that year."""
        return (self.shares * (self.n_rows[:, self.cells] == 0)).sum(axis=1)

    @property
    def fished_shares_of_area(self) -> Floats:
        return (self.areas * (self.n_rows[:, self.cells] > 0)).sum(axis=1) / self.areas.sum()

    def by_cell(self) -> tuple[Ints, dict[str, Array]]:
        """Return the domain's cells, and their n, area, estimate and se as (years, cells)."""
        cells, cell_of_place = np.unique(self.cells, return_inverse=True)

        def summed(by_place: Floats) -> Floats:
            return np.bincount(cell_of_place, by_place, len(cells))

        areas = summed(self.areas)
        shares = np.array([summed(of_year) for of_year in self.shares])
        variances = np.zeros(shares.shape)
        for posterior, slopes in self._parts:
            for year, weights in enumerate(self.shares * slopes):
                # The log of a cell's sum moves as the predictor at its places' weighted mean habitat.
                total = summed(weights)
                habitat = np.array([summed(weights * column) for column in posterior.habitat.T])
                habitat = habitat.reshape(-1, len(cells)).T / np.where(total > 0, total, 1)[:, None]
                slope = total / np.where(shares[year] > 0, shares[year], 1)
                variances[year] += slope**2 * posterior.variance(year, cells, habitat)
        return cells, {
            "n": self.n_rows[:, cells],
            "area": np.broadcast_to(areas, shares.shape),
            "estimate": shares * self.totals[:, None] / areas,
            "se": np.where(shares > 0, np.sqrt(variances), np.nan),
        }


def _places(part: ComponentFit) -> tuple[Places, Floats]:
    """Return the domain's places as the model codes them, and their areas."""
    spec = part.frame.spec
    assert spec.fields is not None and spec.fields.structure is not None and spec.fields.domain is not None
    domain = spec.fields.domain
    counted = domain.areas > 0
    cells = spec.fields.structure.lattice.find(domain.i, domain.j)[counted]
    levels = {}
    for factor, term in enumerate(spec.terms):
        if term.columns and set(term.columns) <= domain.labels.keys():
            columns = (domain.labels[column] for column in term.columns)
            labels = Levels(tuple(column.levels[column.codes.levels()[counted]] for column in columns))
            labels, label_of_place = labels.distinct()
            found = part.frame.levels[factor].find(labels)
            if (found < 0).any():
                raise InputError(
                    f"The domain has levels of {term.name!r} that no fitted row has: "
                    f"{listing(labels.shown()[found < 0], 5)}. Merge them with others, or take them out."
                )
            levels[factor] = found[label_of_place]
    values = {name: numbers[counted] for name, numbers in domain.numbers.items() if name in spec.straight}
    for curve in spec.curves:
        if curve.column in domain.numbers:
            basis = curve.basis(domain.numbers[curve.column][counted], 1)
            values |= dict(zip(curve.names, basis, strict=True))
    if not levels and not values:
        cells, cell_of_place = np.unique(cells, return_inverse=True)
        return Places(cells, {}, {}), np.bincount(cell_of_place, domain.areas[counted])
    by_slope = {spec.covariates.index(name): column for name, column in values.items()}
    return Places(cells, levels, by_slope), domain.areas[counted]


def _no_density(part: ComponentFit, places: Places) -> str:
    spec = part.frame.spec
    names = [*(spec.terms[f].name for f in places.levels), *(spec.covariates[k] for k in places.values)]
    if not names:
        return (
            "No year has a finite effect, so there is no density. Leave out the terms that repeat the year."
        )
    return (
        f"The effects of the habitat ({listing(names, 6)}) cannot be estimated at every place of the domain, "
        "so there is no density to sum. Merge levels with few catches, leave out a term that repeats "
        "another, or take its column out of the domain."
    )


def _rows_by_year_and_cell(part: ComponentFit) -> Ints:
    frame = part.frame
    spec = frame.spec
    year = spec.require("year", "fields")
    spatial = spec.field_terms[0]
    n_cells = frame.levels[spatial].size
    shape = (frame.levels[year].size, n_cells)
    if len(spec.field_terms) > 1:
        assert spec.fields is not None and spec.fields.years is not None
        counts = frame.margins[spec.field_terms[1]].counts.reshape(-1, n_cells)
        return counts[spec.fields.years.find(frame.levels[year])]
    if frame.known_sums is not None and spec.weights is None:
        return frame.known_sums.cells(year, spatial).dense().astype(np.int64)
    return frame.batches("Counting").map_reduce(
        lambda batch: np.bincount(
            batch.rows.factors[year].levels().astype(np.int64) * n_cells
            + batch.rows.factors[spatial].levels(),
            minlength=shape[0] * n_cells,
        ).reshape(shape)
    )
