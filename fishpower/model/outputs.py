"""What a run of any fit is asked for, and the tables of effects that it gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fishpower._arrays import Array, Table
from fishpower._result import Facts
from fishpower.model.contrasts import reference_from
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectModel, TableOptions
from fishpower.tables.output import as_polars

FILE_OF = {"vessel": "powers.csv", "stratum": "strata.csv", "year": "index.csv"}


@dataclass(frozen=True)
class Request:
    """What a command asks of a fit's tables.

    Attributes
    ----------
    references : mapping of str to list of str or None
        The reference levels as they were typed, by role.
    errors : ErrorOptions
    confidence : float
    bias_correction : str or None
    written : bool
        If not, only what a terminal shows is worked out in full.
    """

    references: Mapping[str, list[str] | None] = field(default_factory=dict)
    errors: ErrorOptions = field(default_factory=ErrorOptions)
    confidence: float = 0.95
    bias_correction: str | None = None
    written: bool = True

    def options(self, model: EffectModel, term: int, errors: ErrorOptions) -> TableOptions:
        typed = self.references.get(model.spec.terms[term].role) if model.is_factor(term) else None
        reference = reference_from(typed, model.labels(term).tolist()) if typed else None
        return TableOptions(reference, errors, self.confidence, self.bias_correction)


def term_table(model: EffectModel, term: int, options: TableOptions) -> Table:
    return model.table(term_columns(model, term, options))


def term_columns(model: EffectModel, term: int, options: TableOptions) -> dict[str, Array]:
    is_year = term == model.spec.with_role("year")
    return model.index_columns(options) if is_year else model.effect_columns(term, options)


def told(options: TableOptions) -> Facts:
    """Return a table's options as summary.json records them."""
    return {"reference": options.reference, "confidence": options.confidence}


def stacked(tables: dict[str, Table]) -> Table:
    """Return tables of effects as one polars table, each under its name in the column `term`."""
    import polars as pl

    named = (
        as_polars(table).cast({"level": pl.String}).select(pl.lit(term).alias("term"), pl.all())
        for term, table in tables.items()
    )
    return pl.concat(named, how="diagonal_relaxed")
