"""Warnings that come from looking into the parts of a fit: separation, and rows that carry the dispersion."""

from __future__ import annotations

import numpy as np

from fishpower._errors import Impact, RankedWarning, listing
from fishpower.linear.glm.families import BINOMIAL, NORMAL, POISSON_COUNTS
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.checks.far_rows import far_rows
from fishpower.model.component import ComponentFit
from fishpower.model.delta import RARE_ZEROS, zeros_are_rare
from fishpower.model.predictor import residuals_of

# A mean presence that rests on less than this share of the rows gets a warning.
FEW_AVERAGED = 0.7
# Under this share of the rows, separation that spares the years is only a remark.
_FEW_SEPARATED = 0.05
# Rows carry the dispersion if each holds this share of the chi-square, and together that share; and if each
# is this many times the mean of the others, which a small sample does not reach by chance.
_EACH_HEAVY = 0.03
_ALL_HEAVY = 0.2
_TIMES_THE_REST = 100
# The square of a residual of ln CPUE, over its variance, that no mistyping reaches. It spares large fits a
# pass.
_LARGEST_NORMAL = 1e4

_MANY_EFFECTS = 40
_MIN_CATCHES = 8
# Pearson's dispersion over that of maximum likelihood.
_UNDERSTATED = 1.5


def separation(parts: list[ComponentFit], slopes: list[str], averaged_share: float) -> list[str]:
    """slopes are those that separation leaves with no finite value."""
    first = parts[0]
    frame = parts[0].frame
    is_delta = len(parts) > 1
    if not first.n_separated:
        return []
    year = frame.spec.with_role("year")
    zeros = first.n_obs - parts[-1].n_obs
    if is_delta and not zeros:
        text = "No catch is zero, so presence is 1 everywhere and the delta model is its positive part."
        return [RankedWarning(text, Impact.NONE)]
    if is_delta and zeros_are_rare(first, parts[1], year or 0) and zeros < RARE_ZEROS / 5 * first.n_obs:
        text = (
            f"Only {zeros:,} of the {first.n_obs:,} catches {'is' if zeros == 1 else 'are'} zero, too few to "
            "model presence, so the result is nearly that of the positive part. The lognormal or gamma "
            "family is simpler and loses little."
        )
        return [RankedWarning(text, Impact.NONE)]
    named = [
        f"{term.name} {listing(levels.take(lost).shown(), 4)}"
        for factor, (term, levels) in enumerate(zip(frame.spec.terms, frame.levels, strict=True))
        if len(lost := np.flatnonzero(first.groups(factor) == 0))
    ]
    if slopes:
        named.append(f"the slope of {listing(slopes)}")
    share = first.n_separated / first.n_obs
    rows = f"{first.n_separated:,} rows ({f'{share:.0%}' if share >= 0.01 else 'under 1%'})"
    caught = "never caught, or always was" if first.family == BINOMIAL else "never caught"
    text = f"Separation: {rows} lie where the species was {caught}."
    if not named:
        text += " They share no single level: a combination of terms sets them apart."
    elif is_delta:
        text += (
            f" The odds of a catch are not finitely estimable for {'; '.join(named)}. Those that never "
            "caught it have no estimate; merge one with a neighbour if its own effect matters."
        )
    else:
        text += (
            f" The effect is not finitely estimable, and is NaN, for {'; '.join(named)}. Merge one with a "
            "neighbour if its own effect matters."
        )
    if averaged_share < FEW_AVERAGED:
        text += (
            f" The index's mean presence leaves out the rows that are certain to catch, and rests on only "
            f"{averaged_share:.0%} of the rows, which may not stand for the fleet. Compare it with the "
            "Tweedie family's, or make the vessel random."
        )
    return [RankedWarning(text, _impact_of_separation(first, averaged_share))]


def _impact_of_separation(part: ComponentFit, averaged_share: float) -> Impact:
    year = part.frame.spec.with_role("year")
    if year is None:
        return Impact.OTHER_RESULTS
    if (part.limits[year] == -1).any():
        return Impact.MISSING_YEARS
    if averaged_share < FEW_AVERAGED:
        return Impact.INDEX
    if (part.parameters(year) < 0).any():
        return Impact.INTERVALS
    return Impact.NONE if part.n_separated < _FEW_SEPARATED * part.n_obs else Impact.OTHER_RESULTS


def odd_rows(part: ComponentFit) -> list[str]:
    """Name the rows that move a year or carry the dispersion, in a fit that holds its rows."""
    batches = part.frame.batches("Checking the rows")
    if part.family == NORMAL:
        return far_rows(part, batches) or heavy_rows(part)
    heavy = heavy_rows(part)
    # Where zeros are kept, any catch at all may be many times its small expectation.
    return heavy + far_rows(part, batches, low_only=bool(heavy) or not part.is_positive)


def heavy_rows(part: ComponentFit) -> list[str]:
    """Name the few rows that hold much of Pearson's chi-square, on which classical errors rest."""
    least = _EACH_HEAVY * part.pearson
    if not (part.family.has_dispersion and part.df_residual and least > 0):
        return []
    if part.newton and part.newton.worst_pearson < least:
        return []
    if part.df_residual * _EACH_HEAVY > _LARGEST_NORMAL and not part.newton:
        return []
    predictor = part.sent_with(batches := part.frame.batches("Checking the dispersion"))

    def heavy(batch: CodedBatch) -> list[tuple[float, str]]:
        squares = residuals_of([predictor], batch, "pearson") ** 2
        return [(squares[row], batch.name_row(row)) for row in np.flatnonzero(squares >= least).tolist()]

    found = sorted(batches.map_reduce(heavy), reverse=True)
    rest = (part.pearson - sum(square for square, _ in found)) / max(part.df_residual - len(found), 1)
    found = [row for row in found if row[0] > _TIMES_THE_REST * rest]
    share = sum(square for square, _ in found) / part.pearson
    if share < _ALL_HEAVY or 10 * len(found) > part.df_residual:
        return []
    rows, them = ("One row holds", "it") if len(found) == 1 else (f"{len(found)} rows hold", "them")
    text = (
        f"{rows} {share:.0%} of Pearson's chi-square, the scatter that the intervals rest on: "
        f"{listing((name for _, name in found), 5)}. Check {them} for a mistyped value, and use robust "
        "or clustered errors."
    )
    # A mean of catches follows its largest, where a mean of logarithms hardly does.
    return [RankedWarning(text, Impact.INTERVALS if part.family == NORMAL else Impact.INDEX, share)]


def few_catches(parts: list[ComponentFit]) -> list[str]:
    """Only least squares is unbiased when many effects each rest on a few rows."""
    part = parts[0]
    if part.newton is None or part.rank < _MANY_EFFECTS:
        return []
    n_caught, n_rows = part.newton.rows.map_reduce(lambda rows: (np.count_nonzero(rows.y > 0), len(rows.y)))
    count = min(n_caught, n_rows - n_caught) if part.family == BINOMIAL else n_caught
    if count >= _MIN_CATCHES * part.rank:
        return []
    what = "zeros" if count < n_caught else "catches"
    return [
        f"There are too few {what} for so many effects: {count:,} for {part.rank:,}. The index may be "
        "biased, and clustered errors too small. Keep a core fleet (min_rows), merge strata, or use the "
        "jackknife."
    ]


def shape(part: ComponentFit) -> list[str]:
    if part.estimates_shape and part.family == POISSON_COUNTS:
        text = "theta runs to infinity: the counts vary no more than Poisson's, so this is the Poisson fit."
        return [RankedWarning(text, Impact.NONE)]
    if not part.family.theta and part.estimates_shape and part.estimates and part.estimates.shape_at_bound:
        other = "the Poisson or negative binomial" if part.family.power < 1.5 else "a gamma or delta family"
        text = f"The Tweedie power is at the end of its range, {part.family.power:.2f}. Use {other}."
        return [RankedWarning(text, Impact.INTERVALS)]
    return []


def understated(part: ComponentFit) -> list[str]:
    """Errors that rest on a likelihood are too small where the catches vary more than its family allows."""
    if (
        not (part.family.theta or part.estimates)
        or part.family in (BINOMIAL, NORMAL)
        or part.df_effective < 20
    ):
        return []
    if (ratio := part.pearson / part.df_effective / part.dispersion) <= _UNDERSTATED:
        return []
    remedy = "Use robust or clustered errors"
    if part.frame.spec.random:
        remedy = (
            "Use the negative binomial" if part.family == POISSON_COUNTS else "Compare the delta-lognormal"
        )
    text = (
        f"The catches vary {ratio:.1f} times as much as the fitted distribution allows, so classical errors "
        f"are too small, and a few large catches may steer the index. {remedy}."
    )
    return [RankedWarning(text, Impact.INTERVALS)]
