"""Warnings about the log scale when trips differ in length.

A trip's catch is a sum of skewed hauls. The more there are, the nearer the mean of its logarithm comes to the
logarithm of its mean, so a long trip seems to fish better than a short one of the same power.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import printable
from fishpower.trips.standard_errors import TripInformation
from fishpower.trips.system import Linearisation

_REMEDY = "Fit the mean catch with scale='poisson' or 'gamma' (--scale poisson), and compare."
_MIN_DF = 20
# A slope of 0.05 is 3.5 % more catch an hour for a trip twice as long.
_MIN_SLOPE = 0.05
_MIN_T = 3.5
# Two levels differ much when their trips' times do by this ratio, and by the second beyond chance.
_RATIO = 2.0
_SURE_RATIO = 1.5


def trip_time_warnings(point: Linearisation, information: TripInformation) -> list[str]:
    """Return the warnings about a fit on the log scale."""
    if information.df_residual < _MIN_DF or point.rss < 1e-12 * point.vessel_weights.sum():
        return []
    trips = point.problem.trips
    warnings = []
    logs = np.log(trips.times @ np.ones(point.problem.n_strata))
    slope, se = _time_slope(point, information, logs)
    if abs(slope) > max(_MIN_SLOPE, _MIN_T * se):
        cause = (
            "Sums of skewed hauls do that on the log scale, which then credits long trips with power. "
            + _REMEDY
            if slope > 0
            else "Trips may end when the hold is full, or the time may include steaming or be inexact. Every "
            "scale takes catch to be in proportion to time, so vessels and years with long trips look poorer."
        )
        warnings.append(
            f"The residuals trend with a trip's time (slope {slope:.2f} on its logarithm, se {se:.2g}): "
            f"twice the time changes the catch rate by {2**slope - 1:+.0%}. {cause}"
        )
    for role, codes, effect in (("vessel", trips.vessel, "power"), ("year", trips.year, "abundance")):
        if role in trips.levels and (pair := _far_apart(codes, logs)):
            short, long = (
                f"{time:.3g} for {role} {printable(trips.levels[role].shown()[level])}"
                for level, time in pair
            )
            warnings.append(
                f"The {role}s differ much in the time of a trip: typically {short} and {long}. When hauls "
                f"are skewed, the log scale credits long trips with {effect}. {_REMEDY}"
            )
    return warnings


def _time_slope(point: Linearisation, information: TripInformation, logs: Floats) -> tuple[float, float]:
    """Return the coefficient that ln time would get in the linearised model, and its standard error."""
    problem = point.problem
    trips = point.problem.trips
    starts = problem.first_trip[:-1]
    within = logs - (np.add.reduceat(trips.weights * logs, starts) / point.vessel_weights)[trips.vessel]
    weighted = trips.weights * within
    by_stratum = (weighted / (trips.times @ point.x[: problem.n_strata])) @ trips.times
    squares = weighted @ within
    unexplained = squares - information.explained(
        np.concatenate([by_stratum, np.bincount(trips.year, weighted)])
    )
    if unexplained <= 1e-6 * squares + 1e-12 * point.vessel_weights.sum():
        return 0.0, np.inf
    scores = weighted * (problem.y - point.fitted)
    # Short trips scatter more, so the classical variance alone would be too small.
    variance = max(information.sigma2 * unexplained, (scores @ scores) * unexplained / squares)
    return float(scores.sum() / unexplained), float(np.sqrt(variance) / unexplained)


def _far_apart(codes: Ints, logs: Floats) -> list[tuple[int, float]]:
    """Return the levels with the shortest and longest trips and their typical times, if they differ much."""
    counts = np.bincount(codes)
    means = np.bincount(codes, logs) / counts
    variance = max(logs @ logs - counts @ means**2, 0) / max(len(logs) - len(counts), 1)
    # The extremes of many means stray about sqrt(2 ln n) standard errors by chance.
    margin = (1 + np.sqrt(2 * np.log(len(counts)))) * np.sqrt(variance / counts)
    short = int((means + margin).argmin())
    long = int((means - margin).argmax())
    gap = means[long] - means[short]
    if gap < np.log(_RATIO) - 1e-9 or gap - margin[long] - margin[short] < np.log(_SURE_RATIO):
        return []
    return [(level, float(np.exp(means[level]))) for level in (short, long)]
