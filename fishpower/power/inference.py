"""From the parts of a fit to the estimates and errors of a term, with every refusal and warning."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import serial_blas
from fishpower.linear.families import BINOMIAL, NORMAL
from fishpower.linear.model import block_slices
from fishpower.power import delta
from fishpower.power.clusters import FEW_CLUSTERS, Clusters
from fishpower.power.creep import log_creep
from fishpower.power.effects import Convention, convention, effect_columns, laurent_factors
from fishpower.power.estimates import Estimates, Gradient, plain_estimates, slope_estimates
from fishpower.power.part import Part
from fishpower.power.terms import Columns
from fishpower.power.uncertainty import CLUSTERED, Errors, Options, errors_of, replicates_lost

PART_NAMES = ("presence", "positive")
# A level that more than this share of the replicates lose is named in a warning.
_OFTEN_LOST = 0.05


class _Term(NamedTuple):
    estimates: Estimates
    chosen: Convention
    labels: Array


class Inference:
    """Terms are positions in the design: the factors, then the slopes, of which a curve has several."""

    def __init__(self, parts: list[Part]) -> None:
        self._parts, self._sample = parts, parts[0].sample
        self._solved = [part for part in parts if part.has_model]
        self._n_factors = len(self._sample.levels)
        self._deltas: dict[tuple[int, int], Estimates] = {}
        # Only the latest of each is kept, since they can be as large as the rows.
        self._clusters: dict[Columns | None, Clusters] = {}
        self._errors: dict[Options, Errors] = {}

    @lazy
    def groups(self) -> list[Ints]:
        if len(self._parts) == 1:
            return [self._parts[0].groups(factor) for factor in range(self._n_factors)]
        return [delta.delta_groups(self._parts[0], self._parts[1], f) for f in range(self._n_factors)]

    def convention(self, factor: int, reference: Any) -> Convention:
        name = self._sample.design.terms[factor].name
        return convention(reference, name, self._sample.levels[factor], self.groups[factor])

    def log_creep(self, term: int) -> Floats | float:
        """Return the part of each level's effect that is put down to effort creep."""
        design = self._sample.design
        if not design.creep or term != design.with_role("year") or self._parts[-1].family == BINOMIAL:
            return 0.0
        years = self._sample.levels[term].shown()
        return log_creep(design.creep, years, years)

    def term(self, term: int, reference: Any) -> _Term:
        own = self._as_fitted(term, reference)
        # The year effects absorb an offset that depends on the year alone, so creep needs no other fit.
        net = own.estimates.log_effect - self.log_creep(term)
        return own._replace(estimates=own.estimates._replace(log_effect=net))

    def _as_fitted(self, term: int, reference: Any) -> _Term:
        if term >= self._n_factors:
            if reference is not None:
                raise InputError("A covariate has a slope and no levels, so it takes no reference.")
            estimates, estimable = slope_estimates(self._parts, term)
            name = self._sample.design.covariates[term - self._n_factors]
            labels = [name] if len(self._parts) == 1 else [f"{name} ({part})" for part in PART_NAMES]
            return _Term(estimates, Convention(np.zeros(len(labels)), estimable), np.array(labels, object))
        chosen, labels_shown = self.convention(term, reference), self._sample.levels[term].shown()
        if len(self._parts) == 1:
            return _Term(plain_estimates(self._parts[0], term), chosen, labels_shown)
        presence, positive = self._parts
        group = max(1, int(delta.presence_groups(presence, term)[chosen.estimable].max(initial=0)))
        if (term, group) not in self._deltas:
            fitted = self._sample.read("Presence", (), ())
            self._deltas[term, group] = delta.delta_estimates(presence, positive, term, group, fitted)
        estimates = self._deltas[term, group]
        finite = np.isfinite(estimates.log_effect)
        if not finite[chosen.estimable].all():
            groups = np.where(finite | ~chosen.estimable, self.groups[term], 0)
            chosen = convention(
                reference, self._sample.design.terms[term].name, self._sample.levels[term], groups
            )
        return _Term(estimates, chosen, labels_shown)

    def clusters(self, options: Options) -> Clusters | None:
        if options.se not in CLUSTERED:
            return None
        if options.cluster not in self._clusters:
            self._clusters = {options.cluster: Clusters(self._solved, options.cluster)}
        return self._clusters[options.cluster]

    def errors(self, options: Options) -> Errors:
        if options.repeatable and options in self._errors:
            return self._errors[options]
        errors = errors_of(self._solved, options, self.clusters(options))
        if options.repeatable:
            self._errors = {key: own for key, own in self._errors.items() if key.se != options.se}
            self._errors[options] = errors
        return errors

    def refuses(self, term: int, options: Options) -> bool:
        """Whether the clusters say nothing about a term's effects."""
        clusters = self.clusters(options)
        return clusters is not None and term < self._n_factors and clusters.covers(self._solved[-1], term)

    def errors_for(self, term: int, options: Options) -> Errors:
        """Return the errors, unless their clusters say nothing about the term."""
        clusters = self.clusters(options)
        if clusters and self.refuses(term, options):
            name = self._sample.design.terms[term].name
            raise InputError(
                f"Clusters of {clusters.name!r} say nothing about the effects of {name!r}: each level lies "
                "in one cluster, where its residuals sum to zero. Cluster by something finer, such as the "
                "trip (cluster='trip'), or use se='robust'."
            )
        errors = self.errors(options)
        if clusters and clusters.count < FEW_CLUSTERS:
            warn(
                f"Errors: {options.describe(clusters)}. With so few clusters, under {FEW_CLUSTERS}, they are "
                "unreliable and often too small."
            )
        return errors

    def lone(self, factor: int, options: Options) -> Flags:
        """Tell the levels that rest on one cluster or, without clusters, on one row."""
        if clusters := self.clusters(options):
            return np.any([clusters.lone(part, factor) for part in self._solved], axis=0)
        lone, last = np.zeros(self._sample.levels[factor].size, bool), self._solved[-1]
        lone[last.places[factor]] = last.model.sums.margins[factor].counts == 1
        return lone

    def _vetted(self, term: int, own: _Term, options: Options) -> tuple[Errors, Flags]:
        """Return the errors and the levels that get one, after saying what is wrong with them."""
        errors, (estimates, (lambdas, estimable), labels) = self.errors_for(term, options), own
        if options.se == "classical" or term >= self._n_factors:
            return errors, estimable
        clusters, name = self.clusters(options), self._sample.design.terms[term].name
        lone, given = self.lone(term, options) & estimable, estimable
        if lone.any():
            rests = f"one cluster of {clusters.name!r}" if clusters else "one row"
            effect = "leave out their own noise, and are too small"
            if options.se in ("jackknife", "bootstrap"):
                given, effect = estimable & ~lone & lambdas[~lone].any(), "cannot be resampled, and are NaN"
            warn(
                f"{lone.sum():,} of the levels of {name!r} rest on {rests} ({listing(labels[lone], 4)}). "
                f"Errors for them, or relative to one, {effect}. Classical errors do not have this fault."
            )
        if (lost := given & (replicates_lost(errors, estimates.gradients, lambdas) > _OFTEN_LOST)).any():
            warn(
                f"Over {_OFTEN_LOST:.0%} of the replicates lose {name} {listing(labels[lost], 4)}, or the "
                "link to the reference. Those errors come from the other replicates, and may be too small."
            )
        return errors, given

    def columns(
        self, term: int, reference: Any, options: Options, confidence: float, bias_correction: str | None
    ) -> dict[str, Array]:
        """Return the columns of a term's table."""
        options = options.checked()
        check_choice("bias_correction", bias_correction, (None, "laurent"))
        check_confidence(confidence)
        if bias_correction and options.se is None:
            raise InputError("bias_correction needs standard errors. Leave se at 'classical'.")
        estimates, chosen, labels = own = self.term(term, reference)
        se, df = None, np.inf
        if options.se:
            errors, given = self._vetted(term, own, options)
            with serial_blas:
                variances, df = errors.variances(estimates.gradients, chosen.lambdas), errors.df
            if np.count_nonzero(chosen.lambdas) == 1:
                variances[chosen.lambdas != 0] *= 0  # exactly, not to rounding: its square root would show
            se = np.sqrt(np.where(given, variances, np.nan))
        columns = effect_columns(
            level=labels,
            **self._sizes(term),
            log_effect=chosen.relative(estimates.log_effect),
            se=se,
            estimable=chosen.estimable,
            df=df,
            confidence=confidence,
        )
        if bias_correction:
            columns["estimate"] = columns["estimate"] * self._laurent(columns["se"] ** 2, options)
        if estimates.presence is not None:
            columns["presence"] = estimates.presence
        if not self._parts[0].is_positive:
            columns["separated"] = self.separated(term)
        return columns

    def separated(self, term: int) -> Flags:
        """Tell the levels, or a covariate's slopes, that separation has left with no finite effect."""
        part = self._parts[0]
        if term < self._n_factors:
            return part.parameters(term) < 0
        lost = not part.groups(term)[0] and part.whole_design.estimable_slopes()[term - self._n_factors]
        return np.array([lost, False][: len(self._parts)], bool)

    def _sizes(self, term: int) -> dict[str, Array]:
        if term < self._n_factors:
            margin = self._sample.margins[term]
            return {"n": margin.counts, "weight": margin.weights, "component": self.groups[term]}
        samples = [self._sample, *(part.alone().sample for part in self._parts[1:])]
        return {
            "n": np.array([part.n_obs for part in self._parts]),
            "weight": np.array([sample.margins[0].weights.sum() for sample in samples]),
            "component": np.ones(len(samples), np.int64),
        }

    def _laurent(self, variances: Floats, options: Options) -> Floats:
        part = self._parts[0]
        if part.family != NORMAL or options.se != "classical":
            return np.exp(-variances / 2)
        return laurent_factors(variances, part.df_residual)

    def covariance(self, term: int, reference: Any, options: Options) -> Floats:
        own = self.term(term, reference)
        errors, given = self._vetted(term, own, options)
        matrix = errors.covariance(own.estimates.gradients, own.chosen.lambdas)
        return np.where(np.outer(given, given), matrix, np.nan)

    def _whole_gradients(self) -> list[Gradient]:
        """Return the gradients of all the parameters, with the covariates' shift in the first factor."""
        blocks, gradients = block_slices([part.model.size for part in self._solved]), []
        for part, block in zip(self._solved, blocks, strict=True):
            model, parameters = part.model, np.full(blocks[-1].stop, -1)
            parameters[block] = np.arange(model.size)
            left, right = np.zeros((len(parameters), 1)), np.zeros((model.size, 1))
            left[block][model.blocks[0]], right[model.slopes, 0] = 1, -model.sums.shift[:-1]
            gradients.append(Gradient(parameters, 1.0 * (parameters >= 0), left, right))
        return gradients

    def parameters(self) -> dict[str, Any]:
        design = self._sample.design
        terms: list[str] = []
        levels: list[str] = []
        for part in self._solved:
            for term, own, places in zip(design.terms, self._sample.levels, part.places, strict=True):
                terms += [term.name] * len(places)
                levels += map(str, own.take(places).shown())
            terms, levels = [*terms, *design.covariates], [*levels, *design.covariates]
        pairs = zip(self._whole_gradients(), self._solved, strict=True)
        coefficients = sum(gradient.times(part.coefficients[:, None])[:, 0] for gradient, part in pairs)
        columns = {"term": terms, "level": levels, "coefficient": coefficients}
        if len(self._parts) == 1:
            return columns
        return {
            "part": np.repeat(np.array(PART_NAMES, object), [len(p.coefficients) for p in self._parts])
        } | columns

    def whole_covariance(self, options: Options) -> Floats:
        if options.se in ("jackknife", "bootstrap"):
            raise InputError(f"The {options.se} gives the covariance of one term at a time. Name its column.")
        gradients = self._whole_gradients()
        return self.errors(options).covariance(gradients, np.zeros(len(gradients[0].own)))
