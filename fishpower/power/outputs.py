"""Which tables a run on a logbook gives, and with which errors."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from fishpower._arrays import Table
from fishpower._errors import Impact, InputError, warn
from fishpower._result import Facts, Files, model_of
from fishpower.model.aic import aic_record, needs_rows
from fishpower.model.covariance.options import CLUSTERED, ErrorOptions, refuse_beside_random
from fishpower.model.effects import TableOptions
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.outputs import FILE_OF, Request, stacked, term_columns
from fishpower.power.area.index import rule_in_words
from fishpower.power.derived import curves_table
from fishpower.power.keywords import EmptyRule
from fishpower.power.result import Fit
from fishpower.tables.output import as_polars

_STACKED = ("index.csv", "area_index.csv", "powers.csv", "centre_of_gravity.csv")


@dataclass(frozen=True)
class FitRequest(Request):
    """What a run on a logbook is asked for, beside the tables of effects.

    Attributes
    ----------
    anova, standardised_effort : bool
        Whether those tables are wanted.
    areas, area_size, empty_cells
        The arguments areas, size and empty of `Fit.area_index`. Without areas there is no such index.
    with_aic : bool
        If false, the AIC is recorded only where it needs no pass over the rows.
    """

    anova: bool = False
    standardised_effort: bool = False
    areas: str | None = None
    area_size: str | None = None
    empty_cells: EmptyRule = "impute"
    with_aic: bool = True


def main_file(fit: Fit) -> str:
    """Return the name of the table that a reader wants first."""
    roles = [term.role for term in model_of(fit).spec.terms if term.role != "year"]
    return "index.csv" if model_of(fit).has_index else FILE_OF.get(roles[0], "effects.csv")


class _TableRun:
    """What each table was made with, for the tables that follow it and for summary.json.

    Attributes
    ----------
    model : LogbookModel or GroupedModel
    request : FitRequest
    kinds : dict
        The kind of standard error in words, by the table's name.
    references : dict
        The reference, by the table's name.
    """

    def __init__(self, fit: Fit, request: FitRequest) -> None:
        self.model = model_of(fit)
        self.request = request
        self._main = main_file(fit)
        self.kinds: dict[str, str | None] = {}
        self.references: dict[str, object] = {}

    def errors(self, name: str, term: int | None = None) -> ErrorOptions:
        """A table that nobody sees gets none. A term that the clusters miss gets robust ones."""
        errors = self.request.errors.checked()
        refuse_beside_random(errors, self.model.spec.random)
        is_shown = name.partition(":")[0] in (self._main, "area_index.csv", "effort.csv")
        if not self.request.written and not is_shown:
            errors = ErrorOptions("classical" if self.request.bias_correction else None)
        if term is not None and not self.model.affords_errors(term, errors):
            errors = ErrorOptions(None)
            shown = self.model.spec.term_names[term]
            warn(
                f"The effects of {shown!r} have no standard errors: with three large factors, those of "
                f"{self.model.levels[term].size:,} levels would take too long. To have them, merge the "
                "levels of one large factor or leave it out.",
                Impact.OTHER_RESULTS,
            )
        if errors.se not in CLUSTERED:
            self.kinds[name] = errors.in_words()
            return errors
        clustered = self.model.with_rows.errors
        is_wanted = name == self._main and (name == "index.csv" or self.model.spec.with_role("year") is None)
        if not is_wanted and term is not None and clustered.refuses(term, errors):
            errors = ErrorOptions("robust")
            shown = self.model.spec.term_names[term]
            warn(
                f"The clusters say nothing about {shown} effects, so their errors are robust (HC1).",
                Impact.OTHER_RESULTS,
            )
        self.kinds[name] = clustered.describe(errors)
        return errors

    def effects(self, name: str, term: int) -> Table:
        errors = self.errors(name, term)
        model = self.model.model_for(term, errors)
        options = self.request.options(model, term, errors)
        self.references[name] = options.reference
        return term_columns(model, term, options)

    def effect_files(self) -> Files:
        """Return the tables of the years, the vessels and the strata, and one of all the other terms."""
        spec = self.model.spec
        files: Files = {}
        for role, name in FILE_OF.items():
            term = spec.with_role(role)
            if term is not None and (role != "year" or self.model.has_index):
                files[name] = self.effects(name, term)
        others = {spec.term_names[term]: term for term in spec.further_terms}
        if others and (self.request.written or self._main == "effects.csv"):
            tables = {name: self.effects(f"effects.csv: {name}", term) for name, term in others.items()}
            files["effects.csv"] = stacked(tables)
        return files

    def facts(self) -> Facts:
        """Return what summary.json says of the tables."""
        request = self.request
        names = (
            ["se", "cluster", "replicates", "rng"] if request.errors.se == "bootstrap" else ["se", "cluster"]
        )
        return {name: getattr(request.errors, name) for name in names} | {
            "confidence": request.confidence,
            "bias_correction": request.bias_correction,
            "errors": self.kinds,
            "reference": {role: request.references.get(role) for role in FILE_OF},
        }


def fit_files(fit: Fit, request: FitRequest) -> Files:
    """The tables of effects are mappings of columns, so that a plain run never waits for polars to load."""
    run = _TableRun(fit, request)
    spec = run.model.spec
    confidence = request.confidence
    files = run.effect_files()
    facts: Facts = {}
    if request.areas:
        files["area_index.csv"] = index = fit.area_index(
            request.areas,
            request.options(run.model, spec.require("year", "index"), ErrorOptions()).reference,
            size=request.area_size,
            empty=request.empty_cells,
            confidence=confidence,
            **run.errors("area_index.csv")._asdict(),
        )
        facts["area_index"] = {
            "areas": request.areas,
            "empty_cells": int(index["empty_cells"].sum()),
            "empty": request.empty_cells,
            "rule": rule_in_words(request.empty_cells, spec),
        }
    if request.written and spec.curves:
        options = TableOptions(None, run.errors("curves.csv"), confidence)
        files["curves.csv"] = curves_table(run.model.with_rows, options)
    if request.standardised_effort:
        errors = run.errors("effort.csv", spec.require("vessel", "standardised effort"))
        files["effort.csv"] = fit.standardised_effort(
            run.references["powers.csv"], confidence=confidence, **errors._asdict()
        )
    if spec.random:
        files["variances.csv"] = fit.variances(confidence=confidence)
    if spec.fields is not None and run.model.has_index:
        files |= _field_files(fit, request)
    if request.anova:
        files["anova.csv"] = fit.anova()
    model = run.model
    if request.written and isinstance(model, LogbookModel) and (request.with_aic or not needs_rows(model)):
        # For `fishpower compare`. Rows that could be read only once give none.
        with suppress(InputError):
            facts["likelihood"] = aic_record(model)
    facts["tables"] = run.facts()
    return files | {"summary.json": model.facts() | facts}


def _field_files(fit: Fit, request: FitRequest) -> Files:
    files: Files = {"density.csv": fit.density(confidence=request.confidence)} if request.written else {}
    return files | {"centre_of_gravity.csv": fit.centre_of_gravity(confidence=request.confidence)}


def species_files(files: Mapping[str, Mapping[str, Table]]) -> Files:
    """Return the main tables of all the species, each under a first column `species`."""
    import polars as pl

    return {
        name: pl.concat(
            (
                as_polars(tables[name]).select(pl.lit(species).alias("species"), pl.all())
                for species, tables in files.items()
            ),
            how="diagonal_relaxed",
        )
        for name in _STACKED
        if all(name in tables for tables in files.values())
    }
