"""A fit's AIC, with what tells whether another's can be set beside it."""

from __future__ import annotations

import math

import numpy as np

from fishpower._result import Facts
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.logbook import LogbookModel

_DESCRIBES = {"binomial": "presence", "poisson": "counts", "negative-binomial": "counts"}


def needs_rows(model: LogbookModel) -> bool:
    return model.family.name != "lognormal" or model.design.weights is not None


def evidence(model: LogbookModel) -> Facts:
    """The lognormal's AIC is moved from ln CPUE to CPUE, where those of the other families are."""
    design, sums = model.design, model.sample.known_sums
    if needs_rows(model) or sums is None:
        n_positive, log_total = model.sample.batches("AIC").total(_positives)
    else:
        n_positive, log_total = sums.n, sums.margins[0].totals[:, -1].sum() + sums.n * sums.shift[-1]
    fixed = [name for term, name in enumerate(design.term_names) if term not in design.random]
    return {
        "aic": model.aic + 2 * log_total * (model.family.name == "lognormal"),
        "describes": _DESCRIBES.get(model.family.name, "CPUE"),
        "rows": [model.n_obs, n_positive, design.weights],
        "sum_of_ln_cpue": log_total,
        "restricted_to": [model.family.name, *sorted(fixed)] if design.random and design.reml else None,
    }


def _positives(fitted: FittedRows) -> tuple[int, float]:
    positive = fitted.rows.y > -np.inf
    return int(positive.sum()), float(fitted.rows.y.sum(where=positive))


def why_apart(one: Facts, other: Facts) -> str | None:
    """Return why two AICs cannot be compared, or None if they can."""
    is_same = math.isclose(one["sum_of_ln_cpue"], other["sum_of_ln_cpue"], rel_tol=1e-9, abs_tol=1e-6)
    if one["rows"] != other["rows"] or not is_same:
        return "other rows, catches or weights"
    if one["describes"] != other["describes"]:
        return f"a likelihood of {one['describes']}"
    if one["restricted_to"] != other["restricted_to"]:
        return "REML needs the same family and fixed terms; use ML"
    return None
