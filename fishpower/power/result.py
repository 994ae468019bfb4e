"""A fitted logbook. Point estimates are ready; everything else is computed when it is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, check_choice
from fishpower._lazy import lazy
from fishpower._random import Seed
from fishpower.logbook.clean import require_second_pass
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.derived.anova import anova_columns
from fishpower.model.derived.parameters import parameter_columns
from fishpower.model.derived.predictions import SCALES, predict
from fishpower.model.derived.variances import variance_columns
from fishpower.model.effects import EffectResult, TableOptions
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.predictor import residuals_of
from fishpower.power.area import index as area
from fishpower.power.area.grid import AreaCells
from fishpower.power.area.sizes import Areas, read_areas
from fishpower.power.derived import curve_columns, effort_columns
from fishpower.tables.open import Data, open_table

if TYPE_CHECKING:
    from fishpower.pooling.model import GroupedModel


class Fit(EffectResult["LogbookModel | GroupedModel"]):
    """What `fit` returns.

    n_obs rows were fitted and `dropped` counts the others by reason. n_separated of the fitted rows have a
    fitted catch of exactly 0, or a presence of 0 or 1; they count in neither rank nor df_residual. rss is
    Pearson's chi-square, which for the lognormal is the residual sum of squares, and sigma2 = rss /
    df_residual is the dispersion. n_components counts the connected parts of the vessel-stratum graph. A
    delta fit has the fits `presence` and `positive`, and takes rank, df_residual, rss, sigma2 and
    n_components from the second. rank_is_exact is False where a large third factor leaves only an upper bound
    on the rank.

    theta and tweedie_power are None in other families, and so are theta_se and tweedie_power_se unless the
    value was estimated. Beside random terms, rank is that of the fixed ones. There, and with an estimated
    power, sigma2 is the likelihood's own estimate.
    """

    def __init__(self, model: LogbookModel | GroupedModel) -> None:
        super().__init__(model)
        self.family = model.family.name
        self.n_separated = model.n_separated
        self.n_vessels = model.n_vessels
        shape = model.parts[-1].shape if isinstance(model, LogbookModel) else {}
        self.theta = shape.get("theta")
        self.theta_se = shape.get("theta_se")
        self.tweedie_power = shape.get("tweedie_power")
        self.tweedie_power_se = shape.get("tweedie_power_se")
        self._crossed: dict[tuple[str, ...], area.CellFit | AreaCells] = {}

    @property
    def deviance(self) -> float:
        """The residual deviance: the RSS for the lognormal, and the sum over the parts of a delta fit."""
        return self._model.with_rows.deviance

    @property
    def log_likelihood(self) -> float:
        """That of ln CPUE for the lognormal, of the counts for a count family, and of CPUE for the others.

        It is NaN for the quasi-Poisson, and the restricted one under REML.
        """
        return self._model.with_rows.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. The dispersion, each variance and an estimated shape count as parameters."""
        return self._model.with_rows.aic

    @lazy
    def presence(self) -> Fit:
        """The binomial part of a delta fit. Its estimates are odds ratios."""
        return Fit(self._model.with_rows.part("presence"))

    @lazy
    def positive(self) -> Fit:
        """The lognormal or gamma part of a delta fit, on the rows that caught something."""
        return Fit(self._model.with_rows.part("positive"))

    def powers(
        self,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return each vessel's fishing power. The arguments and columns are those of `effects`."""
        vessel = self._model.design.require("vessel", "powers")
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(vessel, errors).effect_table(vessel, options)

    def index(
        self,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: str | None = None,
    ) -> Table:
        """Return the abundance index by year, as `effects` does, with the column `nominal` added.

        nominal is the year's mean CPUE, under the fit's weights and the same reference: the geometric mean
        for the lognormal family, and the arithmetic mean for the others. Effort creep is taken out of the
        estimate, and not out of nominal.
        """
        year = self._model.design.require("year", "index")
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(year, errors).index_table(options)

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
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
        term = self._with_levels(column)
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(term, errors).effect_table(term, options)

    def _with_levels(self, column: Columns) -> int:
        term = self._model.design.find(column)
        if curve := self._model.design.curve_at(term):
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
        at: ArrayLike | None = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effect of a spline or polynomial at 101 values over its span, or at those given.

        The effect is 1 where the covariate equals reference, or else has a geometric mean of 1 over the
        fitted rows. The columns are value, log_effect, se, estimate, lower, upper (a band that holds point by
        point) and estimable. A delta fit has a curve for each `part`: the odds of a catch, and its size. The
        errors are those of `effects`.
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        return self._model.table(curve_columns(self._model.with_rows, column, at, options))

    def area_index(
        self,
        areas: Areas,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        size: str | None = None,
        stratum: Columns | None = None,
        empty: str = "impute",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the index I[year] = sum over strata of area[stratum] x density[year, stratum].

        The densities come from the same rows and terms, with year x stratum in place of year + stratum. areas
        is a mapping of stratum to area, or a table with the stratum's columns and the column `size`, which
        need not be named if there is no other. stratum names another factor that has the areas.

        empty is the rule for a cell with no density: "impute" fills it as year effect x stratum effect,
        fitted to the other cells; "common" counts only the strata fished in every year; "zero" takes it to
        hold no fish; "refuse" raises an error. A fit with a random year x stratum term, or year x a group of
        strata, gives the densities itself, and "impute" then takes an empty cell from that term's law.

        The columns are level (the year), n, log_effect, se, estimate, lower, upper, estimable, empty_cells,
        area_fished (the share of the area whose own density counts) and imputed (a share of the estimate).
        reference and the errors are those of `index`, carried through the sum and the rule to first order.
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        model = self._model.with_rows
        columns = area.area_columns(model, stratum)
        if columns not in self._crossed:
            self._crossed[columns] = area.crossed(model, columns)
        sizes = read_areas(areas, size, columns, self._crossed[columns].strata)
        return model.table(area.index_columns(self._crossed[columns], sizes, empty, options))

    def standardised_effort(
        self,
        reference: Reference = None,
        se: str | None = "classical",
        *,
        data: Data | None = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return effort x power x creep by vessel and year: its worth in the reference vessel's effort.

        Every row with a vessel, a year and an effort counts, fitted or not, since a haul that caught nothing
        was still made. data is another table with those columns. A vessel with no power gets NaN.

        The columns are vessel, year, n, effort, power, creep (1 in the first year fitted), se (that of the
        log power), estimate, lower and upper. reference and the errors are those of `powers`.
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        model = self._model.with_rows
        vessel = model.design.require("vessel", "standardised effort")
        source = model.sample.source
        if data is None:
            require_second_pass(source, "Standardised effort")
        powers = model.effect_columns(vessel, options)
        return model.table(effort_columns(model, source if data is None else open_table(data), powers))

    def variances(self, *, confidence: float = 0.95) -> Table:
        """Return the variance of each random term, on the scale of the predictor, and then the residual's.

        The columns are term, n_levels, variance, sd, se (of the variance), lower and upper; a delta fit adds
        `part`. A variance at its bound is 0 with no se. The residual's is the dispersion, which presence and
        counts do not have.
        """
        return self._model.table(variance_columns(self._model.with_rows.parts, confidence))

    def parameters(self) -> Table:
        """Return term, level and coefficient for every finite parameter, in the order of `covariance()`.

        A row's coefficients add up to its predictor. They are one solution of many: use them only in
        combinations that are estimable, such as differences within a component. A delta fit adds `part`.
        """
        return self._model.table(parameter_columns(self._model.with_rows.parts))

    def covariance(
        self,
        column: Columns | None = None,
        *,
        reference: Reference = None,
        se: str = "classical",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
    ) -> Floats:
        """Return the covariance of all the `parameters()`, or that of one term's log_effect.

        The first is a generalised inverse, sigma^2 E^- when classical: c' V c is right for every estimable c.
        The second follows the rows of `effects(column, reference)`, with NaN where they are not estimable.
        """
        if se is None:
            raise InputError("A covariance needs a kind of error. Leave se at 'classical'.")
        options = ErrorOptions(se, cluster, replicates, rng, threads).checked()
        if column is not None:
            term = self._with_levels(column)
            model = self._model.model_for(term, options) if term else self._model.with_rows
            return model.covariance(model.effects(term, reference), options)
        if reference is not None:
            raise InputError("A reference belongs to one term. Name its column too.")
        return self._model.with_rows.errors.whole_covariance(options)

    def anova(self) -> Table:
        """Return the type II table: term, df, sum_sq, mean_sq, F and p, with the residual last.

        Other families than the lognormal give term, df, deviance, F and p; a delta fit, for each `part`.
        Beside random terms, each fixed term has a Wald test at the estimated variances: term, df, chi_sq,
        F = chi_sq / df, df_denominator (Satterthwaite's) and p.
        """
        return self._model.table(anova_columns(self._model.with_rows.parts))

    def residuals(self, *, kind: str | None = None, aligned: bool = False) -> Floats:
        """Return one residual for each fitted row, in their order. A lognormal fit rereads the data for them.

        kind is "deviance" or "pearson", which carry the weights and whose squares add up to the deviance and
        to rss; "response", observed less fitted CPUE (ln CPUE for the lognormal); or "working". The default
        is observed less fitted ln CPUE for the lognormal, and "deviance" for the other families.

        With aligned, there is one value for each row of the data, and NaN where the row was dropped or
        repeats a tow.
        """
        model = self._model.with_rows
        batches = model.sample.batches("residuals()")
        model.check_rows()
        if model.is_delta and kind in ("response", "working"):  # about what `predict` gives
            model = model.for_means
        parts = [part.sent_with(batches) for part in model.parts]

        def of_batch(fitted: CodedBatch) -> list[Floats]:
            residuals = residuals_of(parts, fitted, kind)
            return [fitted.aligned(residuals) if aligned else residuals]

        residuals = np.concatenate(batches.map_reduce(of_batch))
        return model.sample.source.aligned(residuals) if aligned else residuals

    def predict(self, data: Data, *, scale: str = "cpue") -> Floats:
        """Return the mean CPUE of each row of data, or its logarithm with scale="log".

        The lognormal family gives the median, and the mean with scale="mean". A lognormal mean, that of a
        delta fit too, is for a row of the mean weight. A presence part gives the chance of a catch, or its
        log odds. A row with a missing value, a level that was not fitted, or levels that cannot be compared
        gets NaN, and a warning counts them. For a new level of a random term, a mean is that over all its
        levels, and a median that of the middle one.
        """
        check_choice("scale", scale, SCALES)
        return predict(data, self._model.with_rows, scale)

    def __repr__(self) -> str:
        return f"Fit({self._model.formula!r}, n_obs={self.n_obs}, rank={self.rank})"
