"""What fp.hermite.anamorphosis and fp.hermite.power_functions return."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Ints, Table
from fishpower._errors import check_choice, warn
from fishpower._lazy import lazy
from fishpower._result import ModelResult
from fishpower._text import Summary
from fishpower.hermite.checks import check_points
from fishpower.hermite.model import CURVES, FunctionsModel
from fishpower.hermite.summary import summarise_anamorphosis, summarise_functions
from fishpower.hermite.transform import AnamorphosisModel, evaluate_series


class Anamorphosis(ModelResult[AnamorphosisModel]):
    """A variable as a function of a standard normal one, Z = sum c_n h_n(Y). `anamorphosis` makes it.

    `coefficients` holds c_0 to c_degree in the basis h_n = He_n / sqrt(n!). The distinct `values` occur
    `counts` times; `cuts` part their classes on the normal scale, and `scores` are the classes' means.
    """

    def __init__(
        self,
        ascending: Floats,
        degree: int,
        *,
        share: float | None = None,
        inverse: str = "monotone",
        missing: int = 0,
        signed: bool = False,
        threads: int | None = None,
        as_pandas: bool = False,
    ) -> None:
        model = AnamorphosisModel(ascending, degree, share, inverse, missing, signed, threads, as_pandas)
        super().__init__(model)
        self.n_obs, self.dropped, self.coefficients = model.n_obs, model.dropped, model.coefficients

    @property
    def degree(self) -> int:
        return self._model.degree

    @lazy
    def variance(self) -> float:
        """The variance of the values, with divisor n: the limit of sum c_n^2 over n >= 1."""
        return self._model.variance

    @property
    def variance_share(self) -> Floats:
        """The share of the variance that degrees 1 to n hold together, for n = 0 to degree."""
        return self._model.variance_share

    def degree_for(self, share: float = 0.99) -> int:
        """Return the lowest degree that holds this share of the variance.

        If none does, it warns and returns the highest. The steps between few distinct values converge slowly.
        """
        return self._model.degree_for(share)

    @property
    def values(self) -> Floats:
        return self._model.classes.values.copy()

    @property
    def counts(self) -> Ints:
        return self._model.classes.counts.copy()

    @property
    def cuts(self) -> Floats:
        return self._model.classes.cuts.copy()

    @property
    def scores(self) -> Floats:
        return self._model.classes.scores.copy()

    def to_raw(self, y: ArrayLike, *, monotone: bool = False) -> Floats:
        """Return the series sum c_n h_n(y), in the shape of y.

        A polynomial swings about tied values, and far off beyond the extreme scores. monotone=True gives
        the exact inverse of the monotone `to_normal` instead, which is NaN beyond them.
        """
        if monotone:
            at, classes = check_points(y, "normal values", signed=True), self._model.classes
            return np.interp(at, classes.scores, classes.values, np.nan, np.nan)
        return evaluate_series(self.coefficients, y, threads=self._model.threads)

    def to_normal(self, z: ArrayLike) -> Floats:
        """Return the normal score of each z, or NaN outside the observed range.

        An observed value gets the mean of its class, and others are interpolated, unless the anamorphosis
        was made with inverse="polynomial".
        """
        at, classes = check_points(z, "values", signed=self._model.signed), self._model.classes
        if self._model.polynomial is None:
            return np.interp(at, classes.values, classes.scores, np.nan, np.nan)
        return self._model.polynomial(
            np.where((at < classes.values[0]) | (at > classes.values[-1]), np.nan, at)
        )

    def conditional_expectation(self, y: ArrayLike, *, rho: float) -> Floats:
        """Return sum c_n rho^n h_n(y): the mean where a normal variable with correlation rho equals y."""
        return evaluate_series(self.coefficients, y, rho=rho, threads=self._model.threads)

    def table(self) -> Table:
        """Return one row a degree: degree, coefficient and the cumulated variance_share."""
        return self._model.main_table()

    def summary(self) -> Summary:
        return summarise_anamorphosis(self._model)

    def __repr__(self) -> str:
        return f"<Anamorphosis of {self.n_obs:,} values, degree {self.degree}>"


class PowerFunctions(ModelResult[FunctionsModel]):
    """Fishing powers as functions of the catch. `power_functions` makes it.

    `vessels` lists those fitted, `rho` maps each to its correlation, and `reference` has the power 1.
    `left_out` maps the other vessels to the reason. `dropped` counts unused rows, theirs too, by reason.
    """

    def __init__(self, model: FunctionsModel) -> None:
        super().__init__(model)
        self.vessels, self.reference, self.rho = model.labels, model.reference_label, model.rho
        self.n_obs, self.left_out, self.dropped = model.n_obs, model.left_out, model.dropped

    def expected_effort(self, vessel: object, catches: ArrayLike) -> Floats:
        """Return E[effort | catch] in the shape of catches, NaN outside the vessel's observed catches."""
        return self._model.find(vessel).catch.regression_at(check_points(catches, "catches"))

    def expected_catch(self, vessel: object, efforts: ArrayLike) -> Floats:
        """Return E[catch | effort] in the shape of efforts, NaN outside the vessel's observed efforts."""
        return self._model.find(vessel).effort.regression_at(check_points(efforts, "efforts"))

    def power(self, vessel: object, catches: ArrayLike) -> Floats:
        """Return the reference's expected effort over the vessel's, NaN outside the catches of either."""
        return self._model.find(vessel).power_at(check_points(catches, "catches"), self._model.reference)

    def curves(self, of: str = "power", *, at: ArrayLike | None = None, vessel: object = None) -> Table:
        """Return curves with their pointwise bands: vessel, catch (or effort), estimate, se, lower, upper.

        of: "power", "effort" for E[effort | catch], or "catch" for E[catch | effort].
        at: the catches (or efforts); by default up to 50 observed ones, the reference's for "power".
        vessel: one vessel or a list; by default all.
        """
        check_choice("of", of, CURVES)
        return self._model.curves(of, at, vessel)

    def powers(self) -> Table:
        """Return one coefficient a vessel: its power function, weighted by the frequency of its catches.

        Columns: vessel, n, estimate, se, lower, upper; overlap, the share of its hauls that lie within the
        reference's catches and so count; rho, rho_lower, rho_upper; catch_rate_power, its total catch over
        its total effort against the reference's, with catch_rate_lower and catch_rate_upper; effort_ratio,
        the reference's mean effort over its own, which is all that the estimate says where rho is 0.
        """
        return self._model.main_table()

    def local_powers(self) -> Table:
        """Return `powers()` within each stratum. `note` says why a row has no estimate, or is doubtful."""
        return self._model.table_of(self._model.local_powers)

    def within(self, stratum: object) -> PowerFunctions:
        """Return the power functions of one stratum's hauls, against the same reference."""
        local = self._model.within(stratum)
        for warning in local.warnings:
            warn(warning)
        return PowerFunctions(local)

    def anamorphosis(self, vessel: object, of: str = "catch") -> Anamorphosis:
        """Return the anamorphosis of a vessel's "catch" or "effort"."""
        check_choice("of", of, ["catch", "effort"])
        ascending, options = np.sort(getattr(self._model.find(vessel).hauls, of)), self._model.options
        return Anamorphosis(
            ascending, options.degree, threads=options.threads, as_pandas=self._model.names.as_pandas
        )

    def coefficients(self, vessel: object = None) -> Table:
        """Return the anamorphoses: vessel, variable, degree, coefficient and the cumulated variance_share."""
        return self._model.table_of(self._model.coefficients(vessel))

    def scores(self, vessel: object = None) -> Table:
        """Return the cloud of scores, one row a haul: vessel, catch, effort, catch_score, effort_score."""
        return self._model.table_of(self._model.scores(vessel))

    def mean_scores(self, vessel: object = None, *, given: str = "catch", by: str = "class") -> Table:
        """Return the mean score of one variable along the `given` other: a check of bi-normality.

        by: "class" for classes of 0.5 in the given score, or "group" for groups of 25 hauls.
        Columns: vessel, given, by, n; score, the mean of the given variable's; estimate and se, the mean of
        the other's; expected, that mean under bi-normality, which is rho x score where nothing is tied.
        """
        check_choice("given", given, ["catch", "effort"])
        check_choice("by", by, ["class", "group"])
        return self._model.table_of(self._model.mean_scores(vessel, given, by))

    def summary(self) -> Summary:
        return summarise_functions(self._model)

    def __repr__(self) -> str:
        return f"<PowerFunctions of {len(self.vessels):,} vessels against {self.reference!r}>"
