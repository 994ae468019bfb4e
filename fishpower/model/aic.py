"""A fit's AIC, with what tells whether another's can be set beside it.

Restricted likelihoods can be compared only if the fixed terms span the same space, on the same scale. Names
do not tell that: a month can be a slope or a factor, and a depth in metres or kilometres. So a REML fit also
records two AICs of its fixed terms alone. That of ML tells the space and the family. That of REML tells the
scale too, and is the one by which a fit with no random term can join the comparison.
"""

from __future__ import annotations

import math

import numpy as np

from fishpower._result import Facts
from fishpower.linear.glm.families import Family
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.model.component import ComponentFit
from fishpower.model.fitting import fit_component
from fishpower.model.logbook_fit import LogbookModel


def needs_rows(model: LogbookModel) -> bool:
    return not model.family.is_lognormal or model.spec.weights is not None


def aic_record(model: LogbookModel) -> Facts:
    """The lognormal's AIC is moved from ln CPUE to CPUE, where those of the other families are."""
    spec = model.spec
    sums = model.frame.known_sums
    if needs_rows(model) or sums is None:
        n_positive, log_total = model.frame.batches("AIC").map_reduce(_positives)
    else:
        n_positive = sums.n
        log_total = sums.margins[0].totals[:, -1].sum() + sums.n * sums.shift[-1]
    to_cpue = 2 * log_total if model.family.is_lognormal else 0.0
    weights = spec.weights
    if weights is not None and model.parts[0].frame.spec.weights is None:
        weights = f"{weights}, in the positive part alone"
    facts: Facts = {
        "aic": model.aic + to_cpue,
        "describes": model.family.likelihood_scale,
        "rows": [model.n_obs, n_positive, weights],
        "sum_of_ln_cpue": log_total,
        "restricted_to": None,
    }
    if spec.random and spec.reml:
        fixed = [name for term, name in enumerate(spec.term_names) if term not in spec.random]
        facts["restricted_to"] = [model.family.name, *sorted(fixed)]
        facts["fixed_terms_alone"] = {
            "aic": _aic_without_random_terms(model, restricted=False) + to_cpue,
            "restricted_aic": _aic_without_random_terms(model, restricted=True) + to_cpue,
        }
    return facts


def _aic_without_random_terms(model: LogbookModel, *, restricted: bool) -> float:
    def refit(part: ComponentFit, family: Family) -> ComponentFit:
        spec = part.frame.spec
        fixed = [term for term in range(len(spec.term_names)) if term not in spec.random]
        frame = part.frame.with_terms(*spec.split(fixed))
        # A presence part that omits all the random terms was not restricted in the whole fit either.
        as_mixed = restricted and bool(spec.random)
        return fit_component(frame, family, estimate_shape=model.family.estimates_shape, as_mixed=as_mixed)

    parts = [refit(part, family) for part, family in zip(model.parts, model.family.parts, strict=True)]
    return LogbookModel(model.family, parts, model.dropped).aic


def _positives(batch: CodedBatch) -> tuple[int, float]:
    positive = batch.rows.y > -np.inf
    return int(positive.sum()), float(batch.rows.y.sum(where=positive))


def _same_aic(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-10, abs_tol=1e-4)


def why_apart(one: Facts, other: Facts) -> str | None:
    """Return why two AICs cannot be compared, or None if they can."""
    is_same = math.isclose(one["sum_of_ln_cpue"], other["sum_of_ln_cpue"], rel_tol=1e-9, abs_tol=1e-6)
    if one["rows"] != other["rows"] or not is_same:
        return "other rows, catches or weights"
    if one["describes"] != other["describes"]:
        return f"a likelihood of {one['describes']}"
    if one["restricted_to"] is None and other["restricted_to"] is None:
        return None
    if any(fit["restricted_to"] and not fit.get("fixed_terms_alone") for fit in (one, other)):
        return "an earlier release did not record what REML needs; run it again"
    fixed = one.get("fixed_terms_alone")
    other_fixed = other.get("fixed_terms_alone")
    if fixed and other_fixed and all(_same_aic(fixed[key], other_fixed[key]) for key in fixed):
        return None
    return "REML needs the same family and fixed terms; use ML"


def restricted_like(fit: Facts, mixed: Facts) -> Facts | None:
    """Return a fit's restricted AIC, if it is a REML fit's model without the random terms."""
    fixed = mixed.get("fixed_terms_alone")
    if fit["restricted_to"] is not None or not fixed or not _same_aic(fit["aic"], fixed["aic"]):
        return None
    restricted = fit | {key: mixed[key] for key in ("restricted_to", "fixed_terms_alone")}
    restricted["aic"] = fixed["restricted_aic"]
    return None if why_apart(restricted, mixed) else restricted
