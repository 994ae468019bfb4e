"""The fit of a logbook's rows, whatever its family. `Fit` is its public face."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints, Table
from fishpower._core.linear import graph
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._result import Facts
from fishpower.linear.families import BINOMIAL, NORMAL
from fishpower.linear.model import LinearModel
from fishpower.logbook.creep import log_creep
from fishpower.logbook.design import Design
from fishpower.logbook.doubts import hauls_left_out, row_doubts
from fishpower.logbook.dropped import ZERO_CATCH, Dropped
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.logbook.hauls import read_hauls
from fishpower.logbook.sample import Sample
from fishpower.logbook.steps import sums_in_time_order
from fishpower.logbook.tally import tally_of
from fishpower.model import delta, doubts
from fishpower.model.effects import EffectModel, Effects, TableOptions
from fishpower.model.error_options import ErrorOptions
from fishpower.model.families import NamedFamily
from fishpower.model.gradients import Gradient
from fishpower.model.part import PART_NAMES, Part, prior
from fishpower.model.references import Reference, convention
from fishpower.model.standard_errors import StandardErrors
from fishpower.tables.source import Source


class LogbookModel(EffectModel):
    report = "power"

    def __init__(self, family: NamedFamily, parts: list[Part], dropped: Dropped) -> None:
        self.family, self.parts, self.dropped = family, parts, dropped
        self.sample = sample = parts[0].sample
        self.design, self.levels, self.as_pandas = sample.design, sample.levels, sample.source.is_pandas
        self.n_obs, self.n_separated = parts[0].n_obs, parts[0].n_separated
        self.rank, self.df_residual = parts[-1].rank, parts[-1].df_residual
        self.rss, self.sigma2 = parts[-1].pearson, parts[-1].dispersion
        self.n_vessels = (
            0 if (vessel := self.design.with_role("vessel")) is None else self.levels[vessel].size
        )
        self.errors = StandardErrors(parts)
        self._groups: dict[int, Ints] = {}
        self._deltas: dict[tuple[int, int], delta.DeltaEffects] = {}

    @classmethod
    def fit(cls, source: Source, design: Design, family: NamedFamily, threads: int) -> Self:
        """Fit a logbook. The lognormal needs only sums, so its rows are let go as they are read."""
        if family.name != "lognormal":
            sample, dropped = Sample.read(source, design, threads, zeros=family.keeps_zeros)
            return cls(family, family.fit(sample), dropped)
        tally = tally_of(read_hauls(source, design, threads))
        sums, levels = tally.settled(source)
        levels, sums = sums_in_time_order(design, levels, sums)
        sample = Sample.summed(source, design, levels, sums, threads)
        part = Part(sample, NORMAL, LinearModel(sums, threads))
        if source.rereadable:
            part.mend_rss()
        return cls(family, [part], tally.dropped)

    def refit(self, terms: Iterable[int]) -> LogbookModel:
        """Return the fit of the same rows with only these terms, in the design's order, or a constant."""
        factors, covariates = self.design.split(terms)
        sample = self.sample.with_terms(factors, covariates)
        if self.family.name != "lognormal":
            return LogbookModel(self.family, self.family.fit(sample), self.dropped)
        smaller = LinearModel(self.linear.sums.select(factors, covariates), self.linear.threads)
        return LogbookModel(self.family, [Part(sample, NORMAL, smaller)], self.dropped)

    def part(self, name: str) -> LogbookModel:
        """Return the presence or the positive part of a delta fit, as a fit of its own."""
        if not self.is_delta:
            raise AttributeError(f"Only a delta fit has a {name} part, and this one is {self.family.name}.")
        part = self.parts[PART_NAMES.index(name)]
        if name == "positive":
            zeros = {ZERO_CATCH: self.n_obs - part.n_obs} if part.n_obs < self.n_obs else {}
            family = NamedFamily.of(self.family.name.removeprefix("delta-"))
            return LogbookModel(family, [part.alone()], self.dropped + Dropped(zeros))
        if not part.has_model:
            raise InputError(
                "Presence is fitted as exactly 0 or 1 in every row, so it has no finite effect. The delta "
                "tables still give it, in the column presence."
            )
        return LogbookModel(NamedFamily("binomial", (BINOMIAL,)), [part], self.dropped)

    @property
    def of_rows(self) -> LogbookModel:
        """The model that can look at rows and cells. A grouped fit has to make one."""
        return self

    def able(self, term: int, errors: ErrorOptions) -> EffectModel:
        """Return the least model that can give a term's table with these errors."""
        return self

    @property
    def is_delta(self) -> bool:
        return len(self.parts) > 1

    @property
    def linear(self) -> LinearModel:
        return self.parts[-1].model

    @property
    def formula(self) -> str:
        return self.family.formula(self.design)

    @lazy
    def n_components(self) -> int:
        roles = [
            k for role in ("vessel", "stratum", "year") if (k := self.design.with_role(role)) is not None
        ]
        if len(roles) < 2:
            return 1
        (one, other), pairs = roles[:2], self.linear.sums.pairs
        cells = pairs[one, other] if (one, other) in pairs else pairs[other, one]
        return graph.components(cells.starts, cells.columns, cells.width)[1]

    @property
    def deviance(self) -> float:
        return sum(part.deviance for part in self.parts)

    @lazy
    def log_likelihood(self) -> float:
        fitted = self.sample.whole("The log-likelihood")
        total = sum(part.log_likelihood(fitted) for part in self.parts)
        if self.family.name == "delta-lognormal":
            total -= float(fitted.rows.y[fitted.rows.y > -np.inf].sum())
        return total

    @property
    def n_parameters(self) -> int:
        """The rank over all the parts, with the infinite effects of separation and without the dispersion."""
        return sum(part.whole_design.rank for part in self.parts)

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters + (self.parts[-1].family != BINOMIAL) - self.log_likelihood)

    def groups(self, term: int) -> Ints:
        if term not in self._groups:
            if self.is_delta and self.is_factor(term):
                self._groups[term] = delta.delta_groups(self.parts[0], self.parts[1], term)
            else:
                self._groups[term] = np.concatenate([part.groups(term) for part in self.parts])
        return self._groups[term]

    def sizes(self, term: int) -> tuple[Ints, Floats]:
        if self.is_factor(term):
            return self.sample.margins[term][:2]
        samples = [self.sample, *(part.alone().sample for part in self.parts[1:])]
        weights = [sample.margins[0].weights.sum() for sample in samples]
        return np.array([part.n_obs for part in self.parts]), np.array(weights)

    def log_creep(self, term: int) -> Floats | float:
        """Return the part of each level's effect that is put down to effort creep."""
        if (
            not self.design.creep
            or term != self.design.with_role("year")
            or self.parts[-1].family == BINOMIAL
        ):
            return 0.0
        return log_creep(self.design.creep, self.design.terms[term], self.levels[term])

    def effects(self, term: int, reference: Reference = None) -> Effects:
        # The year effects absorb an offset that depends on the year alone, so creep needs no other fit.
        own = (
            self._delta_effects(term, reference)
            if self.is_delta and self.is_factor(term)
            else self._plain_effects(term, reference)
        )
        return own._replace(log_effect=own.log_effect - self.log_creep(term))

    def _plain_effects(self, term: int, reference: Reference) -> Effects:
        """Return the parameters of a factor, or a slope in each part."""
        labels, count = self.labels(term), len(self.parts)
        if self.is_delta:
            labels = np.array([f"{labels[0]} ({part})" for part in PART_NAMES], object)
        gradients = [
            Gradient.plain(part.size, np.where(np.arange(count) == k, part.parameters(term), -1))
            for k, part in enumerate(self.parts)
            if part.has_model
        ]
        values = np.concatenate([part.effects(term) for part in self.parts])
        return Effects(term, labels, values, self.convention(term, reference), gradients)

    def _delta_effects(self, term: int, reference: Reference) -> Effects:
        (presence, positive), chosen = self.parts, self.convention(term, reference)
        group = max(1, int(delta.presence_groups(presence, term)[chosen.estimable].max(initial=0)))
        if (term, group) not in self._deltas:
            fitted = self.sample.whole("Presence")
            self._deltas[term, group] = delta.delta_effects(presence, positive, term, group, fitted)
        own = self._deltas[term, group]
        if not (finite := np.isfinite(own.log_effect))[chosen.estimable].all():
            groups = np.where(finite | ~chosen.estimable, self.groups(term), 0)
            chosen = convention(reference, self.design.terms[term].name, self.levels[term], groups)
        return Effects(term, self.labels(term), own.log_effect, chosen, own.gradients, own.presence)

    def standard_errors(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float]:
        return self.errors.of(effects, options)

    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats:
        return self.errors.covariance(effects, options)

    def unbiasing(self, variances: Floats, errors: ErrorOptions) -> Floats:
        if self.parts[0].family != NORMAL or errors.se != "classical":
            return np.exp(-variances / 2)
        return super().unbiasing(variances, errors)

    def effect_columns(self, term: int, options: TableOptions) -> dict[str, Array]:
        columns = super().effect_columns(term, options)
        return columns if self.parts[0].is_positive else columns | {"separated": self.separated(term)}

    def separated(self, term: int) -> Flags:
        """Tell the levels, or a covariate's slopes, that separation has left with no finite effect."""
        part = self.parts[0]
        if self.is_factor(term):
            return part.parameters(term) < 0
        lost = not part.groups(term)[0] and part.whole_design.estimable_slopes()[term - len(self.levels)]
        return np.array([lost, False][: len(self.parts)], bool)

    def log_nominal(self, year: int) -> Floats:
        if self.family.name == "lognormal":
            margin = self.linear.sums.margins[year]
            return margin.totals[:, -1] / margin.weights
        rows = self.sample.whole("The nominal series").rows
        levels, weights = rows.factors[year].levels(), prior(rows)
        if self.family.name == "binomial":
            above, below = weights * (rows.y > -np.inf), weights * (rows.y == -np.inf)
        else:
            above, below = weights * np.exp(rows.y), weights
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(levels, above) / np.bincount(levels, below))

    def contribution(self, term: int, fitted: FittedRows) -> Floats:
        """Return a term's share of each row's predictor, up to a constant. NaN where it is not estimable.

        For a delta fit, a factor's share is its combined log effect, and a covariate's or a curve's that in
        the positive part. Effort creep is no part of the predictor.
        """
        if self.is_factor(term):
            effects = self.effects(term)
            shares = effects.chosen.relative(effects.log_effect + self.log_creep(term))
            return np.where(effects.chosen.estimable, shares, np.nan).take(fitted.rows.factors[term].levels())
        part, total, first = self.parts[-1], np.zeros(len(fitted)), len(self.levels)
        for k in self.design.slopes_of(term):
            slope = part.effects(first + k)[0] if part.groups(first + k)[0] else np.nan
            total += slope * fitted.rows.covariates[k]
        return total

    def find_doubts(self) -> list[str]:
        solved = [part for part in self.parts if part.has_model]
        slopes = dict(enumerate(self.design.covariates, len(self.levels)))
        infinite = [name for term, name in slopes.items() if self.n_separated and self.separated(term)[0]]
        aliased = [name for term, name in slopes.items() if not all(part.groups(term)[0] for part in solved)]
        return [
            *row_doubts(self.design, self.levels, self.dropped, self.n_obs),
            *hauls_left_out(self.sample.source.chosen_by * self.family.keeps_zeros, self._has_zeros),
            *self._separation(infinite),
            *self.split_doubts(range(len(self.levels))),
            *doubts.aliased_covariates([name for name in aliased if name not in infinite]),
            *[doubts.NEARLY_DEPENDENT] * any(part.model.system.nearly_dependent for part in solved),
            *[doubts.NO_RESIDUAL_DF] * (not self.df_residual),
        ]

    def _has_zeros(self) -> bool:
        return self.sample.batches("Counting").total(lambda own: int((own.rows.y == -np.inf).sum())) > 0

    def _separation(self, slopes: list[str]) -> list[str]:
        if not self.n_separated:
            return []
        if self.is_delta and self.parts[1].n_obs == self.n_obs:
            return ["No catch is zero, so presence is 1 everywhere and the delta model is its positive part."]
        lost = {
            term.name: levels.take(self.separated(factor).nonzero()[0]).shown()
            for factor, (term, levels) in enumerate(zip(self.design.terms, self.levels, strict=True))
        }
        return doubts.separation(
            self.n_separated, self.parts[0].family == BINOMIAL, lost, slopes, self.is_delta
        )

    def facts(self) -> Facts:
        source, design, part, family = self.sample.source, self.design, self.parts[-1], self.family.name
        facts: Facts = {
            "family": family,
            **({"tweedie_power": part.family.power} if family == "tweedie" else {}),
            "formula": self.formula,
            "weights": design.weights,
            "source": source.name,
            "reading": source.notes,
            **self.figures(),
        }
        if design.core is not None:
            facts["core_fleet"] = design.core.facts
        if design.curves:
            facts["knots"] = {curve.name: list(curve.knots) for curve in design.curves}
        if design.creep and family != "binomial":
            facts["creep"] = design.creep
        if self.is_delta:
            facts["parts"] = dict(zip(PART_NAMES, map(_part_facts, self.parts), strict=True))
        elif part.family != NORMAL:
            facts |= _part_facts(part)
        return facts | {"warnings": self.doubts}

    def main_table(self) -> Table:
        if self.design.with_role("year") is not None:
            return self.index_table(TableOptions())
        return self.effect_table(0, TableOptions())


def _part_facts(part: Part) -> Facts:
    return {
        "n_obs": part.n_obs,
        "n_separated": part.n_separated,
        "rank": part.rank,
        "df_residual": part.df_residual,
        "deviance": part.deviance,
        "sigma2": part.dispersion,
        "steps": part.steps,
    }
