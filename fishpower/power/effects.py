"""Reference conventions, and the table in which every effect is given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing, suggestion, warn
from fishpower._special import unbiased_exp
from fishpower.power.terms import Levels
from fishpower.tables.labels import find_levels


class Convention(NamedTuple):
    lambdas: Floats  # sum to 1
    estimable: Flags  # the levels that can be compared with the reference

    def relative(self, values: Floats) -> Floats:
        used = self.lambdas != 0
        # Not a BLAS product: that would wake its threads, which then spin against those of the next fit.
        return values - (self.lambdas[used] * values[used]).sum()


def convention(reference: Any, name: str, levels: Levels, groups: Ints) -> Convention:
    """Read a level, a mapping of level to lambda, or None for equal lambdas over group 1.

    Group 0 holds the levels that have no finite effect.
    """
    if reference is None:
        return Convention((groups == 1) / max(np.count_nonzero(groups == 1), 1), groups == 1)
    shares = dict(reference) if isinstance(reference, Mapping) else None
    wanted = [reference] if shares is None else list(shares)
    shown = levels.shown()
    places = find_levels(shown, [":".join(map(str, w)) if isinstance(w, tuple | list) else w for w in wanted])
    if (places < 0).any():
        unknown = wanted[int(places.argmin())]
        raise InputError(
            f"The reference {unknown!r} is not a level of {name!r} among the fitted rows."
            f"{suggestion(unknown, shown)} The levels are {listing(shown, 10)}."
        )
    try:
        given = np.ones(1) if shares is None else np.array(list(shares.values()), float)
    except (TypeError, ValueError):
        given = np.full(len(places), np.nan)
    if not (np.isfinite(given).all() and given.sum() > 1e-9 * np.abs(given).sum()):
        raise InputError("The reference's lambdas must be finite numbers with a positive sum.")
    lambdas = np.bincount(places, given / given.sum(), levels.size)
    touched = np.unique(groups[lambdas != 0])
    if touched[0] == 0:
        raise InputError(
            f"The reference {listing(shown[(lambdas != 0) & (groups == 0)])} of {name!r} has no finite "
            "effect, because its catches are all zero or are separated. Choose another level."
        )
    if len(touched) > 1:
        raise InputError(
            f"The reference mixes levels of {name!r} that cannot be compared: components "
            f"{listing(touched)}. Take them all from one component."
        )
    return Convention(lambdas, groups == touched[0])


def laurent_factors(variances: Floats, df: int) -> Floats:
    """Return what makes exp(effect) unbiased, when its variance is a known multiple of a chi-square on df."""
    half, order = np.nan_to_num(variances) / 2, max(df, 1) / 2
    factors = unbiased_exp(-half, 1.0, 2 * order)
    # The factor is a Bessel function, whose first zero lies near this bound. Past it, it swings about zero.
    lost = ~(factors > 0) | (2 * np.sqrt(order * half) > np.sqrt(order) * (np.sqrt(order + 1) + 1))
    if lost.any():
        warn(f"{lost.sum():,} estimates are NaN: they are too uncertain for Laurent's correction.")
    return np.where(lost | np.isnan(variances), np.nan, factors)


def effect_columns(
    *,
    level: Array,
    n: Ints,
    weight: Floats,
    log_effect: Floats,
    se: Floats | None,
    estimable: Flags,
    component: Ints,
    df: float,
    confidence: float,
) -> dict[str, Array]:
    """Return the columns of an effect table."""
    intervals = interval_columns(log_effect, se, estimable, df, confidence)
    return {"level": level, "n": n, "weight": weight, **intervals, "component": component}


def interval_columns(
    log_effect: Floats, se: Floats | None, estimable: Flags, df: float, confidence: float
) -> dict[str, Array]:
    """Return estimates with t intervals on df degrees of freedom."""
    log_effect = np.where(estimable, log_effect, np.nan)
    with np.errstate(over="ignore"):
        if se is None:
            se = lower = upper = np.full(len(log_effect), np.nan)
        else:
            from scipy.special import stdtrit

            se = np.where(estimable, se, np.nan)
            reach = stdtrit(df, 0.5 + confidence / 2) * se
            lower, upper = np.exp(log_effect - reach), np.exp(log_effect + reach)
        estimate = np.exp(log_effect)
    return {
        "log_effect": log_effect,
        "se": se,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "estimable": estimable,
    }
