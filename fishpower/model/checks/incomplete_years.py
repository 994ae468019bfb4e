"""Whether a logbook starts or stops partway through the first or last step of its index.

The months that have rows tell it best. Without them, the number of rows is set against the trend of the
neighbouring years. An index by quarter or month is held against the same quarter or month of those years.
"""

from __future__ import annotations

from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import Impact, RankedWarning, printable
from fishpower.logbook import seasons
from fishpower.logbook.levels import Levels
from fishpower.logbook.model_frame import ModelFrame
from fishpower.logbook.spec import Term
from fishpower.tables.values.time_labels import Timing, known_timing

_NEIGHBOURS = 5
# Of the expected rows. Under the first share the count alone is enough; under the second it is a hint.
_FAR_FEWER = 0.6
_FEWER = 0.85
# A shortfall must be this many times the usual change from year to year, and the error of a count.
_TIMES_USUAL_CHANGE = 4
_TIMES_COUNT_ERROR = 3
# A month is empty if it has under this share of its usual rows, so that a stray date does not hide a gap.
_NEARLY_EMPTY = 0.1
# A gap matters if it usually holds this share of a year's rows, and would be empty by no more chance.
_MIN_GAP = 0.15
_CHANCE = 1e-4
# To rank the warning: a year that lacks a share s of its season is taken to be off by s times this.
_SEASONAL_SWING = 0.5
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


class Incomplete(NamedTuple):
    """A level of the year, by its place, and the warning about it."""

    place: int
    warning: RankedWarning


def incomplete_ends(
    term: Term, levels: Levels, counts: Ints, counted: str = "rows", frame: ModelFrame | None = None
) -> list[Incomplete]:
    """Return those of the last and the first level of the year that the logbook covers only in part.

    Parameters
    ----------
    term, levels
        The year's term, and its levels.
    counts : ndarray of int, shape (n_levels,)
        The rows of each level.
    counted : str
        What a row is called.
    frame : Sample, optional
        The rows, whose months are used if they are known.
    """
    timing = known_timing(levels.parts, term.columns) if levels.size > 1 else None
    if timing is None or timing.per_year > 52:
        return []
    order = timing.times.argsort(kind="stable")
    ends = {"last": order[::-1], "first": order}
    expected = {end: _expected(timing, counts, inwards) for end, inwards in ends.items()}
    is_short = {end: expected[end].is_missed_by(counts[inwards[0]]) for end, inwards in ends.items()}

    by_season = None
    if frame is not None and timing.per_year == 1:
        by_season = seasons.of_terms(frame)
        is_hinted = any(_is_fewer(counts[inwards]) for inwards in ends.values())
        # Reading the data again must be worth its time, so it waits for a sign from the counts.
        if by_season is None and (is_hinted or any(is_short.values())):
            by_season = seasons.of_data(frame, at_any_cost=any(is_short.values()))

    found = []
    for end, inwards in ends.items():
        place = int(inwards[0])
        subject = f"The {end} {timing.unit}, {printable(levels.take(inwards[:1]).shown()[0])},"
        rows = f"{counts[place]:,} {counted}"
        gap = None if by_season is None else _gap(by_season[inwards], int(counts[place]))
        if gap is not None:
            missing = gap.share
            usual = f" against the usual {_rounded(expected[end].rows)} or so" if is_short[end] else ""
            text = (
                f"{subject} is incomplete: it has {rows}{usual}, from {gap.fished}. The rest of the year "
                f"usually holds {gap.share:.0%} of the {counted}. Catch rates change with the season, so"
            )
        elif is_short[end] and not _shows_a_whole_year(by_season):
            missing = 1 - counts[place] / expected[end].rows
            text = (
                f"{subject} looks incomplete: it has {rows}, {1 - missing:.0%} of the "
                f"{_rounded(expected[end].rows)} or so that the neighbouring years lead one to expect. "
                f"If they cover only a part of the {timing.unit},"
            )
        else:
            continue
        text += _consequence(end, timing.unit)
        found.append(Incomplete(place, RankedWarning(text, Impact.INDEX, _SEASONAL_SWING * missing)))
    return found


def _consequence(end: str, unit: str) -> str:
    stake = "advice leans on it" if end == "last" else "it tilts the trend"
    return (
        f" its index may be too high or too low, and {stake}. Compare a fit that leaves it out, or that "
        f"keeps the same part of every {unit} (--where)."
    )


def _rounded(rows: float) -> str:
    """Return a count to two significant digits."""
    return f"{round(rows, min(0, 1 - int(np.log10(rows)))):,.0f}"


def _is_fewer(counts: Ints) -> bool:
    """Tell whether the first count is clearly below the next few, whatever their trend."""
    usual = median(counts[1:4].tolist())
    return bool(counts[0] < min(_FEWER * usual, usual - _TIMES_COUNT_ERROR * np.sqrt(usual)))


class _Expected(NamedTuple):
    """The rows that a whole year would have, and the usual change in their logarithm about the trend."""

    rows: float
    usual_change: float = 0.0

    def is_missed_by(self, count: int) -> bool:
        min_share = min(_FAR_FEWER, np.exp(-_TIMES_USUAL_CHANGE * self.usual_change))
        # The expectation has the errors of several counts.
        chance = 2 * _TIMES_COUNT_ERROR * np.sqrt(self.rows)
        return count < min(min_share * self.rows, self.rows - chance)


def _expected(timing: Timing, counts: Ints, inwards: Ints) -> _Expected:
    """Return what to expect of the level inwards[0]. The other levels follow it by their distance."""
    expected = _extrapolated(timing, counts, inwards)
    if timing.per_year == 1:
        return expected
    # A fleet that has shrunk in the course of the year was already smaller in the step next to this one.
    beside = _extrapolated(timing, counts, inwards[1:]).rows
    return expected._replace(rows=expected.rows * min(1.0, counts[inwards[1]] / beside if beside else 1.0))


def _extrapolated(timing: Timing, counts: Ints, inwards: Ints) -> _Expected:
    """Carry the trend on by equal steps and by equal ratios, and take the lower. It is 0 if unknown."""
    steps = timing.steps[inwards]
    years_away = np.abs(steps - steps[0]) / timing.per_year
    alike = np.flatnonzero((years_away > 0) & (years_away % 1 == 0))
    distance = years_away[alike]
    rows = counts[inwards[alike]].astype(float)
    # Python's own numbers: on so few, numpy's medians would take longer than a small fit's solve.
    gaps = np.diff(distance).tolist()
    if not gaps or not min(gaps):
        return _Expected(0.0)
    differences = (np.diff(rows) / gaps).tolist()[: _NEIGHBOURS - 1]
    log_ratios = (np.diff(np.log(rows)) / gaps).tolist()
    growth = median(log_ratios[: _NEIGHBOURS - 1])
    by_steps = median((rows[:3] - median(differences) * distance[:3]).tolist())
    by_ratios = median((rows[:3] * np.exp(-growth * distance[:3])).tolist())
    by_nearest_steps = rows[0] - fmean(differences[:2]) * distance[0]
    # Growth may stop, and a fleet may have been cut the year before.
    most = max(1.0, np.exp(-growth / 2)) * rows[0]
    usual_change = fmean(abs(ratio - growth) for ratio in log_ratios[: 2 * _NEIGHBOURS])
    return _Expected(max(min(by_steps, by_ratios, by_nearest_steps, most), 0.0), usual_change)


class _Gap(NamedTuple):
    """A run of months or quarters without rows: its usual share of a year's rows, and the rest in words."""

    share: float
    fished: str


def _gap(by_season: Floats, n_rows: int) -> _Gap | None:
    """Return the gap in the first row of a table of years by seasons, unless its neighbours have the like."""
    totals = by_season.sum(axis=1)
    if not totals[0] or np.count_nonzero(totals) < 2:
        return None
    shares = (by_season[totals > 0] / totals[totals > 0, None])[: 1 + _NEIGHBOURS]
    usual = shares[1:].mean(axis=0)
    empty = _largest_empty_run(shares[0], usual)
    held = shares[1:, empty].sum(axis=1)
    share = float(np.median(held))
    if share < _MIN_GAP or (1 - share) ** n_rows > _CHANCE:
        return None
    # Where the season moves from year to year, every year has a gap.
    others = [usual[_largest_empty_run(year, usual)].sum() for year in shares[1:]]
    if share < 2 * np.median(others) or np.count_nonzero(held < _MIN_GAP / 3) > len(held) // 4:
        return None
    size = len(usual)
    return _Gap(share, _span((empty[-1] + 1) % size, (empty[0] - 1) % size, size))


def _largest_empty_run(shares: Floats, usual: Floats) -> list[int]:
    """Return the consecutive empty seasons that usually hold most. A run may pass the turn of the year."""
    is_empty = shares <= _NEARLY_EMPTY * usual
    start = int(is_empty.argmin())
    runs: list[list[int]] = [[]]
    for season in np.roll(np.arange(len(usual)), -start).tolist():
        if is_empty[season]:
            runs[-1].append(season)
        else:
            runs.append([])
    return max(runs, key=lambda run: usual[run].sum())


def _span(first: int, last: int, per_year: int) -> str:
    if per_year == 12:
        names = _MONTHS[first], _MONTHS[last]
    else:
        names = f"quarter {first + 1}", f"quarter {last + 1}"
    return f"{names[0]} only" if first == last else f"{names[0]} to {names[1]} only"


def _shows_a_whole_year(by_season: Floats | None) -> bool:
    """Tell whether the lack of a gap means anything: a fishery of one or two quarters could hide it."""
    return by_season is not None and bool(np.count_nonzero(by_season.sum(axis=0)) >= 3)
