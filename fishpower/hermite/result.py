"""What fp.hermite.power_functions returns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from itertools import product
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._lazy import lazy
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower.hermite.bootstrap import summarise
from fishpower.hermite.checks import check_points
from fishpower.hermite.columns import (
    VESSEL_STATISTICS,
    Columns,
    CurveKind,
    curve_statistic,
    default_grids,
    local_power_columns,
    power_columns,
    stratum_options,
)
from fishpower.hermite.fleet import FleetFit, FleetOptions, VesselFit, fit_fleet, mean_scores
from fishpower.hermite.messages import REMEDY, fleet_warnings, left_out, summarise_fleet, vessel_warnings
from fishpower.hermite.reading import FleetHauls, FleetNames, find_code
from fishpower.hermite.transform import Anamorphosis
from fishpower.tables.output import make_table, stacked

Variable: TypeAlias = Literal["catch", "effort"]
Grouping: TypeAlias = Literal["class", "group"]


class PowerFunctions(Result):
    """Fishing powers as functions of the catch. `power_functions` makes it.

    Attributes
    ----------
    vessels : list
        The labels of the vessels that were fitted.
    reference : label
        The vessel whose power is 1.
    rho : dict of label to float
        Each fitted vessel's correlation of catch and effort on the normal scale.
    left_out : dict of label to str
        The other vessels, with the reason.
    n_obs : int
        The hauls used.
    dropped : dict of str to int
        The rows not used, those of the vessels left out too, by reason.
    """

    _report = "hermite"

    def __init__(
        self,
        hauls: FleetHauls,
        fleet: FleetFit,
        *,
        reference: int | None,
        names: FleetNames,
        options: FleetOptions,
        dropped: dict[str, int],
    ) -> None:
        self._hauls = hauls
        self._fleet = fleet
        self._names = names
        self._options = options
        self._as_pandas = names.as_pandas
        labels = names.vessels if names.vessels.dtype.kind in "Mm" else names.vessels.tolist()
        self.left_out = {labels[code]: reason for code, (reason, _) in fleet.left_out.items()}
        if not fleet.vessels:
            raise InputError(f"No vessel can be fitted. {left_out(self.left_out)} {REMEDY}")
        if reference is None:
            reference = max(fleet.vessels.values(), key=lambda vessel: vessel.n_hauls).code
        self._reference_fit = self._fit_of_code(reference, "reference vessel")
        self._by_label = {labels[code]: vessel for code, vessel in fleet.vessels.items()}
        self.reference = labels[reference]
        self.vessels = list(self._by_label)
        self.rho = {label: float(vessel.rho) for label, vessel in self._by_label.items()}
        self.n_obs = sum(vessel.n_hauls for vessel in fleet.vessels.values())
        unused = Counter(dropped)
        for reason, count in fleet.left_out.values():
            unused[f"vessel with {reason}"] += count
        self.dropped = {reason: count for reason, count in unused.items() if count}
        codes_of = vessel_warnings(fleet, self._reference_fit, options)
        self._warnings = [*names.warnings, *fleet_warnings(self.left_out, codes_of, names.vessels)]
        for warning in self._warnings:
            warn(warning)

    def expected_effort(self, vessel: object, catches: ArrayLike) -> Floats:
        """Return E[effort | catch] of a vessel.

        Parameters
        ----------
        vessel : label
            One of `vessels`.
        catches : array_like of float
            The catches that are given.

        Returns
        -------
        ndarray of float
            In the shape of `catches`. NaN outside the vessel's observed catches.
        """
        return self._fit_of(vessel).catch.regression_at(check_points(catches, "catches"))

    def expected_catch(self, vessel: object, efforts: ArrayLike) -> Floats:
        """Return E[catch | effort] of a vessel.

        Parameters
        ----------
        vessel : label
            One of `vessels`.
        efforts : array_like of float
            The efforts that are given.

        Returns
        -------
        ndarray of float
            In the shape of `efforts`. NaN outside the vessel's observed efforts.
        """
        return self._fit_of(vessel).effort.regression_at(check_points(efforts, "efforts"))

    def power(self, vessel: object, catches: ArrayLike) -> Floats:
        """Return the reference's expected effort over the vessel's, at the same catch.

        Parameters
        ----------
        vessel : label
            One of `vessels`.
        catches : array_like of float
            The catches at which the two are compared.

        Returns
        -------
        ndarray of float
            In the shape of `catches`. NaN outside the observed catches of either.
        """
        return self._fit_of(vessel).power_at(check_points(catches, "catches"), self._reference_fit)

    def curves(self, of: CurveKind = "power", *, at: ArrayLike | None = None, vessel: object = None) -> Table:
        """Return curves with their pointwise bands.

        Parameters
        ----------
        of : {"power", "effort", "catch"}, default "power"
            The power function, E[effort | catch], or E[catch | effort].
        at : array_like of float, optional
            The catches (or efforts). By default up to 50 observed ones, the reference's for "power".
        vessel : label or list of labels, optional
            By default all.

        Returns
        -------
        DataFrame
            Columns: vessel, catch (or effort), estimate, se, lower, upper.
        """
        check_choice("of", of, get_args(CurveKind))
        fits = self._fits_of(vessel)
        if at is None:
            grids = default_grids(of, fits, self._reference_fit)
        else:
            given = check_points(at, "efforts" if of == "catch" else "catches").reshape(-1)
            grids = {fit.code: given for fit in fits}
        if at is None and vessel is None:
            summaries = self._summaries
        else:
            summaries = summarise({of: curve_statistic(of, grids)}, fits, self._reference_fit, self._options)
        columns = {
            "vessel": self._names.vessels[np.repeat(list(grids), [len(grid) for grid in grids.values()])],
            "effort" if of == "catch" else "catch": np.concatenate(list(grids.values())),
        }
        return make_table(columns | summaries[of], self._as_pandas)

    def powers(self) -> Table:
        """Return one coefficient a vessel: its power function, weighted by the frequency of its catches.

        Returns
        -------
        DataFrame
            Columns: vessel, n, estimate, se, lower, upper; overlap, the share of its hauls that lie within
            the reference's catches and so count; rho, rho_lower, rho_upper; catch_rate_power, its total catch
            over its total effort against the reference's, with catch_rate_lower and catch_rate_upper;
            effort_ratio, the reference's mean effort over its own, which is all that the estimate says where
            rho is 0.
        """
        numbers = power_columns(self._fleet, self._reference_fit, self._summaries)
        labels = self._names.vessels[list(self._fleet.vessels)]
        return make_table({"vessel": labels} | numbers, self._as_pandas)

    def local_powers(self) -> Table:
        """Return `powers()` within each stratum.

        Returns
        -------
        DataFrame
            Columns: stratum, those of `powers()`, and note, which says why a row has no estimate, or warns.
        """
        return make_table(self._local_power_columns, self._as_pandas)

    def within(self, stratum: object) -> PowerFunctions:
        """Fit the power functions to one stratum's hauls.

        Parameters
        ----------
        stratum : label or tuple of labels
            A tuple where several columns were crossed.

        Returns
        -------
        PowerFunctions
            Against the same reference.
        """
        code = find_code(self._strata, stratum, "stratum")
        hauls = self._hauls.take(np.flatnonzero(self._hauls.stratum == code))
        if self._reference_fit.code not in hauls.vessel:
            raise InputError(
                f"The reference vessel {self.reference!r} has no haul in {stratum!r}. Choose another."
            )
        notes = [*self._names.notes, f"only the stratum {self._strata[code]}"]
        return PowerFunctions(
            hauls._replace(stratum=None),
            fit_fleet(hauls, self._options),
            reference=self._reference_fit.code,
            names=self._names._replace(strata=None, notes=notes),
            options=stratum_options(self._options, code),
            dropped={},
        )

    def anamorphosis(self, vessel: object, of: Variable = "catch") -> Anamorphosis:
        """Return the anamorphosis of a vessel's catch or effort.

        Parameters
        ----------
        vessel : label
            One of `vessels`.
        of : {"catch", "effort"}, default "catch"
            The variable.

        Returns
        -------
        Anamorphosis
            Of the degree of this fit.
        """
        check_choice("of", of, get_args(Variable))
        return self._anamorphosis(self._fit_of(vessel), of)

    def coefficients(self, vessel: object = None) -> Table:
        """Return the Hermite coefficients of each vessel's catch and effort.

        Parameters
        ----------
        vessel : label or list of labels, optional
            By default all.

        Returns
        -------
        DataFrame
            Columns: vessel, variable, degree, coefficient and the cumulated variance_share.
        """

        def columns(fit: VesselFit, of: Variable) -> Columns:
            series = self._anamorphosis(fit, of)
            return {"variable": np.full(series.degree + 1, of, object)} | series._columns()  # noqa: SLF001

        by_vessel = self._by_vessel(
            vessel, lambda fit: stacked([columns(fit, "catch"), columns(fit, "effort")])
        )
        return make_table(by_vessel, self._as_pandas)

    def scores(self, vessel: object = None) -> Table:
        """Return the cloud of normal scores.

        Parameters
        ----------
        vessel : label or list of labels, optional
            By default all.

        Returns
        -------
        DataFrame
            One row a haul: vessel, catch, effort, catch_score, effort_score.
        """

        def columns(fit: VesselFit) -> Columns:
            return {
                "catch": fit.hauls.catch,
                "effort": fit.hauls.effort,
                "catch_score": fit.catch.scores[fit.catch.of_haul],
                "effort_score": fit.effort.scores[fit.effort.of_haul],
            }

        return make_table(self._by_vessel(vessel, columns), self._as_pandas)

    def mean_scores(
        self, vessel: object = None, *, given: Variable = "catch", by: Grouping = "class"
    ) -> Table:
        """Return the mean score of one variable along the other: a check of bi-normality.

        Parameters
        ----------
        vessel : label or list of labels, optional
            By default all.
        given : {"catch", "effort"}, default "catch"
            The variable along which the other's scores are averaged.
        by : {"class", "group"}, default "class"
            Classes of 0.5 in the given score, or groups of 25 hauls.

        Returns
        -------
        DataFrame
            Columns: vessel, given, by, n; score, the mean of the given variable's; estimate and se, the mean
            of the other's; expected, that mean under bi-normality, which is rho x score where nothing is
            tied.
        """
        check_choice("given", given, get_args(Variable))
        check_choice("by", by, get_args(Grouping))
        return make_table(self._mean_score_columns(vessel, given, by), self._as_pandas)

    def summary(self) -> Summary:
        """Describe the hauls, the vessels, the method and every warning.

        Returns
        -------
        Summary
            Text, ready to print.
        """
        return summarise_fleet(self._facts(), self._names, self._hauls)

    def __repr__(self) -> str:
        return f"<PowerFunctions of {len(self.vessels):,} vessels against {self.reference!r}>"

    def _facts(self) -> Facts:
        options = self._options
        rho = list(self.rho.values())
        return {
            "n_obs": self.n_obs,
            "n_vessels": len(self.vessels),
            "reference": self.reference,
            "degree": options.degree,
            "rho": {"estimator": options.rho, "least": min(rho), "median": np.median(rho), "most": max(rho)},
            "min_hauls": options.min_hauls,
            "se": options.se,
            "replicates": options.replicates if options.se else 0,
            "confidence": options.confidence,
            **self._names.facts,
            "left_out": self.left_out,
            "dropped": self.dropped,
            "warnings": self._warnings,
        }

    def _main_table(self) -> Table:
        return self.powers()

    def _files(self, at: ArrayLike | None = None) -> Files:
        """Return all that a run writes, with the curves along the catch at these catches."""
        files = {"power_functions.csv": self.curves("power", at=at), "powers.csv": self.powers()}
        if self._names.strata is not None:
            files["local_powers.csv"] = self.local_powers()
        kinds = product(get_args(Variable), get_args(Grouping))
        means = stacked([self._mean_score_columns(None, given, by) for given, by in kinds])
        return files | {
            "expected_effort.csv": self.curves("effort", at=at),
            "expected_catch.csv": self.curves("catch"),
            "coefficients.csv": self.coefficients(),
            "mean_scores.csv": make_table(means, self._as_pandas),
            "summary.json": self._facts(),
        }

    def _fit_of(self, vessel: object) -> VesselFit:
        if isinstance(vessel, Hashable) and vessel in self._by_label:
            return self._by_label[vessel]
        return self._fit_of_code(find_code(self._names.vessels, vessel, "vessel"), "vessel")

    def _fit_of_code(self, code: int, kind: str) -> VesselFit:
        if code not in self._fleet.vessels:
            reason, _ = self._fleet.left_out.get(code, ("no haul in this stratum", 0))
            raise InputError(
                f"The {kind} {listing(self._names.vessels[[code]])} was left out: it has {reason}. "
                f"Choose among {listing(self._names.vessels[list(self._fleet.vessels)], 10)}."
            )
        return self._fleet.vessels[code]

    def _fits_of(self, vessel: object) -> list[VesselFit]:
        """Return the fits of one label, of a list of them, or for None of all the vessels."""
        if vessel is None:
            return list(self._fleet.vessels.values())
        labels = vessel if isinstance(vessel, Iterable) and not isinstance(vessel, str) else [vessel]
        if not (by_code := {fit.code: fit for fit in map(self._fit_of, labels)}):
            raise InputError("The list of vessels is empty. Name one or more, or pass None for all.")
        return list(by_code.values())

    def _by_vessel(self, vessel: object, columns_of: Callable[[VesselFit], Columns]) -> Columns:
        """Return the columns of these vessels one below another, after a column of their labels."""
        fits = self._fits_of(vessel)
        parts = [columns_of(fit) for fit in fits]
        codes = np.repeat([fit.code for fit in fits], [len(next(iter(part.values()))) for part in parts])
        return {"vessel": self._names.vessels[codes]} | stacked(parts)

    def _anamorphosis(self, fit: VesselFit, of: Variable) -> Anamorphosis:
        ascending = np.sort(getattr(fit.hauls, of))
        return Anamorphosis(
            ascending, self._options.degree, threads=self._options.threads, as_pandas=self._as_pandas
        )

    def _mean_score_columns(self, vessel: object, given: Variable, by: Grouping) -> Columns:
        def columns(fit: VesselFit) -> Columns:
            means = mean_scores(fit, given, by, self._options)
            size = len(means["n"])
            return {"given": np.full(size, given, object), "by": np.full(size, by, object)} | means

        return self._by_vessel(vessel, columns)

    @lazy
    def _summaries(self) -> dict[str, Columns]:
        """Everything that is tabulated by default, so that the fleet is resampled once."""
        fits = self._fits_of(None)
        statistics = dict(VESSEL_STATISTICS)
        for of in get_args(CurveKind):
            statistics[of] = curve_statistic(of, default_grids(of, fits, self._reference_fit))
        return summarise(statistics, fits, self._reference_fit, self._options)

    @property
    def _strata(self) -> Array:
        if self._names.strata is None:
            raise InputError("There are no strata here. Pass stratum= to power_functions.")
        return self._names.strata

    @lazy
    def _local_power_columns(self) -> Columns:
        strata = self._strata
        columns = local_power_columns(self._hauls, self._reference_fit.code, self._options)
        return columns | {
            "stratum": strata[columns["stratum"]],
            "vessel": self._names.vessels[columns["vessel"]],
        }
