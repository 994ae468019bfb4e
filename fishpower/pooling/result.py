"""What `combine` returns.

The files of a run on pooled fleets.
"""

from __future__ import annotations

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower._result import Files
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference, reference_from
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectResult, TableOptions
from fishpower.model.outputs import FILE_OF, Request, stacked, term_table, told
from fishpower.pooling.model import PooledModel
from fishpower.tables.open import Data, open_hauls
from fishpower.tables.source import Source


class PooledFit(EffectResult[PooledModel]):
    """The index, the other effects and their classical errors, equal to those of the pooled rows.

    The attributes and the tables' arguments are those of `Fit`. n_vessels adds up the fleets' vessels.
    """

    family = "lognormal"

    def __init__(self, model: PooledModel) -> None:
        super().__init__(model)
        self.n_vessels = model.n_vessels

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the effects of one term other than the vessels."""
        options = TableOptions(reference, ErrorOptions(se), confidence, bias_correction)
        return self._model.effect_table(self._model.design.find(column), options)

    def index(
        self,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the abundance index by year, with the nominal series."""
        return self._model.index_table(TableOptions(reference, ErrorOptions(se), confidence, bias_correction))

    def covariance(self, column: Columns | None = None, *, reference: Reference = None) -> Floats:
        """Return the covariance of one term's log_effect, with NaN where it is not estimable."""
        if column is None:
            raise InputError(
                "A pooled fit holds no vessel, so it gives one term's covariance. Name its column."
            )
        model = self._model
        return model.covariance(model.effects(model.design.find(column), reference), ErrorOptions())

    def powers(
        self,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        data: Data | None = None,
        catches: Data | None = None,
        tow: Columns | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the powers of one fleet's vessels, from data: the logbook that it reduced.

        They equal those of the pooled rows under the same reference, which must lie within this fleet.
        catches and tow are those that `reduce` was given.
        """
        if data is None:
            raise InputError(
                "A pooled fit holds no vessel. Give data= the logbook that one fleet reduced, for its own."
            )
        options = TableOptions(reference, ErrorOptions(se), confidence, bias_correction)
        logbook = open_hauls(data, catches, tow, [self._model.design.catch])
        return self._model.with_logbook(logbook).effect_table(0, options)

    def __repr__(self) -> str:
        return f"PooledFit({self._model.formula!r}, n_obs={self.n_obs}, rank={self.rank})"


def pooled_files(model: PooledModel, request: Request, logbook: Source | None) -> Files:
    """logbook is what one of the fleets reduced, for its own powers."""
    design, files = model.design, {}
    chosen = {
        role: TableOptions(reference_from(request.references.get(role), ()), confidence=request.confidence)
        for role in ("vessel", "year", "stratum")
    }
    for role in ("year", "stratum"):
        if (term := design.with_role(role)) is not None:
            files[FILE_OF[role]] = term_table(model, term, chosen[role])
    if others := design.further_terms:
        options = TableOptions(confidence=request.confidence)
        files["effects.csv"] = stacked({design.term_names[t]: model.effect_table(t, options) for t in others})
    if logbook is not None:
        files["powers.csv"] = model.with_logbook(logbook).effect_table(0, chosen["vessel"])
    return files | {
        "summary.json": model.facts() | {"tables": {role: told(own) for role, own in chosen.items()}}
    }
