"""The standard errors of a logbook's effects, with every refusal and warning that goes with their kind."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import Impact, InputError, listing, warn
from fishpower._machine import serial_blas
from fishpower.logbook.spec import Columns
from fishpower.model.component import ComponentFit
from fishpower.model.contrasts import ReferenceContrast
from fishpower.model.covariance.clusters import FEW_CLUSTERS, Clusters
from fishpower.model.covariance.estimators import Clustered, CovarianceEstimator, Mixed, ModelBased
from fishpower.model.covariance.options import CLUSTERED, ErrorOptions, refuse_beside_random
from fishpower.model.covariance.resampling import Refitter, Resampled
from fishpower.model.derived.parameters import whole_gradients
from fishpower.model.effects import Effects

# A level that more than this share of the replicates lose is named in a warning.
_OFTEN_LOST = 0.05


class StandardErrors:
    """Keeps one fit's latest clusters and estimators, and vets each request. All options must be checked."""

    def __init__(self, parts: list[ComponentFit], refit: Refitter) -> None:
        self._refit = refit
        self._sample = parts[-1].frame
        self._solved = [part for part in parts if part.has_model]
        self._n_factors = len(self._sample.levels)
        # Only the latest of each is kept, since they can be as large as the rows.
        self._clusters: dict[Columns | None, Clusters] = {}
        self._errors: dict[ErrorOptions, CovarianceEstimator] = {}

    def describe(self, options: ErrorOptions) -> str | None:
        clusters = self.clusters(options)
        return options.in_words(None if clusters is None else clusters.description)

    def clusters(self, options: ErrorOptions) -> Clusters | None:
        refuse_beside_random(options, self._sample.spec.random)
        if options.se not in CLUSTERED:
            return None
        if options.cluster not in self._clusters:
            self._clusters = {options.cluster: Clusters(self._solved, options.cluster)}
        return self._clusters[options.cluster]

    def _of_kind(self, options: ErrorOptions) -> CovarianceEstimator:
        if options.repeatable and options in self._errors:
            return self._errors[options]
        errors: CovarianceEstimator
        if (clusters := self.clusters(options)) is None:
            is_mixed = bool(self._sample.spec.random)
            errors = (
                Mixed(self._solved) if is_mixed else ModelBased(self._solved, robust=options.se == "robust")
            )
        elif options.se == "cluster":
            errors = Clustered(self._solved, clusters)
        else:
            errors = Resampled(self._solved, clusters, options, self._refit)
        if options.repeatable:
            self._errors = {key: kept for key, kept in self._errors.items() if key.se != options.se}
            self._errors[options] = errors
        return errors

    def refuses(self, term: int, options: ErrorOptions) -> bool:
        """Whether the clusters say nothing about a term's effects."""
        clusters = self.clusters(options)
        return clusters is not None and term < self._n_factors and clusters.covers(self._solved[-1], term)

    def of_term(self, term: int, options: ErrorOptions) -> CovarianceEstimator:
        """Return the errors, unless their clusters say nothing about the term."""
        clusters = self.clusters(options)
        if clusters and self.refuses(term, options):
            name = self._sample.spec.terms[term].name
            raise InputError(
                f"Clusters of {clusters.name!r} say nothing about the effects of {name!r}: each level lies "
                "in one cluster, where its residuals sum to zero. Cluster by something finer, such as the "
                "trip (cluster='trip'), or use se='robust'."
            )
        errors = self._of_kind(options)
        if clusters and clusters.count < FEW_CLUSTERS:
            warn(
                f"Errors: {self.describe(options)}. With so few clusters, under {FEW_CLUSTERS}, they are "
                "unreliable and often too small.",
                Impact.INTERVALS,
            )
        return errors

    def lone(self, factor: int, options: ErrorOptions) -> Flags:
        """Tell the levels that rest on one cluster or, without clusters, on one row."""
        if clusters := self.clusters(options):
            return np.any([clusters.lone(part, factor) for part in self._solved], axis=0)
        lone = np.zeros(self._sample.levels[factor].size, bool)
        last = self._solved[-1]
        lone[last.level_indices[factor]] = last.equations.sums.margins[factor].counts == 1
        return lone

    def _vetted(self, effects: Effects, options: ErrorOptions) -> tuple[CovarianceEstimator, Flags]:
        """Return the errors and the levels that get one, after saying what is wrong with them."""
        term = effects.term
        labels = effects.labels
        lambdas, estimable = effects.contrast
        errors = self.of_term(term, options).best_route_for(len(labels))
        if options.se == "classical" or term >= self._n_factors:
            return errors, estimable
        clusters = self.clusters(options)
        name = self._sample.spec.terms[term].name
        lone = self.lone(term, options) & estimable
        given = estimable
        if lone.any():
            rests = f"one cluster of {clusters.name!r}" if clusters else "one row"
            effect = "leave out their own noise, and are too small"
            if options.se in ("jackknife", "bootstrap"):
                given = estimable & ~lone & lambdas[~lone].any()
                effect = "cannot be resampled, and are NaN"
            warn(
                f"{lone.sum():,} of the levels of {name!r} rest on {rests} ({listing(labels[lone], 4)}). "
                f"Errors for them, or relative to one, {effect}. Classical errors do not have this fault.",
                Impact.INTERVALS,
            )
        if (lost := given & (errors.lost(effects) > _OFTEN_LOST)).any():
            warn(
                f"Over {_OFTEN_LOST:.0%} of the replicates lose {name} {listing(labels[lost], 4)}, or the "
                "link to the reference. Those errors come from the other replicates, and may be too small.",
                Impact.INTERVALS,
            )
        return errors, given

    def of(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float | Floats]:
        errors, given = self._vetted(effects, options)
        lambdas = effects.contrast.lambdas
        with serial_blas:
            variances, df = errors.variances_and_freedom(effects)
        if np.count_nonzero(lambdas) == 1:
            variances[lambdas != 0] *= 0  # exactly, not to rounding: its square root would show
        return np.sqrt(np.where(given, variances, np.nan)), df

    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats:
        errors, given = self._vetted(effects, options)
        matrix = errors.covariance(effects)
        return np.where(np.outer(given, given), matrix, np.nan)

    def whole_covariance(self, options: ErrorOptions) -> Floats:
        if options.se in ("jackknife", "bootstrap"):
            raise InputError(f"The {options.se} gives the covariance of one term at a time. Name its column.")
        gradients = whole_gradients(self._solved)
        zeros = np.zeros(len(gradients[0].direct))
        return (
            self._of_kind(options)
            .best_route_for(len(zeros))
            .covariance(Effects(0, zeros, zeros, ReferenceContrast(zeros, zeros == 0), gradients))
        )
