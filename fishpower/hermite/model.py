"""The power functions of a fleet, and the tables drawn from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, listing
from fishpower._lazy import lazy
from fishpower._progress import progress
from fishpower._result import Facts, Files, Model
from fishpower.hermite import fleet
from fishpower.hermite.bootstrap import Statistic, summarise
from fishpower.hermite.checks import check_points
from fishpower.hermite.fleet import FleetFit, FleetOptions, Marginal, VesselFit, fit_fleet
from fishpower.hermite.messages import REMEDY, fleet_warnings, left_out, vessel_warnings
from fishpower.hermite.reading import FleetHauls, FleetNames, find_code, grouping_order
from fishpower.hermite.transform import AnamorphosisModel
from fishpower.tables.output import make_table, stacked

_MAX_GRID_POINTS = 50
CURVES = ("power", "effort", "catch")
_NUMBERS: dict[str, Statistic] = {
    "mean power": lambda vessel, reference: np.asarray(vessel.mean_power(reference))[..., None],
    "catch rate": lambda vessel, reference: np.asarray(vessel.catch_rate_power(reference))[..., None],
    "rho": lambda vessel, _: np.asarray(vessel.rho)[..., None],
}
SHOWN_POWERS = (
    "vessel",
    "n",
    "estimate",
    "se",
    "lower",
    "upper",
    "catch_rate_power",
    "effort_ratio",
    "rho",
    "overlap",
)
_BESIDE = ("catch_rate_power", "catch_rate_lower", "catch_rate_upper", "effort_ratio")

Columns = dict[str, Array]


class FunctionsModel(Model):
    """A fitted fleet. `reference` and the vessels of `fleet` are fits; `labels` has their names."""

    report = "hermite"

    def __init__(
        self,
        hauls: FleetHauls,
        fleet: FleetFit,
        reference: int | None,
        names: FleetNames,
        options: FleetOptions,
        dropped: dict[str, int],
    ) -> None:
        self.hauls, self.fleet, self.names, self.options = hauls, fleet, names, options
        labels = names.vessels if names.vessels.dtype.kind in "Mm" else names.vessels.tolist()
        self.left_out = {labels[code]: reason for code, (reason, _) in fleet.left_out.items()}
        if not fleet.vessels:
            raise InputError(f"No vessel can be fitted. {left_out(self.left_out)} {REMEDY}")
        if reference is None:
            reference = max(fleet.vessels.values(), key=lambda vessel: len(vessel.hauls.catch)).code
        self.reference = self._fitted(reference, "reference vessel")
        self.reference_label = labels[reference]
        self.labels = [labels[code] for code in fleet.vessels]
        self._by_label = dict(zip(self.labels, fleet.vessels.values(), strict=True))
        self.rho = {labels[code]: float(vessel.rho) for code, vessel in fleet.vessels.items()}
        self.n_obs = sum(len(vessel.hauls.catch) for vessel in fleet.vessels.values())
        unused = Counter(dropped)
        for reason, count in fleet.left_out.values():
            unused[f"vessel with {reason}"] += count
        self.dropped = dict(+unused)
        self.vessel_warnings = vessel_warnings(fleet, self.reference, options)
        self.warnings = [*names.warnings, *fleet_warnings(self.left_out, self.vessel_warnings, names.vessels)]

    def facts(self) -> Facts:
        options, rho = self.options, list(self.rho.values())
        return {
            "n_obs": self.n_obs,
            "n_vessels": len(self.labels),
            "reference": self.reference_label,
            "degree": options.degree,
            "rho": {"estimator": options.rho, "least": min(rho), "median": np.median(rho), "most": max(rho)},
            "min_hauls": options.min_hauls,
            "se": options.se,
            "replicates": options.replicates if options.se else 0,
            "confidence": options.confidence,
            **self.names.facts,
            "left_out": self.left_out,
            "dropped": self.dropped,
            "warnings": self.warnings,
        }

    def main_table(self) -> Table:
        return self.table_of(self.power_columns(self._summaries))

    def files(self, at: ArrayLike | None = None) -> Files:
        """Return all that a run writes, with the curves along the catch at these catches."""
        means = [
            self.mean_scores(None, given, by) for given in ("catch", "effort") for by in ("class", "group")
        ]
        return {
            "power_functions.csv": self.curves("power", at),
            "powers.csv": self.main_table(),
            **({} if self.names.strata is None else {"local_powers.csv": self.table_of(self.local_powers)}),
            "expected_effort.csv": self.curves("effort", at),
            "expected_catch.csv": self.curves("catch"),
            "coefficients.csv": self.table_of(self.coefficients(None)),
            "mean_scores.csv": self.table_of(stacked(means)),
            "summary.json": self.facts(),
        }

    def curves(self, of: str, at: ArrayLike | None = None, vessel: object = None) -> Table:
        vessels = self.selected(vessel)
        if at is None:
            grids = self.default_grids(of, vessels)
        else:
            given = check_points(at, "efforts" if of == "catch" else "catches").reshape(-1)
            grids = {one.code: given for one in vessels}
        if at is None and vessel is None:
            numbers = self._summaries[of]
        else:
            numbers = summarise({of: _curve(of, grids)}, vessels, self.reference, self.options)[of]
        place = {
            "vessel": self.names.vessels[np.repeat(list(grids), [len(grid) for grid in grids.values()])],
            "effort" if of == "catch" else "catch": np.concatenate(list(grids.values())),
        }
        return self.table_of(place | numbers)

    def within(self, stratum: object) -> FunctionsModel:
        code = find_code(self.strata, stratum, "stratum")
        hauls = self.hauls.take(np.flatnonzero(self.hauls.stratum == code))
        if self.reference.code not in hauls.vessel:
            raise InputError(
                f"The reference vessel {self.reference_label!r} has no haul in {stratum!r}. Choose another."
            )
        return self._local(hauls, fit_fleet(hauls, self.options), code)

    def coefficients(self, vessel: object) -> Columns:

        def columns(one: VesselFit, of: str) -> Columns:
            fitted = AnamorphosisModel(
                np.sort(getattr(one.hauls, of)), self.options.degree, threads=self.options.threads
            )
            return {
                "variable": np.full(fitted.degree + 1, of, object),
                "degree": np.arange(fitted.degree + 1),
                "coefficient": fitted.coefficients,
                "variance_share": fitted.variance_share,
            }

        return self._by_vessel(vessel, lambda one: stacked([columns(one, "catch"), columns(one, "effort")]))

    def scores(self, vessel: object) -> Columns:
        return self._by_vessel(
            vessel,
            lambda one: {
                "catch": one.hauls.catch,
                "effort": one.hauls.effort,
                "catch_score": one.catch.scores[one.catch.of_haul],
                "effort_score": one.effort.scores[one.effort.of_haul],
            },
        )

    def mean_scores(self, vessel: object, given: str, by: str) -> Columns:

        def columns(one: VesselFit) -> Columns:
            means = fleet.mean_scores(one, given, by, self.options)
            size = len(means["n"])
            return {"given": np.full(size, given, object), "by": np.full(size, by, object)} | means

        return self._by_vessel(vessel, columns)

    def find(self, vessel: object) -> VesselFit:
        if isinstance(vessel, Hashable) and vessel in self._by_label:
            return self._by_label[vessel]
        return self._fitted(find_code(self.names.vessels, vessel, "vessel"), "vessel")

    def _fitted(self, code: int, kind: str) -> VesselFit:
        if code not in self.fleet.vessels:
            reason, _ = self.fleet.left_out.get(code, ("no haul in this stratum", 0))
            raise InputError(
                f"The {kind} {listing(self.names.vessels[[code]])} was left out: it has {reason}. "
                f"Choose among {listing(self.names.vessels[list(self.fleet.vessels)], 10)}."
            )
        return self.fleet.vessels[code]

    def selected(self, vessel: object) -> list[VesselFit]:
        if vessel is None:
            return list(self.fleet.vessels.values())
        labels = vessel if isinstance(vessel, Iterable) and not isinstance(vessel, str) else [vessel]
        if not (selected := {one.code: one for one in map(self.find, labels)}):
            raise InputError("The list of vessels is empty. Name one or more, or pass None for all.")
        return list(selected.values())

    def table_of(self, columns: Columns) -> Table:
        return make_table(columns, self.names.as_pandas)

    def _by_vessel(self, vessel: object, columns: Callable[[VesselFit], Columns]) -> Columns:
        vessels = self.selected(vessel)
        parts = [columns(one) for one in vessels]
        codes = np.repeat([one.code for one in vessels], [len(next(iter(part.values()))) for part in parts])
        return {"vessel": self.names.vessels[codes]} | stacked(parts)

    def default_grids(self, of: str, vessels: list[VesselFit]) -> dict[int, Floats]:
        if of == "power":
            return dict.fromkeys((one.code for one in vessels), _grid(self.reference.catch))
        return {one.code: _grid(one.effort if of == "catch" else one.catch) for one in vessels}

    @lazy
    def _summaries(self) -> dict[str, Columns]:
        """Everything that is tabulated by default, so that the fleet is resampled once."""
        vessels = self.selected(None)
        curves = {of: _curve(of, self.default_grids(of, vessels)) for of in CURVES}
        return summarise(_NUMBERS | curves, vessels, self.reference, self.options)

    def power_columns(self, summaries: dict[str, Columns]) -> Columns:
        vessels, rho, rate = self.selected(None), summaries["rho"], summaries["catch rate"]
        n = np.array([len(one.hauls.catch) for one in vessels])
        shared = np.array([one.catch.counts[one.shared_classes(self.reference)].sum() for one in vessels])
        return {
            "vessel": self.names.vessels[list(self.fleet.vessels)],
            "n": n,
            **summaries["mean power"],
            "overlap": shared / n,
            "rho": rho["estimate"],
            "rho_lower": rho["lower"],
            "rho_upper": rho["upper"],
            "catch_rate_power": rate["estimate"],
            "catch_rate_lower": rate["lower"],
            "catch_rate_upper": rate["upper"],
            "effort_ratio": np.array([one.effort_ratio(self.reference) for one in vessels]),
        }

    @property
    def strata(self) -> Array:
        if self.names.strata is None:
            raise InputError("There are no strata here. Pass stratum= to power_functions.")
        return self.names.strata

    def _local(self, hauls: FleetHauls, fleet: FleetFit, stratum: int) -> FunctionsModel:
        options = self.options._replace(seed=(*self.options.seed, stratum, 1))
        note = f"only the stratum {self.strata[stratum]}"
        names = self.names._replace(strata=None, notes=[*self.names.notes, note])
        return FunctionsModel(hauls._replace(stratum=None), fleet, self.reference.code, names, options, {})

    @lazy
    def local_powers(self) -> Columns:
        strata, codes = self.strata, np.asarray(self.hauls.stratum)
        order = grouping_order(codes)
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        parts = []
        with progress("Fitting strata", len(groups)) as advance:
            for rows in groups:
                parts.append(self._stratum_powers(rows, int(codes[rows[0]])))
                advance(1)
        columns = stacked(parts)
        return columns | {"stratum": strata[columns["stratum"]]}

    def _stratum_powers(self, rows: Ints, stratum: int) -> Columns:
        hauls = self.hauls.take(rows)
        codes, n = np.unique(hauls.vessel, return_counts=True)
        fleet = fit_fleet(hauls, self.options)
        note = np.full(len(codes), "the reference cannot be fitted in this stratum", object)
        note[np.isin(codes, list(fleet.left_out))] = [reason for reason, _ in fleet.left_out.values()]
        names = ("estimate", "se", "lower", "upper", "overlap", "rho", "rho_lower", "rho_upper", *_BESIDE)
        numbers = {name: np.full(len(codes), np.nan) for name in names}
        if self.reference.code in fleet.vessels:
            local, fitted = self._local(hauls, fleet, stratum), np.isin(codes, list(fleet.vessels))
            powers = local.power_columns(
                summarise(_NUMBERS, local.selected(None), local.reference, local.options)
            )
            for name in names:
                numbers[name][fitted] = powers[name]
            warnings = local.vessel_warnings
            note[fitted] = ["; ".join(d for d in warnings if code in warnings[d]) for code in fleet.vessels]
        place = {"stratum": np.full(len(codes), stratum), "vessel": self.names.vessels[codes], "n": n}
        beside = {name: numbers.pop(name) for name in _BESIDE}
        return place | numbers | {"note": note} | beside


def _grid(marginal: Marginal) -> Floats:
    """Return observed values about evenly spaced in their scores, which gives the long tail its due."""
    if len(marginal.values) <= _MAX_GRID_POINTS:
        return marginal.values
    scores = marginal.scores
    places = np.searchsorted(scores, np.linspace(scores[1], scores[-1], _MAX_GRID_POINTS - 1))
    return marginal.values[np.unique(np.append(0, places))]


def _curve(of: str, grids: dict[int, Floats]) -> Statistic:
    def values(vessel: VesselFit, reference: VesselFit) -> Floats:
        if of == "power":
            return vessel.power_at(grids[vessel.code], reference)
        return (vessel.catch if of == "effort" else vessel.effort).regression_at(grids[vessel.code])

    return values
