"""Type II tests: of variance from the sums alone, of deviance by refitting, and Wald's for mixed models."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower.linear.families import NORMAL
from fishpower.logbook.design import Design
from fishpower.model.part import PART_NAMES, Part
from fishpower.model.wald import terms_beside, wald_columns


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
        return full if terms == everything else refit(*design.split(terms))

    df, explained = np.zeros(len(names) + 1, np.int64), np.zeros(len(names) + 1)
    for position in range(len(names)):
        within = terms_beside(design, position)
        (rank, error), (lower_rank, greater_error) = fitted(within), fitted(within - {position})
        df[position] = rank - lower_rank
        explained[position] = max(greater_error - error, 0.0) if rank > lower_rank else 0.0
    return np.array([*names, "residual"], object), df, explained


def anova_columns(parts: list[Part]) -> dict[str, Array]:
    if parts[-1].sample.design.random:
        tables = [wald_columns(part) for part in parts]
    elif parts[0].family == NORMAL:
        tables = [_variance_columns(parts[0])]
    else:
        tables = [_deviance_columns(parts[0]), *(_deviance_columns(part.alone()) for part in parts[1:])]
    if len(parts) == 1:
        return tables[0]
    stacked = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {
        "part": np.repeat(np.array(PART_NAMES, object), [len(table["term"]) for table in tables])
    } | stacked


def _by_term(part: Part) -> tuple[Array, Ints, Floats]:
    def refit(factors: list[int], covariates: list[int]) -> tuple[int, float]:
        smaller = Part.fit(part.sample.with_terms(factors, covariates), part.family)
        return smaller.whole_design.rank, smaller.deviance

    names, df, deviance = _type_two(part.sample.design, (part.whole_design.rank, part.deviance), refit)
    df[-1], deviance[-1] = part.df_residual, part.deviance
    used = ~np.isin(names, part.sample.design.omitted)
    return names[used], df[used], deviance[used]


def _variance_columns(part: Part) -> dict[str, Array]:
    from fishpower._scipy import fdtrc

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


def _deviance_columns(part: Part) -> dict[str, Array]:
    """F is deviance / df / dispersion. Presence and counts are tested by chi-square."""
    from fishpower._scipy import chdtrc, fdtrc

    names, df, deviance = _by_term(part)
    dispersion = part.dispersion * part.weights_inflation
    is_known = not part.family.has_dispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.append(np.where(df > 0, deviance / df / dispersion, np.nan)[:-1], np.nan)
    p = chdtrc(df, df * ratio) if is_known else fdtrc(df, part.df_residual, ratio)
    return {"term": names, "df": df, "deviance": deviance, "F": ratio, "p": p}
