"""One linear predictor fitted to a sample. A delta fit has two: its presence and positive parts."""

from __future__ import annotations

from copy import copy

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower.linear.design import compacted_rows, renamed_rows
from fishpower.linear.estimable import PROBE_TOLERANCE
from fishpower.linear.families import BINOMIAL, NORMAL, Family
from fishpower.linear.model import LinearModel
from fishpower.linear.newton import Newton, bounds
from fishpower.linear.separation import maximise
from fishpower.linear.sums import Rows, Sums
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.logbook.sample import Sample

PART_NAMES = ("presence", "positive")


def response(family: Family, fitted: FittedRows) -> Rows:
    """Return the rows with the family's own response and prior weights."""
    rows = fitted.rows
    if family == NORMAL:
        return rows
    if family == BINOMIAL:
        weights = None if rows.weights is None else rows.weights / rows.weights.mean()
        return rows._replace(y=(rows.y > -np.inf).astype(float), weights=weights)
    # A catch with offset ln(effort) and variance mu^k is a CPUE of weight effort^(2 - k).
    weights = rows.weights
    if fitted.effort is not None and family.power != 2:
        exposure = fitted.effort if family.power == 1 else fitted.effort ** (2 - family.power)
        weights = exposure if weights is None else exposure * weights
    return rows._replace(y=np.exp(rows.y), weights=weights)


class Part:
    """Parameters belong to the rows in `used`, and to their levels: `places` among the sample's.

    The other rows are separated, or are the zeros that a positive part leaves to the presence part. Where all
    are separated there is no model.
    """

    def __init__(
        self,
        sample: Sample,
        family: Family,
        solved: LinearModel | Newton | None,
        places: list[Ints] | None = None,
        used: Flags | None = None,
        limits: list[Floats] | None = None,
    ) -> None:
        self.sample, self.family, self._solved, self.used = sample, family, solved, used
        self.places = places or [np.arange(levels.size) for levels in sample.levels]
        self.limits = limits or []
        self.n_separated = int((~used).sum()) if used is not None and not self.is_positive else 0
        self.has_model = solved is not None
        self.steps = solved.steps if isinstance(solved, Newton) else 0
        self.rank, self.df_residual = (self.model.rank, self.model.df_residual) if solved else (0, 0)
        self.n_obs = self.rank + self.df_residual + self.n_separated
        self.pearson = solved.pearson if isinstance(solved, Newton) else solved.rss if solved else 0.0

    @classmethod
    def fit(cls, sample: Sample, family: Family, fitted: FittedRows) -> Part:
        threads, caught = thread_count(sample.threads), fitted.rows.y > -np.inf
        if family.link != "identity" and family.power != 2:
            newton, places, separated, limits = maximise(response(family, fitted), family, threads)
            return cls(sample, family, newton, places, None if separated is None else ~separated, limits)
        rows, places = compacted_rows(response(family, fitted if caught.all() else fitted.keep(caught)))
        solved: LinearModel | Newton
        if family == NORMAL:
            solved = LinearModel(Sums.of(rows, threads), threads)
        else:
            solved = Newton(rows, family, threads)
            solved.converge()
        part = cls(sample, family, solved, places, None if caught.all() else caught)
        part.mend_rss()
        return part

    def mend_rss(self) -> None:
        """Take the RSS of a very close fit from its residuals, since that from sums has lost its digits."""
        if self.family == NORMAL and self.model.rss_cancels:
            rows, eta = self.own_rows(self.sample.whole("The RSS"))
            self.pearson = float(prior(rows) @ (rows.y - eta) ** 2)

    def alone(self) -> Part:
        """Return a positive part as the whole fit of the positive rows."""
        part = copy(self)
        part.sample, part.used = self.sample.positives(self.places), None
        part.places = [np.arange(len(own)) for own in self.places]
        return part

    @property
    def is_positive(self) -> bool:
        return self.family == NORMAL or self.family.power == 2

    @property
    def model(self) -> LinearModel:
        """For the layout of the parameters and for what is estimable. Errors need `information`."""
        assert self._solved is not None
        return self._solved.model if isinstance(self._solved, Newton) else self._solved

    @property
    def information(self) -> LinearModel:
        return self._solved.information if isinstance(self._solved, Newton) else self.model

    @property
    def coefficients(self) -> Floats:
        return self._solved.coefficients if self._solved else np.empty(0)

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def dispersion(self) -> float:
        if self.family == BINOMIAL:
            return 1.0
        return self.pearson / self.df_residual if self.df_residual else float("nan")

    @property
    def deviance(self) -> float:
        return self._solved.deviance if isinstance(self._solved, Newton) else self.pearson

    @lazy
    def whole_design(self) -> LinearModel:
        """A model of the separated rows too, whose rank counts the infinite effects."""
        if not self.n_separated:
            return self.model
        rows, threads = self.sample.whole("The rank").rows, thread_count(self.sample.threads)
        return LinearModel(Sums.of(rows._replace(y=np.zeros(len(rows.y)), weights=None), threads), threads)

    def parameters(self, term: int) -> Ints:
        """Return the parameter of each level of a factor, or of a slope; -1 where there is none."""
        if term >= len(self.places):
            return np.array([self.model.slopes.start + term - len(self.places) if self.has_model else -1])
        parameters = np.full(self.sample.levels[term].size, -1)
        if self.has_model:
            parameters[self.places[term]] = self.model.blocks[term].start + np.arange(len(self.places[term]))
        return parameters

    def effects(self, term: int) -> Floats:
        return np.append(self.coefficients, np.nan)[self.parameters(term)]

    def groups(self, term: int) -> Ints:
        """Return each level's group of comparable levels, or 0 where it has no finite effect."""
        if term >= len(self.places):
            known = self.has_model and self.model.estimable_slopes()[term - len(self.places)]
            return np.array([known], np.int64)
        groups = np.zeros(self.sample.levels[term].size, np.int64)
        if self.has_model:
            groups[self.places[term]] = self.model.groups(term)
        return groups

    def own_rows(self, fitted: FittedRows) -> tuple[Rows, Floats]:
        """Return the rows used, as the model has them, and their predictor."""
        rows = response(self.family, fitted)
        rows, _ = renamed_rows(rows if self.used is None else rows.keep(self.used), self.places)
        return rows, self.model.predictor(rows, self.coefficients)

    def pull(self, rows: Rows) -> Floats:
        """Return a number with the sign of the predictor where separated levels make it infinite, else 0."""
        total = np.zeros(len(rows.y))
        for factor, limits in zip(rows.factors, self.limits, strict=False):
            if limits.any():
                total += limits.take(factor.levels())
        return total

    def link(self, rows: Rows) -> Floats:
        """Return the predictor of any rows of the sample's levels, or NaN where it is not determined."""
        eta = np.full(len(rows.y), np.nan)
        if self.has_model:
            own, known = renamed_rows(rows, self.places)
            if self.model.size - self.model.rank >= len(self.places):
                for probe in self.model.null_probes.T:
                    known &= np.abs(self.model.predictor(own, probe)) <= PROBE_TOLERANCE
            eta = np.where(known, self.model.predictor(own, self.coefficients), np.nan)
        pull = self.pull(rows)
        return np.where(pull == 0, eta, np.copysign(np.inf, pull))

    def fitted_link(self, fitted: FittedRows) -> Floats:
        if self.used is None:
            return self.model.predictor(fitted.rows, self.coefficients)
        eta = self.link(fitted.rows)
        if self.n_separated:
            eta[~self.used] = np.inf * bounds(response(self.family, fitted).y[~self.used], self.family)
        return eta

    def log_likelihood(self, fitted: FittedRows) -> float:
        if not self.has_model:
            return 0.0
        rows, eta = self.own_rows(fitted)
        dispersion = self.deviance / len(eta) if self.is_positive else self.dispersion
        return self.family.log_likelihood(rows.y, eta, prior(rows), dispersion)


def prior(rows: Rows) -> Floats:
    return np.ones(len(rows.y)) if rows.weights is None else rows.weights
