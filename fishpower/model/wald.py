"""Type II Wald tests of the fixed terms of a mixed model, at the variances that were estimated.

With C the matrix of Henderson's equations and x their solution, leaving out some terms costs
min (z - x)' C (z - x) over the z of the smaller model. A term's Wald statistic is that cost with the term
left out, less that with it in, over the dispersion. So it needs two solves and no refit, however many levels
the term has.

The denominator's degrees of freedom are Satterthwaite's, for the geometric mean of the variances of the
term's q contrasts. Its logarithm is (ln det C without the term - ln det C with it) / q, whose slope in each
ln g is a difference of effective parameters. They are exact for a balanced design.
"""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower.linear.design import normal_times
from fishpower.linear.ridged import Mixture, RidgedModel
from fishpower.logbook.design import CONSTANT, Design
from fishpower.model.part import Part


class _Submodel(NamedTuple):
    """Some of the fixed terms, beside all the random ones.

    Attributes
    ----------
    rank : int
        Of the fixed terms.
    cost : float
        Of leaving out the others, times the dispersion.
    effective : ndarray, shape (random terms,)
        The effective parameters of each random term.
    """

    rank: int
    cost: float
    effective: Floats


def terms_beside(design: Design, term: int) -> frozenset[int]:
    """Return the terms of the model in which one is tested: all but the fixed crossings that contain it."""
    everything = frozenset(range(len(design.term_names)))
    if term >= len(design.terms):
        return everything
    columns = set(design.terms[term].columns)
    containing = {k for k, other in enumerate(design.terms) if columns < set(other.columns)}
    return everything - (containing - set(design.random))


def wald_columns(part: Part) -> dict[str, Array]:
    """Return term, df, chi_sq, F, df_denominator and p for each fixed term of one part."""
    from fishpower._scipy import chdtrc, fdtrc

    design = part.sample.design
    names = design.term_names
    tested = [
        term
        for term, name in enumerate(names)
        if term not in design.random and name not in (CONSTANT.name, *design.omitted)
    ]
    df = np.zeros(len(tested), np.int64)
    chi_sq = np.full(len(tested), np.nan)
    df_denominator = np.full(len(tested), np.nan)
    submodel = cache(partial(_submodel, part))
    for row, term in enumerate(tested if part.has_model else []):
        terms = terms_beside(design, term)
        larger = submodel(terms)
        smaller = submodel(terms - {term})
        df[row] = larger.rank - smaller.rank
        if df[row]:
            chi_sq[row] = max(smaller.cost - larger.cost, 0) / part.dispersion
            df_denominator[row] = _satterthwaite(part, (smaller.effective - larger.effective) / df[row])
    ratio = chi_sq / np.maximum(df, 1)
    is_known = np.isinf(df_denominator)
    return {
        "term": np.array([names[term] for term in tested], object),
        "df": df,
        "chi_sq": chi_sq,
        "F": ratio,
        "df_denominator": df_denominator,
        "p": np.where(is_known, chdtrc(df, chi_sq), fdtrc(df, df_denominator, ratio)),
    }


def _satterthwaite(part: Part, slopes_in_ratios: Floats) -> float:
    if part.estimates is None:
        return np.inf
    covariance = part.estimates.covariance
    slopes = np.zeros(len(covariance))
    slopes[: len(slopes_in_ratios)] = slopes_in_ratios
    slopes[-1] = 1  # every variance is in proportion to the dispersion
    spread = float(slopes @ covariance @ slopes)
    return max(2 / spread, 1.0) if spread > 0 else np.inf


def _submodel(part: Part, terms: frozenset[int]) -> _Submodel:
    design = part.sample.design
    model = part.information
    factors, slopes = design.split(terms)
    n_factors = len(design.terms)
    # A fixed factor merged into one level holds the mean, in case no other is left.
    first_fixed = next(f for f in range(n_factors) if f not in design.random)
    sums = model.sums
    if first_fixed not in factors:
        sums = sums.renamed(first_fixed, np.zeros(sums.sizes[first_fixed], np.intp), 1)
    kept = sorted({*factors, first_fixed})
    mixture = Mixture(sums.select(kept, slopes), [kept.index(f) for f in design.random], model.threads)
    ratios = np.empty(0) if part.estimates is None else part.estimates.ratios
    smaller = RidgedModel(sums.select(kept, slopes), mixture, mixture.ridge(ratios))

    # The mean is in every model. Taking it out of x keeps the two quadratic forms from cancelling.
    x = part.coefficients.copy()
    level_weights = sum(
        margin.weights @ x[block] for margin, block in zip(model.sums.margins, model.blocks, strict=True)
    )
    x[model.blocks[first_fixed]] -= level_weights / model.sums.margins[0].weights.sum()
    image = normal_times(model.sums, x[:, None], model.threads)[:, 0]
    for factor, ratio in zip(design.random, ratios, strict=True):
        image[model.blocks[factor]] += x[model.blocks[factor]] / ratio
    by_factor = [image[model.blocks[f]] if f in factors else [image[model.blocks[f]].sum()] for f in kept]
    right = np.concatenate([*by_factor, image[model.slopes][slopes]])
    cost = (x * image).sum() - (right * smaller.step_for(right)).sum()

    traces = np.array([smaller.inverse_diagonal(block).sum() for block in mixture.blocks])
    sizes = np.array([block.stop - block.start for block in mixture.blocks])
    return _Submodel(smaller.rank, cost, sizes - traces / ratios)
