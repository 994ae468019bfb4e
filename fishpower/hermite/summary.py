"""The summaries of an anamorphosis and of a fleet's power functions."""

from __future__ import annotations

import numpy as np

from fishpower._text import Summary
from fishpower.hermite.model import FunctionsModel
from fishpower.hermite.transform import AnamorphosisModel

_ESTIMATORS = {
    "series": "corrected for ties",
    "slope": "the slope of the scores, which ties shrink",
    "correlation": "the correlation of the scores, which ties shrink",
}


def summarise_anamorphosis(model: AnamorphosisModel) -> Summary:
    low, high, held = model.ascending[0], model.ascending[-1], model.variance_share
    degrees = [n for n in dict.fromkeys([1, 2, 9, model.degree]) if n <= model.degree]
    lines = [
        ("Values", f"{model.n_obs:,} from {low:g} to {high:g}, {len(model.classes.values):,} distinct"),
        *(("Dropped", f"{count:,}: {reason}") for reason, count in model.dropped.items()),
        ("Mean", f"{model.coefficients[0]:g}, with standard deviation {model.variance**0.5:g}"),
        ("Variance held", ", ".join(f"{held[n]:.2%} by degree {n}" for n in degrees)),
        ("Inverse", "monotone interpolation" if model.polynomial is None else "least-squares polynomial"),
        *(("Warning", warning) for warning in model.warnings),
    ]
    return Summary.of("Hermite anamorphosis", lines)


def summarise_functions(model: FunctionsModel) -> Summary:
    facts, names, hauls = model.facts(), model.names, model.hauls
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
        *(("Warning", warning) for warning in facts["warnings"]),
    ]
    return Summary.of("Fishing power as a function of catch", lines)
