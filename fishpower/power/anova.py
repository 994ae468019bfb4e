"""Type II analysis of variance, from the sums alone, and of deviance, by refitting."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower.linear.families import BINOMIAL, NORMAL
from fishpower.linear.model import LinearModel
from fishpower.power.part import Part, prior, response
from fishpower.power.terms import Design


def split_terms(design: Design, terms: Iterable[int]) -> tuple[list[int], list[int]]:
    """Return the factors and the slopes among some positions in the design."""
    ordered, n_factors = sorted(set(terms)), len(design.terms)
    return [t for t in ordered if t < n_factors], [k for t in ordered for k in design.slopes_of(t)]


def _type_two(
    design: Design, full: tuple[int, float], refit: Callable[[list[int], list[int]], tuple[int, float]]
) -> tuple[Array, Ints, Floats]:
    """Take each term after all the others, except the crossed terms that contain it.

    A fit is its rank and deviance. The result has a last row, left at zero, for the residual.
    """
    names = design.term_names
    everything = frozenset(range(len(names)))

    @cache
    def fitted(terms: frozenset[int]) -> tuple[int, float]:
        return full if terms == everything else refit(*split_terms(design, terms))

    df, explained = np.zeros(len(names) + 1, np.int64), np.zeros(len(names) + 1)
    for position in range(len(names)):
        within = everything
        if position < len(design.terms):
            own = set(design.terms[position].columns)
            within -= {k for k, term in enumerate(design.terms) if own < set(term.columns)}
        (rank, error), (lower_rank, greater_error) = fitted(within), fitted(within - {position})
        df[position] = rank - lower_rank
        explained[position] = max(greater_error - error, 0.0) if rank > lower_rank else 0.0
    return np.array([*names, "residual"], object), df, explained


def anova_columns(model: LinearModel, design: Design, rss: float) -> dict[str, Array]:
    from scipy.special import fdtrc

    def refit(factors: list[int], covariates: list[int]) -> tuple[int, float]:
        smaller = LinearModel(model.sums.select(factors, covariates), model.threads)
        return smaller.rank, smaller.rss

    names, df, sum_sq = _type_two(design, (model.rank, rss), refit)
    df[-1], sum_sq[-1] = model.df_residual, rss
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = np.where(df > 0, sum_sq / df, np.nan)
        ratio = np.append(mean_sq[:-1] / mean_sq[-1], np.nan)
    return {
        "term": names,
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": mean_sq,
        "F": ratio,
        "p": fdtrc(df, model.df_residual, ratio),
    }


def deviance_columns(part: Part) -> dict[str, Array]:
    """F is the deviance a degree of freedom over the dispersion. Presence is tested by chi-square."""
    from scipy.special import chdtrc, fdtrc

    sample, dispersion = part.sample, part.dispersion

    def refit(factors: list[int], covariates: list[int]) -> tuple[int, float]:
        if part.family == NORMAL:
            model = LinearModel(part.model.sums.select(factors, covariates), part.model.threads)
            return model.rank, model.rss
        fewer = sample.with_terms(factors, covariates)
        smaller = Part.fit(fewer, part.family, fewer.read("anova()", (), ()))
        return smaller.whole_design.rank, smaller.deviance

    names, df, deviance = _type_two(sample.design, (part.whole_design.rank, part.deviance), refit)
    df[-1], deviance[-1] = part.df_residual, part.deviance
    if part.family == BINOMIAL:
        # Unequal weights inflate a chi-square by about their mean square.
        dispersion = float(np.mean(prior(response(BINOMIAL, sample.read("anova()", (), ()))) ** 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.append(np.where(df > 0, deviance / df / dispersion, np.nan)[:-1], np.nan)
    p = chdtrc(df, df * ratio) if part.family == BINOMIAL else fdtrc(df, part.df_residual, ratio)
    return {"term": names, "df": df, "deviance": deviance, "F": ratio, "p": p}
