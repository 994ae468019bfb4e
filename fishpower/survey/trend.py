"""A method's trend beside that of the stratified mean, which assumes nothing about the catches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array
from fishpower.survey.design_based import design_estimates
from fishpower.survey.tows import MethodEstimates, Tows

_MAX_PERIOD = 10
# Trends part when they differ by this factor, and by this many standard errors of the stratified one.
_MAX_TREND_RATIO = 1.25
_MAX_TREND_ERRORS = 2.0


class TrendComparison(NamedTuple):
    """The mean of a later period over that of an earlier one.

    Attributes
    ----------
    earlier, later : str
        The periods, in words.
    ratio, stratified : float
        That quotient by the method, and by the stratified mean.
    stratified_log_se : float
        The standard error of ln(stratified).
    departs : bool
        Whether the two differ enough to warn of.
    """

    earlier: str
    later: str
    ratio: float
    stratified: float
    stratified_log_se: float
    departs: bool


def compare_trends(tows: Tows, estimates: MethodEstimates) -> TrendComparison | None:
    """Return the trend between the ends of the series, or one to or from its middle if only that departs."""
    design = design_estimates(tows, "stratified", "pooled")
    known = np.flatnonzero(np.isfinite(estimates.means))
    if len(known) < 2:
        return None
    # Where strata were missed the two describe different areas, which is no fault of the model.
    over_sampled_area = estimates._replace(weights=design.weights).means
    series = [estimates.means, over_sampled_area, design.means]
    length = int(np.clip(len(known) // 3, 1, _MAX_PERIOD))
    first = known[:length]
    middle = known[length:-length]
    last = known[-length:]
    trends = []
    for early, late in ((first, last), (first, middle), (middle, last)):
        if not all(means[early].sum() > 0 and means[late].sum() > 0 for means in series):
            continue
        ratio, same_area, stratified = (float(means[late].mean() / means[early].mean()) for means in series)
        squared_cvs = (design.variances[at].sum() / design.means[at].sum() ** 2 for at in (early, late))
        se = float(np.sqrt(sum(squared_cvs)))
        gap = min(abs(np.log(ratio / stratified)), abs(np.log(same_area / stratified)))
        departs = bool(gap > np.fmax(np.log(_MAX_TREND_RATIO), _MAX_TREND_ERRORS * se))
        spans = _span(tows.years[early]), _span(tows.years[late])
        trends.append(TrendComparison(*spans, ratio, stratified, stratified_log_se=se, departs=departs))
    return max(trends, key=lambda trend: trend.departs, default=None)


def _span(years: Array) -> str:
    return str(years[0]) if len(years) == 1 else f"{years[0]} to {years[-1]}"


def describe_trend(trend: TrendComparison) -> str:
    return (
        f"{trend.later} over {trend.earlier} is {trend.ratio:.2f} by this method and {trend.stratified:.2f} "
        "by the stratified mean"
    )


def trend_warnings(trend: TrendComparison | None, method: str) -> list[str]:
    if trend is None or not trend.departs:
        return []
    remedy = (
        "The strata do not rise and fall together. Use the stratified method."
        if method == "delta-gamma"
        else "Logarithms mislead where the tows' patchiness changes. Use the method 'delta-gamma' or "
        "'stratified'."
    )
    return [f"The trend departs from the stratified mean's: {describe_trend(trend)}. {remedy}"]
