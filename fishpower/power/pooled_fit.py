"""A fit that holds H and no vessel: what `combine` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, check_choice, check_confidence, warn
from fishpower._lazy import lazy
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.linear.contrasts import contrast_variances, recentred
from fishpower.linear.pooled import PooledModel
from fishpower.linear.sums import Sums
from fishpower.power import doubts
from fishpower.power.effects import Convention, convention, effect_columns, laurent_factors
from fishpower.power.recovery import Recovery
from fishpower.power.reduction import Reduction
from fishpower.power.stream import tally_of
from fishpower.power.summary import summarise
from fishpower.power.tally import Tally
from fishpower.power.terms import Columns, Design
from fishpower.tables.build import make_table
from fishpower.tables.read import open_table


class PooledFit(Result):
    """The index, the other effects and their classical errors, equal to those of the pooled rows.

    The attributes and the tables' arguments are those of `Fit`. n_vessels adds up the fleets' vessels.
    """

    family = "lognormal"
    _report_module = "pooled"
    _spelling_doubts: Sequence[str] = ()  # only `combine` sees which fleet had which label

    def __init__(self, total: Reduction, fleets: list[tuple[Design, Sums]], threads: int) -> None:
        self._total, self._fleets, self._design = total, fleets, total._design
        self._pool = pool = PooledModel(total._eliminated, threads)
        self._is_pandas = total._is_pandas
        self.n_obs, self.n_vessels, self.dropped = total.n_obs, total.n_vessels, dict(total.dropped)
        self.rank, self.df_residual, self.rss = pool.rank, pool.df_residual, pool.rss
        self.sigma2 = self.rss / self.df_residual if self.df_residual else float("nan")

    @lazy
    def n_components(self) -> int:
        other = self._design.with_role("stratum") or self._design.with_role("year")
        return 1 if other is None else self._total._eliminated.laplacian(other, 1).n_components

    def _columns(
        self,
        described: Mapping[str, Any],
        variances: Callable[[], Floats],
        se: str | None,
        confidence: float,
        bias_correction: str | None,
    ) -> dict[str, Array]:
        if se not in (None, "classical"):
            raise InputError(f"se={se!r} needs the rows, and reductions hold none. Use 'classical' or None.")
        check_choice("bias_correction", bias_correction, (None, "laurent"))
        check_confidence(confidence)
        if bias_correction and se is None:
            raise InputError("bias_correction needs standard errors. Leave se at 'classical'.")
        errors = np.sqrt(self.sigma2 * variances()) if se else None
        columns = effect_columns(**described, se=errors, df=self.df_residual, confidence=confidence)
        if bias_correction:
            columns["estimate"] *= laurent_factors(columns["se"] ** 2, self.df_residual)
        return columns

    def _convention(self, term: int, reference: Any) -> Convention:
        if term == 0:
            raise InputError(
                "A pooled fit holds no vessel. Each fleet gets its own from powers(data=its logbook)."
            )
        if term < len(self._design.terms):
            name, levels = self._design.terms[term].name, self._total._levels[term]
            return convention(reference, name, levels, self._pool.groups(term))
        if reference is not None:
            raise InputError("A covariate has a slope and no levels, so it takes no reference.")
        return Convention(np.zeros(1), self._pool.estimable_slopes()[[term - len(self._design.terms)]])

    def _block(self, term: int) -> slice:
        place = self._pool.slopes.start + term - len(self._design.terms)
        return self._pool.blocks[term] if term < len(self._design.terms) else slice(place, place + 1)

    def _term_columns(self, term: int, reference: Any, *options: Any) -> dict[str, Array]:
        pool, chosen, block = self._pool, self._convention(term, reference), self._block(term)
        if term < len(self._design.terms):
            level, margin, groups = (
                self._total._levels[term].shown(),
                pool.sums.margins[term],
                pool.groups(term),
            )
        else:
            level = np.array([self._design.covariates[term - len(self._design.terms)]], object)
            margin, groups = self._total._eliminated.sums.margins[0], np.ones(1, np.int64)
        described = {
            "level": level,
            "n": margin.counts,
            "weight": margin.weights,
            "log_effect": chosen.relative(pool.coefficients[block]),
            "estimable": chosen.estimable,
            "component": groups,
        }
        return self._columns(described, partial(contrast_variances, pool, block, chosen.lambdas), *options)

    def effects(
        self,
        column: Columns,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the effects of one term other than the vessels."""
        columns = self._term_columns(self._design.find(column), reference, se, confidence, bias_correction)
        return make_table(columns, self._is_pandas)

    def index(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the abundance index by year, with the nominal series."""
        if (year := self._design.with_role("year")) is None:
            raise InputError(
                "The model has no year, so there is no index. Fit or reduce with year= a column."
            )
        margin = self._pool.sums.margins[year]
        nominal = np.exp(self._convention(year, reference).relative(margin.totals[:, -1] / margin.weights))
        columns = self._term_columns(year, reference, se, confidence, bias_correction)
        return make_table(columns | {"nominal": nominal}, self._is_pandas)

    def covariance(self, column: Columns | None = None, *, reference: Any = None) -> Floats:
        """Return the covariance of one term's log_effect, with NaN where it is not estimable."""
        if column is None:
            raise InputError(
                "A pooled fit holds no vessel, so it gives one term's covariance. Name its column."
            )
        term = self._design.find(column)
        lambdas, estimable = self._convention(term, reference)
        inverse = recentred(self._pool.inverse_block(self._block(term)), lambdas)
        return np.where(np.outer(estimable, estimable), self.sigma2 * inverse, np.nan)

    def powers(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        data: Any = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the powers of one fleet's vessels, from data: the logbook that it reduced.

        They equal those of the pooled rows under the same reference, which must lie within this fleet.
        """
        if data is None:
            raise InputError(
                "A pooled fit holds no vessel. Give data= the logbook that one fleet reduced, for its own."
            )
        source = open_table(data)
        # The fleets may have had different names for their vessel column.
        designs = [design for design, _ in self._fleets]
        design = next((own for own in designs if all(map(source.has, own.terms[0].columns))), designs[0])
        tally = tally_of(source, design, self._pool.threads)
        sums, levels = tally.settled(source)
        recovery = self._recovery(source, lambda: [Tally(sums, levels, tally.dropped)])
        return make_table(
            self._power_columns(recovery, reference, se, confidence, bias_correction), source.is_pandas
        )

    def _recovery(self, source: Any, vessels: Callable[[], Any]) -> Recovery:
        recovery = Recovery(
            self._pool, self._total._levels, [sums for _, sums in self._fleets], source, vessels
        )
        for doubt in doubts.split_groups(
            self._design.terms[:1], [recovery.levels], [recovery.groups], [recovery.counts]
        ):
            warn(doubt)
        return recovery

    def _power_columns(self, recovery: Recovery, reference: Any, *options: Any) -> dict[str, Array]:
        chosen = convention(reference, self._design.terms[0].name, recovery.levels, recovery.groups)
        described = {
            "level": recovery.levels.shown(),
            "n": recovery.counts,
            "weight": recovery.weights,
            "log_effect": chosen.relative(recovery.effects),
            "estimable": chosen.estimable,
            "component": recovery.groups,
        }
        return self._columns(described, partial(recovery.variances, chosen.lambdas), *options)

    @lazy
    def _doubts(self) -> list[str]:
        pool, design = self._pool, self._design
        groups = [pool.groups(factor) for factor in range(1, len(design.terms))]
        counts = [margin.counts for margin in pool.sums.margins[1:]]
        known = zip(design.covariates, pool.estimable_slopes(), strict=True)
        return [
            *doubts.zero_catches(self.dropped, self.n_obs),
            *self._spelling_doubts,
            *doubts.split_groups(design.terms[1:], self._total._levels[1:], groups, counts),
            *doubts.aliased_covariates([name for name, estimable in known if not estimable]),
            *([doubts.NEARLY_DEPENDENT] if pool.system.nearly_dependent else []),
            *([] if self.df_residual else [doubts.NO_RESIDUAL_DF]),
        ]

    def _origin(self) -> dict[str, Any]:
        count = len(self._fleets)
        return {"source": f"{count:,} reduction{'s' if count > 1 else ''}", "reading": []}

    def _facts(self) -> dict[str, Any]:
        sizes = [self.n_vessels, *self._pool.sums.sizes[1:]]
        figures = ("n_obs", "dropped", "n_components", "rank", "df_residual", "rss", "sigma2")
        return {
            "family": self.family,
            "formula": self._design.formula,
            "weights": self._design.weights,
            **self._origin(),
            "levels": {term.name: size for term, size in zip(self._design.terms, sizes, strict=True)},
            **{name: getattr(self, name) for name in figures},
            "warnings": self._doubts,
        }

    def _main_table(self) -> Table:
        return None if self._design.with_role("year") is None else self.index()

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, the rank and every warning, as text."""
        return summarise(self._facts())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._design.formula!r}, n_obs={self.n_obs}, rank={self.rank})"
