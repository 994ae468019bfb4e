"""A fitted logbook. Point estimates are ready; everything else is computed when it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Table
from fishpower._core import graph
from fishpower._errors import InputError, check_choice, check_confidence, warn
from fishpower._special import unbiased_exp
from fishpower._text import Summary
from fishpower.linear.contrasts import contrast_variances, recentred
from fishpower.linear.model import LinearModel
from fishpower.linear.sums import Rows
from fishpower.power import doubts
from fishpower.power.effects import Convention, convention, effect_columns
from fishpower.power.logbook import Logbook
from fishpower.power.predict import predict_log
from fishpower.power.summary import summarise
from fishpower.power.terms import Columns
from fishpower.tables.build import make_table


class Fit:
    """What `fit` returns.

    n_obs rows were fitted and `dropped` counts the others by reason. rank, df_residual, rss and sigma2 are
    those of the whole model; n_components counts the connected parts of the vessel-stratum graph.
    """

    def __init__(self, logbook: Logbook, model: LinearModel, dropped: Mapping[str, int]) -> None:
        self._logbook, self._design, self._levels, self._model = (
            logbook,
            logbook.design,
            logbook.levels,
            model,
        )
        self._groups = [model.groups(factor) for factor in range(len(self._levels))]
        self.dropped = dict(dropped)
        self.n_obs, self.rank, self.df_residual, self.rss = model.n, model.rank, model.df_residual, model.rss
        if model.rss_cancels and logbook.source.rereadable:
            self.rss = sum(
                float((errors if rows.weights is None else errors * rows.weights) @ errors)
                for rows, errors, _ in self._residual_batches("The RSS")
            )
        self.sigma2 = self.rss / self.df_residual if self.df_residual else float("nan")

    @cached_property
    def n_components(self) -> int:
        other = self._design.with_role("stratum") or self._design.with_role("year")
        if other is None:
            return 1
        pairs = self._model.sums.pairs
        cells = pairs[0, other] if (0, other) in pairs else pairs[other, 0]
        return graph.components(cells.starts, cells.columns, cells.width)[1]

    @cached_property
    def _doubts(self) -> list[str]:
        model, design = self._model, self._design
        counts = [margin.counts for margin in model.sums.margins]
        aliased = [
            name for name, known in zip(design.covariates, model.estimable_slopes(), strict=True) if not known
        ]
        return [
            *doubts.zero_catches(self.dropped, self.n_obs),
            *doubts.split_groups(design.terms, self._levels, self._groups, counts),
            *doubts.aliased_covariates(aliased),
            *([doubts.NEARLY_DEPENDENT] if model.system.nearly_dependent else []),
            *([] if self.df_residual else [doubts.NO_RESIDUAL_DF]),
        ]

    def _table(self, columns: Mapping[str, Any]) -> Table:
        return make_table(columns, self._logbook.source.is_pandas)

    def _convention(self, factor: int, reference: Any) -> Convention:
        return convention(
            reference, self._design.terms[factor].name, self._levels[factor], self._groups[factor]
        )

    def powers(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return each vessel's fishing power. The arguments and columns are those of `effects`."""
        return self._table(self._effect_columns(0, reference, se, confidence, bias_correction))

    def index(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the abundance index by year, as `effects` does, with the column `nominal` added.

        nominal is the year's geometric mean CPUE, under the fit's weights and the same reference.
        """
        year = self._design.with_role("year")
        if year is None:
            raise InputError("The model has no year, so there is no index. Fit it again with year= a column.")
        margin = self._model.sums.margins[year]
        nominal = np.exp(self._convention(year, reference).relative(margin.totals[:, -1] / margin.weights))
        return self._table(
            self._effect_columns(year, reference, se, confidence, bias_correction) | {"nominal": nominal}
        )

    def effects(
        self,
        column: Columns,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the effects of one term, a row a level; a covariate has one row, for its slope.

        column is the term's column, its list of crossed columns, or "vessel", "year" or "stratum". reference
        is a level, a mapping of level to lambda (scaled to sum to 1), or None for a geometric mean of 1 over
        the comparable group with most rows. se=None computes no inference. bias_correction="laurent" makes
        `estimate` unbiased for exp(effect), by about exp(-se^2 / 2), and changes no other column.

        The columns are level, n (rows), weight (their total), log_effect, se, estimate, lower, upper (a t
        interval), estimable and component. Levels of one component can be compared with each other; those
        outside the reference's are NaN and not estimable.
        """
        return self._table(
            self._effect_columns(self._design.find(column), reference, se, confidence, bias_correction)
        )

    def _effect_columns(
        self, term: int, reference: Any, se: str | None, confidence: float, bias_correction: str | None
    ) -> dict[str, Array]:
        check_choice("se", se, (None, "classical"))
        check_choice("bias_correction", bias_correction, (None, "laurent"))
        check_confidence(confidence)
        if bias_correction and se is None:
            raise InputError("bias_correction needs standard errors. Leave se at 'classical'.")
        model = self._model
        if term < len(self._levels):
            block, margin, chosen = (
                model.blocks[term],
                model.sums.margins[term],
                self._convention(term, reference),
            )
            described: dict[str, Any] = {
                "level": self._levels[term].shown(),
                "n": margin.counts,
                "weight": margin.weights,
                "log_effect": chosen.relative(model.coefficients[block]),
                "estimable": chosen.estimable,
                "component": self._groups[term],
            }
            variances = contrast_variances(model, block, chosen.lambdas) if se else None
        else:
            slope = self._slope(term, reference)
            described = {
                "level": np.array(self._design.covariates, object)[slope],
                "n": np.array([self.n_obs]),
                "weight": model.sums.margins[0].weights.sum(keepdims=True),
                "log_effect": model.coefficients[model.slopes][slope],
                "estimable": model.estimable_slopes()[slope],
                "component": np.ones(1, np.int64),
            }
            variances = model.inverse_diagonal(model.slopes)[slope] if se else None
        errors = None if variances is None else np.sqrt(self.sigma2 * variances)
        columns = effect_columns(**described, se=errors, df=self.df_residual, confidence=confidence)
        if bias_correction and variances is not None:
            factors = unbiased_exp(
                -np.where(columns["estimable"], variances, 0) / 2, self.sigma2, max(self.df_residual, 1)
            )
            if (lost := ~(factors > 0)).any():
                warn(f"{lost.sum():,} estimates are NaN: they are too uncertain for Laurent's correction.")
            columns["estimate"] = columns["estimate"] * np.where(lost, np.nan, factors)
        return columns

    def _slope(self, term: int, reference: Any) -> slice:
        if reference is not None:
            raise InputError("A covariate has a slope and no levels, so it takes no reference.")
        return slice(term - len(self._levels), term - len(self._levels) + 1)

    def parameters(self) -> Table:
        """Return term, level and coefficient for every parameter, in the order of `covariance()`.

        A row's coefficients add up to its fitted ln CPUE. They are one solution of many: use them only in
        combinations that are estimable, such as differences within a component.
        """
        design, model = self._design, self._model
        sizes = [*(levels.size for levels in self._levels), *(1 for _ in design.covariates)]
        names = np.array([*(term.name for term in design.terms), *design.covariates], object)
        shown = [*(str(level) for levels in self._levels for level in levels.shown()), *design.covariates]
        coefficients = model.coefficients.copy()
        self._uncentre(coefficients)
        return self._table({"term": np.repeat(names, sizes), "level": shown, "coefficient": coefficients})

    def _uncentre(self, rows: Floats) -> None:
        """Move the covariates' shift into the vessels' parameters, in place."""
        rows[self._model.blocks[0]] -= self._model.sums.shift[:-1] @ rows[self._model.slopes]

    def covariance(self, column: Columns | None = None, *, reference: Any = None) -> Floats:
        """Return sigma^2 E^-1 for all the `parameters()`, or the covariance of one term's log_effect.

        E is singular, and the first is a generalised inverse: c' V c is right for every estimable c. The
        second follows the rows of `effects(column, reference)`, with NaN where they are not estimable.
        """
        model = self._model
        if column is None:
            if reference is not None:
                raise InputError("A reference belongs to one term. Name its column too.")
            inverse = model.inverse_block(slice(0, model.size))
            self._uncentre(inverse)
            self._uncentre(inverse.T)
            return self.sigma2 * inverse
        term = self._design.find(column)
        if term < len(self._levels):
            lambdas, estimable = self._convention(term, reference)
            inverse = recentred(model.inverse_block(model.blocks[term]), lambdas)
        else:
            slope = self._slope(term, reference)
            inverse, estimable = (
                model.inverse_diagonal(model.slopes)[slope, None],
                model.estimable_slopes()[slope],
            )
        return np.where(np.outer(estimable, estimable), self.sigma2 * inverse, np.nan)

    def anova(self) -> Table:
        """Return the type II table: term, df, sum_sq, mean_sq, F and p, with the residual last."""
        from fishpower.power.anova import anova_columns

        return self._table(anova_columns(self._model, self._design, self.rss))

    def _residual_batches(self, purpose: str) -> Iterator[tuple[Rows, Floats, Flags | None]]:
        for rows, _, kept in self._logbook.reread(purpose):
            yield rows, rows.y - self._model.predictor(rows), kept

    def residuals(self, *, aligned: bool = False) -> Floats:
        """Return observed less fitted ln CPUE for the fitted rows, in their order. This rereads the data.

        With aligned, there is one value for each row of the data, and NaN where the row was dropped.
        """
        parts = []
        for _, errors, kept in self._residual_batches("residuals()"):
            if aligned and kept is not None:
                parts.append(np.full(len(kept), np.nan))
                parts[-1][kept] = errors
            else:
                parts.append(errors)
        return np.concatenate(parts)

    def predict(self, data: Any, *, scale: str = "cpue") -> Floats:
        """Return the median CPUE of each row of data, or its logarithm with scale="log".

        Multiply by exp(sigma2 / 2) for the mean. A row with a missing value, a level that was not fitted, or
        levels that cannot be compared gets NaN, and a warning counts them.
        """
        check_choice("scale", scale, ("cpue", "log"))
        predicted = predict_log(data, self._design, self._levels, self._model)
        return predicted if scale == "log" else np.exp(predicted)

    def _facts(self) -> dict[str, Any]:
        source, design = self._logbook.source, self._design
        return {
            "family": "lognormal",
            "formula": design.formula,
            "weights": design.weights,
            "source": source.name,
            "reading": source.notes,
            "n_obs": self.n_obs,
            "dropped": self.dropped,
            "levels": {term.name: own.size for term, own in zip(design.terms, self._levels, strict=True)},
            "n_components": self.n_components,
            "rank": self.rank,
            "df_residual": self.df_residual,
            "rss": self.rss,
            "sigma2": self.sigma2,
            "warnings": self._doubts,
        }

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, the rank and every warning, as text."""
        return summarise(self._facts())

    def __repr__(self) -> str:
        return f"Fit({self._design.formula!r}, n_obs={self.n_obs}, rank={self.rank})"
