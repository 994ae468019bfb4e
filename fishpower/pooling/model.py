"""Fits that hold H and no vessel: that of pooled fleets, and that of rows grouped by vessel."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, warn
from fishpower._lazy import lazy
from fishpower._passes import Batches
from fishpower._result import Facts
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.inference.contrasts import contrast_variances, recentred
from fishpower.linear.ols.pooled import PooledLinearModel, same_rows, without_vessels
from fishpower.logbook.clean import changed, read_hauls
from fishpower.logbook.data_warnings import row_warnings
from fishpower.logbook.spec import ModelSpec
from fishpower.logbook.sums import LabelledCrossProducts, cross_products_of
from fishpower.logbook.time_steps import sums_in_time_order
from fishpower.model.checks import messages
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectModel, Effects, TableOptions
from fishpower.model.families import NamedFamily
from fishpower.model.logbook_fit import LogbookModel
from fishpower.pooling.grouped import reduce_grouped, whole_vessels
from fishpower.pooling.recovery import RecoveredVessels
from fishpower.pooling.reduction import ReducedFleet
from fishpower.tables.source import Source


class PooledModel(EffectModel):
    """The lognormal model solved from H. Factor 0, the vessels, has effects only after `with_vessels`.

    Attributes
    ----------
    total : ReducedFleet
        The sum of the reductions, with its years in order of time.
    fleets : list of (ModelSpec, CrossProducts)
        The design and the sums of each reduction, by which a fleet's logbook is recognised.
    linear : PooledLinearModel
        The solved normal equations.
    n_vessels : int
        The vessels of all the fleets.
    recovery : RecoveredVessels or None
        The vessels of one fleet, once its logbook has been given.
    """

    report = "logbook.pooled"
    family = NamedFamily.of("lognormal")
    n_separated = 0

    def __init__(
        self,
        total: ReducedFleet,
        fleets: list[tuple[ModelSpec, CrossProducts]],
        threads: int,
        spelling_warnings: Sequence[str] = (),
    ) -> None:
        fleets = [(spec, sums_in_time_order(spec, total.levels, sums)[1]) for spec, sums in fleets]
        levels, eliminated = sums_in_time_order(total.spec, total.levels, total.eliminated)
        total = replace(total, levels=levels, eliminated=eliminated)
        self.total = total
        self.fleets = fleets
        self._spelling_warnings = spelling_warnings
        self.spec = total.spec
        self.levels = total.levels
        self.as_pandas = total.as_pandas
        self.linear = PooledLinearModel(total.eliminated, threads)
        self.n_obs = total.eliminated.sums.n
        self.dropped = total.dropped
        self.n_vessels = total.eliminated.n_vessels
        self.rank = self.linear.rank
        self.df_residual = self.linear.df_residual
        self.rss = self.linear.rss
        self.sigma2 = self.rss / self.df_residual if self.df_residual else float("nan")
        self.recovery: RecoveredVessels | None = None

    def with_logbook(self, source: Source) -> PooledModel:
        """Return the model with the vessels of one fleet, from the logbook that it reduced."""
        # The fleets may have had different names for their vessel column.
        designs = [spec for spec, _ in self.fleets]
        spec = next(
            (candidate for candidate in designs if all(map(source.has, candidate.terms[0].columns))),
            designs[0],
        )
        labelled = cross_products_of(read_hauls(source, spec, self.linear.threads))
        sums, levels = labelled.finish(source)
        return self.with_vessels(
            source, Batches.held([LabelledCrossProducts(sums, levels, labelled.dropped)], 1)
        )

    def with_vessels(self, source: Source, vessels: Batches[LabelledCrossProducts]) -> PooledModel:
        """Return a copy of the model that has these vessels, which must be all those of one fleet."""
        members = [sums for _, sums in self.fleets]
        model = copy(self)
        model.recovery = RecoveredVessels(self.linear, self.total.levels, members, source, vessels=vessels)
        model.levels = [model.recovery.levels, *self.levels[1:]]
        model.as_pandas = source.is_pandas
        for message in model.split_warnings([0]):
            warn(message)
        return model

    @property
    def _vessels(self) -> RecoveredVessels:
        if self.recovery is None:
            raise InputError(
                "A pooled fit holds no vessel. Each fleet gets its own from powers(data=its logbook)."
            )
        return self.recovery

    @property
    def formula(self) -> str:
        return self.spec.formula

    @lazy
    def n_components(self) -> int:
        other = self.spec.with_role("stratum") or self.spec.with_role("year")
        return 1 if other is None else self.total.eliminated.laplacian(other, 1).n_components

    def _block(self, term: int) -> slice:
        position = self.linear.slopes.start + term - len(self.levels)
        return self.linear.blocks[term] if self.is_factor(term) else slice(position, position + 1)

    def groups(self, term: int) -> Ints:
        if not self.is_factor(term):
            return self.linear.estimable_slopes()[[term - len(self.levels)]].astype(np.int64)
        return self.linear.groups(term) if term else self._vessels.groups

    def sizes(self, term: int) -> tuple[Ints, Floats]:
        if term == 0:
            return self._vessels.counts, self._vessels.weights
        return self.total.eliminated.sums.margins[term if self.is_factor(term) else 0][:2]

    def effects(self, term: int, reference: Reference = None) -> Effects:
        values = self.linear.coefficients[self._block(term)] if term else self._vessels.effects
        return Effects(term, self.labels(term), values, self.reference_contrast(term, reference))

    def standard_errors(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float]:
        term = effects.term
        lambdas = effects.contrast.lambdas
        if term == 0:
            unit = self._vessels.variances(lambdas)
        else:
            unit = contrast_variances(self.linear, self._block(term), lambdas)
        return np.sqrt(self.sigma2 * unit), self.df_residual

    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats:
        lambdas, estimable = effects.contrast
        inverse = recentred(self.linear.inverse_block(self._block(effects.term)), lambdas)
        return np.where(np.outer(estimable, estimable), self.sigma2 * inverse, np.nan)

    def effect_columns(self, term: int, options: TableOptions) -> dict[str, Array]:
        if (se := options.errors.se) not in (None, "classical"):
            raise InputError(f"se={se!r} needs the rows, and reductions hold none. Use 'classical' or None.")
        return super().effect_columns(term, options)

    def log_nominal(self, year: int) -> Floats:
        margin = self.linear.sums.margins[year]
        return margin.totals[:, -1] / margin.weights

    def find_warnings(self) -> list[str]:
        known = zip(self.spec.covariates, self.linear.estimable_slopes(), strict=True)
        found = [
            *row_warnings(self.spec, self.levels, self.dropped, self.n_obs),
            *(end.warning for end in self.incomplete),
            *self._spelling_warnings,
            *self.split_warnings(range(1, len(self.levels))),
            *messages.aliased_covariates([name for name, estimable in known if not estimable]),
        ]
        if self.linear.system.nearly_dependent:
            found.append(messages.NEARLY_DEPENDENT)
        if not self.df_residual:
            found.append(messages.NO_RESIDUAL_DF)
        return found

    def origin(self) -> Facts:
        count = len(self.fleets)
        return {"source": f"{count:,} reduction{'s' if count > 1 else ''}", "reading": []}

    def facts(self) -> Facts:
        figures = self.figures()
        figures["levels"][self.spec.terms[0].name] = self.n_vessels
        described = {"family": self.family.name, "formula": self.formula, "weights": self.spec.weights}
        return described | self.origin() | figures | {"warnings": self.warnings}

    def main_table(self) -> Table | None:
        return self.index_table(TableOptions()) if self.has_index else None


class GroupedModel(PooledModel):
    """The fit of one logbook whose rows come vessel by vessel.

    Estimates and classical errors keep to the memory of H; the powers reread the rows, vessel by vessel.
    Whatever else a fit offers needs the cells or the rows, and comes from an ordinary fit made on first use.

    Attributes
    ----------
    source : Source
        The logbook.
    """

    def __init__(self, source: Source, spec: ModelSpec, threads: int) -> None:
        total = reduce_grouped(source, spec, threads)
        super().__init__(total, [(spec, total.eliminated.sums)], threads)
        self.source = source

    def _require_second_pass(self) -> None:
        if not self.source.rereadable:
            raise InputError(
                "With grouped=True this needs a second pass over the rows, and an iterator cannot be reread. "
                "Fit from a file, a list of batches, or a function that returns the batches."
            )

    @lazy
    def of_vessels(self) -> PooledModel:
        self._require_second_pass()
        return self.with_vessels(self.source, whole_vessels(self.source, self.spec, self.linear.threads))

    @lazy
    def with_rows(self) -> LogbookModel:
        self._require_second_pass()
        model = LogbookModel.fit(self.source, self.spec, self.family, self.linear.threads)
        if not same_rows(self.total.eliminated.sums, without_vessels(model.linear.sums)):
            raise changed(self.source)
        return model

    def model_for(self, term: int, errors: ErrorOptions) -> EffectModel:
        """Return the least model that can give a term's table with these errors."""
        if errors.se not in (None, "classical"):
            return self.with_rows
        return self if term else self.of_vessels

    def origin(self) -> Facts:
        source = self.source
        return {"source": f"{source.name}, grouped by vessel", "reading": source.notes, **source.facts}

    def find_warnings(self) -> list[str]:
        return [*self.source.warnings, *super().find_warnings()]
