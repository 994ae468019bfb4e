"""The straight line through the logarithms of an index."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower.tables.values.time_labels import Timing


class Trend(NamedTuple):
    """A straight line through the logarithms of an index.

    Attributes
    ----------
    slope : float
        Of the logarithm, in a year.
    contrast : ndarray, shape (steps,)
        The slope is this times the logarithms. It is 0 where there is none.
    explained : float
        The share of their variance that the line holds.
    """

    slope: float
    contrast: Floats
    explained: float

    @classmethod
    def of(cls, timing: Timing, logs: Floats) -> Trend | None:
        """Fit by least squares, with a level for each season, so that a part of a year does not tilt it.

        There is none with under two known values, or where no season comes twice.
        """
        known = np.isfinite(logs)
        in_seasons = timing.fractions is not None and timing.per_year > 1
        seasons = timing.steps % timing.per_year if in_seasons else np.zeros(len(logs))
        season = np.unique(seasons[known], return_inverse=True)[1]
        times, values = (
            series[known] - (np.bincount(season, series[known]) / np.bincount(season))[season]
            for series in (timing.times, logs)
        )
        if (spread := times @ times) < 1e-9:
            return None
        contrast = np.zeros(len(logs))
        slope = float(times @ values / spread)
        contrast[known] = times / spread
        return cls(slope, contrast, float(slope**2 * spread / (values @ values)) if values.any() else 1.0)

    def se(self, covariance: Floats) -> float:
        """Return the slope's standard error, from the covariance of the logarithms."""
        used = np.flatnonzero(self.contrast)
        variance = self.contrast[used] @ covariance[np.ix_(used, used)] @ self.contrast[used]
        return float(np.sqrt(np.maximum(variance, 0)))
