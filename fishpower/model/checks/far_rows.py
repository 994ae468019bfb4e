"""Rows so far from their fitted catch rate that they move a year's index, such as minutes among hours.

One pass counts each year's log residuals in narrow classes. Distances are taken from a year's median, which
such rows hardly move. They are told from an ordinary long tail in any of three ways: they lie far beyond
the tail that most years have, one year has far more of them than the others, or they form a second hump.
A second pass, made only if some are found, names them.
"""

from __future__ import annotations

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import encode
from fishpower._errors import Impact, RankedWarning, listing, printable
from fishpower._passes import Batches
from fishpower.linear.codes import for_kernel
from fishpower.linear.glm.families import NORMAL
from fishpower.linear.glm.irls import prior_weights
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.component import ComponentFit
from fishpower.model.predictor import Predictor

_CLASS_WIDTH = 0.1
_N_CLASSES = 300  # centred on a residual of 0; the two outer ones are open
_CENTRES = (np.arange(_N_CLASSES) + 0.5 - _N_CLASSES / 2) * _CLASS_WIDTH
_MIN_ROWS = 5  # for a year to have a median
# Rows matter if they move a year by this much, and by this many of its standard errors.
_MIN_SHIFT = 0.05
_MIN_ERRORS = 1.5
# A lone row is far if it is off by this factor, and by this many times the usual 95% point of its side.
_LONE_FACTOR = 30
_LONE_TAILS = 5
_ORDINARY_TAILS = 4.5
# A crowd is off by this factor and by this many robust standard deviations. Its share of the year is this
# many times that in other years, or on the year's other side, and it has no more than this chance.
_CROWD_FACTOR = 8
_CROWD_DEVIATIONS = 3
_CROWD_TIMES = 5
_CROWD_CHANCE = 1e-6
# Any ordinary tail has fewer rows beyond the crowd's fence than in the outer half of the way to it.
_MIN_HUMP = 8
# Where zeros are kept and a usual catch is this many times its expectation, catches are rare events.
_RARE_CATCH_FACTOR = 3
# A fit of this many rows is first screened on about so many of each year. Rows that move a year by 5% are
# at least 3 in 1,000 of it, even at the edge of the classes, so a few of them are drawn.
_MIN_THINNED_ROWS = 200_000
_ROWS_A_YEAR = 2000
_ROWS_NAMED = 20
_YEARS_NAMED = 4
_NUMBERED = re.compile(r"(line|row) ([0-9,]*[0-9])(.*)")


class _Residuals(NamedTuple):
    """The rows that a part has fitted. A year's effect follows the weighted mean of its responses."""

    years: Ints  # among the part's levels
    classes: Ints  # of the log residual; _N_CLASSES for a zero catch
    weights: Floats
    responses: Floats  # the residual for the lognormal, and otherwise observed over expected
    used: Flags | None  # over the batch's rows


def far_rows(part: ComponentFit, batches: Batches[CodedBatch], *, low_only: bool = False) -> list[str]:
    """Return a warning that names the rows that move some year by 5% or more, if there are any.

    Parameters
    ----------
    part : ComponentFit
        The fit of the catch rates, or of the positive ones.
    batches : Batches
        The rows that were fitted.
    low_only : bool
        Whether to pass over the rows that are too high.
    """
    year = part.frame.spec.with_role("year")
    if year is None or not part.df_residual:
        return []
    predictor = part.sent_with(batches)
    # One high row can move a mean of catches. It takes many low ones, or many on the log scale.
    if (low_only or part.family == NORMAL) and _thinned_rows_are_ordinary(part, predictor, year, batches):
        return []
    table = batches.map_reduce(partial(_tabulate, predictor, year))
    if table is None:
        return []
    counts, weights, totals = table
    is_far, distances = _far_classes(counts[:, :-1])
    if not part.is_positive and _are_rare_events(counts[:, :-1], distances):
        return []
    if low_only:
        is_far &= distances < 0
    if not is_far.any():
        return []
    min_shifts = np.maximum(np.log1p(_MIN_SHIFT), _MIN_ERRORS * _errors(counts[:, :-1], is_far, distances))
    is_far = np.pad(is_far, [(0, 0), (0, 1)])
    shifts = _shifts(weights, totals, is_far, is_normal=part.family == NORMAL)
    is_far[np.abs(shifts) < min_shifts] = False
    if not is_far.any():
        return []

    far_counts = (counts * is_far)[:, :-1]
    moved = sorted(np.flatnonzero(is_far.any(axis=1)), key=lambda place: -abs(shifts[place]))
    labels = part.frame.levels[year].take(part.level_indices[year]).shown()
    effects = [
        f"{'raise' if shifts[place] > 0 else 'lower'} {labels[place]} by about "
        f"{abs(np.expm1(shifts[place])):,.0%}"
        for place in moved
    ]
    names = batches.map_reduce(partial(_name, predictor, year, is_far))
    text = _worded(far_counts, distances, effects, names)
    return [RankedWarning(text, Impact.INDEX, shifts[moved[0]])]


def _thinned_rows_are_ordinary(
    part: ComponentFit, predictor: Predictor, year: int, batches: Batches[CodedBatch]
) -> bool:
    """Tell whether a large fit can be spared the whole pass, from some of the rows of each year."""
    if part.n_obs < _MIN_THINNED_ROWS:
        return False
    shares = np.ones(part.frame.levels[year].size)
    shares[part.level_indices[year]] = _ROWS_A_YEAR / np.maximum(part.equations.sums.margins[year].counts, 1)
    table = batches.map(partial(_thinned, year, shares)).map_reduce(partial(_tabulate, predictor, year))
    if table is None:
        return False
    counts = table[0, :, :-1]
    is_far, distances = _far_classes(counts)
    if part.family != NORMAL:
        is_far &= distances < 0
    return not is_far.any()


def _thinned(year: int, shares: Floats, batch: CodedBatch) -> CodedBatch:
    """Keep a share of each year's rows, and nothing to name them by. A fit always draws the same ones."""
    years = batch.rows.factors[year]
    drawn = encode.drawn_rows(for_kernel(years.values, np.int32), years.first, shares)
    return CodedBatch(batch.rows.keep(drawn), None if batch.effort is None else batch.effort[drawn], None)


def _worded(far_counts: Floats, distances: Floats, effects: list[str], names: list[str]) -> str:
    n_far = int(far_counts.sum())
    factor = np.exp(np.average(np.abs(distances), weights=far_counts))
    sides = [word for word, side in [("higher", 1), ("lower", -1)] if far_counts[side * distances > 0].any()]
    how_far = f"about {round(factor, 1 - int(np.log10(factor))):,.0f} times {' or '.join(sides)}"
    effect = listing(effects[:_YEARS_NAMED])
    if len(effects) > _YEARS_NAMED:
        effect += f", and move {len(effects) - _YEARS_NAMED:,} more of the series"
    rows = _joined_names(names[:_ROWS_NAMED])
    if n_far > _ROWS_NAMED:
        rows += f" and {n_far - _ROWS_NAMED:,} more"
    subject = "One row has a catch rate" if n_far == 1 else f"{n_far:,} rows have catch rates"
    opening = f"{subject} {how_far} than expected, enough to {effect}: {rows}."
    return (
        f"{opening} Look for a slip or another unit, such as minutes among hours or grams among kilograms, "
        "and correct or leave out what is wrong."
    )


def _joined_names(names: list[str]) -> str:
    """Name a file once where all the rows are in it: 'lines 4, 9 of a.csv'."""
    split = [_NUMBERED.fullmatch(name) for name in names]
    around = {(match[1], match[3]) if match else None for match in split}
    if len(names) < 2 or len(around) > 1 or (words := around.pop()) is None:
        return listing(names, _ROWS_NAMED)
    numbers = ", ".join(match[2].replace(",", "") for match in split if match)
    return printable(f"{words[0]}s {numbers}{words[1]}")


def _residuals(predictor: Predictor, year: int, batch: CodedBatch) -> _Residuals | None:
    rows, used = predictor.model_rows(batch)
    if not len(rows.y):
        return None
    eta = predictor.eta(rows)
    if predictor.family == NORMAL:
        weights = prior_weights(rows)
        responses = logs = rows.y - eta
    else:
        weights = prior_weights(rows) * predictor.family.information(eta)
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(rows.y) - eta
            responses = np.exp(logs)
    classes = (logs / _CLASS_WIDTH + _N_CLASSES / 2).clip(0, _N_CLASSES - 1).astype(np.intp)
    if not predictor.family.is_positive:
        classes[rows.y == 0] = _N_CLASSES
    return _Residuals(rows.factors[year].levels(), classes, weights, responses, used)


def _tabulate(predictor: Predictor, year: int, batch: CodedBatch) -> Floats | None:
    """Return the rows, their weight and their weighted response, each by year and class."""
    residuals = _residuals(predictor, year, batch) if len(batch) else None
    if residuals is None:
        return None
    shape = len(predictor.level_indices[year]), _N_CLASSES + 1
    cells = residuals.classes + shape[1] * residuals.years.astype(np.intp)
    sums = [
        np.bincount(cells, values, shape[0] * shape[1])
        for values in (None, residuals.weights, residuals.weights * residuals.responses)
    ]
    return np.array(sums, float).reshape(3, *shape)


def _name(predictor: Predictor, year: int, is_far: Flags, batch: CodedBatch) -> list[str]:
    residuals = _residuals(predictor, year, batch) if len(batch) else None
    if residuals is None:
        return []
    far = np.flatnonzero(is_far[residuals.years, residuals.classes])[:_ROWS_NAMED]
    if residuals.used is not None:
        far = np.flatnonzero(residuals.used)[far]
    return [batch.name_row(row) for row in far.tolist()]


def _far_classes(counts: Floats) -> tuple[Flags, Floats]:
    """Tell the classes whose rows are far, and return each class's distance from its year's median."""
    cumulative = counts.cumsum(axis=1)
    n_rows = cumulative[:, -1]
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None, None]
    quantiles = _CENTRES[(cumulative >= shares * n_rows[:, None]).argmax(axis=2)]
    distances = _CENTRES - quantiles[2][:, None]
    is_far = np.zeros(counts.shape, bool)
    has_median = n_rows >= _MIN_ROWS
    if not has_median.any():
        return is_far, distances

    # What most years have. Of two middle years, the one with the narrower spread counts.
    spreads = np.sort(np.abs(quantiles - quantiles[2])[:, has_median], axis=1)
    low_tail, low_quartile, _, high_quartile, high_tail = spreads[:, (has_median.sum() - 1) // 2]
    deviation = (low_quartile + high_quartile) / 1.349
    crowd_fence = max(np.log(_CROWD_FACTOR), _CROWD_DEVIATIONS * deviation)
    for side in (-1, 1):
        beyond = side * distances > crowd_fence
        n_beyond = counts.sum(axis=1, where=beyond)
        n_opposite = counts.sum(axis=1, where=-side * distances > crowd_fence)
        n_nearer = counts.sum(where=(side * distances > crowd_fence / 2) & ~beyond)
        is_hump = n_beyond.sum() >= _MIN_HUMP + 2 * n_nearer
        is_far |= beyond & (is_hump | _is_crowd(n_beyond, n_opposite, n_rows))[:, None]
    in_tails = np.abs(distances) / np.maximum(np.where(distances < 0, low_tail, high_tail), _CLASS_WIDTH)
    # A tail that thins out slowly is no slip: lone rows stand well apart from the furthest ordinary one.
    furthest = in_tails.max(where=(counts > 0) & (in_tails < _ORDINARY_TAILS), initial=0)
    is_far |= (np.abs(distances) > np.log(_LONE_FACTOR)) & (in_tails > max(_LONE_TAILS, 2 * furthest))
    return is_far & (counts > 0) & has_median[:, None], distances


def _is_crowd(n_beyond: Floats, n_opposite: Floats, n_rows: Floats) -> Flags:
    """Tell the years with far more rows beyond a fence than a year of the usual shape, or a wider one."""
    shares = n_beyond / np.maximum(n_rows, 1)
    # The quieter half of the years, so that one year's slip does not hide another's.
    is_quiet = shares <= np.sort(shares)[len(shares) // 2 * (len(shares) > 2)]
    # Two rows are added, since a tail that is rare may happen to be absent.
    usual_share = (n_beyond[is_quiet].sum() + 2) / (n_rows[is_quiet].sum() + 2)
    expected = np.maximum(usual_share * n_rows, 0.5)
    times = np.maximum(n_beyond / expected, 1)
    # Chernoff's bound on a Poisson count.
    log_chance = -expected * (times * np.log(times) - times + 1)
    is_lopsided = n_beyond >= _CROWD_TIMES * n_opposite
    return (times >= _CROWD_TIMES) & is_lopsided & (log_chance < np.log(_CROWD_CHANCE))


def _are_rare_events(counts: Floats, distances: Floats) -> bool:
    """Tell whether the size of a catch, such as one fish, says little about its expectation."""
    medians = _CENTRES[0] - distances[counts.any(axis=1), 0]
    return not len(medians) or bool(np.sort(medians)[(len(medians) - 1) // 2] > np.log(_RARE_CATCH_FACTOR))


def _errors(counts: Floats, is_far: Flags, distances: Floats) -> Floats:
    """Return the rough standard error of each year's mean log residual, from the rows that are not far."""
    variance = np.average(distances**2, weights=counts * ~is_far)
    return np.sqrt(variance / np.maximum(counts.sum(axis=1), 1))


def _shifts(weights: Floats, totals: Floats, is_far: Flags, *, is_normal: bool) -> Floats:
    """Return what the far rows add to each year's log effect, with the other effects as they are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        with_them = totals.sum(axis=1) / weights.sum(axis=1)
        without = totals.sum(axis=1, where=~is_far) / weights.sum(axis=1, where=~is_far)
        shifts = with_them - without if is_normal else np.log(with_them / without)
    return np.where(np.isfinite(shifts), shifts, 0.0)
