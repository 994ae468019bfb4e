"""The model built up a term at a time: the year first, then the others in their order, and any fields."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower.logbook.spec import CONSTANT
from fishpower.model.component import PART_NAMES
from fishpower.model.logbook_fit import LogbookModel


class ModelStep(NamedTuple):
    """What is kept of each smaller fit, which may itself be as large as the rows.

    Attributes
    ----------
    term : str
        The term that this step added.
    n_parameters : int
    deviances : list of float
        One for each part of the model.
    aic : float
    log_index : ndarray of shape (years,), or None
        None until the model has a year.
    """

    term: str
    n_parameters: int
    deviances: list[float]
    aic: float
    log_index: Floats | None


def take_steps(fit: LogbookModel) -> list[ModelStep]:
    names = fit.spec.term_names
    year = fit.spec.with_role("year")
    order = [t for t in range(len(names)) if not fit.is_factor(t) or fit.spec.terms[t] != CONSTANT]
    order.sort(key=lambda term: (term != year, term in fit.spec.field_terms))
    added = ["(constant)", *(names[term] for term in order)]
    return [_step(name, fit, order[:k] if k < len(order) else None) for k, name in enumerate(added)]


def _step(name: str, whole: LogbookModel, terms: list[int] | None) -> ModelStep:
    """Fit these terms alone. None stands for the whole model."""
    fit = whole if terms is None else whole.refit(terms, same_shape=True)
    if whole.spec.random and whole.spec.reml:
        aic = np.nan  # restricted likelihoods of different fixed terms cannot be compared
    elif terms is not None and whole.family.estimates_shape:
        aic = whole.refit(terms).aic
    else:
        aic = fit.aic
    log_index = None
    if fit.spec.with_role("year") is not None:
        effects = fit.index_effects()
        log_index = np.where(effects.contrast.estimable, effects.log_effect, np.nan)
    n_parameters = fit.n_parameters + sum(len(part.variances) + part.n_correlations for part in fit.parts)
    return ModelStep(name, n_parameters, [part.deviance for part in fit.parts], aic, log_index)


def term_columns(fit: LogbookModel, steps: list[ModelStep]) -> dict[str, Array]:
    sizes = np.array([step.n_parameters for step in steps])
    by_part = np.array([step.deviances for step in steps])
    deviance = by_part.sum(axis=1)
    aic = np.array([step.aic for step in steps])
    with np.errstate(divide="ignore", invalid="ignore"):
        cumulative = 1 - deviance / deviance[0]
        parts = 1 - by_part / by_part[0]
    columns = {
        "term": np.array([step.term for step in steps], object),
        "df": np.diff(sizes, prepend=0),
        "deviance": deviance,
        "explained": np.diff(cumulative, prepend=0),
        "cumulative": cumulative,
        "aic": np.where(np.isfinite(aic), aic, np.nan),
    }
    if len(fit.parts) > 1:
        columns |= {f"cumulative_{name}": shares for name, shares in zip(PART_NAMES, parts.T, strict=True)}
    return columns


def step_columns(steps: list[ModelStep], years: Array) -> dict[str, Array]:
    logs = np.array([step.log_index for step in steps[1:]], float)
    # One set of years scales every step, or a year lost on the way would shift all the others.
    has_trend = np.isfinite(logs).sum(axis=1) >= min(2, len(years))
    logs[~has_trend] = np.nan
    common = np.isfinite(logs[has_trend]).all(axis=0)
    logs -= logs[:, common].mean(axis=1, keepdims=True) if common.any() else np.nan
    return {
        "step": np.repeat(np.arange(1, len(steps)), len(years)),
        "term": np.repeat(np.array([step.term for step in steps[1:]], object), len(years)),
        "year": np.tile(years, len(logs)),
        "estimate": np.exp(logs).ravel(),
    }
