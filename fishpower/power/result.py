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
from fishpower.model.covariance.options import ErrorOptions, SeKind
from fishpower.model.derived.anova import anova_columns
from fishpower.model.derived.parameters import parameter_columns
from fishpower.model.derived.predictions import SCALES, predict
from fishpower.model.derived.variances import variance_columns
from fishpower.model.effects import BiasCorrection, EffectResult, TableOptions
from fishpower.model.fields import tables as fields
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.predictor import residuals_of
from fishpower.power.area import index as area
from fishpower.power.area.grid import AreaCells
from fishpower.power.area.sizes import Areas, read_areas
from fishpower.power.derived import curve_columns, effort_columns
from fishpower.power.keywords import EmptyRule, PredictionScale, ResidualKind
from fishpower.tables.open import Data, open_table

if TYPE_CHECKING:
    from fishpower.pooling.model import GroupedModel


class Fit(EffectResult["LogbookModel | GroupedModel"]):
    """A fitted logbook, as `fit` returns it.

    Its tables are pandas if pandas went in, and otherwise polars. Standard errors are computed when a table
    asks for them.

    Attributes
    ----------
    family : str
        As given to `fit`. The presence part of a delta fit has "binomial".
    n_obs : int
        The rows fitted.
    dropped : dict of str to int
        The other rows, by reason.
    n_vessels : int
        The vessels fitted.
    n_separated : int
        The fitted rows with a fitted catch of exactly 0, or a presence of 0 or 1. They count in neither
        rank nor df_residual.
    n_components : int
        The connected parts of the graph of vessels and strata.
    rank : int
        That of the fixed terms.
    rank_is_exact : bool
        False where a large third factor leaves only an upper bound on the rank.
    df_residual : int
        The residual degrees of freedom.
    rss : float
        Pearson's chi-square, which for the lognormal is the residual sum of squares.
    sigma2 : float
        The dispersion, rss / df_residual. Beside random terms, and with an estimated Tweedie power, it
        is the likelihood's own estimate.
    theta, tweedie_power : float or None
        The shape of the negative binomial or the Tweedie, and None in other families.
    theta_se, tweedie_power_se : float or None
        Their standard errors, if they were estimated.
    deviance, log_likelihood, aic : float
        Each says what it measures in each family.
    presence, positive : Fit
        The two parts of a delta fit, which takes rank, df_residual, rss, sigma2 and n_components from
        the second.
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
        """The lognormal or gamma part of a delta fit, on the rows that caught something.

        The delta fit takes its rank, df_residual, rss, sigma2 and n_components from this part.
        """
        return Fit(self._model.with_rows.part("positive"))

    def powers(
        self,
        reference: Reference = None,
        se: SeKind | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return each vessel's fishing power.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The vessel whose estimate is 1, or several whose weighted geometric mean is 1; the weights are
            scaled to sum to 1. By default the geometric mean is 1 over the comparable group with most rows.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Makes `estimate` unbiased for exp(effect), by a factor of about exp(-se^2 / 2). It changes no
            other column.

        Returns
        -------
        DataFrame
            One row a vessel, with these columns:

            - level, n (its rows) and weight (their total).
            - log_effect, and its standard error se.
            - estimate = exp(log_effect), and its t interval from lower to upper.
            - estimable and component. Levels of one component can be compared with each other. Those
              outside the reference's are NaN and not estimable.
            - df, the interval's degrees of freedom, where they differ by level.
            - separated, in the families that keep zeros.
            - presence, in a delta fit: the mean chance of a catch over the rows, each moved to the level.
              It leaves out rows that are certain to catch, unless zeros are rare, and averages over random
              terms nested in the level. The estimate is that times the effect among positive rows.
        """
        vessel = self._model.spec.require("vessel", "powers")
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(vessel, errors).effect_table(vessel, options)

    def index(
        self,
        reference: Reference = None,
        se: SeKind | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return the standardised abundance index.

        It is the year effects or, with spatial fields, the sum of area x `density` over the domain.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The year whose estimate is 1, or several whose weighted geometric mean is 1; the weights are
            scaled to sum to 1. By default the geometric mean is 1 over the comparable group with most rows.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Makes `estimate` unbiased for exp(effect), by a factor of about exp(-se^2 / 2). It changes no
            other column.

        Returns
        -------
        DataFrame
            One row a year or step of time, with these columns:

            - level, n (its rows) and weight (their total).
            - log_effect, and its standard error se.
            - estimate = exp(log_effect), and its t interval from lower to upper.
            - estimable and component. Levels of one component can be compared with each other. Those
              outside the reference's are NaN and not estimable.
            - df, the interval's degrees of freedom, where they differ by level.
            - separated, in the families that keep zeros.
            - presence, in a delta fit: the mean chance of a catch over the rows, each moved to the level.
              It leaves out rows that are certain to catch, unless zeros are rare, and averages over random
              terms nested in the level. The estimate is that times the effect among positive rows.
            - nominal, the year's mean CPUE under the fit's weights and the same reference: the geometric mean
              for the lognormal family, and the arithmetic mean for the others. Effort creep is taken out of
              the estimate, and not out of nominal.
            - time, in decimal years, if the steps are shorter than a year.
            - imputed, with fields: the share of the estimate that lies in cells with no row in that year.
              Their presence is the mean over the domain.
        """
        year = self._model.spec.require("year", "index")
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(year, errors).index_table(options)

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: SeKind | None = "classical",
        *,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
        bias_correction: BiasCorrection | None = None,
    ) -> Table:
        """Return the effects of one term.

        A covariate has a row for its slope in each part of the model, and takes no reference.

        Parameters
        ----------
        column : str or list of str
            The term's column, its list of crossed columns, or "vessel", "year" or "stratum".
        reference : label or mapping of label to weight, optional
            The level whose estimate is 1, or several whose weighted geometric mean is 1; the weights are
            scaled to sum to 1. By default the geometric mean is 1 over the comparable group with most rows.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.
        bias_correction : {"laurent"}, optional
            Makes `estimate` unbiased for exp(effect), by a factor of about exp(-se^2 / 2). It changes no
            other column.

        Returns
        -------
        DataFrame
            One row a level, with these columns:

            - level, n (its rows) and weight (their total).
            - log_effect, and its standard error se.
            - estimate = exp(log_effect), and its t interval from lower to upper.
            - estimable and component. Levels of one component can be compared with each other. Those
              outside the reference's are NaN and not estimable.
            - df, the interval's degrees of freedom, where they differ by level.
            - separated, in the families that keep zeros.
            - presence, in a delta fit: the mean chance of a catch over the rows, each moved to the level.
              It leaves out rows that are certain to catch, unless zeros are rare, and averages over random
              terms nested in the level. The estimate is that times the effect among positive rows.
        """
        term = self._with_levels(column)
        errors = ErrorOptions(se, cluster, replicates, rng, threads)
        options = TableOptions(reference, errors, confidence, bias_correction)
        return self._model.model_for(term, errors).effect_table(term, options)

    def _with_levels(self, column: Columns) -> int:
        term = self._model.spec.find(column)
        if curve := self._model.spec.curve_at(term):
            raise InputError(
                f"{curve.name} has no single slope. Ask for curve({curve.column!r}), or for parameters() and "
                "covariance() with no column."
            )
        return term

    def curve(
        self,
        column: str,
        reference: float | None = None,
        se: SeKind | None = "classical",
        *,
        at: ArrayLike | None = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effect of a spline or polynomial, with a band that holds point by point.

        Parameters
        ----------
        column : str
            The covariate.
        reference : float, optional
            The value of the covariate where the effect is 1. By default its geometric mean over the fitted
            rows is 1.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        at : array_like, optional
            The values of the covariate. By default there are 101 over its span.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a value: value, log_effect, se, estimate, lower, upper and estimable. A delta fit has a
            curve for each `part`: the odds of a catch, and its size.
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        return self._model.table(curve_columns(self._model.with_rows, column, at, options))

    def area_index(
        self,
        areas: Areas | None = None,
        reference: Reference = None,
        se: SeKind | None = "classical",
        *,
        size: str | None = None,
        stratum: Columns | None = None,
        empty: EmptyRule = "impute",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return the index I[year] = sum over strata of area[stratum] x density[year, stratum].

        The densities come from the same rows and terms, with year x stratum in place of year + stratum.
        A fit with a random year x stratum term, or year x a group of strata, gives the densities
        itself. The errors are carried through the sum and the rule for empty cells to first order. With
        spatial fields it is `index`, whose areas are those of the fit's domain.

        Parameters
        ----------
        areas : mapping, table or path, optional
            A mapping of stratum to area, or a table with the stratum's columns and one of areas. Only a fit
            with fields goes without.
        reference : label or mapping of label to weight, optional
            The year whose estimate is 1, or several whose weighted geometric mean is 1; the weights are
            scaled to sum to 1. By default the geometric mean is 1 over the comparable group with most rows.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        size : str, optional
            The column of the areas. It need not be named if the table has no other.
        stratum : str or list of str, optional
            The factor that has the areas, if it is not the model's stratum.
        empty : {"impute", "common", "zero", "refuse"}, default "impute"
            The rule for a cell with no density. "impute" fills it as year effect x stratum effect, fitted
            to the other cells, or from the distribution of the random term. "common" counts only the strata
            fished in every year. "zero" takes it to hold no fish. "refuse" raises an error.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a year: level, n, log_effect, se, estimate, lower, upper and estimable, and df and time
            where `index` has them. Then empty_cells, area_fished (the share of the area whose own density
            counts) and imputed (a share of the estimate).
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        model = self._model.with_rows
        if model.spec.fields is not None and (areas is not None or size or stratum or empty != "impute"):
            raise InputError(
                "A fit with fields takes its areas from domain= (--domain), and its unfished cells from the "
                "fields. Leave out areas, size, stratum and empty."
            )
        if areas is None:
            return model.table(fields.area_index_columns(model, options))
        columns = area.area_columns(model, stratum)
        if columns not in self._crossed:
            self._crossed[columns] = area.crossed(model, columns)
        sizes = read_areas(areas, size, columns, self._crossed[columns].strata)
        return model.table(area.index_columns(self._crossed[columns], sizes, empty, options))

    def density(self, *, confidence: float = 0.95) -> Table:
        """Return the density in each year and cell of the domain, for a fit with spatial fields.

        It is the catch per unit of effort of the standard haul, which has the mean of every fixed term but
        the year and the habitat. For the lognormal families that haul's own noise is left out, so the mean
        catch rate is exp(sigma2 / 2) times as large.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a year and cell, with these columns:

            - year, and the cell's centre x and y. Longitudes run past 180 if they cross the date line.
            - n, its rows in that year, and its area.
            - estimate, the mean given the data. The sum of area x estimate is in proportion to the index.
            - se, of its logarithm, and the interval from lower to upper.
        """
        return self._model.table(fields.density_columns(self._model.with_rows, confidence))

    def centre_of_gravity(self, *, confidence: float = 0.95) -> Table:
        """Return the mean position of the stock in each year, for a fit with spatial fields.

        Each cell's centre counts by its share of the index. Where the fleet leaves gaps, a true shift is
        understated.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a year: year, n, then x, x_se, x_lower and x_upper in the units of the coordinates, the
            same for y, and time where `index` has it.
        """
        return self._model.table(fields.centre_columns(self._model.with_rows, confidence))

    def standardised_effort(
        self,
        reference: Reference = None,
        se: SeKind | None = "classical",
        *,
        data: Data | None = None,
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
        confidence: float = 0.95,
    ) -> Table:
        """Return effort x power x creep by vessel and year: its worth in the reference vessel's effort.

        Every row with a vessel, a year and an effort counts, fitted or not, since a haul that caught
        nothing was still made. A vessel with no power gets NaN. The interval is that of the power.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The vessel whose power is 1, as for `powers`.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"} or None, default "classical"
            How the standard errors are found. "robust" is HC1, and the last three take clusters as
            independent. None skips errors and intervals. A fit with random terms has classical errors only.
        data : path or table, optional
            Another table with the vessel, the year and the effort. By default it is the fitted logbook.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a vessel and year: vessel, year, n, effort, power, creep (1 in the first year fitted),
            se (that of the log power), estimate, lower and upper.
        """
        options = TableOptions(reference, ErrorOptions(se, cluster, replicates, rng, threads), confidence)
        model = self._model.with_rows
        vessel = model.spec.require("vessel", "standardised effort")
        source = model.frame.source
        if data is None:
            require_second_pass(source, "Standardised effort")
        powers = model.effect_columns(vessel, options)
        return model.table(effort_columns(model, source if data is None else open_table(data), powers))

    def variances(self, *, confidence: float = 0.95) -> Table:
        """Return the variance of each random term, on the scale of the predictor, and then the residual's.

        The residual's is the dispersion, which presence and counts do not have.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a term: term, n_levels, variance, sd, and the variance's se, lower and upper. A delta
            fit adds `part`. A variance at its bound is 0 with no se. Spatial fields add the rows range (the
            km at which correlation falls to 0.14) and rho, and the column estimate, to which se and the
            interval then belong.
        """
        return self._model.table(variance_columns(self._model.with_rows.parts, confidence))

    def parameters(self) -> Table:
        """Return every finite parameter, in the order of `covariance()`.

        A row's coefficients add up to its predictor. They are one solution of many: use them only in
        combinations that are estimable, such as differences within a component.

        Returns
        -------
        DataFrame
            One row a parameter: term, level and coefficient. A delta fit adds `part`.
        """
        return self._model.table(parameter_columns(self._model.with_rows.parts))

    def covariance(
        self,
        column: Columns | None = None,
        *,
        reference: Reference = None,
        se: SeKind = "classical",
        cluster: Columns | None = None,
        replicates: int = 200,
        rng: Seed = None,
        threads: int | None = None,
    ) -> Floats:
        """Return the covariance of all the `parameters()`, or that of one term's log_effect.

        With spatial fields, the year's is that of `effects`, and not that of the `index`.

        Parameters
        ----------
        column : str or list of str, optional
            The term's column, its list of crossed columns, or "vessel", "year" or "stratum". By default it
            is all the parameters.
        reference : label or mapping of label to weight, optional
            That term's reference, as for `effects`.
        se : {"classical", "robust", "cluster", "jackknife", "bootstrap"}, default "classical"
            How the covariance is estimated, as for `effects`.
        cluster : str or list of str, optional
            The column of the clusters, or columns to cross. By default they are the vessels.
        replicates : int, default 200
            The number of bootstrap replicates.
        rng : int or numpy.random.Generator, optional
            The bootstrap's seed.
        threads : int, optional
            The number of threads. It changes no result.

        Returns
        -------
        ndarray, shape (n, n)
            For all the parameters, a generalised inverse, sigma^2 E^- when classical: c' V c is right for
            every estimable c. For one term it follows the rows of `effects(column, reference)`, with NaN
            where they are not estimable.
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
        """Return the type II analysis of variance or of deviance.

        Each term is tested after all the others, except the crossed terms that contain it.

        Returns
        -------
        DataFrame
            One row a term. A delta fit has a set for each `part`. The columns depend on the model:

            - For the lognormal: term, df, sum_sq, mean_sq, F and p, with the residual last.
            - For the other families: term, df, deviance, F and p.
            - Beside random terms, a Wald test of each fixed term at the estimated variances: term, df,
              chi_sq, F = chi_sq / df, df_denominator (Satterthwaite's) and p.
        """
        return self._model.table(anova_columns(self._model.with_rows.parts))

    def residuals(self, *, kind: ResidualKind | None = None, aligned: bool = False) -> Floats:
        """Return the residuals. A lognormal fit rereads the data for them.

        It refuses if the rows no longer add up to what was fitted.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "working"}, optional
            "deviance" and "pearson" carry the weights, and their squares add up to the deviance and to rss.
            "response" is observed less fitted CPUE, or ln CPUE for the lognormal. The default is observed
            less fitted ln CPUE for the lognormal, and "deviance" for the other families.
        aligned : bool, default False
            Whether to give a value for each row of the data, with NaN where the row was dropped or repeats
            a tow.

        Returns
        -------
        ndarray, shape (rows,)
            One for each fitted row, or for each row of the data, in their order.
        """
        model = self._model.with_rows
        batches = model.frame.batches("residuals()")
        model.check_rows()
        if model.is_delta and kind in ("response", "working"):  # about what `predict` gives
            model = model.with_reml_presence
        parts = [part.sent_with(batches) for part in model.parts]

        def of_batch(fitted: CodedBatch) -> list[Floats]:
            residuals = residuals_of(parts, fitted, kind)
            return [fitted.aligned(residuals) if aligned else residuals]

        residuals = np.concatenate(batches.map_reduce(of_batch))
        return model.frame.source.aligned(residuals) if aligned else residuals

    def predict(self, data: Data, *, scale: PredictionScale = "cpue") -> Floats:
        """Return the CPUE that the model expects of each row.

        A lognormal mean, that of a delta fit too, is for a row of the mean weight. For a new level of a
        random term, a mean is that over all its levels, and a median that of the middle one.

        Parameters
        ----------
        data : path, table or mapping of columns
            Rows with the columns of the model's terms.
        scale : {"cpue", "log", "mean"}, default "cpue"
            "cpue" is the median for the lognormal family, the chance of a catch for a presence part, and
            otherwise the mean. "log" is its logarithm, or the log odds. "mean" is the mean for the
            lognormal too.

        Returns
        -------
        ndarray, shape (rows,)
            NaN for a row with a missing value, a level that was not fitted, or levels that cannot be
            compared. A warning counts those.
        """
        check_choice("scale", scale, SCALES)
        return predict(data, self._model.with_rows, scale)

    def __repr__(self) -> str:
        return f"Fit({self._model.formula!r}, n_obs={self.n_obs}, rank={self.rank})"
