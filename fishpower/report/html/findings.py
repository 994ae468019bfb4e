"""The sentences that open the report of an index or of powers, made from the numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fishpower._arrays import Array, Floats, Table
from fishpower._result import column_names_of
from fishpower._text import number as number
from fishpower.model.trend import Trend
from fishpower.report.draw.chart import when
from fishpower.tables.values.time_labels import Timing, known_timing

# Below this share of the variance, a line alone would mislead.
_WELL_DESCRIBED = 0.5
_BARELY_MOVED = 0.01
# A second term is named if it has this share of the first one's influence.
_RUNNER_UP = 0.5
# The spread of some effects is told again without their errors, if under this share of it is left.
_MOSTLY_REAL = 0.8
_MANY_LEVELS = 10
HOW_TO_READ = (
    "The trend is the straight line through the logarithms. Its interval tells how well these years were "
    "measured, and is no forecast."
)


class DescribedIndex(NamedTuple):
    """An index as its sentences need it.

    Attributes
    ----------
    labels : ndarray, shape (steps,)
    timing : Timing or None
        None where the labels tell no time.
    estimate, lower, upper : ndarray, shape (steps,)
    confidence : float
    quantile : float
        The half-width of its intervals, in standard errors.
    incomplete : sequence of int
        The indices of the years that the data cover only in part.
    """

    labels: Array
    timing: Timing | None
    estimate: Floats
    lower: Floats
    upper: Floats
    confidence: float
    quantile: float
    incomplete: Sequence[int] = ()

    @classmethod
    def of(cls, table: Table, confidence: float, label: str = "level") -> DescribedIndex:
        estimate, lower, upper = (np.asarray(table[name], float) for name in ("estimate", "lower", "upper"))
        quantile = ndtri(0.5 + confidence / 2)
        if "log_effect" in column_names_of(table):
            # The table's own t, whatever its degrees of freedom were.
            with np.errstate(all="ignore"):
                quantiles = np.log(upper / lower) / (2 * np.asarray(table["se"], float))
            quantile = max(quantile, quantiles[np.isfinite(quantiles)].max(initial=0))
        timing = known_timing([when(table, label)])
        return cls(
            np.asarray(table[label]),
            timing,
            estimate=estimate,
            lower=lower,
            upper=upper,
            confidence=confidence,
            quantile=float(quantile),
        )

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


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return '1.20 (0.95 to 1.52)', or the estimate alone where it has no interval."""
    return number(estimate) + ("" if np.isnan(lower + upper) else f" ({number(lower)} to {number(upper)})")


def about_index(
    index: DescribedIndex,
    covariance: Floats | None,
    unit: str,
    name: str = "the index",
    *,
    is_bound: bool = False,
) -> str:
    """Tell the trend and the last value. covariance is that of the logarithms, and unit follows a value."""
    if not len(known := np.flatnonzero(np.isfinite(index.estimate))):
        return f"No {index.step} of {name} can be estimated."
    last = known[-1]
    labels = index.labels
    sentences = []
    if trend := index.trend(index.logs):
        first_used, last_used = np.flatnonzero(trend.contrast)[[0, -1]]
        zeros = f", leaving out each {index.step} in which it is zero" if (index.estimate == 0).any() else ""
        told = _about_trend(index, trend, covariance, is_bound)
        sentences.append(f"From {labels[first_used]} to {labels[last_used]} {name} {told}{zeros}.")
        if trend.explained < _WELL_DESCRIBED:
            high = labels[np.nanargmax(index.estimate)]
            low = labels[np.nanargmin(index.estimate)]
            sentences.append(f"A line describes it poorly: it was highest in {high} and lowest in {low}.")
        is_incomplete = np.isin(np.arange(len(labels)), index.incomplete)
        if is_incomplete.any() and (whole := index.trend(np.where(is_incomplete, np.nan, index.logs))):
            left_out = " and ".join(map(str, labels[is_incomplete]))
            sentences.append(f"Without {left_out} it {_about_trend(index, whole, covariance, is_bound)}.")
    value = with_interval(index.estimate[last], index.lower[last], index.upper[last])
    others = index.estimate[known[:-1]]
    records = {
        "highest": (others < index.estimate[last]).all(),
        "lowest": (others > index.estimate[last]).all(),
    }
    record = "".join(
        f", the {word} of the series" for word, holds in records.items() if holds and len(others) > 1
    )
    is_partial = last in index.incomplete
    when_last = f"{labels[last]}, which is incomplete," if is_partial else labels[last]
    sentences.append(f"In {when_last} {'it' if trend else name} stood at {value}{unit}{record}.")
    if is_partial and len(known) > 1:
        before = known[-2]
        value = with_interval(index.estimate[before], index.lower[before], index.upper[before])
        sentences.append(f"In {labels[before]} it stood at {value}.")
    return " ".join(sentences)


def _about_trend(index: DescribedIndex, trend: Trend, covariance: Floats | None, is_bound: bool) -> str:
    reach = np.nan if covariance is None else index.quantile * trend.se(covariance)
    told = f"{_moved(trend.slope)} a year"
    if not np.isfinite(reach):
        return told
    if abs(trend.slope) <= reach:
        told = f"shows no clear trend: {percent(trend.slope, '+')} a year"
    ends = _range(trend.slope - reach, trend.slope + reach)
    return f"{told} ({100 * index.confidence:g}% interval{' within' if is_bound else ''} {ends})"


def about_standardising(index: DescribedIndex, nominal: Floats, influences: Mapping[str, Floats]) -> str:
    """Tell how far the index lies from nominal CPUE. influences are logarithms, by term and then by year."""
    gap = index.logs - _logs(nominal)
    if (known := np.isfinite(gap)).sum() < 2:
        return ""
    gap -= gap[known].mean()
    if np.abs(gap[known]).max() < _BARELY_MOVED:
        return f"Standardising moved no {index.step} by as much as {_BARELY_MOVED:.0%} from nominal CPUE."
    widest = np.nanargmax(np.abs(gap))
    trend = index.trend(np.where(known, _logs(nominal), np.nan))
    sentences = [f"Nominal CPUE {_moved(trend.slope)} a year."] if trend else []
    sentences.append(
        f"Standardising moved a {index.step}'s value by {amount(np.abs(gap[known]).mean())} on average, and "
        f"most in {index.labels[widest]} ({percent(gap[widest], '+')})."
    )
    return " ".join([*sentences, *_about_influences(index, influences)])


def _about_influences(index: DescribedIndex, influences: Mapping[str, Floats]) -> list[str]:
    """Name the terms that lead the table of influence, with the same measure as its column `overall`."""
    sizes = {
        term: float(np.nanmean(np.abs(logs))) for term, logs in influences.items() if np.isfinite(logs).any()
    }
    if not sizes or max(sizes.values()) < _BARELY_MOVED / 2:
        return []
    first, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
    how = f"shifted nominal CPUE by {percent(sizes[first])} on average"
    drift = index.trend(influences[first])
    if drift and drift.explained >= _WELL_DESCRIBED:
        direction = "raised" if drift.slope > 0 else "lowered"
        how = (
            f"{direction} nominal CPUE by {percent(drift.slope)} a year, and shifted it by "
            f"{percent(sizes[first])} on average"
        )
    sentences = [f"The term that did most was {first}, which {how}."]
    if others and sizes[second := others[0]] >= _RUNNER_UP * sizes[first]:
        is_opposed = np.nansum(influences[first] * influences[second]) < 0
        offset = ", and the two partly offset each other" if is_opposed else ""
        sentences.append(f"Next came {second}, with {percent(sizes[second])}{offset}.")
    return sentences


def about_spread(estimates: Floats, what: str, of: str, *, se: Floats | None = None) -> str:
    """Tell how far the powers of vessels, or the densities of strata, differ. se is that of their logs."""
    is_known = np.isfinite(estimates) & (estimates > 0)
    if len(known := estimates[is_known]) < 2:
        return ""
    many = len(known) >= _MANY_LEVELS
    low, high = np.quantile(known, [0.1, 0.9] if many else [0, 1])
    among = f"the middle 80% of {len(known):,}" if many else f"the {len(known)}"
    span = f"from {number(low)} to {number(high)}, a factor of {number(high / low)}"
    text = f"Among {among} {of}, {what} runs {span}."
    if many and se is not None and (se[is_known] > 0).all():
        real = 2 * ndtri(0.9) * _true_deviation(np.log(known), se[is_known])
        if real < np.log(1.05) < np.log(high / low):
            text += f" Sampling error alone would give such a spread, so the {of} may not differ at all."
        elif real < _MOSTLY_REAL * np.log(high / low):
            text += f" Chance widens that: without sampling error the factor is about {np.exp(real):.1f}."
    return text


def _true_deviation(effects: Floats, se: Floats) -> float:
    """Return the standard deviation that the errors leave, by the moments of DerSimonian and Laird (1986)."""
    weights = se**-2.0
    scatter = weights @ (effects - np.average(effects, weights=weights)) ** 2
    variance = (scatter - (len(effects) - 1)) / (weights.sum() - (weights**2).sum() / weights.sum())
    return float(np.sqrt(max(variance, 0)))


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
