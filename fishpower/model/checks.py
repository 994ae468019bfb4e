"""Doubts that come from looking into the parts of a fit: separation, and rows that carry the dispersion."""

from __future__ import annotations

import numpy as np

from fishpower._errors import listing
from fishpower.linear.families import BINOMIAL, NORMAL, POISSON_COUNTS
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.delta import RARE_ZEROS, zeros_are_rare
from fishpower.model.part import Part
from fishpower.model.residuals import residuals_of

# A mean presence that rests on less than this share of the rows gets a warning.
FEW_AVERAGED = 0.7
# Rows carry the dispersion if each holds this share of the chi-square, and together that share; and if each
# is this many times the mean of the others, which a small sample does not reach by chance.
_EACH_HEAVY, _ALL_HEAVY, _TIMES_THE_REST = 0.03, 0.2, 100
# The square of a residual of ln CPUE, over its variance, that no mistyping reaches. It spares large fits a
# pass.
_LARGEST_NORMAL = 1e4

_MANY_EFFECTS, _LEAST_CATCHES = 40, 8
# Pearson's dispersion over that of maximum likelihood.
_UNDERSTATED = 1.5


def separation(parts: list[Part], slopes: list[str], averaged_share: float) -> list[str]:
    """slopes are those that separation leaves with no finite value."""
    first, sample, is_delta = parts[0], parts[0].sample, len(parts) > 1
    if not first.n_separated:
        return []
    year, zeros = sample.design.with_role("year"), first.n_obs - parts[-1].n_obs
    if is_delta and not zeros:
        return ["No catch is zero, so presence is 1 everywhere and the delta model is its positive part."]
    if is_delta and zeros_are_rare(first, parts[1], year or 0) and zeros < RARE_ZEROS / 5 * first.n_obs:
        return [
            f"Only {zeros:,} of the {first.n_obs:,} catches {'is' if zeros == 1 else 'are'} zero, too few to "
            "model presence, so the result is nearly that of the positive part. The lognormal or gamma "
            "family is simpler and loses little."
        ]
    named = [
        f"{term.name} {listing(levels.take(lost).shown(), 4)}"
        for factor, (term, levels) in enumerate(zip(sample.design.terms, sample.levels, strict=True))
        if len(lost := np.flatnonzero(first.parameters(factor) < 0))
    ] + [f"the slope of {listing(slopes)}"] * bool(slopes)
    is_presence, share = first.family == BINOMIAL, first.n_separated / first.n_obs
    text = (
        f"Separation: {first.n_separated:,} rows ({f'{share:.0%}' if share >= 0.01 else 'under 1%'}) are "
        f"fitted with {'a presence of exactly 0 or 1' if is_presence else 'a catch of exactly 0'}."
    )
    if named:
        outcome = "Those that caught something keep a delta estimate" if is_delta else "They are NaN"
        text += (
            f" These are not finitely estimable{' on the log odds' * is_presence}: {'; '.join(named)}. "
            f"{outcome}; merge a level with a neighbour if its own effect matters."
        )
    else:
        text += " They share no single level: a combination of terms separates them."
    if averaged_share < FEW_AVERAGED:
        text += (
            f" The index's mean presence leaves out the rows that are certain to catch, and rests on only "
            f"{averaged_share:.0%} of the rows, which may not stand for the fleet. Compare it with the "
            "Tweedie family's, or make the vessel random."
        )
    return [text]


def heavy_rows(part: Part) -> list[str]:
    """Name the few rows that hold much of Pearson's chi-square, on which classical errors rest."""
    least = _EACH_HEAVY * part.pearson
    if not (part.family.has_dispersion and part.df_residual and least > 0):
        return []
    if part.newton and part.newton.worst_pearson < least:
        return []
    if part.df_residual * _EACH_HEAVY > _LARGEST_NORMAL and not part.newton:
        return []
    predictor = part.sent_with(batches := part.sample.batches("Checking the dispersion"))

    def heavy(fitted: FittedRows) -> list[tuple[float, str]]:
        squares = residuals_of([predictor], fitted, "pearson") ** 2
        return [(squares[row], fitted.name_row(row)) for row in np.flatnonzero(squares >= least).tolist()]

    found = sorted(batches.total(heavy), reverse=True)
    rest = (part.pearson - sum(square for square, _ in found)) / max(part.df_residual - len(found), 1)
    found = [row for row in found if row[0] > _TIMES_THE_REST * rest]
    if (share := sum(square for square, _ in found) / part.pearson) < _ALL_HEAVY or 10 * len(
        found
    ) > part.df_residual:
        return []
    rows, them = ("One row holds", "it") if len(found) == 1 else (f"{len(found)} rows hold", "them")
    return [
        f"{rows} {share:.0%} of Pearson's chi-square, and so of the dispersion that classical errors rest "
        f"on: {listing((name for _, name in found), 5)}. Check {them} for a mistyped value, and use robust "
        "or clustered errors."
    ]


def few_catches(parts: list[Part]) -> list[str]:
    """Only least squares is unbiased when many effects each rest on a few rows."""
    part = parts[0]
    if part.newton is None or part.rank < _MANY_EFFECTS:
        return []
    telling = part.newton.rows.total(lambda rows: np.array([np.count_nonzero(rows.y > 0), len(rows.y)]))
    count = min(telling[0], telling[1] - telling[0]) if part.family == BINOMIAL else telling[0]
    if count >= _LEAST_CATCHES * part.rank:
        return []
    what = "zeros" if count < telling[0] else "catches"
    return [
        f"There are too few {what} for so many effects: {count:,} for {part.rank:,}. The index may be "
        "biased, and clustered errors too small. Keep a core fleet (min_rows), merge strata, or use the "
        "jackknife."
    ]


def shape(part: Part) -> list[str]:
    if part.estimates_shape and part.family == POISSON_COUNTS:
        return ["theta runs to infinity: the counts vary no more than Poisson's, so this is the Poisson fit."]
    if not part.family.theta and part.estimates_shape and part.estimates and part.estimates.shape_at_bound:
        other = "the Poisson or negative binomial" if part.family.power < 1.5 else "a gamma or delta family"
        return [f"The Tweedie power is at the end of its range, {part.family.power:.2f}. Use {other}."]
    return []


def understated(part: Part) -> list[str]:
    """Errors that rest on a likelihood are too small where the catches vary more than its law allows."""
    if (
        not (part.family.theta or part.estimates)
        or part.family in (BINOMIAL, NORMAL)
        or part.df_effective < 20
    ):
        return []
    if (ratio := part.pearson / part.df_effective / part.dispersion) <= _UNDERSTATED:
        return []
    remedy = "Use robust or clustered errors"
    if part.sample.design.random:
        remedy = (
            "Use the negative binomial" if part.family == POISSON_COUNTS else "Compare the delta-lognormal"
        )
    return [
        f"The catches vary {ratio:.1f} times as much as the fitted law allows, so classical errors are too "
        f"small, and a few large catches may steer the index. {remedy}."
    ]
