"""What there is to doubt in a fleet's power functions, in words."""

from __future__ import annotations

from collections.abc import Hashable

from fishpower._errors import listing
from fishpower.hermite.bootstrap import count_trips
from fishpower.hermite.fleet import FleetFit, FleetOptions, VesselFit
from fishpower.hermite.reading import FleetNames

REMEDY = "A vessel needs min_hauls hauls, and catches and efforts that vary."

_MIN_TRIPS = 10
_MIN_OVERLAP = 0.5
# Below this, the catch's score explains less than 4% of the variance of the effort's, or works backwards.
_MIN_RHO = 0.2


def left_out(reasons: dict[Hashable, str]) -> str:
    return " ".join(
        f"Left out for {reason}: {listing((vessel for vessel in reasons if reasons[vessel] == reason), 10)}."
        for reason in dict.fromkeys(reasons.values())
    )


def vessel_warnings(fleet: FleetFit, reference: VesselFit, options: FleetOptions) -> dict[str, list[int]]:
    """Return the codes of the vessels that each doubt concerns."""
    vessels = fleet.vessels.values()
    found = dict(fleet.warnings)
    found["most catches lie outside the reference's range, and do not count in the coefficient"] = [
        one.code
        for one in vessels
        if one.catch.counts[one.shared_classes(reference)].sum() < _MIN_OVERLAP * len(one.hauls.catch)
    ]
    found[
        f"rho is below {_MIN_RHO}: longer hauls catch little more, if any, so the power is hardly more "
        "than the inverse of the mean effort a haul (effort_ratio): see catch_rate_power beside it"
    ] = [one.code for one in vessels if one.rho < _MIN_RHO]
    if options.se is not None and reference.hauls.trip is not None:
        found[f"intervals from fewer than {_MIN_TRIPS} trips are too narrow, and one trip gives none"] = [
            one.code for one in vessels if count_trips(one) < _MIN_TRIPS
        ]
    return {warning: codes for warning, codes in found.items() if codes}


def fleet_warnings(
    reasons: dict[Hashable, str], by_warning: dict[str, list[int]], names: FleetNames
) -> list[str]:
    return [
        *([f"{left_out(reasons)} {REMEDY}"] if reasons else []),
        *(
            f"For vessel{'s' if len(codes) > 1 else ''} {listing(names.vessels[codes], 10)}, {warning}."
            for warning, codes in by_warning.items()
        ),
    ]
