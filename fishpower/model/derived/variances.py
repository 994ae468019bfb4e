"""The variances of a fit's random terms: their table, and what a summary says of them."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._result import Facts
from fishpower._validation import check_confidence
from fishpower.linear.mixed.optimiser import VarianceComponents
from fishpower.model.component import PART_NAMES, ComponentFit, stacked_by_part


def variance_columns(parts: list[ComponentFit], confidence: float) -> dict[str, Array]:
    confidence = check_confidence(confidence)
    return stacked_by_part([_of_part(part, confidence) for part in parts])


def _of_part(part: ComponentFit, confidence: float) -> dict[str, Array]:
    """Return a row for each random term, and then one for the residual if the family has a dispersion.

    A term's variance plus the noise in a level's mean is a mean square, as for one balanced factor. The
    interval is that of a chi-square with the same standard error, less the noise, so it can reach zero.
    """
    from scipy.special import chdtri

    estimates = part.estimates
    n_levels = [count_levels(part, factor) for factor in part.variances]
    variance = np.array([*part.variances.values(), part.dispersion])
    se, noise, df = np.zeros((3, len(variance)))
    df[-1] = part.df_residual if estimates is None else 2 / (estimates.covariance[-1, -1] or np.nan)
    se[-1] = variance[-1] * np.sqrt(2 / df[-1]) if df[-1] else np.nan
    if estimates is not None and part.variances:
        se[:-1], noise[:-1], df[:-1] = _as_mean_squares(estimates, part.dispersion, n_levels)
    with np.errstate(all="ignore"):
        lower = np.maximum((variance + noise) * df / chdtri(df, 0.5 - confidence / 2) - noise, 0)
        upper = np.maximum((variance + noise) * df / chdtri(df, 0.5 + confidence / 2) - noise, 0)
    columns = {
        "term": np.array([*(part.frame.spec.terms[f].name for f in part.variances), "residual"], object),
        "n_levels": np.array([*n_levels, part.n_obs - part.n_separated]),
        "variance": variance,
        "sd": np.sqrt(variance),
        "se": se,
        "lower": lower,
        "upper": upper,
    }
    if not part.family.has_dispersion:
        columns = {name: column[:-1] for name, column in columns.items()}
    return columns if part.frame.spec.fields is None else _with_fields(part, columns, confidence)


def _with_fields(part: ComponentFit, columns: dict[str, Array], confidence: float) -> dict[str, Array]:
    """Add the rows of the range and rho, and the column `estimate`, which is the variance in the other rows.

    A field is no balanced factor, so its intervals are Wald's on the scale of the search.
    """
    from scipy.special import ndtri

    columns = {
        "term": columns["term"],
        "n_levels": columns["n_levels"],
        "estimate": columns["variance"],
    } | columns
    if (estimates := part.estimates) is None:
        return columns
    sides = ndtri(0.5 + confidence / 2) * np.array([[-1], [1]])
    count = len(estimates.ratios)
    of_fields = np.arange(count - len(part.frame.spec.field_terms), count)
    rows = of_fields[columns["se"][of_fields] > 0]
    variances = columns["variance"][rows]
    with np.errstate(over="ignore"):
        columns["lower"][rows], columns["upper"][rows] = variances * np.exp(
            sides * columns["se"][rows] / variances
        )

    searched = estimates.correlations
    errors = np.sqrt(estimates.covariance.diagonal()[count : count + len(searched)])
    errors[~estimates.correlation_is_free] = np.nan
    values = correlations_of(estimates)
    lower, upper = (_from_search(ends) for ends in searched + sides * errors)
    added = {
        "term": np.array(list(values), object),
        "n_levels": np.zeros(len(values), np.int64),
        "estimate": np.array(list(values.values())),
        "se": errors * np.append(np.exp(searched[0]), 1 - np.tanh(searched[1:]) ** 2),
        "lower": lower,
        "upper": upper,
    }
    absent = np.full(len(values), np.nan)
    return {name: np.insert(column, count, added.get(name, absent)) for name, column in columns.items()}


def _from_search(searched: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.append(np.exp(searched[0]), np.tanh(searched[1:]))


def correlations_of(estimates: VarianceComponents) -> dict[str, float]:
    """Return the fields' range in km, and any rho. They are NaN if the fields that they describe are gone."""
    values = _from_search(estimates.correlations)
    return dict(
        zip(("range", "rho"), np.where(estimates.correlation_matters, values, np.nan).tolist(), strict=False)
    )


def field_facts(parts: list[ComponentFit]) -> Facts:
    fields = parts[-1].frame.spec.fields
    assert fields is not None and fields.structure is not None and fields.domain is not None
    return {
        "kind": fields.kind,
        "coordinates": list(fields.grid.columns),
        "cell": list(fields.grid.sides),
        "degrees": fields.grid.degrees,
        "n_cells": fields.structure.lattice.size,
        "domain": fields.domain.name,
        "area": float(fields.domain.areas.sum()),
        "correlations": {
            f"{name}{place}": value
            for place, _, estimates in with_variances(parts)
            for name, value in correlations_of(estimates).items()
        },
    }


def _as_mean_squares(
    estimates: VarianceComponents, dispersion: float, n_levels: list[int]
) -> tuple[Floats, Floats, Floats]:
    """Return each variance's standard error, and the noise and degrees of freedom of its mean square."""
    count = len(n_levels)
    covariance = estimates.covariance
    # ln variance = ln ratio + ln dispersion, which is the last parameter.
    of_logarithm = covariance.diagonal()[:count] + 2 * covariance[:count, -1] + covariance[-1, -1]
    se = estimates.variances * np.sqrt(of_logarithm)
    se[estimates.is_zero | estimates.is_capped] = np.nan
    # For one balanced factor, effective = df variance / mean square, and se = mean square (2 / df)^(1/2).
    unfloored = estimates.ratios * dispersion
    effective = estimates.outcome.effective
    freedom = np.fmin((se * effective / unfloored) ** 2 / 2, np.subtract(n_levels, 1))
    with np.errstate(divide="ignore", invalid="ignore"):  # a variance that is held has no effective level
        at_zero = unfloored * freedom / effective
    mean_square = np.where(estimates.is_zero, at_zero, np.fmax(se * np.sqrt(freedom / 2), unfloored))
    df = np.where(estimates.is_zero, freedom, 2 * (mean_square / se) ** 2)
    df[estimates.is_held | estimates.is_capped] = np.nan
    return se, mean_square - estimates.variances, df


def count_levels(part: ComponentFit, factor: int) -> int:
    return int(np.count_nonzero(part.equations.sums.margins[factor].counts))


def with_variances(parts: list[ComponentFit]) -> list[tuple[str, ComponentFit, VarianceComponents]]:
    """Return the parts that have variances, each with words that place it."""
    level_indices = [f" in the {name} part" for name in PART_NAMES] if len(parts) > 1 else [""]
    return [
        (place, part, part.estimates)
        for place, part in zip(level_indices, parts, strict=True)
        if part.estimates
    ]


def variance_facts(parts: list[ComponentFit]) -> Facts:
    spec = parts[-1].frame.spec
    variances = {
        f"{spec.terms[f].name}{place}": variance
        for place, part, _ in with_variances(parts)
        for f, variance in part.variances.items()
    }
    method = "REML" if spec.reml else "ML"
    if any(part.newton for part in parts):
        method += " with Laplace's approximation"
    return {
        "method": method,
        "variances": variances,
        "log_likelihood": sum(part.log_likelihood for part in parts),
        "evaluations": sum(found.evaluations for _, _, found in with_variances(parts)),
    }
