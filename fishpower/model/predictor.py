"""What one component of a fit makes of a batch of rows: its predictor, its scores and its residuals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import glm
from fishpower._errors import check_choice
from fishpower.linear.base import PROBE_TOLERANCE, product
from fishpower.linear.codes import for_kernel
from fishpower.linear.crossproducts import Rows
from fishpower.linear.design_matrix import renamed_rows
from fishpower.linear.glm.families import BINOMIAL, NORMAL, Family
from fishpower.linear.glm.irls import Point, bounds, evaluate, prior_weights
from fishpower.linear.glm.separation import Selection
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.spec import Omissions


def response(family: Family, mean_weight: float, batch: CodedBatch) -> Rows:
    """Return the rows with the family's own response, prior weights and offset.

    In a batch, y is ln CPUE, so a zero catch is minus infinity. A family with no dispersion has nothing to
    absorb the unit of the weights, so they get a mean of 1.
    """
    rows = batch.rows
    if rows.weights is not None and not family.has_dispersion:
        rows = rows._replace(weights=rows.weights / mean_weight)
    if family == NORMAL:
        return rows if rows.offset is None else rows._replace(y=rows.y - rows.offset, offset=None)
    if family == BINOMIAL:
        return rows._replace(y=(rows.y > -np.inf).astype(float), offset=None)
    y = glm.rates(for_kernel(rows.y, np.float64), 1)
    offset = rows.offset
    if (effort := exposure(family, batch)) is not None:
        y *= effort
        offset = np.log(effort) if offset is None else np.log(effort) + offset
    return rows._replace(y=np.rint(y) if family.theta else y, offset=offset)


def exposure(family: Family, batch: CodedBatch) -> Floats | None:
    """Return the effort, where the response is the catch. The gamma's fit is the same on CPUE."""
    return batch.effort if family.link == "log" and not family.is_positive else None


def positive_rows(family: Family, batch: CodedBatch) -> Rows:
    caught = batch.rows.y > -np.inf
    return response(
        family, 1.0, CodedBatch(batch.rows if caught.all() else batch.rows.keep(caught), None, None)
    )


@dataclass(frozen=True)
class Predictor:
    """A fitted component without its rows, so that a pass can send it to a worker.

    Its coefficients belong to the rows that are used. The other rows are separated, or are the zeros that a
    positive part leaves to the presence part.

    Attributes
    ----------
    family : Family
    level_indices : list of ndarray of int
        For each factor, the levels that have a coefficient.
    point : Point or None
        The coefficients; None where all the rows are separated.
    selection : Selection or None
        Tells the rows that are not separated; None for a positive part.
    mean_weight, dispersion : float
    probes : list of ndarray, shape (coefficients,)
        Null vectors of the design. A row that is not orthogonal to them has no prediction.
    threads : int
    omissions : Omissions
    conditional_variances : mapping of int to ndarray, shape (levels,)
        For each random factor of a lognormal part, the variance that is left in each level's effect.
    """

    family: Family
    level_indices: list[Ints]
    point: Point | None
    selection: Selection | None = None
    mean_weight: float = 1.0
    probes: list[Floats] = field(default_factory=list)
    dispersion: float = 1.0
    threads: int = 1
    omissions: Omissions = field(default_factory=Omissions)

    conditional_variances: Mapping[int, Floats] = field(default_factory=dict)

    def response(self, batch: CodedBatch) -> Rows:
        batch = replace(batch, rows=self.omissions.applied_to(batch.rows))
        return response(self.family, self.mean_weight, batch)

    def used(self, batch: CodedBatch, rows: Rows | None = None) -> Flags | None:
        """Tell the rows that are used, or None for all. rows are their `response`, if that is at hand."""
        if self.selection is None:
            caught = batch.rows.y > -np.inf
            return None if caught.all() else caught
        if rows is None:
            # Only a direction of separation looks at the response.
            rows = self.response(batch) if self.selection.directions else batch.rows
        used = self.selection.keeps(rows)
        return None if used is None or used.all() else used

    def model_rows(self, batch: CodedBatch) -> tuple[Rows, Flags | None]:
        """Return the rows used, as the model has them, and which they are."""
        rows = self.response(batch)
        used = self.used(batch, rows)
        return renamed_rows(rows if used is None else rows.keep(used), self.level_indices)[0], used

    def eta(self, rows: Rows) -> Floats:
        """Return the predictor of `model_rows`, with their offset."""
        assert self.point is not None
        return self.point.predictor(rows, self.threads)

    def scores(self, rows: Rows) -> Floats:
        if self.family == NORMAL:
            return prior_weights(rows) * (rows.y - self.eta(rows))
        assert self.point is not None
        scores = np.empty(len(rows.y))
        evaluate(self.family, self.point, self.threads, rows, scores=scores, whole=False)
        return scores

    def pull(self, rows: Rows) -> Floats:
        """Return a number with the sign of the predictor where separated levels make it infinite, else 0."""
        if self.selection is None or not any(limits.any() for limits in self.selection.limits):
            return np.zeros(len(rows.y))
        rows = self.omissions.applied_to(rows)
        return product(
            Rows(rows.factors, rows.y), np.empty(0), np.concatenate(self.selection.limits), self.threads
        )

    def link(self, rows: Rows, new: Mapping[int, Flags] | None = None) -> Floats:
        """Return the predictor of any rows of the sample's levels, or NaN where it is not determined.

        new tells, by random factor, the rows whose effect is 0 whatever their code.
        """
        rows = self.omissions.applied_to(rows)
        eta = np.full(len(rows.y), np.nan)
        if self.point is not None:
            coded, known = renamed_rows(rows, self.level_indices)
            for probe in self.probes:
                known &= np.abs(product(coded, self.point.shift, probe, self.threads)) <= PROBE_TOLERANCE
            eta = self.eta(coded)
            for factor, flags in (new or {}).items():
                first = sum(map(len, self.level_indices[:factor]))
                eta -= flags * self.point.coefficients[first:].take(coded.factors[factor].levels())
            eta[~known] = np.nan
        pull = self.pull(rows)
        return np.where(pull == 0, eta, np.copysign(np.inf, pull)) if pull.any() else eta

    def fitted_link(self, batch: CodedBatch) -> Floats:
        """Return each row's predictor less its effort, which is infinite if the row is separated."""
        eta = self.link(batch.rows)
        if self.selection is not None and (used := self.used(batch)) is not None:
            eta[~used] = np.inf * bounds(self.response(batch).y[~used], self.family)
        return eta

    def conditional_variance(self, rows: Rows, new: Mapping[int, Flags] | None = None) -> Floats:
        """Return the variance that is left in each row's random effects, but for those that are new."""
        total = np.zeros(len(rows.y))
        for factor, variances in self.conditional_variances.items():
            is_new = (new or {}).get(factor, False)
            total += np.where(is_new, 0, variances.take(rows.factors[factor].levels()))
        return total

    def positive_mean(self, eta: Floats, weights: Floats | None = None) -> Floats:
        """Return the mean of a positive CPUE, for rows of these weights or else of the mean one.

        The lognormal's predictor is that of its median.
        """
        spread = self.dispersion / (self.mean_weight if weights is None else weights)
        with np.errstate(over="ignore"):
            return np.exp(eta + spread / 2 if self.family == NORMAL else eta)


KINDS = ("deviance", "pearson", "response", "working")


def residuals_of(parts: list[Predictor], batch: CodedBatch, kind: str | None) -> Floats:
    check_choice("kind", kind, (None, *KINDS))
    if len(parts) > 1:
        return _of_delta(parts[0], parts[1], batch, kind or "deviance")
    return _of_part(parts[0], batch, kind or ("working" if parts[0].family == NORMAL else "deviance"))


def _of_part(part: Predictor, batch: CodedBatch, kind: str) -> Floats:
    """Rows that the part does not use get 0: a separated row is fitted exactly."""
    residuals = np.zeros(len(batch))
    family = part.family
    if part.point is None:
        return residuals
    rows, used = part.model_rows(batch)
    eta = part.eta(rows)
    if kind == "response":
        values = rows.y - family.mean(eta)
    elif kind == "working":
        values = family.score(rows.y, eta) / family.information(eta)
    elif kind == "pearson" or family == NORMAL:
        values = family.score(rows.y, eta) * np.sqrt(prior_weights(rows) / family.information(eta))
    else:
        values = np.copysign(
            np.sqrt(prior_weights(rows) * family.deviances(rows.y, eta)), family.score(rows.y, eta)
        )
    residuals[slice(None) if used is None else used] = values
    effort = exposure(family, batch) if kind == "response" else None
    return residuals if effort is None else residuals / effort


def _of_delta(presence: Predictor, positive: Predictor, batch: CodedBatch, kind: str) -> Floats:
    chance = presence.family.mean(presence.fitted_link(batch))
    weights = prior_weights(batch.rows)
    # Only Pearson's residual takes a row's weight at its word. The others are about what `predict` gives.
    eta = positive.fitted_link(batch) + positive.conditional_variance(batch.rows) / 2
    amount = positive.positive_mean(eta, weights if kind == "pearson" else None)
    amount = np.where(chance == 0, 0, amount)
    errors = np.exp(batch.rows.y) - chance * amount
    if kind == "deviance":
        size = np.hypot(_of_part(presence, batch, kind), _of_part(positive, batch, kind))
        return np.where(errors > 0, size, -size)
    if kind == "response":
        return errors
    scale = chance * amount
    if kind == "pearson":
        spread = positive.dispersion / weights
        scale = amount * np.sqrt(
            chance * (1 - chance + (np.expm1(spread) if positive.family == NORMAL else spread))
        )
    return np.divide(errors, scale, out=np.zeros(len(errors)), where=scale != 0)
