"""Fits without the last years: how they revise the past, and how well they forecast each index."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Table
from fishpower._errors import InputError, listing
from fishpower._random import Seed, generator
from fishpower._result import Facts
from fishpower.biomass.checks import check_count
from fishpower.biomass.posterior import SampledModel, stacked
from fishpower.biomass.series import Observations

# The columns of the fits that get a Mohn's rho, where a model has them, and the name of each rho.
_COMPARED = {"estimate": "biomass", "B_over_BMSY": "B_over_BMSY", "u_over_uMSY": "u_over_uMSY"}


class _TableAndRho(NamedTuple):
    table: Table
    mohn_rho: float


class Retrospective(_TableAndRho):
    """What `retrospective` returns. It unpacks as (table, mohn_rho).

    Attributes
    ----------
    table : DataFrame
        The biomass of each fit by last_year, of the data used, and year. An assessment adds its status.
    mohn_rho : float
        The mean relative gap between each shorter fit's last biomass and the full fit's in that year.
    mohn_rhos : dict of str to float
        The same for "biomass" and, in an assessment, "B_over_BMSY" and "u_over_uMSY".
    hindcast : DataFrame
        A row for each index value in the years left out: index, year, observed, predicted by the fit that
        ends the year before, and naive, the index's previous value.
    mase : DataFrame
        A row an index: n, its values in `hindcast`, and mase, the mean absolute log error of predicted over
        that of naive. Below 1 the model forecasts better than no change. NaN where n is 0.
    warnings : list of str
        Warnings about the retrospective itself.
    """

    mohn_rhos: dict[str, float]
    hindcast: Table
    mase: Table
    warnings: list[str]

    def facts(self) -> Facts:
        """Return what summary.json holds of it."""
        return {
            "mohn_rho": self.mohn_rho,
            "mohn_rhos": self.mohn_rhos,
            "mase": dict(zip(self.mase["index"], map(float, self.mase["mase"]), strict=True)),
        }


def run_retrospective(
    model: SampledModel, peels: int, confidence: float, rng: Seed, threads: int | None
) -> Retrospective:
    """Fit again without the last 1 to `peels` years. One shorter fit is held at a time."""
    peels = check_count("peels", peels, 1)
    n_years = len(model.years)
    if peels > (most := n_years - model.min_years()):
        raise InputError(f"peels={peels} leaves too few years to fit. This series allows at most {most}.")
    rng = generator(rng)
    fits = [_by_year(model, confidence)]
    unmixed = [] if model.converged else [model.years[-1]]
    forecasts = {}
    for n in range(n_years - 1, n_years - peels - 1, -1):
        shorter = model.shortened(n, rng, threads)
        fits.append(_by_year(shorter, confidence))
        forecasts[n] = shorter.forecast_indices(model.data.catch[n])
        if not shorter.converged:
            unmixed.append(shorter.years[-1])

    rhos = {name: _mohn_rho(fits, column) for column, name in _COMPARED.items() if column in fits[0]}
    hindcasts = {name: _hindcast(name, index, forecasts) for name, index in model.observations.items()}
    scores = {
        "index": list(hindcasts),
        "n": [len(hindcast["year"]) for hindcast in hindcasts.values()],
        "mase": [_mase(hindcast) for hindcast in hindcasts.values()],
    }
    result = Retrospective(model.table_of(stacked(fits)), rhos["biomass"])
    result.mohn_rhos = rhos
    result.hindcast = model.table_of(stacked(list(hindcasts.values())))
    result.mase = model.table_of(scores)
    result.warnings = _idle_peels(model, peels)
    if unmixed:
        result.warnings.append(
            f"The retrospective's fits up to {listing(unmixed)} have not converged. Raise draws or thin."
        )
    return result


def _by_year(fit: SampledModel, confidence: float) -> dict[str, Array]:
    last_year = np.full(len(fit.years), fit.years[-1])
    return {"last_year": last_year, "year": fit.years, **fit.revisable(confidence)}


def _mohn_rho(fits: Sequence[Mapping[str, Array]], column: str) -> float:
    """Return the mean relative gap. A year without a catch has no harvest rate to revise, and is left out."""
    full, *shorter = (fit[column] for fit in fits)
    gaps = [values[-1] / full[len(values) - 1] - 1 for values in shorter if full[len(values) - 1] > 0]
    return float(np.mean(gaps)) if gaps else np.nan


def _hindcast(name: str, index: Observations, forecasts: Mapping[int, Mapping[str, float]]) -> dict[str, Any]:
    """Return an index's values beside their forecasts, which are by the year's position and the index."""
    seen = np.flatnonzero(index.observed)
    # A shorter fit that holds an index has two values of it, so each of these has an earlier one.
    ranks = np.flatnonzero([name in forecasts.get(t, ()) for t in seen.tolist()])
    return {
        "index": np.full(len(ranks), name, object),
        "year": index.years[seen[ranks]],
        "observed": index.index[seen[ranks]],
        "predicted": np.array([forecasts[t][name] for t in seen[ranks].tolist()], float),
        "naive": index.index[seen[ranks - 1]],
    }


def _mase(hindcast: Mapping[str, Array]) -> float:
    error = np.abs(np.log(hindcast["observed"] / hindcast["predicted"])).sum()
    naive_error = np.abs(np.log(hindcast["observed"] / hindcast["naive"])).sum()
    return float(error / naive_error) if naive_error > 0 else np.nan


def _idle_peels(model: SampledModel, peels: int) -> list[str]:
    """Return a warning if most peels remove catches alone, and so cannot show a bias."""
    last_seen = max(index.last_observed_year for index in model.observations.values())
    idle = int(model.years[-1] - last_seen)
    if idle >= peels:
        verdict = "The retrospective removes no index value, so it tests nothing"
    elif 2 * idle > peels:
        verdict = f"{idle} of the retrospective's {peels} peels remove no index value, so it tests little"
    else:
        return []
    return [
        f"{verdict}: the last index is of {last_seen}, and a small Mohn's rho is no reassurance. End the "
        f"catches in {last_seen} for this check."
    ]
