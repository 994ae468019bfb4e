"""Type II analysis of variance, from the sums alone."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import fdtrc

from fishpower._arrays import Array
from fishpower.linear.model import LinearModel
from fishpower.power.terms import Design


def anova_columns(model: LinearModel, design: Design, rss: float) -> dict[str, Array]:
    """Test each term after all the others, except the crossed terms that contain it."""
    n_factors = len(design.terms)
    names = [*(term.name for term in design.terms), *design.covariates]
    everything = frozenset(range(len(names)))

    @cache
    def fitted(terms: frozenset[int]) -> tuple[int, float]:
        if terms == everything:
            return model.rank, rss
        factors, covariates = (
            sorted(t for t in terms if t < n_factors),
            sorted(t - n_factors for t in terms if t >= n_factors),
        )
        smaller = LinearModel(model.sums.select(factors, covariates), model.threads)
        return smaller.rank, smaller.rss

    df, sum_sq = np.full(len(names) + 1, model.df_residual), np.full(len(names) + 1, rss)
    for position in range(len(names)):
        within = everything
        if position < n_factors:
            own = set(design.terms[position].columns)
            within -= {k for k, term in enumerate(design.terms) if own < set(term.columns)}
        (rank, error), (lower_rank, greater_error) = fitted(within), fitted(within - {position})
        df[position] = rank - lower_rank
        sum_sq[position] = max(greater_error - error, 0.0) if rank > lower_rank else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = np.where(df > 0, sum_sq / df, np.nan)
        ratio = np.append(mean_sq[:-1] / mean_sq[-1], np.nan)
    return {
        "term": np.array([*names, "residual"], object),
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": mean_sq,
        "F": ratio,
        "p": fdtrc(df, model.df_residual, ratio),
    }
