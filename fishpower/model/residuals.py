"""Residuals of every family."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import check_choice
from fishpower.linear.evaluation import prior
from fishpower.linear.families import NORMAL
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.predictor import Predictor, exposure

KINDS = ("deviance", "pearson", "response", "working")


def residuals_of(parts: list[Predictor], fitted: FittedRows, kind: str | None) -> Floats:
    check_choice("kind", kind, (None, *KINDS))
    if len(parts) > 1:
        return _of_delta(parts[0], parts[1], fitted, kind or "deviance")
    return _of_part(parts[0], fitted, kind or ("working" if parts[0].family == NORMAL else "deviance"))


def _of_part(part: Predictor, fitted: FittedRows, kind: str) -> Floats:
    """Rows that the part does not use get 0: a separated row is fitted exactly."""
    residuals, family = np.zeros(len(fitted)), part.family
    if part.point is None:
        return residuals
    rows, used = part.own_rows(fitted)
    eta = part.eta(rows)
    if kind == "response":
        values = rows.y - family.mean(eta)
    elif kind == "working":
        values = family.score(rows.y, eta) / family.information(eta)
    elif kind == "pearson" or family == NORMAL:
        values = family.score(rows.y, eta) * np.sqrt(prior(rows) / family.information(eta))
    else:
        values = np.copysign(np.sqrt(prior(rows) * family.deviances(rows.y, eta)), family.score(rows.y, eta))
    residuals[slice(None) if used is None else used] = values
    effort = exposure(family, fitted) if kind == "response" else None
    return residuals if effort is None else residuals / effort


def _of_delta(presence: Predictor, positive: Predictor, fitted: FittedRows, kind: str) -> Floats:
    chance, weights = presence.family.mean(presence.fitted_link(fitted)), prior(fitted.rows)
    # Only Pearson's residual takes a row's weight at its word. The others are about what `predict` gives.
    eta = positive.fitted_link(fitted) + positive.left_variance(fitted.rows) / 2
    amount = positive.positive_mean(eta, weights if kind == "pearson" else None)
    amount = np.where(chance == 0, 0, amount)
    errors = np.exp(fitted.rows.y) - chance * amount
    if kind == "deviance":
        size = np.hypot(_of_part(presence, fitted, kind), _of_part(positive, fitted, kind))
        return np.where(errors > 0, size, -size)
    if kind == "response":
        return errors
    scale = chance * amount
    if kind == "pearson":
        spread = positive.dispersion / weights
        scale = amount * np.sqrt(
            chance * (1 - chance + (np.expm1(spread) if positive.family == NORMAL else spread))
        )
    return np.divide(errors, scale, out=np.zeros(len(errors)), where=scale != 0)
