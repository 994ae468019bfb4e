"""The warnings and the summary of a fleet's power functions."""

from __future__ import annotations

from typing import Any

import numpy as np

from fishpower._errors import listing
from fishpower._text import Summary
from fishpower.hermite.bootstrap import count_trips
from fishpower.hermite.fleet import Fleet, Options, Vessel
from fishpower.hermite.hauls import Hauls, Names

REMEDY = "A vessel needs min_hauls hauls, and catches and efforts that vary."

_FEWEST_TRIPS = 10
_LEAST_OVERLAP = 0.5
_ESTIMATORS = {
    "series": "corrected for ties",
    "slope": "the slope of the scores, which ties shrink",
    "correlation": "the correlation of the scores, which ties shrink",
}


def left_out(reasons: dict[Any, str]) -> str:
    return " ".join(
        f"Left out for {reason}: {listing((vessel for vessel in reasons if reasons[vessel] == reason), 10)}."
        for reason in dict.fromkeys(reasons.values())
    )


def vessel_doubts(fleet: Fleet, reference: Vessel, options: Options) -> dict[str, list[int]]:
    """Return the codes of the vessels that each doubt concerns."""
    vessels = fleet.vessels.values()
    found = dict(fleet.doubts)
    found["most catches lie outside the reference's range, and do not count in the coefficient"] = [
        one.code
        for one in vessels
        if one.catch.counts[one.shared_classes(reference)].sum() < _LEAST_OVERLAP * len(one.hauls.catch)
    ]
    if options.se is not None and reference.hauls.trip is not None:
        found[f"intervals from fewer than {_FEWEST_TRIPS} trips are too narrow, and one trip gives none"] = [
            one.code for one in vessels if count_trips(one) < _FEWEST_TRIPS
        ]
    return {doubt: codes for doubt, codes in found.items() if codes}


def doubts(reasons: dict[Any, str], by_doubt: dict[str, list[int]], names: Names) -> list[str]:
    return [
        *([f"{left_out(reasons)} {REMEDY}"] if reasons else []),
        *(
            f"For vessel{'s' if len(codes) > 1 else ''} {listing(names.vessels[codes], 10)}, {doubt}."
            for doubt, codes in by_doubt.items()
        ),
    ]


def summary(facts: dict[str, Any], names: Names, hauls: Hauls) -> Summary:
    rho = facts["rho"]
    zeros = [
        f"{count:,} in {name}"
        for name, values in ((names.catch, hauls.catch), (names.effort, hauls.effort))
        if (count := np.count_nonzero(values == 0))
    ]
    intervals = (
        f"{100 * facts['confidence']:g}% percentile, from {facts['replicates']:,} resamples of each vessel's "
        f"{'hauls' if hauls.trip is None else 'trips'}"
    )
    lines = [
        *(("Input", note) for note in names.notes),
        ("Hauls", f"{facts['n_obs']:,} used"),
        *([("Zeros", f"{' and '.join(zeros)}, taken as observed values")] if zeros else []),
        *(("Dropped", f"{count:,}: {reason}") for reason, count in facts["dropped"].items()),
        ("Vessels", f"{facts['n_vessels']:,} fitted, {len(facts['left_out']):,} left out"),
        *([] if hauls.stratum is None else [("Strata", f"{len(np.unique(hauls.stratum)):,}")]),
        ("Reference", facts["reference"]),
        ("Power", f"the reference's expected {names.effort} over the vessel's, at the same {names.catch}"),
        ("Series", f"degree {facts['degree']}"),
        (
            "Rho",
            f"{rho['least']:.2f} to {rho['most']:.2f}, median {rho['median']:.2f} "
            f"({_ESTIMATORS[rho['estimator']]})",
        ),
        ("Intervals", intervals if facts["se"] else "none"),
        *(("Warning", doubt) for doubt in facts["warnings"]),
    ]
    return Summary.of("Fishing power as a function of catch", lines)
