"""The density of every year x stratum cell, fished or not, where a random term lets them differ.

A cell's density is its mean given the data: exp(fixed effects + predicted effect + v / 2), where v is the
variance that is left in the random effect. That is near 0 in a well fished cell, and the term's whole
variance in an empty one. Without it the index would fall as the fleet withdraws from the grounds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower._machine import require_memory
from fishpower.linear.base import PROBE_TOLERANCE
from fishpower.linear.glm.families import BINOMIAL
from fishpower.logbook.coded_batches import Crossing
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.spec import Term
from fishpower.model import delta
from fishpower.model.averaging import EffectDistributions, nested_terms, predicted_effects
from fishpower.model.component import ComponentFit
from fishpower.model.contrasts import EffectJacobian, ReferenceContrast
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import Effects
from fishpower.model.logbook_fit import LogbookModel

_PURPOSE = "An area-weighted index"


def labels_of(fit: LogbookModel, crossing: Crossing) -> dict[str, Array]:
    """Return, by column, the labels of a crossing's cells. A constant has no column."""
    return {
        name: part[indices]
        for k, indices in zip(crossing.factors, crossing.cells.parts, strict=True)
        for name, part in zip(fit.spec.terms[k].columns, fit.levels[k].parts, strict=False)
    }


def levels_in(labels: Mapping[str, Array], columns: Sequence[str]) -> Levels:
    return Levels(tuple(labels[name] for name in columns))


def cell_names(years: Levels, strata: Levels, wanted: Flags) -> list[str]:
    year_of, stratum_of = wanted.nonzero()
    return list(map("{}:{}".format, years.shown()[year_of], strata.shown()[stratum_of]))


class _CellPresence(NamedTuple):
    """What the errors need to know of the cells' chances of a catch.

    Attributes
    ----------
    mean : MeanPresence
        Has a row for each cell that is inside.
    inside : ndarray of bool, shape (cells,)
        The cells whose log odds are finite.
    year_variances : ndarray, shape (years,)
        Of the log odds, from random terms that are nested in the year.
    """

    mean: delta.MeanPresence
    inside: Flags
    year_variances: Floats


class AreaCells:
    """The year x stratum cells of a fit with a random term of year and place.

    A private array over the cells is flat, with the strata of one year together.

    Attributes
    ----------
    fit : LogbookModel
    year : Term
    years, strata : Levels
    rows_by_year : ndarray of int, shape (years,)
    densities : ndarray, shape (years, strata)
        Up to a common factor. NaN where a cell cannot be compared with the others.
    known : ndarray of bool, shape (years, strata)
        The cells that were fished and have a density.
    """

    def __init__(
        self, fit: LogbookModel, strata: Levels, fished: Flags, codes: dict[int, Ints], year: int
    ) -> None:
        self.fit = fit
        self.year = fit.spec.terms[year]
        self.years = fit.levels[year]
        self.strata = strata
        self.rows_by_year = fit.frame.margins[year].counts
        self._term = year
        self._years = np.repeat(np.arange(self.years.size), strata.size)
        # Each cell's level in every factor that the cell decides. One never fished is past the fitted ones.
        self._codes = codes
        self._presence: _CellPresence | None = None
        positive = fit.parts[-1]
        limits = self._summed(fit.parts[0].limits)  # below 0 where a catch is impossible, above if certain
        logs = self._predictor(positive, fished.ravel()) + self._left_variance(positive) / 2
        densities = np.exp(logs - np.nanmax(logs, initial=0))
        if fit.is_delta:
            chances, self._presence = self._chances(fit.parts[0], fished.ravel(), limits)
            densities *= chances
        self.densities = np.where(limits < 0, 0, densities).reshape(fished.shape)
        self.known = fished & np.isfinite(self.densities)

    @classmethod
    def of(
        cls, fit: LogbookModel, year: Term, columns: tuple[str, ...], nested: list[int]
    ) -> AreaCells | None:
        """Return None unless a random term crosses the year with the strata, or with groups of them."""
        spec = fit.spec
        batches = fit.frame.batches(_PURPOSE)
        year_term = spec.require("year", "area-weighted index")
        years = fit.levels[year_term]
        labels = labels_of(fit, Crossing.found_in(batches, nested))
        strata, (stratum_of,) = unite([levels_in(labels, columns)])
        fished = np.zeros((years.size, strata.size), bool)
        fished[years.find(levels_in(labels, year.columns)), stratum_of] = True

        # Find the columns that a stratum decides, and the random terms that are the cells by another name.
        by_stratum = dict(zip(columns, strata.parts, strict=True))
        aliases: dict[int, Ints] = {}
        for f, term in enumerate(spec.terms):
            if f in nested or term.role == "vessel" or fit.levels[f].size > fished.size:
                continue
            crossing = Crossing.found_in(batches, [*nested, f])
            labels = labels_of(fit, crossing)
            stratum_of = strata.find(levels_in(labels, columns))
            first = np.unique(stratum_of, return_index=True)[1]
            for name in term.columns:
                if (labels[name][first][stratum_of] == labels[name]).all():
                    by_stratum[name] = labels[name][first]
            if f in spec.random and len(stratum_of) == np.count_nonzero(fished):
                # Each fished cell has one level. An empty cell has a new one.
                year_of = years.find(levels_in(labels, year.columns))
                aliases[f] = fit.levels[f].size + np.arange(fished.size)
                aliases[f][year_of * strata.size + stratum_of] = crossing.cells.parts[-1]

        year_of, stratum_of = np.divmod(np.arange(fished.size), strata.size)
        by_cell = {name: part[stratum_of] for name, part in by_stratum.items()}
        by_cell |= {name: part[year_of] for name, part in zip(year.columns, years.parts, strict=True)}
        codes = {
            f: _codes(fit.levels[f], levels_in(by_cell, term.columns))
            for f, term in enumerate(spec.terms)
            if term.columns and set(term.columns) <= set(by_cell)
        }
        crosses_year = any(f in codes and set(year.columns) < set(spec.terms[f].columns) for f in spec.random)
        if not crosses_year and aliases.keys() <= codes.keys():
            return None
        return cls(fit, strata, fished, aliases | codes, year_term)

    def _at(self, factor: int, by_level: Array, unseen: float) -> Array:
        """Return the value of each cell's level in a factor, or `unseen` for a level never fished."""
        return np.append(by_level, unseen)[np.minimum(self._codes[factor], len(by_level))]

    def _summed(self, by_factor: list[Floats]) -> Floats:
        """Return each cell's sum, over the factors that it decides, of its level's value."""
        by_cell = (self._at(f, by_factor[f], 0) for f in self._codes if by_factor)
        return sum(by_cell, np.zeros(len(self._years)))

    def _predictor(self, part: ComponentFit, fished: Flags) -> Floats:
        """Return the cells' share of the predictor, or NaN where it cannot be compared with the others'."""
        random = self.fit.spec.random
        eta = np.sum(
            [self._at(f, part.effects(f), 0 if f in random else np.nan) for f in self._codes], axis=0
        )
        if (finite := np.isfinite(eta) & fished).any():
            # Cells can be compared where every null vector adds the same to them.
            for probe in part.equations.null_probes.T:
                added = self._summed(
                    [np.append(probe, 0)[part.parameters(f)] for f in range(len(part.level_indices))]
                )
                usual = np.sort(added[finite])[np.count_nonzero(finite) // 2]
                eta[np.abs(added - usual) > PROBE_TOLERANCE] = np.nan
        return eta

    def _left_variance(self, part: ComponentFit) -> Floats:
        """Return the variance of each cell's random effects, given the data."""
        total = np.zeros(len(self._years))
        for f in part.variances.keys() & self._codes.keys():
            total += self._at(f, part.conditional_variances[f], part.variances[f])
        return total

    def _chances(
        self, presence: ComponentFit, fished: Flags, limits: Floats
    ) -> tuple[Floats, _CellPresence | None]:
        """A cell's chance of a catch is the mean over all the rows, each moved to the cell."""
        if not presence.has_model:
            return np.where(limits > 0, 1.0, np.nan), None
        codes = {f: of_cells for f, of_cells in self._codes.items() if not presence.omits(f)}
        if not codes:
            return np.ones(len(limits)), None
        log_odds = self._predictor(presence, fished)
        inside = np.isfinite(log_odds)
        members = {f: np.isin(np.arange(self.fit.levels[f].size), codes[f][inside]) for f in codes}
        others = [f for f in presence.variances if f not in codes]
        nested = nested_terms(presence, self._term, among=others)
        by_year = predicted_effects(presence, nested, self._term)
        all_count = delta.zeros_are_rare(presence, self.fit.parts[1], self._term)
        anchor = (inside & fished).argmax()
        moved_rows = delta.CounterfactualRows.among(presence, members, all_count, nested)
        moved_rows = moved_rows._replace(anchors={f: int(of_cells[anchor]) for f, of_cells in codes.items()})
        shifts = log_odds - log_odds[anchor] + by_year.corrections[self._years]
        distributions = self._distributions(presence, by_year.distributions)
        distributions = distributions._replace(weights=distributions.weights[inside])
        mean = delta.MeanPresence(
            presence, moved_rows, shifts[inside], distributions, np.unique(limits[limits > 0])
        )
        chances = np.full(len(log_odds), np.nan)
        chances[inside] = mean.chances
        for limit, chance in mean.at_limits.items():
            chances[limits == limit] = chance
        return chances, _CellPresence(mean, inside, by_year.variances)

    def _distributions(self, presence: ComponentFit, by_year: EffectDistributions) -> EffectDistributions:
        """Return each cell's offsets: its year's, and for a level never fished, a spread like the others'."""
        variances = np.zeros(len(self._years))
        for f in presence.variances.keys() & self._codes.keys():
            is_new = self._codes[f] >= self.fit.levels[f].size
            variances[is_new] += np.mean(presence.effects(f) ** 2)
        if not variances.any():
            return by_year._replace(weights=by_year.weights[self._years])
        distinct, which = np.unique(variances, return_inverse=True)
        spread = by_year.plus(EffectDistributions.normal(distinct))
        return spread._replace(weights=spread.weights[which * self.years.size + self._years])

    def counted(self, amounts: Floats, empty: str) -> Floats:
        """Return area x density in the cells that count. amounts are NaN where there is no density."""
        if empty == "impute" and (lost := np.isnan(amounts)).any():
            named = cell_names(self.years, self.strata, lost)
            raise InputError(
                f"{len(named):,} year x stratum cells ({listing(named, 4)}) cannot be compared with the "
                "others, as when their vessels fished nowhere else. Use larger strata, give these an area "
                "of 0, or choose the rule 'common' or 'zero' for empty cells."
            )
        return amounts if empty == "impute" else np.where(self.known, amounts, 0)

    def errors(
        self, shares: Floats, contrast: ReferenceContrast, options: ErrorOptions
    ) -> tuple[Floats, float | Floats]:
        """Return the errors of predicting the log index. The cells have these shares of their year."""
        n_years = self.years.size
        jacobians = []
        unseen = np.zeros(n_years)
        extra = np.zeros(n_years)
        for part in (part for part in self.fit.parts if part.has_model):
            require_memory(40 * n_years * part.size, _PURPOSE, "Leave out the largest random term.")
            # The slopes of each year's log total in the parameters, and in each cell's predictor.
            slopes = np.zeros((n_years, part.size))
            weights = shares.ravel()
            if part.family == BINOMIAL and self._presence is not None:
                mean, inside, year_variances = self._presence
                by_point = np.zeros((n_years, mean.left.shape[1]))
                np.add.at(by_point, self._years[inside], weights[inside, None] * mean.left)
                slopes = by_point @ mean.gradient_at_points.T
                weights = np.where(inside, weights, 0)
                weights[inside] *= mean.shift_slopes
                extra = year_variances * np.bincount(self._years, weights, n_years) ** 2
            for f, codes in self._codes.items():
                parameters = self._at(f, part.parameters(f), -1)
                np.add.at(slopes, (self._years, parameters), weights * (parameters >= 0))
                # An effect that was never seen is independent of the data, and adds its whole variance.
                if (new := codes >= self.fit.levels[f].size).any():
                    by_level = np.zeros((n_years, codes.max() + 1))
                    np.add.at(by_level, (self._years[new], codes[new]), weights[new])
                    relative = by_level - contrast.lambdas @ by_level
                    unseen += part.variances.get(f, 0) * (relative**2).sum(axis=1)
            jacobians.append(
                EffectJacobian(np.full(n_years, -1), np.zeros(n_years), np.eye(n_years), slopes.T)
            )
        labels = self.years.shown()
        effects = Effects(self._term, labels, np.zeros(n_years), contrast, jacobians, extra_variances=extra)
        se, df = self.fit.errors.of(effects, options)
        return np.sqrt(se**2 + unseen), df


def _codes(fitted: Levels, wanted: Levels) -> Ints:
    """Return each wanted label's level. Those that were not fitted are numbered on from the last."""
    indices = fitted.find(wanted)
    return np.where(indices < 0, fitted.size + unite([wanted])[1][0], indices)
