"""The variances of a fit's random terms: their table, and the doubts that go with them."""

from __future__ import annotations

from typing import cast

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._core.linear import graph
from fishpower._errors import Impact, RankedWarning, listing
from fishpower._result import Facts
from fishpower._validation import check_confidence
from fishpower.linear.mixed.henderson import MixedModelEquations
from fishpower.linear.mixed.optimiser import VarianceComponents
from fishpower.logbook.prepare import mean_years, times_of
from fishpower.model.checks import sparse_levels
from fishpower.model.component import PART_NAMES, ComponentFit

_FEW_LEVELS = 5
_REJECTED = 0.05


def variance_columns(parts: list[ComponentFit], confidence: float) -> dict[str, Array]:
    confidence = check_confidence(confidence)
    tables = [_of_part(part, confidence) for part in parts]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    owners = np.repeat(np.array(PART_NAMES[: len(parts)], object), [len(table["term"]) for table in tables])
    return {"part": owners} | columns if len(parts) > 1 else columns


def _of_part(part: ComponentFit, confidence: float) -> dict[str, Array]:
    """A term's variance plus the noise in a level's mean is a mean square, as for one balanced factor.

    The interval is that of a chi-square with the same standard error, so it can reach zero.
    """
    from scipy.special import chdtri

    design = part.sample.design
    found = part.estimates
    random = design.random if found is not None else ()
    names = [design.terms[f].name for f in random]
    levels = [_n_levels(part, f) for f in random]
    variance, se, noise, df = (np.zeros(len(random) + 1) for _ in range(4))
    variance[-1] = part.dispersion
    df[-1] = part.df_residual if found is None else 2 / (found.covariance[-1, -1] or np.nan)
    se[-1] = variance[-1] * np.sqrt(2 / df[-1]) if df[-1] else np.nan
    if found is not None and random:
        count = len(random)
        covariance = found.covariance
        variance[:-1] = found.variances
        se[:-1] = found.variances * np.sqrt(
            covariance.diagonal()[:count] + 2 * covariance[:count, -1] + covariance[-1, -1]
        )
        se[:-1][found.is_zero | found.is_capped] = np.nan
        # For one balanced factor, effective = df variance / square and se = square (2 / df)^(1/2).
        spread = found.ratios * part.dispersion
        effective = found.outcome.effective
        freedom = np.fmin((se[:-1] * effective / spread) ** 2 / 2, np.subtract(levels, 1))
        with np.errstate(divide="ignore", invalid="ignore"):  # a variance that is held has no effective level
            at_zero = spread * freedom / effective
        square = np.where(found.is_zero, at_zero, np.fmax(se[:-1] * np.sqrt(freedom / 2), spread))
        noise[:-1] = square - variance[:-1]
        df[:-1] = np.where(found.is_zero, freedom, 2 * (square / se[:-1]) ** 2)
    with np.errstate(all="ignore"):
        lower, upper = (
            np.maximum((variance + noise) * df / chdtri(df, 0.5 + side * confidence / 2) - noise, 0)
            for side in (-1, 1)
        )
    if found is not None and random:
        lower[:-1][found.is_held | found.is_capped] = np.nan
        upper[:-1][found.is_held | found.is_capped] = np.nan
    columns = {
        "term": np.array([*names, "residual"], object),
        "n_levels": np.array([*levels, part.n_obs - part.n_separated]),
        "variance": variance,
        "sd": np.sqrt(variance),
        "se": se,
        "lower": lower,
        "upper": upper,
    }
    return {name: column if part.family.has_dispersion else column[:-1] for name, column in columns.items()}


def _n_levels(part: ComponentFit, factor: int) -> int:
    return int(np.count_nonzero(part.model.sums.margins[factor].counts))


def _mixed(parts: list[ComponentFit]) -> list[tuple[str, ComponentFit, VarianceComponents]]:
    """Return the parts that have variances, each with words that place it."""
    places = [f" in the {name} part" for name in PART_NAMES] if len(parts) > 1 else [""]
    return [
        (place, part, part.estimates) for place, part in zip(places, parts, strict=True) if part.estimates
    ]


def facts(parts: list[ComponentFit]) -> Facts:
    design = parts[-1].sample.design
    variances = {
        f"{design.terms[f].name}{place}": variance
        for place, part, _ in _mixed(parts)
        for f, variance in part.variances.items()
    }
    method = ("REML" if design.reml else "ML") + " with Laplace's approximation" * any(
        part.newton for part in parts
    )
    return {
        "method": method,
        "variances": variances,
        "log_likelihood": sum(part.log_likelihood for part in parts),
        "evaluations": sum(found.evaluations for _, _, found in _mixed(parts)),
    }


def warnings(parts: list[ComponentFit]) -> list[str]:
    design = parts[-1].sample.design
    if not design.random:
        return []
    held = []
    zeros = []
    few = []
    texts: list[str] = []
    for place, part, found in _mixed(parts):
        for factor, is_held, is_zero in zip(part.variances, found.is_held, found.is_zero, strict=True):
            name = f"{design.terms[factor].name!r}{place}"
            if is_held:
                held.append(name)
            elif is_zero:
                zeros.append(name)
            elif _n_levels(part, factor) < _FEW_LEVELS:
                few.append(name)
        texts += sparse_levels.poor_variances(part, place)
        texts += sparse_levels.biased_years(part, place)
    if held:
        text = (
            f"The few rows that are fitted cannot tell the variance of {listing(held)} from the other terms, "
            "as when each level has one catch. It is set to zero."
        )
        texts.append(RankedWarning(text, Impact.OTHER_RESULTS))
    if zeros:
        text = (
            f"The variance of {listing(zeros)} is estimated at zero, so its effects are all 1 and the fit is "
            "that without it. The table of variances says how large it may be."
        )
        texts.append(RankedWarning(text, Impact.NONE))
    if few:
        text = f"With under {_FEW_LEVELS} levels, the variance of {listing(few)} is barely known."
        texts.append(RankedWarning(f"{text} Make it fixed.", Impact.INTERVALS))
    if design.ignored_weights is not None:
        texts.append(
            f"The weights {design.ignored_weights!r} are not used. A weight is a precision, and a count has "
            "none to set: beside random terms it would invent a variance between levels. Put the size of a "
            "haul in the effort, or use family='tweedie'."
        )
    if design.with_role("vessel") in design.random:
        texts += _linked_by_assumption(parts[-1])
        if design.with_role("year") is not None and design.mean_year is None:
            texts += _drift(parts)
    return texts


def _linked_by_assumption(part: ComponentFit) -> list[str]:
    design = part.sample.design
    sums, _ = part.model.sums.compacted()
    split = []
    for role in ("year", "stratum"):
        if (factor := design.with_role(role)) is not None:
            cells = sums.pairs[0, factor] if (0, factor) in sums.pairs else sums.pairs[factor, 0]
            if (count := graph.components(cells.starts, cells.columns, cells.width)[1]) > 1:
                split.append(f"{design.terms[factor].name!r} falls into {count:,} groups")
    if not split:
        return []
    return [
        f"{' and '.join(split)} that share no vessel. They are compared only by the assumption that their "
        "vessels fish equally well on average, which the data cannot check."
    ]


def _drift(parts: list[ComponentFit]) -> list[str]:
    """Test whether power goes with a vessel's mean year: the score test of Mundlak's covariate."""
    from scipy.special import ndtr

    tests = [(*test, place) for place, part, _ in _mixed(parts) if (test := _mean_year_test(part))]
    if not tests:
        return []
    score, slope, bias, place = max(tests, key=lambda test: abs(test[0]))
    if (p := 2 * len(tests) * ndtr(-abs(score))) >= _REJECTED:
        return []
    return [
        f"Vessels that fished later are {'better' if slope > 0 else 'worse'}{place} "
        f"({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'}). A random vessel assumes that they are not, and "
        f"pulls the index towards nominal CPUE: by about {np.expm1(bias):+.1%} or more from the first year "
        "to the last. Keep the vessel fixed, or add mundlak=True (--mundlak)."
    ]


def _mean_year_test(part: ComponentFit) -> tuple[float, float, float] | None:
    """Return the score, the covariate's slope, and what leaving it out adds to the last year over the first.

    The covariate is constant within vessels, so its normal equation comes from the ridge alone.
    """
    if part.omits(0) or part.omits(1):
        return None
    model = cast(MixedModelEquations, part.information)
    design = part.sample.design
    years = model.blocks[1]
    ridge = model.ridge[0]
    times = times_of(design.terms[1], part.sample.levels[1])[part.places[1]]
    pull: Floats = np.zeros(model.size)
    pull[model.blocks[0]] = ridge * mean_years(model.sums, times)
    solved = model.inverse_times(pull[:, None])[:, 0]
    whole = (pull**2).sum() / ridge
    if not (information := whole - (pull * solved).sum()) > 1e-13 * whole or np.ptp(pull) < 1e-9 * ridge:
        return None
    slope = (pull * part.coefficients).sum() / information
    bias = -slope * (solved[years][times.argmax()] - solved[years][times.argmin()])
    return slope * np.sqrt(information / part.dispersion), slope, bias
