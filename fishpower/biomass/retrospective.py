"""Fits without the last years: how they revise the past, and how well they forecast each index."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Table
from fishpower._errors import listing
from fishpower.biomass.reading import Fishery
from fishpower.biomass.series import Observations
from fishpower.tables.output import make_table, stacked

# The columns of the fits that get a Mohn's rho, where a model has them, and the name of each rho.
_COMPARED = {"estimate": "biomass", "B_over_BMSY": "B_over_BMSY", "u_over_uMSY": "u_over_uMSY"}


class _TableAndRho(NamedTuple):
    """The two members of a Retrospective that it unpacks as."""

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
        Why the retrospective itself may not be reliable.
    """

    mohn_rhos: dict[str, float]
    hindcast: Table
    mase: Table
    warnings: list[str]

    def __new__(cls, table: Table, mohn_rho: float, **others: Any) -> Retrospective:
        # A named tuple has no __init__. Unpickling gives only the pair, and then restores the others.
        self = super().__new__(cls, table, mohn_rho)
        vars(self).update(others)
        return self


class Peel(NamedTuple):
    """What a retrospective keeps of one fit.

    Attributes
    ----------
    columns : dict of str to ndarray of shape (n_years,)
        Its rows of `Retrospective.table`.
    converged : bool
    forecasts : dict of str to float
        Each index's median forecast for the year after its data. Empty for the full fit.
    """

    columns: dict[str, Array]
    converged: bool
    forecasts: dict[str, float]


def compare_peels(data: Fishery, peels: Sequence[Peel]) -> Retrospective:
    """Return the retrospective of the full fit, which comes first, and of those with 1, 2, ... years less."""
    fits = [peel.columns for peel in peels]
    rhos = {name: _mohn_rho(fits, column) for column, name in _COMPARED.items() if column in fits[0]}
    forecasts = {len(peel.columns["year"]): peel.forecasts for peel in peels}
    hindcasts = {name: _hindcast(name, index, forecasts) for name, index in data.indices.items()}
    scores = {
        "index": list(hindcasts),
        "n": [len(hindcast["year"]) for hindcast in hindcasts.values()],
        "mase": [_mase(hindcast) for hindcast in hindcasts.values()],
    }
    warnings = _idle_peel_warnings(data, len(peels) - 1)
    if unmixed := [peel.columns["year"][-1] for peel in peels if not peel.converged]:
        warnings.append(
            f"The retrospective's fits up to {listing(unmixed)} have not converged. Raise draws or thin."
        )
    return Retrospective(
        make_table(stacked(fits), data.is_pandas),
        rhos["biomass"],
        mohn_rhos=rhos,
        hindcast=make_table(stacked(list(hindcasts.values())), data.is_pandas),
        mase=make_table(scores, data.is_pandas),
        warnings=warnings,
    )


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


def _idle_peel_warnings(data: Fishery, peels: int) -> list[str]:
    """Return a warning if most peels remove catches alone, and so cannot show a bias."""
    last_seen = max(index.last_observed_year for index in data.indices.values())
    idle = int(data.years[-1] - last_seen)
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
