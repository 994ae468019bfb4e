"""The columns of a fitted fleet's tables: its curves, its powers, and its powers by stratum."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._progress import progress
from fishpower.hermite.bootstrap import Statistic, summarise
from fishpower.hermite.fleet import FleetFit, FleetOptions, Marginal, VesselFit, fit_fleet
from fishpower.hermite.messages import vessel_warnings
from fishpower.hermite.reading import FleetHauls, grouping_order
from fishpower.tables.output import stacked

Columns: TypeAlias = dict[str, Array]
CurveKind: TypeAlias = Literal["power", "effort", "catch"]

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
# The statistics that are one number a vessel.
VESSEL_STATISTICS: dict[str, Statistic] = {
    "mean power": lambda vessel, reference: np.asarray(vessel.mean_power(reference))[..., None],
    "catch rate": lambda vessel, reference: np.asarray(vessel.catch_rate_power(reference))[..., None],
    "rho": lambda vessel, _: np.asarray(vessel.rho)[..., None],
}
_BEFORE_NOTE = ("estimate", "se", "lower", "upper", "overlap", "rho", "rho_lower", "rho_upper")
_AFTER_NOTE = ("catch_rate_power", "catch_rate_lower", "catch_rate_upper", "effort_ratio")
_MAX_GRID_POINTS = 50


def default_grid(marginal: Marginal) -> Floats:
    """Return observed values about evenly spaced in their scores, which gives the long tail its due."""
    if len(marginal.values) <= _MAX_GRID_POINTS:
        return marginal.values
    scores = marginal.scores
    indices = np.searchsorted(scores, np.linspace(scores[1], scores[-1], _MAX_GRID_POINTS - 1))
    return marginal.values[np.unique(np.append(0, indices))]


def default_grids(of: CurveKind, vessels: list[VesselFit], reference: VesselFit) -> dict[int, Floats]:
    """Return, by code, the catches or efforts at which each vessel's curve is tabulated."""
    if of == "power":
        return dict.fromkeys((vessel.code for vessel in vessels), default_grid(reference.catch))
    return {vessel.code: default_grid(vessel.effort if of == "catch" else vessel.catch) for vessel in vessels}


def curve_statistic(of: CurveKind, grids: dict[int, Floats]) -> Statistic:
    def values(vessel: VesselFit, reference: VesselFit) -> Floats:
        if of == "power":
            return vessel.power_at(grids[vessel.code], reference)
        return (vessel.catch if of == "effort" else vessel.effort).regression_at(grids[vessel.code])

    return values


def power_columns(fleet: FleetFit, reference: VesselFit, summaries: dict[str, Columns]) -> Columns:
    """Return the numbers of `PowerFunctions.powers`, from the summaries of VESSEL_STATISTICS."""
    vessels = fleet.vessels.values()
    return {
        "n": np.array([vessel.n_hauls for vessel in vessels]),
        **summaries["mean power"],
        "overlap": np.array([vessel.overlap(reference) for vessel in vessels]),
        "rho": summaries["rho"]["estimate"],
        "rho_lower": summaries["rho"]["lower"],
        "rho_upper": summaries["rho"]["upper"],
        "catch_rate_power": summaries["catch rate"]["estimate"],
        "catch_rate_lower": summaries["catch rate"]["lower"],
        "catch_rate_upper": summaries["catch rate"]["upper"],
        "effort_ratio": np.array([vessel.effort_ratio(reference) for vessel in vessels]),
    }


def stratum_options(options: FleetOptions, stratum: int) -> FleetOptions:
    """Return the options of a fit within one stratum, which has its own stream of random numbers."""
    return options._replace(seed=(*options.seed, stratum, 1))


def local_power_columns(hauls: FleetHauls, reference: int, options: FleetOptions) -> Columns:
    """Return the columns of `PowerFunctions.local_powers`, with strata and vessels as codes."""
    strata = np.asarray(hauls.stratum)
    order = grouping_order(strata)
    groups = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    parts = []
    with progress("Fitting strata", len(groups)) as advance:
        for rows in groups:
            parts.append(_stratum_powers(hauls.take(rows), int(strata[rows[0]]), reference, options))
            advance(1)
    return stacked(parts)


def _stratum_powers(hauls: FleetHauls, stratum: int, reference_code: int, options: FleetOptions) -> Columns:
    """Return a row for every vessel that fished in the stratum, with NaN and a note where it has no fit."""
    codes, n = np.unique(hauls.vessel, return_counts=True)
    fleet = fit_fleet(hauls, options)
    note = np.full(len(codes), "the reference cannot be fitted in this stratum", object)
    note[np.isin(codes, list(fleet.left_out))] = [reason for reason, _ in fleet.left_out.values()]
    numbers = {name: np.full(len(codes), np.nan) for name in _BEFORE_NOTE + _AFTER_NOTE}
    if (reference := fleet.vessels.get(reference_code)) is not None:
        fitted = np.isin(codes, list(fleet.vessels))
        summaries = summarise(
            VESSEL_STATISTICS, fleet.vessels.values(), reference, stratum_options(options, stratum)
        )
        powers = power_columns(fleet, reference, summaries)
        for name, column in numbers.items():
            column[fitted] = powers[name]
        warnings = vessel_warnings(fleet, reference, options)
        note[fitted] = [
            "; ".join(text for text in warnings if code in warnings[text]) for code in fleet.vessels
        ]
    columns = {"stratum": np.full(len(codes), stratum), "vessel": codes, "n": n}
    return columns | {name: numbers[name] for name in _BEFORE_NOTE} | {"note": note} | numbers
