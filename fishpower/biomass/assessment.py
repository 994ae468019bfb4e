"""A posterior together with what was asked of it, as one run writes and reports them."""

from __future__ import annotations

from dataclasses import dataclass

from fishpower._arrays import Table
from fishpower._result import Facts, Files, Model, Result
from fishpower._text import Summary
from fishpower.biomass.model import PosteriorModel, Retrospective
from fishpower.biomass.summary import summarise

# The share of B0 at which a run gives its target.
TARGET = 0.4


@dataclass(frozen=True)
class AssessmentModel(Model):
    report = "biomass"

    posterior: PosteriorModel
    confidence: float = 0.95
    projection: Table | None = None
    retrospective: Retrospective | None = None

    def facts(self) -> Facts:
        revision = {"mohn_rho": self.retrospective.mohn_rho} if self.retrospective else {}
        return self.posterior.facts(self.confidence) | revision

    def main_table(self) -> Table:
        return self.posterior.biomass(self.confidence)

    def files(self, *, with_draws: bool = False) -> Files:
        """Return all that a run writes."""
        posterior, confidence = self.posterior, self.confidence
        check = posterior.predictive_check(confidence, posterior.seed)
        files = {
            "biomass.csv": posterior.biomass(confidence),
            "parameters.csv": posterior.parameters(confidence),
            "depletion-K.csv": posterior.depletion("K", confidence),
            "depletion-B0.csv": posterior.depletion("B0", confidence),
            "harvest-rate.csv": posterior.harvest_rate(confidence),
            "reference-points.csv": posterior.equilibria(TARGET, confidence),
            "index-fit.csv": check.table,
            "checks.csv": check.statistics,
        }
        if self.projection is not None:
            files["projection.csv"] = self.projection
        if self.retrospective is not None:
            files["retrospective.csv"] = self.retrospective.table
        if with_draws:
            files["draws.csv"] = posterior.draws_table()
        return files | {"summary.json": self.facts()}


class Assessment(Result[AssessmentModel]):
    def summary(self) -> Summary:
        return summarise(self._model.posterior, self._model.confidence)
