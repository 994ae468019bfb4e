"""The files of a run on pooled fleets."""

from __future__ import annotations

from fishpower._result import Files
from fishpower.model.effects import TableOptions
from fishpower.model.outputs import FILE_OF, Request, stacked, term_table, told
from fishpower.model.references import reference_from
from fishpower.pooling.model import PooledModel
from fishpower.tables.source import Source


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
