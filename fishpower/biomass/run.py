"""A posterior together with what was asked of it, as one command writes and reports them."""

from __future__ import annotations

from dataclasses import dataclass

from fishpower._arrays import Table
from fishpower._result import Facts, Files, Model, ModelResult, model_of
from fishpower._text import Summary
from fishpower.biomass.posterior import SampledModel
from fishpower.biomass.result import Sampled
from fishpower.biomass.retrospective import Retrospective


@dataclass
class RunModel(Model):
    result: Sampled[SampledModel]
    confidence: float = 0.95
    projection: Table | None = None
    retrospective: Retrospective | None = None
    decisions: Table | None = None

    def __post_init__(self) -> None:
        self.report = self.result._report  # noqa: SLF001

    def facts(self) -> Facts:
        facts = model_of(self.result).facts(self.confidence)
        if self.retrospective is not None:
            facts |= self.retrospective.facts()
            facts["warnings"] = [*facts["warnings"], *self.retrospective.warnings]
        return facts

    def main_table(self) -> Table:
        return self.result.biomass(confidence=self.confidence)

    def files(self, *, with_draws: bool = False) -> Files:
        """Return all that a run writes."""
        model, confidence = model_of(self.result), self.confidence
        # First, since an assessment's further fits can run while the library for R-hat is still loading.
        tables = model.own_tables(confidence)
        files = {
            "biomass.csv": model.biomass(confidence),
            "parameters.csv": model.parameters(confidence),
            "harvest-rate.csv": model.harvest_rate(confidence),
            **tables,
            "projection.csv": self.projection,
            "decision-table.csv": self.decisions,
            "retrospective.csv": self.retrospective.table if self.retrospective else None,
            "hindcast.csv": self.retrospective.hindcast if self.retrospective else None,
            "draws.csv": model.draws_table() if with_draws else None,
            "summary.json": self.facts(),
        }
        return {name: content for name, content in files.items() if content is not None}


class Run(ModelResult[RunModel]):
    def summary(self) -> Summary:
        return self._model.result.summary(confidence=self._model.confidence)
