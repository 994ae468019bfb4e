"""The warnings and the summary of a fleet's power functions."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from fishpower._arrays import Array
from fishpower._errors import listing
from fishpower._result import Facts
from fishpower._text import Summary
from fishpower.hermite.bootstrap import count_trips
from fishpower.hermite.fleet import FleetFit, FleetOptions, VesselFit
from fishpower.hermite.reading import FleetHauls, FleetNames

REMEDY = "A vessel needs min_hauls hauls, and catches and efforts that vary."

_MIN_TRIPS = 10
_MIN_OVERLAP = 0.5
# Below this, the catch's score explains less than 4% of the variance of the effort's, or works backwards.
_MIN_RHO = 0.2

_FEW_TRIPS = f"intervals from fewer than {_MIN_TRIPS} trips are too narrow, and one trip gives none"
_LITTLE_OVERLAP = "most catches lie outside the reference's range, and do not count in the coefficient"
_WEAK_RHO = (
    f"rho is below {_MIN_RHO}: longer hauls catch little more, if any, so the power is hardly more "
    "than the inverse of the mean effort a haul (effort_ratio): see catch_rate_power beside it"
)
_ESTIMATORS = {
    "series": "corrected for ties",
    "slope": "the slope of the scores, which ties shrink",
    "correlation": "the correlation of the scores, which ties shrink",
}


def left_out(reasons: dict[Hashable, str]) -> str:
    return " ".join(
        f"Left out for {reason}: {listing((vessel for vessel in reasons if reasons[vessel] == reason), 10)}."
        for reason in dict.fromkeys(reasons.values())
    )


def vessel_warnings(fleet: FleetFit, reference: VesselFit, options: FleetOptions) -> dict[str, list[int]]:
    """Return the codes of the vessels that each warning concerns."""
    vessels = fleet.vessels.values()
    found = dict(fleet.warnings)
    found[_LITTLE_OVERLAP] = [vessel.code for vessel in vessels if vessel.overlap(reference) < _MIN_OVERLAP]
    found[_WEAK_RHO] = [vessel.code for vessel in vessels if vessel.rho < _MIN_RHO]
    if options.se is not None and reference.hauls.trip is not None:
        found[_FEW_TRIPS] = [vessel.code for vessel in vessels if count_trips(vessel) < _MIN_TRIPS]
    return {warning: codes for warning, codes in found.items() if codes}


def fleet_warnings(reasons: dict[Hashable, str], codes_of: dict[str, list[int]], labels: Array) -> list[str]:
    """Return in words which vessels were left out, and the vessels that each other warning concerns."""
    warnings = [f"{left_out(reasons)} {REMEDY}"] if reasons else []
    for warning, codes in codes_of.items():
        warnings.append(f"For vessel{'s' if len(codes) > 1 else ''} {listing(labels[codes], 10)}, {warning}.")
    return warnings


def summarise_fleet(facts: Facts, names: FleetNames, hauls: FleetHauls) -> Summary:
    lines = [("Input", note) for note in names.notes]
    lines.append(("Hauls", f"{facts['n_obs']:,} used"))
    zeros = [
        f"{count:,} in {name}"
        for name, values in ((names.catch, hauls.catch), (names.effort, hauls.effort))
        if (count := np.count_nonzero(values == 0))
    ]
    if zeros:
        lines.append(("Zeros", f"{' and '.join(zeros)}, taken as observed values"))
    lines += [("Dropped", f"{count:,}: {reason}") for reason, count in facts["dropped"].items()]
    lines.append(("Vessels", f"{facts['n_vessels']:,} fitted, {len(facts['left_out']):,} left out"))
    if hauls.stratum is not None:
        lines.append(("Strata", f"{len(np.unique(hauls.stratum)):,}"))
    rho = facts["rho"]
    rho_range = f"{rho['least']:.2f} to {rho['most']:.2f}, median {rho['median']:.2f}"
    intervals = (
        f"{100 * facts['confidence']:g}% percentile, from {facts['replicates']:,} resamples of each vessel's "
        f"{'hauls' if hauls.trip is None else 'trips'}"
    )
    lines += [
        ("Reference", facts["reference"]),
        ("Power", f"the reference's expected {names.effort} over the vessel's, at the same {names.catch}"),
        ("Series", f"degree {facts['degree']}"),
        ("Rho", f"{rho_range} ({_ESTIMATORS[rho['estimator']]})"),
        ("Intervals", intervals if facts["se"] else "none"),
        *(("Warning", warning) for warning in facts["warnings"]),
    ]
    return Summary.of("Fishing power as a function of catch", lines)
