"""Warnings for random terms whose levels hold so little that Laplace's approximation is poor.

That approximation takes each level's effect to be normal given its rows. It fails when the variance left in
the effect is large, since the chance or the mean then changes many times over across it. The limits here come
from simulated trips of 2 to 15 hauls.
"""

from __future__ import annotations

import numpy as np

from fishpower._errors import Impact, RankedWarning
from fishpower.linear.glm.families import BINOMIAL
from fishpower.model.component import ComponentFit

# ML overstates a variance when more than this is left in a level, and that is over this share of the whole.
_MUCH_LEFT = 1.15
_MOST_LEFT = 0.6
# With fewer rows a level, either criterion understates the variance of presence by a third or more.
_FEW_ROWS = 4
_NOTABLE_BIAS = 0.05


def poor_variances(part: ComponentFit, place: str) -> list[str]:
    """Name the variances that are likely to be far off. place is words that name the part."""
    if part.newton is None or part.estimates is None:
        return []
    spec = part.frame.spec
    texts: list[str] = []
    for factor, is_capped in zip(spec.random, part.estimates.is_capped, strict=True):
        counts = part.equations.sums.margins[factor].counts
        is_field = factor in spec.field_terms  # whose cells lean on their neighbours
        left = 0 if is_field else part.conditional_variances[factor][counts > 0].mean()
        variance = part.variances[factor]
        name = f"{spec.terms[factor].name!r}{place}"
        # A delta index takes presence from the predicted effects, which a wrong variance hardly moves.
        stands = part.family == BINOMIAL
        if is_capped:
            text = (
                f"The variance of {name} grows without end, and was stopped at {variance:g}: its levels all "
                "but separate the zeros from the catches. Do not quote it."
            )
            if stands and not is_field:
                text += " Leave the term out of presence, with omit_from_presence (--omit-from-presence)."
            texts.append(RankedWarning(text, Impact.INTERVALS if stands else Impact.INDEX))
        elif not spec.reml and left > max(_MUCH_LEFT, _MOST_LEFT * variance):
            text = (
                f"The levels of {name} have too few catches for ML by Laplace's approximation. Its variance, "
                f"{variance:.3g}, may be many times too large, and the AIC is unreliable. Use REML, the "
                "default, or a term whose levels have more rows."
            )
            texts.append(RankedWarning(text, Impact.OTHER_RESULTS if stands else Impact.INDEX))
        elif stands and not is_field and variance > 0 and counts[counts > 0].mean() < _FEW_ROWS:
            text = (
                f"The levels of {name} have under {_FEW_ROWS} rows each, so Laplace's approximation may "
                "give only half its true variance. The index allows for that."
            )
            texts.append(RankedWarning(text, Impact.OTHER_RESULTS))
    return texts


def biased_years(part: ComponentFit, place: str) -> list[str]:
    """Warn when the year effects of a log link are biased by different amounts.

    At the joint mode, a year's effect is off by about half the variance that is left in its rows' random
    effects, and more is left where less was caught. ML removes that, except in the Tweedie family.
    """
    spec = part.frame.spec
    year = spec.with_role("year")
    is_tweedie = 1 < part.family.power < 2
    if part.newton is None or part.family.link != "log" or year is None or not (spec.reml or is_tweedie):
        return []
    sums = part.equations.sums
    left_by_term = {}
    for factor in part.conditional_variances.keys() - {year}:
        cells = sums.cells(factor, year)
        left = part.conditional_variances[factor][cells.row_of_cell()]
        n_levels = np.bincount(cells.columns, minlength=cells.width)
        left_by_term[factor] = (
            np.bincount(cells.columns, left, cells.width)[n_levels > 0] / n_levels[n_levels > 0]
        )
    if not left_by_term or (bias := np.ptp(sum(left_by_term.values())) / 2) < _NOTABLE_BIAS:
        return []
    worst = max(left_by_term, key=lambda factor: np.ptp(left_by_term[factor]))
    remedy = "a delta family" if is_tweedie else "reml=False (--ml)"
    text = (
        f"In some years the levels of {spec.terms[worst].name!r}{place} have few catches, so Laplace's "
        f"approximation may bias the change between the best year and the worst by about "
        f"{np.expm1(bias):.0%}. Compare the index with that of {remedy}, or of fixed terms with "
        "clustered errors."
    )
    return [RankedWarning(text, Impact.INDEX, shift=bias)]
