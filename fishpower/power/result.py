"""A fitted logbook. Point estimates are ready; everything else is computed when it is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, check_choice
from fishpower._lazy import lazy
from fishpower.power import area
from fishpower.power.anova import anova_columns, deviance_columns
from fishpower.power.area_sizes import read_areas
from fishpower.power.curve import curve_columns
from fishpower.power.effort import effort_columns
from fishpower.power.fitted import Fitted
from fishpower.power.inference import PART_NAMES
from fishpower.power.part import prior
from fishpower.power.predict import predict
from fishpower.power.sample import require_second_pass
from fishpower.power.terms import Columns
from fishpower.power.uncertainty import Options
from fishpower.tables.read import open_table


class Fit(Fitted):
    """What `fit` returns.

    n_obs rows were fitted and `dropped` counts the others by reason. n_separated of the fitted rows have a
    fitted catch of exactly 0, or a presence of 0 or 1; they count in neither rank nor df_residual. rss is
    Pearson's chi-square, which for the lognormal is the residual sum of squares, and sigma2 = rss /
    df_residual is the dispersion. n_components counts the connected parts of the vessel-stratum graph. A
    delta fit has the fits `presence` and `positive`, and takes rank, df_residual, rss, sigma2 and
    n_components from the second.
    """

    def powers(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return each vessel's fishing power. The arguments and columns are those of `effects`."""
        options, vessel = Options(se, cluster, replicates, rng, threads), self._with_role("vessel", "powers")
        return self._table(self._inference.columns(vessel, reference, options, confidence, bias_correction))

    def index(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the abundance index by year, as `effects` does, with the column `nominal` added.

        nominal is the year's mean CPUE, under the fit's weights and the same reference: the geometric mean
        for the lognormal family, and the arithmetic mean for the others. Effort creep is taken out of the
        estimate, and not out of nominal.
        """
        options, year = Options(se, cluster, replicates, rng, threads), self._with_role("year", "index")
        columns = self._inference.columns(year, reference, options, confidence, bias_correction)
        nominal = np.exp(self._inference.term(year, reference).chosen.relative(self._log_nominal(year)))
        return self._table(columns | {"nominal": nominal})

    def _with_role(self, role: str, table: str) -> int:
        if (term := self._design.with_role(role)) is None:
            raise InputError(
                f"The model has no {role}, so there is no {table}. Fit it again with {role}= a column."
            )
        return term

    def _log_nominal(self, factor: int) -> Floats:
        if self.family == "lognormal":
            margin = self._model.sums.margins[factor]
            return margin.totals[:, -1] / margin.weights
        rows = self._rows("The nominal series").rows
        levels, weights = rows.factors[factor].levels(), prior(rows)
        if self.family == "binomial":
            above, below = weights * (rows.y > -np.inf), weights * (rows.y == -np.inf)
        else:
            above, below = weights * np.exp(rows.y), weights
        with np.errstate(divide="ignore"):
            return np.log(np.bincount(levels, above) / np.bincount(levels, below))

    def effects(
        self,
        column: Columns,
        reference: Any = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the effects of one term, a row a level; a covariate has a row for its slope in each part.

        column is the term's column, its list of crossed columns, or "vessel", "year" or "stratum". reference
        is a level, a mapping of level to lambda (scaled to sum to 1), or None for a geometric mean of 1 over
        the comparable group with most rows. bias_correction="laurent" makes `estimate` unbiased for
        exp(effect), by about exp(-se^2 / 2), and changes no other column.

        se is None (no inference), "classical", "robust" (HC1), "cluster", "jackknife" or "bootstrap". The
        last three take the vessels as independent, or else the labels of `cluster`, a column or columns to
        cross. The bootstrap makes `replicates` draws with `rng`, a seed or a Generator; `threads` changes no
        result.

        The columns are level, n (rows), weight (their total), log_effect, se, estimate, lower, upper (a t
        interval), estimable and component. Levels of one component can be compared with each other; those
        outside the reference's are NaN and not estimable. Families that keep zeros add `separated`. A delta
        fit adds `presence`, the mean chance of a catch over all the rows when each is moved to the level; its
        estimate is that times the effect among positive rows.
        """
        options, term = Options(se, cluster, replicates, rng, threads), self._with_levels(column)
        return self._table(self._inference.columns(term, reference, options, confidence, bias_correction))

    def _with_levels(self, column: Columns) -> int:
        if curve := self._design.curve_at(term := self._design.find(column)):
            raise InputError(
                f"{curve.name} has no single slope. Ask for curve({curve.column!r}), or for parameters() and "
                "covariance() with no column."
            )
        return term

    def curve(
        self,
        column: str,
        reference: float | None = None,
        se: str | None = "classical",
        *,
        at: Any = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effect of a spline or polynomial at 101 values over its span, or at those given.

        The effect is 1 where the covariate equals reference, or else has a geometric mean of 1 over the
        fitted rows. The columns are value, log_effect, se, estimate, lower, upper (a band that holds point by
        point) and estimable. A delta fit has a curve for each `part`: the odds of a catch, and its size. The
        errors are those of `effects`.
        """
        options = Options(se, cluster, replicates, rng, threads)
        return self._table(curve_columns(self, column, at, reference, options, confidence))

    def area_index(
        self,
        areas: Any,
        reference: Any = None,
        se: str | None = "classical",
        *,
        size: str | None = None,
        stratum: Columns | None = None,
        empty: str = "impute",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the index I[year] = sum over strata of area[stratum] x density[year, stratum].

        The densities come from the same rows and terms, with year x stratum in place of year + stratum. areas
        is a mapping of stratum to area, or a table with the stratum's columns and the column `size`, which
        need not be named if there is no other. stratum names another factor that has the areas.

        empty is the rule for a cell with no density: "impute" fills it as year effect x stratum effect,
        fitted to the other cells; "common" counts only the strata fished in every year; "zero" takes it to
        hold no fish; "refuse" raises an error.

        The columns are level (the year), n, log_effect, se, estimate, lower, upper, estimable, empty_cells,
        area_fished (the share of the area whose own density counts) and imputed (a share of the estimate).
        reference and the errors are those of `index`, carried through the sum and the rule to first order.
        """
        options, columns = Options(se, cluster, replicates, rng, threads), area.area_columns(self, stratum)
        cells = self._cells(columns)
        sizes = read_areas(areas, size, columns, cells.strata)
        return self._table(area.index_columns(cells, sizes, empty, reference, options, confidence))

    @lazy
    def _crossed(self) -> dict[tuple[str, ...], area.Crossed]:
        return {}

    def _cells(self, columns: tuple[str, ...]) -> area.Crossed:
        if columns not in self._crossed:
            self._crossed[columns] = area.crossed(self, columns)
        return self._crossed[columns]

    def standardised_effort(
        self,
        reference: Any = None,
        se: str | None = "classical",
        *,
        data: Any = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return effort x power x creep by vessel and year: its worth in the reference vessel's effort.

        Every row with a vessel, a year and an effort counts, fitted or not, since a haul that caught nothing
        was still made. data is another table with those columns. A vessel with no power gets NaN.

        The columns are vessel, year, n, effort, power, creep (1 in the first year fitted), se (that of the
        log power), estimate, lower and upper. reference and the errors are those of `powers`.
        """
        options = Options(se, cluster, replicates, rng, threads)
        vessel = self._with_role("vessel", "standardised effort")
        if data is None:
            require_second_pass(self._sample.source, "Standardised effort")
        powers = self._inference.columns(vessel, reference, options, confidence, None)
        return self._table(
            effort_columns(self, self._sample.source if data is None else open_table(data), powers)
        )

    def parameters(self) -> Table:
        """Return term, level and coefficient for every finite parameter, in the order of `covariance()`.

        A row's coefficients add up to its predictor. They are one solution of many: use them only in
        combinations that are estimable, such as differences within a component. A delta fit adds `part`.
        """
        return self._table(self._inference.parameters())

    def covariance(
        self,
        column: Columns | None = None,
        *,
        reference: Any = None,
        se: str = "classical",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: np.random.Generator | int | None = None,
        threads: int | None = None,
    ) -> Floats:
        """Return the covariance of all the `parameters()`, or that of one term's log_effect.

        The first is a generalised inverse, sigma^2 E^- when classical: c' V c is right for every estimable c.
        The second follows the rows of `effects(column, reference)`, with NaN where they are not estimable.
        """
        if se is None:
            raise InputError("A covariance needs a kind of error. Leave se at 'classical'.")
        options = Options(se, cluster, replicates, rng, threads).checked()
        if column is not None:
            return self._inference.covariance(self._with_levels(column), reference, options)
        if reference is not None:
            raise InputError("A reference belongs to one term. Name its column too.")
        return self._inference.whole_covariance(options)

    def anova(self) -> Table:
        """Return the type II table: term, df, sum_sq, mean_sq, F and p, with the residual last.

        Other families than the lognormal give term, df, deviance, F and p; a delta fit, for each `part`.
        """
        if self.family == "lognormal":
            return self._table(anova_columns(self._model, self._design, self.rss))
        if len(self._parts) == 1:
            return self._table(deviance_columns(self._parts[0]))
        tables = [deviance_columns(self._parts[0]), deviance_columns(self._parts[1].alone())]
        stacked = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return self._table(
            {"part": np.repeat(np.array(PART_NAMES, object), len(tables[0]["term"]))} | stacked
        )

    def residuals(self, *, kind: str | None = None, aligned: bool = False) -> Floats:
        """Return one residual for each fitted row, in their order. A lognormal fit rereads the data for them.

        kind is "deviance" or "pearson", which carry the weights and whose squares add up to the deviance and
        to rss; "response", observed less fitted CPUE (ln CPUE for the lognormal); or "working". The default
        is observed less fitted ln CPUE for the lognormal, and "deviance" for the other families.

        With aligned, there is one value for each row of the data, and NaN where the row was dropped.
        """
        fitted = self._rows("residuals()")
        residuals = self._residuals(fitted, kind)
        return fitted.aligned(residuals) if aligned else residuals

    def predict(self, data: Any, *, scale: str = "cpue") -> Floats:
        """Return the mean CPUE of each row of data, or its logarithm with scale="log".

        The lognormal family gives the median: multiply by exp(sigma2 / 2) for the mean. A presence part gives
        the chance of a catch, or its log odds. A row with a missing value, a level that was not fitted, or
        levels that cannot be compared gets NaN, and a warning counts them.
        """
        check_choice("scale", scale, ("cpue", "log"))
        return predict(data, self._parts, scale == "log")

    def _main_table(self) -> Table:
        if self._design.with_role("year") is not None:
            return self.index()
        return self._table(self._inference.columns(0, None, Options("classical"), 0.95, None))
