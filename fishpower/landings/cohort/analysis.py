"""Length cohort analysis: from catches at length to numbers in the sea and fishing mortality."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import stdtrit

from fishpower._arrays import Floats
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._machine import require_memory, serial_blas
from fishpower._random import Seed, generator
from fishpower._result import records_call
from fishpower._validation import check_confidence, check_integer, check_number
from fishpower.landings.checks import amounts, covariance_matrix, lower_bounds
from fishpower.landings.cohort.reading import catch_to_analyse, period_of, yearly
from fishpower.landings.cohort.result import (
    PARAMETERS,
    CohortAnalysis,
    JonesModel,
    QuantityEstimates,
    class_starting_at,
)
from fishpower.landings.lengths import Growth
from fishpower.landings.numbers_at_length import NumbersAtLength
from fishpower.landings.raising.length_weight import check_classes, length_weight_of
from fishpower.landings.strata import NumbersByGear
from fishpower.tables.values.columns import is_from

_MIN_DRAWS = 100


@records_call("fp.landings.cohort_analysis")
def cohort_analysis(
    lower_lengths: ArrayLike | NumbersAtLength,
    catches: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    *,
    Linf: float,
    K: float,
    M: float,
    terminal_exploitation: float,
    covariance: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    Linf_se: float | None = None,
    K_se: float | None = None,
    growth_correlation: float | None = None,
    M_se: float = 0.0,
    terminal_se: float = 0.0,
    plus_group: float | None = None,
    year: object = None,
    n_years: float | None = None,
    length_weight: tuple[float, float] | None = None,
    se: str = "delta",
    draws: int = 10_000,
    rng: Seed = None,
    confidence: float = 0.95,
) -> CohortAnalysis:
    """Run Jones's length cohort analysis, with Pope's approximation, on a year's catches in a steady state.

        H_i = ((Linf - L_i) / (Linf - L_(i+1)))^(M / 2K)
        N_n = C_n / E;   N_i = N_(i+1) H_i^2 + C_i H_i
        F_n = M E / (1 - E);   F_i = M C_i / (N_i - N_(i+1) - C_i)

    The last class is a plus group, in which F/Z is E = terminal_exploitation. Source: Fifas and Mtimet,
    equation 58.

    lower_lengths  the lower bound of each class; or the result of raise_samples or load_numbers, which
                   brings its catches, gears and covariance
    catches        one number a class, or {gear: such numbers}
    covariance     of the catches, or {gear: that gear's}; or of the catches and Linf, K, M, E together
    Linf_se, K_se, growth_correlation, M_se, terminal_se
                   errors of the parameters: 0, or those of the growth that shifted the lengths
    plus_group     pools the classes from this lower bound upwards
    year           of raised numbers that cover several, the one to analyse; by default their yearly mean
    n_years        how many years the catches cover, where they do not say or say wrongly: it divides them
    length_weight  (a, b) in weight = a length^b, for biomass and to check raised numbers against their weight
    se             "delta", or "monte-carlo" with `draws` and `rng`

    Returns `.N`, `.F` and `.Z` (classes), `.covariance` (of N then F), `.table` and more.

    >>> stock = dict(Linf=100, K=0.2, M=0.2, terminal_exploitation=0.5)
    >>> cohort_analysis([20, 30, 40], [50, 80, 40], **stock).F.round(2)
    array([0.34, 0.81, 0.2 ])
    """
    check_choice("se", se, ("delta", "monte-carlo"))
    confidence = check_confidence(confidence)
    values = (Linf, K, M, terminal_exploitation)
    parameters = {
        name: check_number(name, value, above=0) for name, value in zip(PARAMETERS, values, strict=True)
    }
    if terminal_exploitation >= 1:
        raise InputError(f"terminal_exploitation={terminal_exploitation!r} is F/Z, and must lie below 1.")
    raised = lower_lengths if isinstance(lower_lengths, NumbersAtLength) else None
    relation = length_weight_of(length_weight)
    about: list[tuple[str, object]] = []
    products = None
    if raised is None:
        if year is not None:
            raise InputError("year chooses among raised numbers. Give that year's catches, and leave it out.")
        period = period_of([], n_years)
        bounds = lower_bounds("lower_lengths", lower_lengths)
        parts = _given(catches, covariance, len(bounds))
        df = np.inf
        warnings = []
    elif catches is not None or covariance is not None:
        raise InputError("Raised numbers bring their own catches and covariance. Leave these two out.")
    else:
        bounds = raised.lower_lengths
        warnings = list(raised._warnings)  # noqa: SLF001
        catch, period = catch_to_analyse(raised, year, n_years)
        parts = catch.gears or NumbersByGear([], catch.numbers[None], catch.covariance, catch.with_growth)
        df = float(catch.df @ catch.numbers / max(catch.numbers.sum(), 1e-300))
        if relation:
            products, far = check_classes(
                relation, bounds, catch.numbers, catch.landed_weight, Linf, warnings
            )
            about.append(("Check", f"sum of products {products:.4g} times the landed weight, at mid-class"))
            warnings += far
    parts = yearly(parts, period.n_years)
    warnings = [*period.warnings, *warnings]
    about += [("Years", period.line)] if period.line else []
    errors = (Linf_se, K_se, growth_correlation, M_se, terminal_se)
    joint = _joint_covariance(parts, raised.growth if raised else None, parameters, *errors, warnings)

    inputs = np.append(parts.numbers, list(parameters.values()))
    by_gear = parts.numbers
    if plus_group is not None:
        last = class_starting_at("plus_group", check_number("plus_group", plus_group, at_least=0), bounds)
        about.append(("Classes", f"the plus group pools {len(bounds) - last} of the classes given"))
        pool = np.eye(last + 1)[:, np.minimum(np.arange(len(bounds)), last)]
        pool = block_diag(*[pool] * len(by_gear), np.eye(4))
        bounds = bounds[: last + 1]
        inputs = pool @ inputs
        joint = pool @ joint @ pool.T
    total = inputs[:-4].reshape(len(by_gear), -1).sum(axis=0)
    _check_classes(bounds, total, Linf)
    jones = JonesModel(bounds, len(by_gear), relation)

    with np.errstate(all="ignore"):
        found = {name: values[0] for name, values in jones.outputs(inputs[None]).items()}
        jacobians = jones.jacobians(inputs)
    if not all(np.isfinite(values).all() for values in (*found.values(), *jacobians.values())):
        raise InputError(f"M/K is {M / K:.3g}, which makes the numbers overflow. Give both as rates a year.")
    jacobian = np.vstack([jacobians["N"], jacobians["F"]])
    dropped = {}
    about += _about(parameters, joint, se)
    if np.isnan(joint).any():
        warnings.append("The catches have no variance, so N and F are given with none.")
    if np.isnan(joint).any() or not joint.any():
        joint = np.full_like(joint, np.nan)
    with serial_blas:
        if se == "delta" or np.isnan(joint).any():
            estimates = {name: _delta(found[name], jacobians[name], joint, df, confidence) for name in found}
            result_covariance = jacobian @ joint @ jacobian.T
        else:
            drawn = jones.draws(inputs, joint, _draws(draws, len(inputs)), generator(rng))
            tails = [(1 - confidence) / 2, (1 + confidence) / 2]
            estimates = {
                name: QuantityEstimates(
                    found[name], sample.std(axis=0, ddof=1), *np.quantile(sample, tails, axis=0)
                )
                for name, sample in drawn.items()
            }
            result_covariance = np.cov(np.hstack([drawn["N"], drawn["F"]]), rowvar=False)
            if lost := draws - len(drawn["N"]):
                dropped["draws with impossible parameters"] = lost
            if lost > draws / 100:
                warnings.append(
                    f"{lost / draws:.0%} of the draws were impossible: the errors reflect the rest."
                )
    if joint[-4, -4] > 0 and Linf - 2 * np.sqrt(joint[-4, -4]) <= bounds[-1]:
        warnings.append("Linf is within two standard errors of the plus group. Start the plus group lower.")
    for warning in warnings:
        warn(warning)
    return CohortAnalysis(
        lower_lengths=bounds.copy(),
        catches=total,
        covariance=(result_covariance + result_covariance.T) / 2,
        jacobian=jacobian,
        gears=list(parts.names),
        parameters=parameters,
        confidence=confidence,
        dropped=dropped,
        _estimates=estimates,
        _about=about,
        _method={
            "se": se,
            "length_weight": relation,
            "sum_of_products": products,
            "years": period.names,
            "n_years": period.n_years,
        },
        _warnings=warnings,
        _as_pandas=raised._as_pandas if raised else is_from(catches, "pandas", "Series", "DataFrame"),  # noqa: SLF001
    )


def _given(catches: Any, covariance: Any, size: int) -> NumbersByGear:
    if catches is None:
        raise InputError("Give the catches, one number for each of lower_lengths.")
    if is_from(catches, "pandas", "DataFrame") or is_from(catches, "polars", "DataFrame"):
        catches = {gear: catches[gear] for gear in catches.columns}
    names = list(catches) if isinstance(catches, Mapping) else []
    named = {f"catches[{gear!r}]": catches[gear] for gear in names} or {"catches": catches}
    vectors = [amounts(name, values) for name, values in named.items()]
    for name, vector in zip(named, vectors, strict=True):
        if vector.shape != (size,):
            raise InputError(
                f"{name} has the shape {vector.shape}, and there are {size} lower lengths. Give one catch a "
                "class; the last class has no upper bound."
            )
    n = size * len(vectors)
    if isinstance(covariance, Mapping):
        if set(covariance) != set(names):
            raise InputError(
                f"covariance must have the same gears as the catches: {listing(names) or 'none'}."
            )
        matrix = block_diag(*(covariance_matrix(f"covariance[{g!r}]", covariance[g], size) for g in names))
    else:
        matrix = (
            np.zeros((n, n)) if covariance is None else covariance_matrix("covariance", covariance, n, n + 4)
        )
    return NumbersByGear(names, np.array(vectors), matrix, None)


def _joint_covariance(
    parts: NumbersByGear,
    shifted_by: Growth | None,
    parameters: dict[str, float],
    Linf_se: float | None,
    K_se: float | None,
    correlation: float | None,
    M_se: float,
    terminal_se: float,
    warnings: list[str],
) -> Floats:
    """Return the covariance of the catches, Linf, K, M and the terminal F/Z."""
    if len(parts.covariance) > parts.numbers.size:
        if any((Linf_se, K_se, correlation, M_se, terminal_se)):
            raise InputError(
                "covariance already covers the four parameters. Leave out their standard errors."
            )
        return parts.covariance
    Linf = parameters["Linf"]
    K = parameters["K"]
    same = shifted_by is not None and (shifted_by.Linf, shifted_by.K) == (Linf, K)
    known = shifted_by if shifted_by and same else Growth(Linf=Linf, K=K)
    growth = Growth(
        Linf=Linf,
        K=K,
        Linf_se=known.Linf_se if Linf_se is None else Linf_se,
        K_se=known.K_se if K_se is None else K_se,
        correlation=known.correlation if correlation is None else correlation,
    )
    others = [check_number("M_se", M_se, at_least=0), check_number("terminal_se", terminal_se, at_least=0)]
    joint = block_diag(parts.covariance, growth.covariance, np.diag(others) ** 2)
    if growth == shifted_by and parts.with_growth is not None:
        joint[:-4, -4:-2] = parts.with_growth
        joint[-4:-2, :-4] = parts.with_growth.T
    elif shifted_by:
        warnings.append(
            f"The lengths were shifted to mid-year with other growth (Linf {shifted_by.Linf:g}, K "
            f"{shifted_by.K:g}) or other errors of it, so the catches count as independent of this growth."
        )
    return joint


def _check_classes(bounds: Floats, catches: Floats, Linf: float) -> None:
    if (beyond := bounds >= Linf).any():
        remedy = "Check Linf and its unit." if beyond[0] else _pooling(bounds[~beyond][-1])
        shown = listing(f"{bound:g}" for bound in bounds[beyond])
        raise InputError(f"The classes from {shown} start at or past Linf ({Linf:g}). {remedy}")
    if not catches.any():
        raise InputError("Every catch is 0. Check the catches.")
    if catches[-1] == 0:
        raise InputError(
            f"The plus group, from {bounds[-1]:g}, has no catch. {_pooling(bounds[catches > 0][-1])}"
        )


def _pooling(length: float) -> str:
    return f"Pool the last classes with plus_group={length:g} (--plus-group), or a lower length."


def _draws(draws: int, n_inputs: int) -> int:
    draws = check_integer("draws", draws, at_least=_MIN_DRAWS)
    require_memory(200.0 * draws * n_inputs, f"Monte Carlo with {draws:,} draws", "Use fewer draws.")
    return draws


def _delta(
    estimate: Floats, jacobian: Floats, joint: Floats, df: float, confidence: float
) -> QuantityEstimates:
    """Give intervals on the log scale, with Satterthwaite's allowance for the few days behind the catches."""
    variance = np.maximum(((jacobian @ joint) * jacobian).sum(axis=1), 0)
    sampled = ((jacobian[:, :-4] @ joint[:-4, :-4]) * jacobian[:, :-4]).sum(axis=1)
    share = np.divide(sampled, variance, out=np.zeros(len(variance)), where=variance > 0).clip(1e-4, 1)
    se = np.sqrt(variance)
    margin = stdtrit(df / share**2, (1 + confidence) / 2) * se
    factor = np.exp(np.minimum(margin / np.where(estimate > 0, estimate, 1), 500))
    return QuantityEstimates(
        estimate, se, estimate / factor, np.where(estimate > 0, estimate * factor, margin)
    )


def _about(parameters: dict[str, float], joint: Floats, se: str) -> list[tuple[str, object]]:
    names = ("Linf", "K", "M", "terminal F/Z")
    errors = np.sqrt(joint.diagonal()[-4:])
    spelled = (
        f"{name} {value:g}" + (f" (se {error:.3g})" if error > 0 else "")
        for name, value, error in zip(names, parameters.values(), errors, strict=True)
    )
    exact = [name for name, error in zip(names, errors, strict=True) if error == 0]
    exact = exact if joint[:-4, :-4].any() else ["the catches", *exact]
    method = "by the delta method" if se == "delta" else "by Monte Carlo"
    method += f"; taken as exact: {', '.join(exact)}" if exact else ""
    if not joint.any():
        method = "none, since no input was given a covariance or a standard error"
    return [("Inputs", ", ".join(spelled)), ("Errors", "none" if np.isnan(joint).any() else method)]
