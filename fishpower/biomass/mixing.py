"""Whether the chains have mixed."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import listing

HIGHEST_R_HAT, LEAST_ESS = 1.01, 400
_BATCHES = 32


def r_hat(draws: Floats) -> float:
    """Return the rank-normalised split R-hat. A lone chain's halves are compared."""
    from arviz_stats.base import array_stats

    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(array_stats.rhat(draws))


def ess(draws: Floats, method: str = "bulk") -> float:
    """Return the effective sample size, in the bulk or in the tails."""
    from arviz_stats.base import array_stats

    with np.errstate(invalid="ignore", divide="ignore"):
        return float(array_stats.ess(draws, method=method, prob=0.05 if method == "tail" else None))


def mcse(draws: Floats) -> float:
    """Return the Monte Carlo standard error of the mean."""
    from arviz_stats.base import array_stats

    # arviz takes values that differ by under 1e-15 for a constant, and q may be that small.
    unit = draws.mean()
    return float(array_stats.mcse(draws / unit) * unit)


def _batch_means(draws: Floats) -> Floats:
    length = draws.shape[1] // _BATCHES
    return draws[:, : length * _BATCHES].reshape(len(draws), _BATCHES, length, *draws.shape[2:]).mean(axis=2)


def _plainly_mixed(draws: Floats) -> bool:
    """Tell whether batch means put R-hat and the effective size far on the safe side of their limits.

    Ranking the draws costs about as much as making them, so it is kept for the close calls and the summary.
    """
    if draws.size < 4 * LEAST_ESS or draws.shape[1] < 10 * _BATCHES:
        return False
    logs = np.log(draws)
    for values in (logs, np.abs(logs - logs.mean())):
        means, variance = _batch_means(values), values.var()
        halves = means.reshape(2 * len(draws), -1).mean(axis=1)
        is_large = variance * means.size > 2.5 * LEAST_ESS * means.var(ddof=1)
        if not (is_large and halves.var(ddof=1) < (HIGHEST_R_HAT - 1) * variance):
            return False
    return True


def convergence_doubt(
    parameters: Mapping[str, Floats], biomass: Floats, years: Ints, sampler: str
) -> str | None:
    """Check the parameters, the last biomass, and the biomass of the year that mixes worst."""
    watched = [-1]
    if (draws := biomass.shape[1]) >= _BATCHES:
        spread = biomass[:, :: max(1, draws // 200)].var(axis=(0, 1))
        watched.append(int(np.argmax(_batch_means(biomass).var(axis=(0, 1)) / np.maximum(spread, 1e-300))))
    series = {**parameters, **{f"B[{years[t]}]": biomass[..., t] for t in watched}}
    figures = {name: (r_hat(one), ess(one)) for name, one in series.items() if not _plainly_mixed(one)}
    failed = {name: (r, n) for name, (r, n) in figures.items() if not (r <= HIGHEST_R_HAT and n >= LEAST_ESS)}
    if not failed:
        return None
    r_hats, sizes = np.array(list(failed.values())).T
    remedy = "Use the sampler 'shear', or raise" if sampler == "single" else "Raise"
    return (
        f"The chains have not converged for {listing(failed, 7)}: R-hat is up to {r_hats.max():.3f} "
        f"(it should be at most {HIGHEST_R_HAT}) and the effective sample size is down to {sizes.min():,.0f} "
        f"(at least {LEAST_ESS}). Do not rely on these results. {remedy} warmup, and draws or thin."
    )
