"""The paper's checks of the log scale and of the additive model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri

from fishpower._arrays import Array, Flags, Floats
from fishpower.survey.log_model import FULL_LEVERAGE, LogFit
from fishpower.survey.tows import CellMoments, Tows

SIGNIFICANCE = 0.05
# Residuals of logarithms that are smaller than this are rounding.
_NO_RESIDUAL = 1e-12


class Taylor(NamedTuple):
    """ln(variance) = log_a + b ln(mean), over the cells whose tows differ. The log scale suits b near 2.

    Attributes
    ----------
    log_a, log_a_se : float
        The intercept, and its standard error.
    b, b_se : float
        The exponent, and its standard error.
    r_squared : float
        The share of the variance of ln(variance) that the line explains.
    n_cells : int
        The cells used. With fewer than 3, the rest is NaN.
    """

    log_a: float
    log_a_se: float
    b: float
    b_se: float
    r_squared: float
    n_cells: int


def anova_columns(fit: LogFit, interaction: bool) -> dict[str, Array]:
    """Test each main effect after the other. F is against the last row."""
    n = len(fit.logs)
    terms: dict[str, tuple[int, float]] = {}
    for name, other in (("stratum", fit.cell % fit.shape[1]), ("year", fit.cell // fit.shape[1])):
        alone = CellMoments.of(other, fit.logs, (other.max() + 1,))
        terms[name] = (n - int(np.count_nonzero(alone.n)) - fit.df, alone.squares.sum() - fit.rss)
    if interaction:
        terms["stratum:year"] = (fit.df - fit.df_within, fit.rss - fit.rss_within)
    terms["residual"] = (fit.df_within, fit.rss_within) if interaction else (fit.df, fit.rss)
    df, sum_sq = map(np.array, zip(*terms.values(), strict=True))
    sum_sq = np.where((df > 0) & (sum_sq > n * _NO_RESIDUAL**2), sum_sq, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = sum_sq / df
        ratio = np.append(mean_sq[:-1] / mean_sq[-1], np.nan)
    return {
        "term": np.array(list(terms), object),
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": mean_sq,
        "F": ratio,
        "p": fdtrc(df, df[-1], ratio),
    }


def interaction_test(fit: LogFit) -> dict[str, float]:
    """Return the F test of stratum x year, against the variance within cells."""
    table = anova_columns(fit, interaction=True)
    df = fit.df - fit.df_within
    return {"F": float(table["F"][2]), "df": df, "df_within": fit.df_within, "p": float(table["p"][2])}


def describe_interaction(test: dict[str, float]) -> str:
    if np.isnan(test["p"]):
        return "cannot be tested"
    return f"F({test['df']}, {test['df_within']}) = {test['F']:.3f}, p = {test['p']:.2g}"


def varied_cells(cells: CellMoments) -> Flags:
    # Standardising equal catch rates may leave them a rounding error apart.
    return cells.variance > (1e-14 * cells.mean) ** 2


def taylor_law(cells: CellMoments) -> Taylor:
    varied = varied_cells(cells)
    x = np.log(cells.mean[varied])
    y = np.log(cells.variance[varied])
    n = int(varied.sum())
    if n < 3 or np.ptp(x) == 0:
        return Taylor(log_a=np.nan, log_a_se=np.nan, b=np.nan, b_se=np.nan, r_squared=np.nan, n_cells=n)
    dx = x - x.mean()
    dy = y - y.mean()
    b = dx @ dy / (dx @ dx)
    rss = ((dy - b * dx) ** 2).sum()
    b_se = np.sqrt(rss / (n - 2) / (dx @ dx))
    r_squared = 1 - rss / (dy @ dy) if dy.any() else np.nan
    return Taylor(
        log_a=float(y.mean() - b * x.mean()),
        log_a_se=float(b_se * np.sqrt((x**2).mean())),
        b=float(b),
        b_se=float(b_se),
        r_squared=float(r_squared),
        n_cells=n,
    )


def residual_columns(tows: Tows, fit: LogFit) -> dict[str, Array]:
    fitted = fit.eta.take(fit.cell)
    leverage = fit.leverage.take(fit.cell)
    residual = fit.logs - fitted
    free = (leverage < FULL_LEVERAGE) & (fit.rss > len(fitted) * _NO_RESIDUAL**2)
    standardised, probit = np.full((2, len(fitted)), np.nan)
    standardised[free] = residual[free] / np.sqrt(fit.rss / max(fit.df, 1) * (1 - leverage[free]))
    ascending = np.argsort(standardised)[: free.sum()]
    probit[ascending] = ndtri((np.arange(len(ascending)) + 0.5) / max(len(ascending), 1))
    return {
        "row": tows.row[fit.used],
        "year": tows.years[tows.year[fit.used]],
        "stratum": tows.strata[tows.stratum[fit.used]],
        "observed": fit.logs,
        "fitted": fitted,
        "residual": residual,
        "standardised": standardised,
        "probit": probit,
    }


def durbin_watson_columns(tows: Tows, fit: LogFit) -> dict[str, Array]:
    """Tows within a year have no order, so the series is a stratum's mean residual by year."""
    stratum, year = np.nonzero(fit.moments.n)
    residual = (fit.moments.mean - fit.eta)[stratum, year]
    n_strata = len(tows.strata)
    successive = stratum[1:] == stratum[:-1]
    years = np.bincount(stratum, minlength=n_strata)
    squares = np.bincount(stratum, residual**2, n_strata)
    squares = np.where((years >= 3) & (squares > _NO_RESIDUAL**2), squares, np.nan)

    def ratio(of_pairs: Floats) -> Floats:
        return np.bincount(stratum[1:], of_pairs * successive, n_strata) / squares

    return {
        "stratum": tows.strata,
        "n_years": years,
        "statistic": ratio(np.diff(residual) ** 2),
        "autocorrelation": ratio(residual[1:] * residual[:-1]),
    }
