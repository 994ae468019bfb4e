"""The fit of a logbook's rows, whatever its family. Users see it as `Fit`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints, Table
from fishpower._core.linear import glm, graph
from fishpower._errors import InputError, gravest_first, warn
from fishpower._lazy import lazy
from fishpower._result import Facts, warning_facts
from fishpower.linear.base import NormalEquations
from fishpower.linear.crossproducts import Rows, sum_margins
from fishpower.linear.glm.families import BINOMIAL, NORMAL
from fishpower.logbook.clean import ZERO_CATCH, Dropped, read_hauls
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.data_warnings import hauls_left_out, row_warnings
from fishpower.logbook.fields import on_lattice
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.passing_rows import ExpectedRows, SmallLogbook, read_again
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.sums import cross_products_of, cross_products_with_log_weights
from fishpower.logbook.time_steps import log_creep, sums_in_time_order
from fishpower.model import delta
from fishpower.model.checks import components, messages
from fishpower.model.checks.far_rows import far_rows
from fishpower.model.checks.fields import field_warnings
from fishpower.model.checks.incomplete_years import Incomplete, incomplete_ends
from fishpower.model.checks.random_terms import random_term_warnings
from fishpower.model.component import PART_NAMES, ComponentFit
from fishpower.model.contrasts import EffectJacobian, Reference, ReferenceContrast, reference_contrast
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.covariance.resampling import Refit
from fishpower.model.covariance.standard_errors import StandardErrors
from fishpower.model.derived.variances import field_facts, variance_facts
from fishpower.model.effects import EffectModel, Effects, TableOptions
from fishpower.model.families import PRESENCE, NamedFamily
from fishpower.model.fields.density import DomainDensity
from fishpower.model.fitting import fit_component, fit_components
from fishpower.tables.source import Source


class LogbookModel(EffectModel):
    """A logbook's fitted components, and the effects, errors and warnings that follow from them.

    Attributes
    ----------
    family : NamedFamily
    parts : list of ComponentFit
        One, or a delta model's presence and positive parts. rank, rss and sigma2 are those of the last.
    frame : ModelFrame
        The usable rows, which may have to be read again.
    errors : StandardErrors
    n_separated, n_vessels : int
    far_rows : list of str or None
        The lognormal's warning of rows that move a year; None until its rows have been checked.
    """

    report = "logbook.page"

    def __init__(self, family: NamedFamily, parts: list[ComponentFit], dropped: Dropped) -> None:
        self.family = family
        self.parts = parts
        self.dropped = dropped
        self.frame = frame = parts[-1].frame
        self.spec = frame.spec
        self.levels = frame.levels
        self.as_pandas = frame.source.is_pandas
        self.n_obs = parts[0].n_obs
        self.n_separated = parts[0].n_separated
        self.rank = parts[-1].rank
        self.df_residual = parts[-1].df_residual
        self.rss = parts[-1].pearson
        self.sigma2 = parts[-1].dispersion
        self.rank_is_exact = all(part.equations.rank_is_exact for part in parts if part.has_model)
        self.n_vessels = 0 if (vessel := self.spec.with_role("vessel")) is None else self.levels[vessel].size
        self.errors = StandardErrors(parts, partial(_refitted, family, parts))
        self._groups: dict[int, Ints] = {}
        self._deltas: dict[tuple[int, int], delta.DeltaEffects] = {}
        self.far_rows: list[str] | None = None

    @classmethod
    def fit(
        cls, source: Source, spec: ModelSpec, family: NamedFamily, threads: int, spill: str | None = None
    ) -> Self:
        """Fit a logbook. The lognormal needs only sums, so its rows are let go as they are read."""
        if not family.is_lognormal:
            frame, dropped = ModelFrame.read(source, spec, threads, spill, zeros=family.keeps_zeros)
            return cls(family, fit_components(on_lattice(frame), family), dropped)
        small = SmallLogbook()
        expected = ExpectedRows(source, spec, spill)
        hauls = expected.watch(small.watch(read_hauls(source, spec, threads), spec))
        log_weights = None
        if spec.random and spec.weights is not None:
            labelled, log_weights = cross_products_with_log_weights(hauls)
        else:
            labelled = cross_products_of(hauls)
        sums, levels = labelled.finish(source)
        levels, sums = sums_in_time_order(spec, levels, sums)
        kept = expected.rows(levels)
        frame = ModelFrame.summed(source, spec, levels, sums, threads, spill, log_weights, kept)
        model = cls(family, fit_components(on_lattice(frame), family), labelled.dropped)
        if (rows := small.rows(model.frame)) is not None:
            model.far_rows = far_rows(model.parts[0], rows)
        return model

    def refit(self, terms: Iterable[int], *, same_shape: bool = False) -> LogbookModel:
        """Return the fit of the same rows with only these terms, in the design's order, or a constant.

        With same_shape it keeps an estimated theta or power, so that the deviances can be compared.
        """
        family = (
            NamedFamily(self.family.name, tuple(part.family for part in self.parts))
            if same_shape
            else self.family
        )
        return LogbookModel(
            family, fit_components(self.frame.with_terms(*self.spec.split(terms)), family), self.dropped
        )

    def part(self, name: str) -> LogbookModel:
        """Return the presence or the positive part of a delta fit, as a fit of its own."""
        if not self.is_delta:
            raise AttributeError(f"Only a delta fit has a {name} part, and this one is {self.family.name}.")
        part = self.parts[PART_NAMES.index(name)]
        if name == "positive":
            zeros = {ZERO_CATCH: self.n_obs - part.n_obs} if part.n_obs < self.n_obs else {}
            family = self.family.positive
            return LogbookModel(family, [part.alone()], self.dropped + Dropped(zeros))
        if (spec := part.frame.spec).omitted:
            kept = [term for term, name in enumerate(spec.term_names) if name not in spec.omitted]
            part = fit_component(part.frame.with_terms(*spec.split(kept)), BINOMIAL)
        if not part.has_model:
            raise InputError(
                "Presence is fitted as exactly 0 or 1 in every row, so it has no finite effect. The delta "
                "tables still give it, in the column presence."
            )
        return LogbookModel(PRESENCE, [part], self.dropped)

    @lazy
    def with_reml_presence(self) -> LogbookModel:
        """The fit from which mean catch rates are taken.

        A mean presence needs the joint mode of the effects, which is REML's. So under ML, whose variance of
        presence can also be many times too large, that part is fitted again.
        """
        first = self.parts[0]
        if first.family != BINOMIAL or not first.variances or self.spec.reml:
            return self
        frame = replace(first.frame, spec=replace(first.frame.spec, reml=True))
        model = LogbookModel(self.family, [fit_component(frame, BINOMIAL), *self.parts[1:]], self.dropped)
        model.with_reml_presence = model
        return model

    @property
    def with_rows(self) -> LogbookModel:
        """The model that can look at rows and cells. A grouped fit has to make one."""
        return self

    def model_for(self, term: int, errors: ErrorOptions) -> EffectModel:
        """Return the least model that can give a term's table with these errors."""
        return self

    @property
    def is_delta(self) -> bool:
        return self.family.is_delta

    @property
    def linear(self) -> NormalEquations:
        return self.parts[-1].equations

    @property
    def formula(self) -> str:
        return self.family.formula(self.spec)

    @lazy
    def n_components(self) -> int:
        roles = [k for role in ("vessel", "stratum", "year") if (k := self.spec.with_role(role)) is not None]
        if len(roles) < 2:
            return 1
        one, other = roles[:2]
        pairs = self.linear.sums.compacted()[0].pairs
        cells = pairs[one, other] if (one, other) in pairs else pairs[other, one]
        return graph.components(cells.starts, cells.columns, cells.width)[1]

    @property
    def deviance(self) -> float:
        return sum(part.deviance for part in self.parts)

    @lazy
    def log_likelihood(self) -> float:
        total = sum(part.log_likelihood for part in self.parts)
        if self.is_delta and self.family.positive.is_lognormal:
            batches = self.frame.batches("The log-likelihood")
            total -= batches.map_reduce(lambda batch: float(batch.rows.y.sum(where=batch.rows.y > -np.inf)))
        return total

    @property
    def n_parameters(self) -> int:
        """The rank over all the parts, with the infinite effects of separation and without the dispersion."""
        return sum(part.whole_design.rank for part in self.parts)

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters + sum(part.n_further for part in self.parts) - self.log_likelihood)

    def groups(self, term: int) -> Ints:
        if term not in self._groups:
            if self.is_delta and self.is_factor(term):
                self._groups[term] = delta.delta_groups(self.parts[0], self.parts[1], term)
            else:
                self._groups[term] = np.concatenate([part.groups(term) for part in self.parts])
        return self._groups[term]

    def sizes(self, term: int) -> tuple[Ints, Floats]:
        if self.is_factor(term):
            return self.frame.margins[term][:2]
        samples = [self.frame, *(part.alone().frame for part in self.parts[1:])]
        weights = [frame.margins[0].weights.sum() for frame in samples]
        return np.array([part.n_obs for part in self.parts]), np.array(weights)

    def log_creep(self, term: int) -> Floats | float:
        """Return the part of each level's effect that is put down to effort creep."""
        if not self.spec.creep or term != self.spec.with_role("year") or self.family.is_presence:
            return 0.0
        return log_creep(self.spec.creep, self.spec.terms[term], self.levels[term])

    def effects(self, term: int, reference: Reference = None) -> Effects:
        # The year effects absorb an offset that depends on the year alone, so creep needs no other fit.
        if not self.is_factor(term):
            return self.slope_effects([term])._replace(contrast=self.reference_contrast(term, reference))
        effects = (
            self._delta_effects(term, reference) if self.is_delta else self._plain_effects(term, reference)
        )
        return effects._replace(log_effect=effects.log_effect - self.log_creep(term))

    def _plain_effects(self, factor: int, reference: Reference) -> Effects:
        part = self.parts[0]
        values, gradient = part.level_effects(factor)
        contrast = self.reference_contrast(factor, reference)
        if reference is None and factor in self.spec.random and self.spec.terms[factor].role != "year":
            # Random effects have a mean of their own, and their errors about it are those of prediction.
            contrast = contrast._replace(lambdas=np.zeros(len(values)))
        return Effects(factor, self.labels(factor), values, contrast, [gradient])

    def slope_effects(self, terms: Sequence[int]) -> Effects:
        """Return some slopes that follow each other, in each part in turn."""
        pairs = [(part, term) for part in self.parts for term in terms]
        names = [self.labels(term)[0] for term in terms]
        labels = [f"{name} ({part})" for part in PART_NAMES for name in names] if self.is_delta else names
        gradients = [
            EffectJacobian.plain(
                owner.size,
                np.array([part.parameters(term)[0] if part is owner else -1 for part, term in pairs]),
            )
            for owner in self.parts
            if owner.has_model
        ]
        values = np.concatenate([part.effects(term) for part, term in pairs])
        contrast = ReferenceContrast(
            np.zeros(len(pairs)), np.concatenate([part.groups(term) for part, term in pairs]) > 0
        )
        return Effects(terms[0], np.array(labels, object), values, contrast, gradients)

    def delta(self, factor: int, group: int = 1) -> delta.DeltaEffects:
        """Return the effects of the levels in one group of the presence part."""
        if (factor, group) not in self._deltas:
            presence, positive = self.with_reml_presence.parts
            self._deltas[factor, group] = delta.delta_effects(presence, positive, factor, group)
        return self._deltas[factor, group]

    def _delta_effects(self, term: int, reference: Reference) -> Effects:
        contrast = self.reference_contrast(term, reference)
        presence_groups = delta.presence_groups(self.parts[0], term)
        group_of_reference = int(presence_groups[contrast.estimable].max(initial=1))
        found = self.delta(term, group_of_reference)
        is_finite = np.isfinite(found.log_effect)
        if not is_finite[contrast.estimable].all():
            groups = np.where(is_finite | ~contrast.estimable, self.groups(term), 0)
            contrast = reference_contrast(reference, self.spec.terms[term].name, self.levels[term], groups)
        return Effects(
            term,
            self.labels(term),
            found.log_effect,
            contrast,
            gradients=found.gradients,
            presence=found.presence,
            by_cluster=found.by_cluster,
            extra_variances=found.extra_variances,
        )

    def every_effect(self, factor: int) -> Floats:
        """Return a factor's log effects in all its groups, with minus infinity where nothing was caught."""
        if not self.is_delta:
            values = self.parts[0].effects(factor)
        else:
            groups = delta.presence_groups(self.parts[0], factor)
            values = self.delta(factor).log_effect.copy()
            for group in (np.flatnonzero(np.bincount(groups)[2:] > 1) + 2).tolist():
                values[groups == group] = self.delta(factor, group).log_effect[groups == group]
        if self.family.keeps_zeros:
            values[self.parts[0].limits[factor] == -1] = -np.inf
        return values - self.log_creep(factor)

    def affords_errors(self, term: int, errors: ErrorOptions) -> bool:
        if errors.se in (None, "jackknife", "bootstrap") or not self.is_factor(term):
            return True
        return all(
            part.information.is_affordable(self.levels[term].size) for part in self.parts if part.has_model
        )

    def standard_errors(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float | Floats]:
        if options.se != "classical":
            self.check_rows()
        return self._errors_of(effects).of(effects, options)

    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats:
        return self._errors_of(effects).covariance(effects, options)

    def _errors_of(self, effects: Effects) -> StandardErrors:
        return self.errors if effects.presence is None else self.with_reml_presence.errors

    def unbiasing(self, variances: Floats, errors: ErrorOptions) -> Floats:
        if self.parts[0].family != NORMAL or self.spec.random or errors.se != "classical":
            return np.exp(-variances / 2)
        return super().unbiasing(variances, errors)

    def columns_of(self, effects: Effects, options: TableOptions) -> dict[str, Array]:
        columns = super().columns_of(effects, options)
        return columns if self.parts[0].is_positive else columns | {"separated": self.separated(effects.term)}

    def separated(self, term: int) -> Flags:
        """Tell the levels, or a covariate's slopes, that separation has left with no finite effect."""
        part = self.parts[0]
        if self.is_factor(term):
            return part.groups(term) == 0
        lost = not part.groups(term)[0] and part.whole_design.estimable_slopes()[term - len(self.levels)]
        return np.array([lost, False][: len(self.parts)], bool)

    def log_nominal(self, year: int) -> Floats:
        if self.family.is_lognormal:
            margin = self.linear.sums.margins[year]
            return margin.totals[:, -1] / margin.weights
        is_odds = self.family.is_presence

        def sums(batch: CodedBatch) -> Floats | None:
            rows = batch.rows
            if not len(rows.y):
                return None
            rates = rows.y > -np.inf if is_odds else glm.rates(np.ascontiguousarray(rows.y), 1)
            by_year = Rows([rows.factors[year]], rows.y)
            weighted = rates if rows.weights is None else rates * rows.weights
            return sum_margins(by_year.pattern(weighted), 1)[0][0].weights

        totals = self.frame.batches("The nominal series").map_reduce(sums)
        denominators = self.frame.margins[year].weights
        if is_odds:  # the weight of the zeros, which is exactly 0 in a year that always caught
            denominators = np.where(self.parts[0].limits[year] == 1, 0, denominators - totals)
        with np.errstate(divide="ignore"):
            return np.log(totals / denominators)

    def shares(self, term: int) -> Floats:
        """Return what a term adds to the predictor: by level, or its slopes. NaN where it is not estimable.

        For a delta fit, a factor's share is its combined log effect, and a covariate's or a curve's that in
        the positive part. Effort creep is no part of the predictor.
        """
        if self.is_factor(term):
            effects = self.effects(term)
            shares = effects.contrast.relative(effects.log_effect + self.log_creep(term))
            return np.where(effects.contrast.estimable, shares, np.nan)
        part = self.parts[-1]
        slopes = [len(self.levels) + k for k in self.spec.slopes_of(term)]
        return np.array([part.effects(k)[0] if part.groups(k)[0] else np.nan for k in slopes])

    @lazy
    def crossed_with_year(self) -> list[int]:
        """The factors that give each year levels of its own, so that no year has a single effect."""
        if (year := self.spec.with_role("year")) is None or self.levels[year].size == 1:
            return []
        if (groups := self.groups(year)).max() < 2 or np.bincount(groups)[1:].max() > 1:
            return []
        others = [
            f
            for f, term in enumerate(self.spec.terms)
            if term.role not in ("vessel", "year") and f not in self.spec.random
        ]
        return [f for f in others if np.diff(self.linear.sums.cells(f, year).starts).max() == 1]

    @lazy
    def density(self) -> DomainDensity:
        """Of a fit with fields."""
        if self.crossed_with_year:
            name = self.spec.terms[self.crossed_with_year[0]].name
            raise InputError(
                f"Each year has its own levels of {name!r}, so no year has a single density. Make that term "
                "random, or leave it out: the yearly field already lets places differ from year to year."
            )
        return DomainDensity(self.with_reml_presence.parts)

    def index_effects(self, reference: Reference = None) -> Effects:
        """With fields the year effects alone are no abundance, and the index sums density over the domain."""
        if self.spec.fields is None:
            return super().index_effects(reference)
        year = self.spec.require("year", "index")
        density = self.density
        with np.errstate(divide="ignore"):
            log_index = np.log(density.totals) - self.log_creep(year)
            weights = density.shares
            if self.family.is_presence and density.presence is not None:  # its effects are odds ratios
                log_index -= np.log1p(-density.presence)
                weights = weights / np.maximum(1 - density.presence, 1e-300)[:, None]
        groups = np.isfinite(log_index).astype(np.int64)
        contrast = reference_contrast(reference, self.spec.terms[year].name, self.levels[year], groups)
        presence = density.presence if self.is_delta else None
        return Effects(year, self.labels(year), log_index, contrast, density.gradients(weights), presence)

    def index_columns(self, options: TableOptions) -> dict[str, Array]:
        if self.spec.fields is None:
            if self.crossed_with_year:
                raise InputError(messages.crossed_year(self.spec.terms[self.crossed_with_year[0]].name))
            return super().index_columns(options)
        options = options.checked()
        effects = self.index_effects(options.reference)
        imputed = np.where(self.density.has_total, self.density.unfished_shares, np.nan)
        return self.columns_of(effects, options) | self.beside_index(effects) | {"imputed": imputed}

    @property
    def has_index(self) -> bool:
        return super().has_index and not self.crossed_with_year

    @lazy
    def averaged_share(self) -> float:
        """The share of the rows on which a delta index's mean presence rests."""
        year = self.spec.with_role("year")
        if not (self.is_delta and self.n_separated) or year is None or self.spec.fields:
            return 1.0
        return float(self.delta(year).n_averaged / self.n_obs)

    def find_warnings(self) -> list[str]:
        source = self.frame.source
        fitted_parts = [part for part in self.parts if part.has_model]
        slopes = dict(enumerate(self.spec.covariates, len(self.levels)))
        infinite = [name for term, name in slopes.items() if self.n_separated and self.separated(term)[0]]
        aliased = [
            name
            for term, name in slopes.items()
            if name not in infinite and not all(part.groups(term)[0] for part in fitted_parts)
        ]
        found = [*source.warnings, *row_warnings(self.spec, self.levels, self.dropped, self.n_obs)]
        if self.family.keeps_zeros:
            found += hauls_left_out(source.chosen_by, self._has_zeros)
        found += [end.warning for end in self.incomplete]
        found += components.separation(self.parts, infinite, self.averaged_share)
        found += self._comparability_warnings()
        found += messages.aliased_covariates(aliased)
        found += random_term_warnings(self.parts)
        if self.spec.fields is not None and self.has_index:
            found += field_warnings(self.parts, self.density)
        found += components.few_catches(self.parts)
        found += components.shape(self.parts[0])
        found += components.understated(self.parts[-1])
        found += (self.far_rows or []) if self.family.is_lognormal else components.odd_rows(self.parts[-1])
        if any(part.equations.nearly_dependent for part in fitted_parts):
            found.append(messages.NEARLY_DEPENDENT)
        if not self.rank_is_exact:
            found.append(messages.BOUNDED_RANK)
        if not self.df_residual:
            found.append(messages.NO_RESIDUAL_DF)
        return found

    def _comparability_warnings(self) -> list[str]:
        """Where a term gives each year levels of its own, only the vessels are expected to be comparable."""
        terms = self.spec.terms
        if not self.crossed_with_year:
            return self.split_warnings(range(len(terms)))
        vessels = [factor for factor, term in enumerate(terms) if term.role == "vessel"]
        return [messages.crossed_year(terms[self.crossed_with_year[0]].name), *self.split_warnings(vessels)]

    def check_rows(self, *, keep: bool = True) -> None:
        """Warn of far rows in a large lognormal fit, which saw only sums. keep holds the rows it reads."""
        if not self.family.is_lognormal or self.far_rows is not None or not self.frame.source.rereadable:
            return
        if not self.has_index:
            return
        known = self.warnings
        rows = self.frame.batches("Checking the rows") if keep else read_again(self.frame)
        self.far_rows = far_rows(self.parts[0], rows)
        self.warnings = gravest_first([*known, *self.far_rows])
        for message in self.far_rows:
            warn(message)

    def find_incomplete(self, year: int) -> list[Incomplete]:
        counts = self.frame.margins[year].counts
        return incomplete_ends(self.spec.terms[year], self.levels[year], counts, frame=self.frame)

    def _has_zeros(self) -> bool:
        return (
            self.frame.batches("Counting").map_reduce(lambda batch: int((batch.rows.y == -np.inf).sum())) > 0
        )

    def facts(self) -> Facts:
        source = self.frame.source
        spec = self.spec
        part = self.parts[-1]
        facts: Facts = {
            "family": self.family.name,
            **self.parts[-1].shape,
            "formula": self.formula,
            "weights": spec.weights,
            "source": source.name,
            "reading": source.notes,
            **source.facts,
            **self.figures(),
        }
        if spec.core is not None:
            facts["core_fleet"] = spec.core.facts
        if spec.random:
            facts["random"] = variance_facts(self.parts)
        if spec.fields is not None:
            facts["fields"] = field_facts(self.parts)
        if spec.positive_only and self.is_delta:
            facts["omit_from_presence"] = [name for name in spec.term_names if name in spec.positive_only]
        if spec.curves:
            facts["knots"] = {curve.name: list(curve.knots) for curve in spec.curves}
        if spec.creep and not self.family.is_presence:
            facts["creep"] = spec.creep
        if self.is_delta:
            facts["parts"] = dict(zip(PART_NAMES, (component.facts for component in self.parts), strict=True))
            if spec.with_role("year") is not None:
                facts["presence_share"] = self.averaged_share
        elif part.family != NORMAL:
            facts |= part.facts
        return facts | warning_facts(self.warnings)

    def main_table(self) -> Table:
        if self.has_index:
            return self.index_table(TableOptions())
        se = "classical" if self.affords_errors(0, ErrorOptions()) else None
        return self.effect_table(0, TableOptions(errors=ErrorOptions(se)))


def _refitted(family: NamedFamily, parts: list[ComponentFit], batch: CodedBatch) -> Refit | None:
    try:
        model = LogbookModel(
            family, fit_components(parts[-1].frame.with_rows(batch), family, like=parts), Dropped()
        )
    except InputError:
        return None
    factors = range(len(model.levels))
    slopes = [len(factors) + k for k in range(len(model.spec.covariates))]
    return Refit(
        [
            *map(model.every_effect, factors),
            np.array([[part.effects(k)[0] for k in slopes] for part in model.parts]),
        ],
        [
            *map(model.groups, factors),
            np.array([[part.groups(k)[0] for k in slopes] for part in model.parts]),
        ],
    )
