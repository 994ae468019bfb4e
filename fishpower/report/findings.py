"""The sentences that open the report of an index or of powers, made from the numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._result import column_names_of
from fishpower._scipy import ndtri
from fishpower.model.trend import Trend
from fishpower.report.chart import when
from fishpower.tables.years import Timing, known_timing

# Below this share of the variance, a line alone would mislead.
_WELL_DESCRIBED = 0.5
_BARELY_MOVED = 0.01
_LEAST_SHARE_OF_A_CAUSE = 0.3
_MANY_LEVELS = 10
HOW_TO_READ = (
    "The trend is the straight line through the logarithms. Its interval tells how well these years were "
    "measured, and is no forecast."
)


class Told(NamedTuple):
    """An index as its sentences need it."""

    labels: Array
    timing: Timing | None
    estimate: Floats
    lower: Floats
    upper: Floats
    confidence: float
    quantile: float  # of its intervals, in standard errors

    @classmethod
    def of(cls, table: Table, confidence: float, label: str = "level") -> Told:
        estimate, lower, upper = (np.asarray(table[name], float) for name in ("estimate", "lower", "upper"))
        quantile = ndtri(0.5 + confidence / 2)
        if "log_effect" in column_names_of(table):
            # The table's own t, whatever its degrees of freedom were.
            with np.errstate(all="ignore"):
                quantiles = np.log(upper / lower) / (2 * np.asarray(table["se"], float))
            quantile = max(quantile, quantiles[np.isfinite(quantiles)].max(initial=0))
        timing = known_timing([when(table, label)])
        return cls(np.asarray(table[label]), timing, estimate, lower, upper, confidence, float(quantile))

    @property
    def logs(self) -> Floats:
        return _logs(self.estimate)

    @property
    def step(self) -> str:
        return self.timing.unit if self.timing else "step"

    def trend(self, logs: Floats) -> Trend | None:
        return self.timing and Trend.of(self.timing, logs)


def percent(log_ratio: float, sign: str = "") -> str:
    """Return a ratio as a change, with two significant digits or to a hundredth of a percent."""
    change = 100 * np.expm1(min(log_ratio, 50))
    digits = 0 if abs(change) >= 9.95 else 1 if abs(change) >= 0.995 else 2
    return f"{change if sign else abs(change):{sign}z,.{digits}f}%".replace("-", "−")


def amount(log_ratio: float) -> str:
    """Return the size of a change that may go either way. A large one is no percentage of both ends."""
    return percent(log_ratio) if log_ratio < np.log(1.5) else f"a factor of {number(np.exp(log_ratio))}"


def number(value: float) -> str:
    """Return about three significant digits, with no exponent in the range that fisheries use."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "infinity"
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.2e}"
    digits = 2 - int(np.floor(np.log10(abs(value) or 1)))
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    return number(estimate) + ("" if np.isnan(lower + upper) else f" ({number(lower)} to {number(upper)})")


def about_index(
    index: Told, covariance: Floats | None, unit: str, name: str = "the index", *, is_bound: bool = False
) -> str:
    """Tell the trend and the last value. covariance is that of the logarithms, and unit follows a value."""
    if not len(known := np.flatnonzero(np.isfinite(index.estimate))):
        return f"No {index.step} of {name} can be estimated."
    last, labels, sentences = known[-1], index.labels, []
    if trend := index.trend(index.logs):
        first_used, last_used = np.flatnonzero(trend.contrast)[[0, -1]]
        reach = np.nan if covariance is None else index.quantile * trend.se(covariance)
        told = f"{_moved(trend.slope)} a year"
        if np.isfinite(reach):
            ends = _range(trend.slope - reach, trend.slope + reach)
            interval = f"{100 * index.confidence:g}% interval{' within' * is_bound} {ends}"
            unclear = f"shows no clear trend: {percent(trend.slope, '+')} a year"
            told = f"{told if abs(trend.slope) > reach else unclear} ({interval})"
        zeros = f", leaving out each {index.step} in which it is zero" * bool((index.estimate == 0).any())
        sentences.append(f"From {labels[first_used]} to {labels[last_used]} {name} {told}{zeros}.")
        if trend.explained < _WELL_DESCRIBED:
            high, low = labels[np.nanargmax(index.estimate)], labels[np.nanargmin(index.estimate)]
            sentences.append(f"A line describes it poorly: it was highest in {high} and lowest in {low}.")
    value = with_interval(index.estimate[last], index.lower[last], index.upper[last])
    others = index.estimate[known[:-1]]
    records = {
        "highest": (others < index.estimate[last]).all(),
        "lowest": (others > index.estimate[last]).all(),
    }
    record = "".join(
        f", the {word} of the series" for word, holds in records.items() if holds and len(others) > 1
    )
    sentences.append(f"In {labels[last]} {'it' if trend else name} stood at {value}{unit}{record}.")
    return " ".join(sentences)


def about_standardising(index: Told, nominal: Floats, influences: Mapping[str, Floats]) -> str:
    """Tell how far the index lies from nominal CPUE. influences are logarithms, by term and then by year."""
    gap = index.logs - _logs(nominal)
    if (known := np.isfinite(gap)).sum() < 2:
        return ""
    gap -= gap[known].mean()
    if np.abs(gap[known]).max() < _BARELY_MOVED:
        return f"Standardising moved no {index.step} by as much as {_BARELY_MOVED:.0%} from nominal CPUE."
    most, trend = np.nanargmax(np.abs(gap)), index.trend(np.where(known, _logs(nominal), np.nan))
    sentences = [f"Nominal CPUE {_moved(trend.slope)} a year."] if trend else []
    sentences.append(
        f"Standardising moved a {index.step}'s value by {amount(np.abs(gap[known]).mean())} on average, and "
        f"most in {index.labels[most]} ({percent(gap[most], '+')})."
    )
    # A term's share is the slope of its influence on what standardising took out.
    shares = {
        term: float(-np.nansum((own - np.nanmean(own[known])) * gap) / np.nansum(gap**2))
        for term, own in influences.items()
        if np.isfinite(own[known]).any()
    }
    if shares and shares[term := max(shares, key=shares.__getitem__)] >= _LEAST_SHARE_OF_A_CAUSE:
        own, drift = influences[term], index.trend(influences[term])
        how = f"shifted nominal CPUE by {amount(float(np.nanmean(np.abs(own - np.nanmean(own)))))} on average"
        if drift and drift.explained >= _WELL_DESCRIBED:
            how = (
                f"{'raised' if drift.slope > 0 else 'lowered'} nominal CPUE by {percent(drift.slope)} a year"
            )
        sentences.append(f"The term that did most was {term}, which {how}.")
        if shares[term] > 1 + _LEAST_SHARE_OF_A_CAUSE and min(shares.values()) < 0:
            sentences.append(f"It was partly offset by {min(shares, key=shares.__getitem__)}.")
    elif shares:
        sentences.append("No single term accounts for that.")
    return " ".join(sentences)


def about_spread(estimates: Floats, what: str, of: str) -> str:
    """Tell how far the powers of vessels, or the densities of strata, differ."""
    if len(known := estimates[np.isfinite(estimates) & (estimates > 0)]) < 2:
        return ""
    many = len(known) >= _MANY_LEVELS
    low, high = np.quantile(known, [0.1, 0.9] if many else [0, 1])
    among = f"the middle 80% of {len(known):,}" if many else f"the {len(known)}"
    span = f"from {number(low)} to {number(high)}, a factor of {number(high / low)}"
    return f"Among {among} {of}, {what} runs {span}."


def _logs(values: Floats) -> Floats:
    return np.log(np.where((values > 0) & np.isfinite(values), values, np.nan))


def _moved(slope: float) -> str:
    return f"{'rose' if slope > 0 else 'fell'} by {percent(slope)}"


def _range(low: float, high: float) -> str:
    """Give both ends one format, with the digits that tell them from each other and from zero."""
    ends = 100 * np.expm1(np.minimum([low, high], 50))
    finest = max(min((ends[1] - ends[0]) / 5, np.abs(ends).min()), 1e-9)
    digits = int(np.clip(np.ceil(-np.log10(finest)), np.abs(ends).min() < 10, 3))
    return " to ".join(f"{end:+z,.{digits}f}%" for end in ends).replace("-", "−")
