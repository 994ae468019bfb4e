"""A posterior together with what was asked of it, as one report shows them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fishpower._arrays import Table
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.biomass.result import Posterior, Retrospective


@dataclass(frozen=True)
class Assessment(Result):
    posterior: Posterior
    confidence: float = 0.95
    projection: Table | None = None
    retrospective: Retrospective | None = None

    def summary(self) -> Summary:
        return self.posterior.summary(confidence=self.confidence)

    def _facts(self) -> dict[str, Any]:
        revision = {"mohn_rho": self.retrospective.mohn_rho} if self.retrospective else {}
        return self.posterior._facts(self.confidence) | revision

    def _main_table(self) -> Table:
        return self.posterior.biomass(confidence=self.confidence)
