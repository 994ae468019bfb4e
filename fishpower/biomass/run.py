"""A posterior together with what was asked of it, as one command writes and reports them."""

from __future__ import annotations

from dataclasses import dataclass

from fishpower._arrays import Table
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.constant_recruitment.result import Posterior
from fishpower.biomass.retrospective import Retrospective


@dataclass
class Run(Result):
    """A result of `sample` or `assess`, with the further tables that a command asked for.

    Attributes
    ----------
    result : Posterior or Assessment
    confidence : float
        The level of every interval.
    projection, decisions : DataFrame or None
    retrospective : Retrospective or None
    """

    result: Posterior | Assessment
    confidence: float = 0.95
    projection: Table | None = None
    retrospective: Retrospective | None = None
    decisions: Table | None = None

    def __post_init__(self) -> None:
        self._report = self.result._report  # noqa: SLF001

    def summary(self) -> Summary:
        return self.result.summary(confidence=self.confidence)

    def _facts(self) -> Facts:
        facts = self.result._facts(self.confidence)  # noqa: SLF001
        if (retrospective := self.retrospective) is not None:
            mase = retrospective.mase
            facts["mohn_rho"] = retrospective.mohn_rho
            facts["mohn_rhos"] = retrospective.mohn_rhos
            facts["mase"] = dict(zip(mase["index"], map(float, mase["mase"]), strict=True))
            facts["warnings"] = [*facts["warnings"], *retrospective.warnings]
        return facts

    def _main_table(self) -> Table:
        return self.result.biomass(confidence=self.confidence)

    def _files(self, *, with_draws: bool = False) -> Files:
        # First, since an assessment's further fits can run while the library for R-hat is still loading.
        model_tables = self.result._model_tables(self.confidence)  # noqa: SLF001
        files = {
            "biomass.csv": self.result.biomass(confidence=self.confidence),
            "parameters.csv": self.result.parameters(confidence=self.confidence),
            "harvest-rate.csv": self.result.harvest_rate(confidence=self.confidence),
            **model_tables,
            "projection.csv": self.projection,
            "decision-table.csv": self.decisions,
            "retrospective.csv": self.retrospective.table if self.retrospective else None,
            "hindcast.csv": self.retrospective.hindcast if self.retrospective else None,
            "draws.csv": self.result.draws_table() if with_draws else None,
            "summary.json": self._facts(),
        }
        return {name: content for name, content in files.items() if content is not None}
