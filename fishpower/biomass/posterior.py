"""Summaries of draws, and the posterior predictive check of both models."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints, Table
from fishpower._validation import check_confidence


def describe(draws: Floats, confidence: float) -> dict[str, Floats]:
    """Return the median, standard deviation and equal-tailed interval of each column of (draws, columns)."""
    confidence = check_confidence(confidence)
    ordered = _sorted_columns(draws)
    return {
        "estimate": _quantile(ordered, 0.5),
        "se": ordered.std(axis=1, ddof=1),
        "lower": _quantile(ordered, (1 - confidence) / 2),
        "upper": _quantile(ordered, (1 + confidence) / 2),
    }


def column_medians(draws: Floats) -> Floats:
    """Return the median of each column of (draws, columns). numpy's sort is faster than its median."""
    return _quantile(_sorted_columns(draws), 0.5)


def _sorted_columns(draws: Floats) -> Floats:
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    return ordered


def _quantile(ordered: Floats, share: float) -> Floats:
    """Return np.quantile of each sorted row, without searching it again."""
    position = share * (ordered.shape[1] - 1)
    below = ordered[:, math.floor(position)]
    above = ordered[:, math.ceil(position)]
    return below + (position % 1) * (above - below)


class PredictiveCheck(NamedTuple):
    """What `predictive_check` returns. A p near 0 or 1 marks a misfit.

    Attributes
    ----------
    table : DataFrame
        A row a year, and in an assessment for each index: index (assessments only), year and observed;
        estimate, se, lower and upper of a repeat of the index; residual and process_error, which are means
        in standard deviations; and p, the chance of a repeat above the observation.
    statistics : DataFrame
        A row for the size, extremes and autocorrelation of the errors: statistic, its mean as observed and
        as replicated, and p, the chance that a replicate is larger.
    """

    table: Table
    statistics: Table


class IndexFit(NamedTuple):
    """One index beside each draw's account of it.

    Attributes
    ----------
    years, observed : ndarray of shape (n_years,)
    fitted, spread : ndarray of shape (n_draws, n_years)
        The median of the index, and the standard deviation of its logarithm.
    has_value : ndarray of bool of shape (n_years,), or slice
        Selects the years in which the index was observed. By default all.
    """

    years: Ints
    observed: Floats
    fitted: Floats
    spread: Floats
    has_value: Flags | slice = slice(None)

    @property
    def log_residuals(self) -> Floats:
        return np.log(self.observed / self.fitted)


def compare_with_replicates(
    indices: Mapping[str, Floats], process: Floats, rng: np.random.Generator
) -> dict[str, list[object]]:
    """Compare each draw's standardised errors, (draws, years), with errors made afresh from the model."""
    observed = _discrepancies(indices, process)
    new_process = rng.standard_normal(process.shape)
    new_indices = {name: rng.standard_normal(errors.shape) for name, errors in indices.items()}
    replicated = _discrepancies(new_indices, new_process)
    return {
        "statistic": list(observed),
        "observed": [values.mean() for values in observed.values()],
        "replicated": [values.mean() for values in replicated.values()],
        "p": [np.mean(replicated[name] >= values) for name, values in observed.items()],
    }


def _discrepancies(indices: Mapping[str, Floats], process: Floats) -> dict[str, Floats]:
    """Return statistics of standardised errors, (draws, years), in which a misfit would show."""

    def persistence(errors: Floats) -> Floats:
        return (errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1)

    found = {}
    for name, errors in indices.items():
        found[f"{name}: mean square"] = (errors**2).mean(axis=1)
        found[f"{name}: largest error"] = np.abs(errors).max(axis=1)
        found[f"{name}: autocorrelation"] = persistence(errors)
    return found | {
        "process: mean": process.mean(axis=1),
        "process: mean square": (process**2).mean(axis=1),
        "process: autocorrelation": persistence(process),
    }
