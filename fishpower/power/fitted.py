"""What a fit is, whatever its family: its figures, its facts, and the means to look into it.

`Fit` adds the tables. Diagnostics use the private methods here, which work alike for every family.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._core.linear import graph
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.linear.families import BINOMIAL, NORMAL
from fishpower.linear.model import LinearModel
from fishpower.power import doubts
from fishpower.power.anova import split_terms
from fishpower.power.families import NamedFamily
from fishpower.power.inference import PART_NAMES, Inference
from fishpower.power.logbook import Logbook
from fishpower.power.part import Part, prior
from fishpower.power.residuals import residuals_of
from fishpower.power.sample import FittedRows, Sample
from fishpower.power.summary import summarise
from fishpower.power.terms import Columns
from fishpower.power.uncertainty import Options
from fishpower.tables.build import make_table


class Fitted(Result):
    """A term is a position in the design, as `_design.find` gives it: its place in `_term_names`."""

    def __init__(
        self,
        logbook: Logbook,
        model: LinearModel,
        dropped: Mapping[str, int],
        zero_years: frozenset[str] = frozenset(),
    ) -> None:
        """Make the lognormal fit of a logbook that was summed as it was read."""
        sample = Sample(
            logbook.source,
            logbook.design,
            logbook.levels,
            logbook.threads,
            logbook.read,
            model.sums.margins,
            zero_years,
        )
        part = Part(sample, NORMAL, model)
        if model.rss_cancels and logbook.source.rereadable:
            batches = (rows for rows, _, _ in logbook.reread("The RSS"))
            part.pearson = sum(float(prior(rows) @ (rows.y - model.predictor(rows)) ** 2) for rows in batches)
        self._assemble(NamedFamily.of("lognormal"), [part], dropped)

    @classmethod
    def _of(cls, family: NamedFamily, parts: list[Part], dropped: Mapping[str, int]) -> Self:
        fit = cls.__new__(cls)
        fit._assemble(family, parts, dropped)
        return fit

    def _assemble(self, family: NamedFamily, parts: list[Part], dropped: Mapping[str, int]) -> None:
        self._family, self._parts, self._sample = family, parts, parts[0].sample
        self._design, self._levels, self._inference = (
            self._sample.design,
            self._sample.levels,
            Inference(parts),
        )
        self.family, self.dropped = family.name, dict(dropped)
        self.n_obs, self.n_separated = parts[0].n_obs, parts[0].n_separated
        last = parts[-1]
        self.rank, self.df_residual, self.rss, self.sigma2 = (
            last.rank,
            last.df_residual,
            last.pearson,
            last.dispersion,
        )

    @property
    def _model(self) -> LinearModel:
        return self._parts[-1].model

    @property
    def _term_names(self) -> list[str]:
        """The factors, the straight covariates and then the curves, each of which is one term."""
        return self._design.term_names

    @lazy
    def n_components(self) -> int:
        vessel = self._design.with_role("vessel")
        other = self._design.with_role("stratum") or self._design.with_role("year")
        if vessel is None or other is None:
            return 1
        pairs = self._model.sums.pairs
        cells = pairs[vessel, other] if (vessel, other) in pairs else pairs[other, vessel]
        return graph.components(cells.starts, cells.columns, cells.width)[1]

    @property
    def deviance(self) -> float:
        """The residual deviance: the RSS for the lognormal, and the sum over the parts of a delta fit."""
        return sum(part.deviance for part in self._parts)

    @lazy
    def log_likelihood(self) -> float:
        """That of ln CPUE for the lognormal, NaN for the quasi-Poisson, and that of CPUE for the others."""
        fitted = self._rows("The log-likelihood")
        total = sum(part.log_likelihood(fitted) for part in self._parts)
        if self.family == "delta-lognormal":
            total -= float(fitted.rows.y[fitted.rows.y > -np.inf].sum())
        return total

    @property
    def _n_parameters(self) -> int:
        """The rank over all the parts, with the infinite effects of separation and without the dispersion."""
        return sum(part.whole_design.rank for part in self._parts)

    @property
    def aic(self) -> float:
        """Akaike's criterion. The dispersion counts as a parameter."""
        return 2 * (self._n_parameters + (self._parts[-1].family != BINOMIAL) - self.log_likelihood)

    def _delta_part(self, name: str) -> Part:
        if len(self._parts) == 1:
            raise AttributeError(f"Only a delta fit has a {name} part, and this one is {self.family}.")
        return self._parts[PART_NAMES.index(name)]

    @lazy
    def presence(self) -> Self:
        """The binomial part of a delta fit. Its estimates are odds ratios."""
        if not (part := self._delta_part("presence")).has_model:
            raise InputError(
                "Presence is fitted as exactly 0 or 1 in every row, so it has no finite effect. The delta "
                "tables still give it, in the column presence."
            )
        return self._of(NamedFamily("binomial", (BINOMIAL,)), [part], self.dropped)

    @lazy
    def positive(self) -> Self:
        """The lognormal or gamma part of a delta fit, on the rows that caught something."""
        part = self._delta_part("positive")
        zeros = {"zero catch": self.n_obs - part.n_obs} if part.n_obs < self.n_obs else {}
        return self._of(
            NamedFamily.of(self.family.removeprefix("delta-")), [part.alone()], self.dropped | zeros
        )

    def _rows(self, purpose: str, labels: Sequence[str] = (), numbers: Sequence[str] = ()) -> FittedRows:
        """Return the fitted rows with further columns. This may reread the data: ask once, and pass it on."""
        return self._sample.read(purpose, labels, numbers)

    def _residuals(self, fitted: FittedRows, kind: str | None = None) -> Floats:
        return residuals_of(self._parts, fitted, kind)

    def _link(self, fitted: FittedRows) -> Floats:
        """Return each row's predictor less the offset, infinite if separated; a delta's positive part's."""
        return self._parts[-1].fitted_link(fitted)

    def _contribution(self, term: int, fitted: FittedRows) -> Floats:
        """Return a term's share of each row's predictor, up to a constant. NaN where it is not estimable.

        For a delta fit, a factor's share is its combined log effect, and a covariate's or a curve's that in
        the positive part. Effort creep is no part of the predictor.
        """
        n_factors = len(self._levels)
        if term < n_factors:
            estimates, chosen, _ = self._inference.term(term, None)
            effects = chosen.relative(estimates.log_effect + self._inference.log_creep(term))
            return np.where(chosen.estimable, effects, np.nan).take(fitted.rows.factors[term].levels())
        part, total = self._parts[-1], np.zeros(len(fitted.rows.y))
        for k in self._design.slopes_of(term):
            slope = part.effects(n_factors + k)[0] if part.groups(n_factors + k)[0] else np.nan
            total += slope * fitted.rows.covariates[k]
        return total

    def _refit(self, terms: Iterable[int]) -> Self:
        """Return the fit of the same rows with only these terms, in the design's order, or a constant."""
        factors, covariates = split_terms(self._design, terms)
        sample = self._sample.with_terms(factors, covariates)
        if self.family != "lognormal":
            return self._of(self._family, self._family.fit(sample), self.dropped)
        model = LinearModel(self._model.sums.select(factors, covariates), self._model.threads)
        sample = Sample(
            sample.source, sample.design, sample.levels, sample.threads, sample.read, model.sums.margins
        )
        return self._of(self._family, [Part(sample, NORMAL, model)], self.dropped)

    def _refuses(self, column: Columns, **errors: Any) -> bool:
        """Whether the clusters of these errors (se, cluster and so on) say nothing about a term's effects."""
        return self._inference.refuses(self._design.find(column), Options(**errors).checked())

    def _describe_errors(self, **errors: Any) -> str | None:
        """Return the kind of error in words, such as 'clustered by vessel (40 clusters)'."""
        options = Options(**errors).checked()
        return options.describe(self._inference.clusters(options))

    def _table(self, columns: Mapping[str, Any]) -> Table:
        return make_table(columns, self._sample.source.is_pandas)

    @lazy
    def _doubts(self) -> list[str]:
        design, inference, first = self._design, self._inference, self._parts[0]
        solved = [part for part in self._parts if part.has_model]
        slopes = dict(enumerate(design.covariates, len(design.terms)))
        infinite = [
            name for term, name in slopes.items() if first.n_separated and inference.separated(term)[0]
        ]
        aliased = [name for term, name in slopes.items() if not all(part.groups(term)[0] for part in solved)]
        groups = inference.groups
        counts = [m.counts for m in self._sample.margins] if any(own.max() > 1 for own in groups) else groups
        return [
            *doubts.zero_catches(self.dropped, self.n_obs),
            *doubts.years_without_catch(self._sample.zero_years, design, self._levels),
            *self._separation(infinite),
            *doubts.split_groups(design.terms, self._levels, groups, counts),
            *doubts.aliased_covariates([name for name in aliased if name not in infinite]),
            *(
                [doubts.NEARLY_DEPENDENT]
                if any(part.model.system.nearly_dependent for part in solved)
                else []
            ),
            *([] if self.df_residual else [doubts.NO_RESIDUAL_DF]),
        ]

    def _separation(self, slopes: list[str]) -> list[str]:
        if not self.n_separated:
            return []
        is_delta = len(self._parts) > 1
        if is_delta and self._parts[1].n_obs == self.n_obs:
            return ["No catch is zero, so presence is 1 everywhere and the delta model is its positive part."]
        lost = {
            term.name: levels.take(self._inference.separated(factor).nonzero()[0]).shown()
            for factor, (term, levels) in enumerate(zip(self._design.terms, self._levels, strict=True))
        }
        return doubts.separation(self.n_separated, self._parts[0].family == BINOMIAL, lost, slopes, is_delta)

    def _facts(self) -> dict[str, Any]:
        source, design, part = self._sample.source, self._design, self._parts[-1]
        facts: dict[str, Any] = {
            "family": self.family,
            **({"tweedie_power": part.family.power} if self.family == "tweedie" else {}),
            "formula": self._family.formula(design),
            "weights": design.weights,
            "source": source.name,
            "reading": source.notes,
            "n_obs": self.n_obs,
            "dropped": self.dropped,
            "levels": {term.name: own.size for term, own in zip(design.terms, self._levels, strict=True)},
            "n_components": self.n_components,
            "rank": self.rank,
            "df_residual": self.df_residual,
            "rss": self.rss,
            "sigma2": self.sigma2,
        }
        if design.core is not None:
            facts["core_fleet"] = design.core.facts
        if design.curves:
            facts["knots"] = {curve.name: list(curve.knots) for curve in design.curves}
        if design.creep and self.family != "binomial":
            facts["creep"] = design.creep
        if len(self._parts) > 1:
            facts["parts"] = dict(zip(PART_NAMES, map(_part_facts, self._parts), strict=True))
        elif part.family != NORMAL:
            facts |= _part_facts(part)
        return facts | {"warnings": self._doubts}

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, the rank and every warning, as text."""
        return summarise(self._facts())

    def __repr__(self) -> str:
        return f"Fit({self._family.formula(self._design)!r}, n_obs={self.n_obs}, rank={self.rank})"


def _part_facts(part: Part) -> dict[str, Any]:
    return {
        "n_obs": part.n_obs,
        "n_separated": part.n_separated,
        "rank": part.rank,
        "df_residual": part.df_residual,
        "deviance": part.deviance,
        "sigma2": part.dispersion,
        "steps": part.steps,
    }
