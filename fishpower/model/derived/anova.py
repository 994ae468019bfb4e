"""Type II tests: of variance from the sums alone, of deviance by refitting, and Wald's for mixed models.

Wald's tests are of the fixed terms, at the variances that were estimated.
With C the matrix of Henderson's equations and x their solution, leaving out some terms costs
min (z - x)' C (z - x) over the z of the smaller model. A term's Wald statistic is that cost with the term
left out, less that with it in, over the dispersion. So it needs two solves and no refit, however many levels
the term has.

The denominator's degrees of freedom are Satterthwaite's, for the geometric mean of the variances of the
term's q contrasts. Its logarithm is (ln det C without the term - ln det C with it) / q, whose slope in each
ln g is a difference of effective parameters. They are exact for a balanced design.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower.linear.design_matrix import normal_times
from fishpower.linear.glm.families import NORMAL
from fishpower.linear.mixed.henderson import MixedModelEquations, RandomEffectsStructure
from fishpower.linear.mixed.prior import PriorParameters
from fishpower.logbook.spec import CONSTANT, ModelSpec
from fishpower.model.component import ComponentFit, stacked_by_part
from fishpower.model.fitting import fit_component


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


def terms_beside(spec: ModelSpec, term: int) -> frozenset[int]:
    """Return the terms of the model in which one is tested: all but the fixed crossings that contain it."""
    everything = frozenset(range(len(spec.term_names)))
    if term >= len(spec.terms):
        return everything
    columns = set(spec.terms[term].columns)
    containing = {k for k, other in enumerate(spec.terms) if columns < set(other.columns)}
    return everything - (containing - set(spec.random))


def wald_columns(part: ComponentFit) -> dict[str, Array]:
    """Return term, df, chi_sq, F, df_denominator and p for each fixed term of one part."""
    from scipy.special import chdtrc, fdtrc

    spec = part.frame.spec
    names = spec.term_names
    tested = [
        term
        for term, name in enumerate(names)
        if term not in spec.random and name not in (CONSTANT.name, *spec.omitted)
    ]
    df = np.zeros(len(tested), np.int64)
    chi_sq = np.full(len(tested), np.nan)
    df_denominator = np.full(len(tested), np.nan)
    submodel = cache(partial(_submodel, part))
    for row, term in enumerate(tested if part.has_model else []):
        terms = terms_beside(spec, term)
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


def _satterthwaite(part: ComponentFit, slopes_in_ratios: Floats) -> float:
    if part.estimates is None:
        return np.inf
    covariance = part.estimates.covariance
    slopes = np.zeros(len(covariance))
    slopes[: len(slopes_in_ratios)] = slopes_in_ratios
    slopes[-1] = 1  # every variance is in proportion to the dispersion
    spread = float(slopes @ covariance @ slopes)
    return max(2 / spread, 1.0) if spread > 0 else np.inf


def _submodel(part: ComponentFit, terms: frozenset[int]) -> _Submodel:
    spec = part.frame.spec
    model = part.information
    factors, slopes = spec.split(terms)
    n_factors = len(spec.terms)
    # A fixed factor merged into one level holds the mean, in case no other is left.
    first_fixed = next(f for f in range(n_factors) if f not in spec.random)
    sums = model.sums
    if first_fixed not in factors:
        sums = sums.renamed(first_fixed, np.zeros(sums.sizes[first_fixed], np.intp), 1)
    kept = sorted({*factors, first_fixed})
    mixture = RandomEffectsStructure(
        sums.select(kept, slopes), [kept.index(f) for f in spec.random], model.threads, spec.field_structure
    )
    parameters = PriorParameters(np.empty(0)) if part.estimates is None else part.estimates.parameters
    smaller = MixedModelEquations(sums.select(kept, slopes), mixture, mixture.prior(parameters))

    # The mean is in every model. Taking it out of x keeps the two quadratic forms from cancelling.
    x = part.coefficients.copy()
    level_weights = sum(
        margin.weights @ x[block] for margin, block in zip(model.sums.margins, model.blocks, strict=True)
    )
    x[model.blocks[first_fixed]] -= level_weights / model.sums.margins[0].weights.sum()
    image = normal_times(model.sums, x[:, None], model.threads)[:, 0]
    if isinstance(model, MixedModelEquations):
        image += model.prior.times(x)
    by_factor = [image[model.blocks[f]] if f in factors else [image[model.blocks[f]].sum()] for f in kept]
    right = np.concatenate([*by_factor, image[model.slopes][slopes]])
    cost = (x * image).sum() - (right * smaller.step_for(right)).sum()

    return _Submodel(
        smaller.rank, cost, smaller.prior.determinant_slopes(smaller.factorised.selected_inverse())
    )


def _type_two(
    spec: ModelSpec, full: tuple[int, float], refit: Callable[[list[int], list[int]], tuple[int, float]]
) -> tuple[Array, Ints, Floats]:
    """Take each term after all the others, except the crossed terms that contain it.

    A fit is its rank and deviance. The result has a last row, left at zero, for the residual.
    """
    names = spec.term_names
    everything = frozenset(range(len(names)))

    @cache
    def fitted(terms: frozenset[int]) -> tuple[int, float]:
        return full if terms == everything else refit(*spec.split(terms))

    df = np.zeros(len(names) + 1, np.int64)
    explained = np.zeros(len(names) + 1)
    for position in range(len(names)):
        within = terms_beside(spec, position)
        rank, error = fitted(within)
        lower_rank, greater_error = fitted(within - {position})
        df[position] = rank - lower_rank
        explained[position] = max(greater_error - error, 0.0) if rank > lower_rank else 0.0
    return np.array([*names, "residual"], object), df, explained


def anova_columns(parts: list[ComponentFit]) -> dict[str, Array]:
    if parts[-1].frame.spec.random:
        tables = [wald_columns(part) for part in parts]
    elif parts[0].family == NORMAL:
        tables = [_variance_columns(parts[0])]
    else:
        tables = [_deviance_columns(parts[0]), *(_deviance_columns(part.alone()) for part in parts[1:])]
    return stacked_by_part(tables)


def _by_term(part: ComponentFit) -> tuple[Array, Ints, Floats]:
    def refit(factors: list[int], covariates: list[int]) -> tuple[int, float]:
        smaller = fit_component(part.frame.with_terms(factors, covariates), part.family)
        return smaller.whole_design.rank, smaller.deviance

    names, df, deviance = _type_two(part.frame.spec, (part.whole_design.rank, part.deviance), refit)
    df[-1] = part.df_residual
    deviance[-1] = part.deviance
    used = ~np.isin(names, part.frame.spec.omitted)
    return names[used], df[used], deviance[used]


def _variance_columns(part: ComponentFit) -> dict[str, Array]:
    from scipy.special import fdtrc

    names, df, sum_sq = _by_term(part)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = np.where(df > 0, sum_sq / df, np.nan)
        ratio = np.append(mean_sq[:-1] / mean_sq[-1], np.nan)
    return {
        "term": names,
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": mean_sq,
        "F": ratio,
        "p": fdtrc(df, part.df_residual, ratio),
    }


def _deviance_columns(part: ComponentFit) -> dict[str, Array]:
    """F is deviance / df / dispersion. Presence and counts are tested by chi-square."""
    from scipy.special import chdtrc, fdtrc

    names, df, deviance = _by_term(part)
    dispersion = part.dispersion * part.weights_inflation
    is_known = not part.family.has_dispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.append(np.where(df > 0, deviance / df / dispersion, np.nan)[:-1], np.nan)
    p = chdtrc(df, df * ratio) if is_known else fdtrc(df, part.df_residual, ratio)
    return {"term": names, "df": df, "deviance": deviance, "F": ratio, "p": p}
