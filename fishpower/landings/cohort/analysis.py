"""Length cohort analysis: from catches at length to numbers in the sea and fishing mortality."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from fishpower._arrays import Floats
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._machine import serial_blas
from fishpower._random import Seed
from fishpower._result import records_call
from fishpower._validation import check_confidence, check_number
from fishpower.landings.cohort.jones import PARAMETERS, JonesModel, JonesSolution
from fishpower.landings.cohort.reading import YearlyCatch, given_catch, raised_catch
from fishpower.landings.cohort.result import CohortAnalysis, class_starting_at
from fishpower.landings.lengths import Growth
from fishpower.landings.numbers_at_length import NumbersAtLength
from fishpower.landings.raising.length_weight import length_weight_of

PropagationKind: TypeAlias = Literal["delta", "monte-carlo"]


class _ParameterErrors(NamedTuple):
    """The standard errors of the four parameters, and the correlation of Linf and K. None is not given."""

    Linf: float | None
    K: float | None
    correlation: float | None
    M: float
    terminal: float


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
    se: PropagationKind = "delta",
    draws: int = 10_000,
    rng: Seed = None,
    confidence: float = 0.95,
) -> CohortAnalysis:
    """Run Jones's length cohort analysis, with Pope's approximation, on a year's catches in a steady state.

    From the last class, n, downwards::

        H_i = ((Linf - L_i) / (Linf - L_(i+1)))^(M / 2K)
        N_n = C_n / E;   N_i = N_(i+1) H_i^2 + C_i H_i
        F_n = M E / (1 - E);   F_i = M C_i / (N_i - N_(i+1) - C_i)

    The last class is a plus group, in which F/Z is E = terminal_exploitation. Source: Fifas and Mtimet,
    equation 58.

    Parameters
    ----------
    lower_lengths : array_like or NumbersAtLength
        The lower bound of each class; or the result of raise_samples or load_numbers, which brings its
        catches, gears and covariance.
    catches : array_like, mapping of gear to array_like, or DataFrame, optional
        One number a class, in all or for each gear. It is needed unless the numbers were raised.
    Linf, K : float
        Von Bertalanffy's asymptotic length, and growth rate a year.
    M : float
        The natural mortality, a year.
    terminal_exploitation : float
        F/Z in the plus group, between 0 and 1.
    covariance : array_like, or mapping of gear to array_like, optional
        Of the catches, or of each gear's; or of the catches and Linf, K, M and E together.
    Linf_se, K_se, growth_correlation : float, optional
        The errors of growth. By default 0, or those of the growth that shifted the lengths.
    M_se, terminal_se : float, default 0
        The standard errors of M and E.
    plus_group : float, optional
        Pools the classes from this lower bound upwards.
    year : label, optional
        Of raised numbers that cover several years, the one to analyse. By default their yearly mean.
    n_years : float, optional
        How many years the catches cover, where they do not say or say wrongly. It divides them.
    length_weight : tuple of float, optional
        (a, b) in weight = a length^b, for biomass and to check raised numbers against their weight.
    se : {"delta", "monte-carlo"}, default "delta"
        How the errors of the inputs are carried to the results.
    draws : int, default 10,000
        For Monte Carlo: 100 or more.
    rng : int or numpy.random.Generator, optional
        The seed, or the source, of the draws.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    CohortAnalysis
        `.N`, `.F` and `.Z` (classes), `.covariance` (of N then F), `.table` and more.

    Examples
    --------
    >>> stock = dict(Linf=100, K=0.2, M=0.2, terminal_exploitation=0.5)
    >>> cohort_analysis([20, 30, 40], [50, 80, 40], **stock).F.round(2)
    array([0.34, 0.81, 0.2 ])
    """
    check_choice("se", se, get_args(PropagationKind))
    confidence = check_confidence(confidence)
    parameters = {
        name: check_number(name, number, above=0)
        for name, number in zip(PARAMETERS, (Linf, K, M, terminal_exploitation), strict=True)
    }
    if terminal_exploitation >= 1:
        raise InputError(f"terminal_exploitation={terminal_exploitation!r} is F/Z, and must lie below 1.")
    relation = length_weight_of(length_weight)

    if isinstance(lower_lengths, NumbersAtLength):
        if catches is not None or covariance is not None:
            raise InputError("Raised numbers bring their own catches and covariance. Leave these two out.")
        catch = raised_catch(lower_lengths, year=year, n_years=n_years, relation=relation, Linf=Linf)
    else:
        if year is not None:
            raise InputError("year chooses among raised numbers. Give that year's catches, and leave it out.")
        catch = given_catch(lower_lengths, catches, covariance, n_years)
    warnings = [*catch.period.warnings, *catch.warnings]
    about = _describe_catch(catch)

    bounds = catch.bounds
    n_gears = len(catch.by_gear.numbers)
    inputs = np.append(catch.by_gear.numbers, list(parameters.values()))
    errors = _ParameterErrors(
        Linf=Linf_se, K=K_se, correlation=growth_correlation, M=M_se, terminal=terminal_se
    )
    joint = _joint_covariance(catch, parameters, errors, warnings)
    if plus_group is not None:
        last = class_starting_at("plus_group", check_number("plus_group", plus_group, at_least=0), bounds)
        about.append(("Classes", f"the plus group pools {len(bounds) - last} of the classes given"))
        pooling = _pooling_matrix(len(bounds), last, n_gears)
        bounds = bounds[: last + 1]
        inputs = pooling @ inputs
        joint = pooling @ joint @ pooling.T
    total = inputs[:-4].reshape(n_gears, -1).sum(axis=0)
    _check_classes(bounds, total, Linf)
    about += _describe_inputs(parameters, joint, se)

    if np.isnan(joint).any():
        warnings.append("The catches have no variance, so N and F are given with none.")
    if np.isnan(joint).any() or not joint.any():
        joint = np.full_like(joint, np.nan)
    solution = JonesSolution(JonesModel(bounds, n_gears, relation), inputs, joint)
    dropped = {}
    with serial_blas:
        if se == "delta" or np.isnan(joint).any():
            estimates, of_N_and_F = solution.delta_method(catch.df, confidence)
        else:
            estimates, of_N_and_F, n_impossible = solution.monte_carlo(draws, rng, confidence)
            dropped = {"draws with impossible parameters": n_impossible} if n_impossible else {}
            if n_impossible > draws / 100:
                share = n_impossible / draws
                warnings.append(f"{share:.0%} of the draws were impossible: the errors reflect the rest.")
    Linf_variance = joint[-4, -4]
    if Linf_variance > 0 and Linf - 2 * np.sqrt(Linf_variance) <= bounds[-1]:
        warnings.append("Linf is within two standard errors of the plus group. Start the plus group lower.")
    for warning in warnings:
        warn(warning)
    return CohortAnalysis(
        lower_lengths=bounds.copy(),
        catches=total,
        covariance=(of_N_and_F + of_N_and_F.T) / 2,
        jacobian=solution.jacobian,
        gears=list(catch.by_gear.names),
        parameters=parameters,
        confidence=confidence,
        dropped=dropped,
        _estimates=estimates,
        _about=about,
        _method={
            "se": se,
            "length_weight": relation,
            "sum_of_products": catch.sum_of_products,
            "years": catch.period.names,
            "n_years": catch.period.n_years,
        },
        _warnings=warnings,
        _as_pandas=catch.as_pandas,
    )


def _joint_covariance(
    catch: YearlyCatch, parameters: dict[str, float], errors: _ParameterErrors, warnings: list[str]
) -> Floats:
    """Return the covariance of the catches, Linf, K, M and the terminal F/Z. It may add to the warnings."""
    by_gear = catch.by_gear
    if len(by_gear.covariance) > by_gear.numbers.size:
        if any(errors):
            raise InputError(
                "covariance already covers the four parameters. Leave out their standard errors."
            )
        return by_gear.covariance
    shifted_by = catch.shifted_by
    growth = Growth(Linf=parameters["Linf"], K=parameters["K"])
    if shifted_by and (shifted_by.Linf, shifted_by.K) == (growth.Linf, growth.K):
        growth = shifted_by  # whose errors stand where none are given
    given: dict[str, Any] = {"Linf_se": errors.Linf, "K_se": errors.K, "correlation": errors.correlation}
    growth = replace(growth, **{name: error for name, error in given.items() if error is not None})
    M_se = check_number("M_se", errors.M, at_least=0)
    terminal_se = check_number("terminal_se", errors.terminal, at_least=0)
    joint = block_diag(by_gear.covariance, growth.covariance, np.diag([M_se, terminal_se]) ** 2)
    if growth == shifted_by and by_gear.with_growth is not None:
        joint[:-4, -4:-2] = by_gear.with_growth
        joint[-4:-2, :-4] = by_gear.with_growth.T
    elif shifted_by:
        warnings.append(
            f"The lengths were shifted to mid-year with other growth (Linf {shifted_by.Linf:g}, K "
            f"{shifted_by.K:g}) or other errors of it, so the catches count as independent of this growth."
        )
    return joint


def _pooling_matrix(n_classes: int, last: int, n_gears: int) -> Floats:
    """Return the matrix that adds each gear's catches above class `last` to it, and keeps the parameters."""
    of_gear = np.eye(last + 1)[:, np.minimum(np.arange(n_classes), last)]
    return block_diag(*[of_gear] * n_gears, np.eye(len(PARAMETERS)))


def _check_classes(bounds: Floats, catches: Floats, Linf: float) -> None:
    if (beyond := bounds >= Linf).any():
        remedy = "Check Linf and its unit." if beyond[0] else _pooling_advice(bounds[~beyond][-1])
        shown = listing(f"{bound:g}" for bound in bounds[beyond])
        raise InputError(f"The classes from {shown} start at or past Linf ({Linf:g}). {remedy}")
    if not catches.any():
        raise InputError("Every catch is 0. Check the catches.")
    if catches[-1] == 0:
        raise InputError(
            f"The plus group, from {bounds[-1]:g}, has no catch. {_pooling_advice(bounds[catches > 0][-1])}"
        )


def _pooling_advice(length: float) -> str:
    return f"Pool the last classes with plus_group={length:g} (--plus-group), or a lower length."


def _describe_catch(catch: YearlyCatch) -> list[tuple[str, object]]:
    lines: list[tuple[str, object]] = []
    if (ratio := catch.sum_of_products) is not None:
        lines.append(("Check", f"sum of products {ratio:.4g} times the landed weight, at mid-class"))
    if catch.period.line:
        lines.append(("Years", catch.period.line))
    return lines


def _describe_inputs(parameters: dict[str, float], joint: Floats, se: str) -> list[tuple[str, object]]:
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
