"""Percentile intervals from resampling each vessel's hauls, or its whole trips."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fishpower._arrays import Floats
from fishpower._machine import require_memory
from fishpower._progress import progress
from fishpower.hermite.fleet import FleetOptions, VesselFit

_BYTES_A_RESAMPLED_HAUL = 160

# Of a vessel and the reference, both fitted or both resampled; its values lie along the last axis.
Statistic = Callable[[VesselFit, VesselFit], Floats]


def summarise(
    statistics: dict[str, Statistic],
    vessels: Iterable[VesselFit],
    reference: VesselFit,
    options: FleetOptions,
) -> dict[str, dict[str, Floats]]:
    """Return the columns estimate, se, lower and upper of each statistic, vessel after vessel."""
    vessels = list(vessels)
    spreads: dict[str, list[Floats]] = {name: [] for name in statistics}
    if options.se is not None:
        for vessel, resampled_reference, known in _resampled(vessels, reference, options):
            for name, statistic in statistics.items():
                spread = _spread(statistic(vessel, resampled_reference), options.confidence)
                spreads[name].append(spread if known else np.full_like(spread, np.nan))
    tables = {}
    for name, statistic in statistics.items():
        estimate = np.concatenate([statistic(vessel, reference) for vessel in vessels])
        se, lower, upper = np.hstack(spreads[name]) if options.se else np.full((3, len(estimate)), np.nan)
        tables[name] = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return tables


def count_trips(vessel: VesselFit) -> int:
    """Return the number of things that are resampled: trips if they are known, else hauls."""
    return len(vessel.hauls.catch if vessel.hauls.trip is None else np.unique(vessel.hauls.trip))


def _resampled(
    vessels: list[VesselFit], reference: VesselFit, options: FleetOptions
) -> Iterator[tuple[VesselFit, VesselFit, bool]]:
    """Yield each vessel resampled, the reference resampled, and whether the resamples of both vary."""
    max_hauls = max(vessel.n_hauls for vessel in [reference, *vessels])
    require_memory(
        _BYTES_A_RESAMPLED_HAUL * max_hauls * options.replicates,
        f"Resampling a vessel's {max_hauls:,} hauls {options.replicates:,} times",
        "Ask for fewer replicates, or for none with se=None.",
    )
    resampled_reference = _resample(reference, options)
    # A single trip resamples as itself, which would pass for certainty.
    reference_varies = count_trips(reference) > 1
    with progress("Resampling vessels", len(vessels)) as advance:
        for vessel in vessels:
            resampled = resampled_reference if vessel is reference else _resample(vessel, options)
            yield resampled, resampled_reference, reference_varies and count_trips(vessel) > 1
            advance(1)


def _resample(vessel: VesselFit, options: FleetOptions) -> VesselFit:
    # A stream for each vessel, so that its resamples are the same in every table, whichever is asked first.
    rng = np.random.default_rng([*options.seed, vessel.code])
    units = count_trips(vessel)
    replicates = options.replicates
    draws = rng.integers(units, size=(replicates, units))
    draws += units * np.arange(replicates)[:, None]
    weights = np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)
    if vessel.hauls.trip is not None:
        weights = weights.take(np.unique(vessel.hauls.trip, return_inverse=True)[1], axis=1)
    return vessel.refit(weights.astype(np.int64, copy=False), options)


def _spread(draws: Floats, confidence: float) -> Floats:
    """Return the standard deviation and two quantiles of each column, over the resamples with a value."""
    ascending = np.sort(draws, axis=0)
    known = np.count_nonzero(~np.isnan(ascending), axis=0)
    count = np.where(known > 1, known, np.nan)
    deviations = ascending - np.nansum(ascending, axis=0) / count
    se = np.sqrt(np.nansum(deviations**2, axis=0) / (count - 1))
    # Of n draws, the k-th has the share k / (n + 1) below it on average.
    last = np.maximum(known - 1, 0)
    shares = np.array([[0.5 - confidence / 2], [0.5 + confidence / 2]])
    position = np.clip(shares * (known + 1) - 1, 0, last)
    left = position.astype(np.intp)
    low = np.take_along_axis(ascending, left, axis=0)
    high = np.take_along_axis(ascending, np.minimum(left + 1, last), axis=0)
    return np.vstack([se, np.where(known > 1, low + (position - left) * (high - low), np.nan)])
