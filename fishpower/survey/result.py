"""What fp.survey.indices returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

from fishpower._arrays import Floats, Table
from fishpower._lazy import lazy
from fishpower._result import ModelResult, model_of
from fishpower._text import Summary
from fishpower.survey import diagnostics
from fishpower.survey.model import IndexModel, IndicesModel
from fishpower.survey.summary import summarise, summarise_classes


class SurveyIndex(ModelResult[IndexModel]):
    """The index of one catch column.

    table has one row a year: year, estimate, se, cv, lower, upper, n_tows, n_zero, n_missed (strata),
    n_one_tow (strata) and area_sampled. se is on the scale of the estimate. zeros says how empty tows were
    taken in. The checks of the log model are there for every method.
    """

    def __init__(self, model: IndexModel) -> None:
        super().__init__(model)
        self.catch, self.method, self.units, self.zeros = model.catch, model.method, model.units, model.zeros
        self.table, self.n_obs = model.table, model.n_obs
        self.dropped, self.warnings = model.dropped, model.warnings

    @lazy
    def covariance(self) -> Floats:
        """The covariance of the estimates, of shape (years, years). It is diagonal for the design methods."""
        return self._model.covariance

    def cells(self) -> Table:
        """Return every year and stratum: area, n_tows, n_zero, the tows' mean and variance, and the method's
        weight and estimate per tow."""
        return self._model.table_of(self._model.cell_columns())

    def anova(self, *, interaction: bool = True) -> Table:
        """Return the type II analysis of variance of the logarithms: term, df, sum_sq, mean_sq, F, p.

        F is against the variance within cells, or with interaction=False against the additive model's.
        """
        return self._model.table_of(diagnostics.anova_columns(self._model.log_fit, interaction))

    def taylor(self) -> diagnostics.Taylor:
        """Return Taylor's power law, ln(variance) = log_a + b ln(mean), over the cells whose tows differ."""
        return diagnostics.taylor_law(self._model.tows.moments)

    def residuals(self) -> Table:
        """Return each tow of the log model: row (of the input, from 0), year, stratum, observed, fitted,
        residual, standardised, and probit, the normal quantile of its rank."""
        return self._model.table_of(diagnostics.residual_columns(self._model.tows, self._model.log_fit))

    def durbin_watson(self) -> Table:
        """Return by stratum the Durbin-Watson statistic and the autocorrelation of its yearly mean residuals.

        Near 2, successive years are independent; well below 2, the stratum has a trend of its own.
        """
        return self._model.table_of(diagnostics.durbin_watson_columns(self._model.tows, self._model.log_fit))

    def summary(self) -> Summary:
        return summarise("Survey index", [self._model.facts()], self.warnings)

    def __repr__(self) -> str:
        return f"SurveyIndex({self.catch!r}, method={self.method!r}, years={len(self._model.tows.years)})"


class SurveyIndices(ModelResult[IndicesModel], Mapping[Hashable, SurveyIndex]):
    """The indices of several catch columns or classes: result[column] or result[class] is a SurveyIndex.

    table stacks their tables under a first column, catch, or the one given as by. dropped names the column in
    each reason.
    """

    def __init__(self, each: Mapping[Hashable, SurveyIndex]) -> None:
        super().__init__(model := IndicesModel({name: model_of(one) for name, one in each.items()}))
        self._each, self.method, self.table = dict(each), model.settings.method, model.table
        self.dropped, self.warnings = model.dropped, model.warnings

    def __getitem__(self, catch: Hashable) -> SurveyIndex:
        return self._each[catch]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def summary(self) -> Summary:
        if self._model.settings.by is not None:
            return summarise_classes(self._model.facts(), self.dropped)
        return summarise("Survey indices", [one.facts() for one in self._model.each], self.warnings)

    def __repr__(self) -> str:
        return f"SurveyIndices({list(self)!r}, method={self.method!r})"
