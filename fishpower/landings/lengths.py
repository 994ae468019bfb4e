"""Total length from the length of a headless fish, length at mid-year, and classes from uncertain lengths."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, warn
from fishpower._validation import (
    as_number,
    check_amounts,
    check_array,
    check_number,
    make_fields_plain,
    refuse_values,
)
from fishpower.tables.open import Data, open_table

# A length of 0.3 belongs in the class that starts at 3 * 0.1, which is a little more.
NUDGE = 1 + 1e-12
_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class LengthRelation:
    """The regression ln y = ln(alpha) + beta ln x + error, which predicts one length from another.

    Attributes
    ----------
    alpha, beta : float
        The coefficients.
    s : float, default 0
        The standard deviation of the error.
    n, mean_log_x, Sxx : float, optional
        Of the fish that it was fitted to: their number, the mean of ln x, and the sum of squares of ln
        x about that mean. Without them alpha and beta count as exact.

    Examples
    --------
    >>> dorsal = LengthRelation(alpha=2.1, beta=0.97, s=0.03, n=670, mean_log_x=3.4, Sxx=60.3)
    """

    alpha: float
    beta: float
    s: float = 0.0
    n: float = math.inf
    mean_log_x: float = math.nan
    Sxx: float = math.inf

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_number("alpha", self.alpha, above=0)
        check_number("beta", self.beta, above=0)
        check_number("s", self.s, at_least=0)
        if self.n != math.inf:
            check_number("n", self.n, above=0)
        if self.Sxx != math.inf:
            check_number("Sxx", self.Sxx, above=0)
            if not math.isfinite(as_number(self.mean_log_x)):
                raise InputError("Sxx needs mean_log_x, the mean of ln x in the fitted sample. Give both.")


# One relation, or several to apply in turn.
Relations: TypeAlias = LengthRelation | Sequence[LengthRelation]


@dataclass(frozen=True)
class Growth:
    """Von Bertalanffy growth.

    Attributes
    ----------
    Linf : float
        The asymptotic length.
    K : float
        The growth rate, a year.
    Linf_se, K_se : float, default 0
        Their standard errors.
    correlation : float, default 0
        Between the errors of Linf and K.

    Examples
    --------
    >>> growth = Growth(Linf=140, K=0.1, Linf_se=5, K_se=0.01, correlation=-0.8)
    """

    _: KW_ONLY
    Linf: float
    K: float
    Linf_se: float = 0.0
    K_se: float = 0.0
    correlation: float = 0.0

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_number("Linf", self.Linf, above=0)
        check_number("K", self.K, above=0)
        check_number("Linf_se", self.Linf_se, at_least=0)
        check_number("K_se", self.K_se, at_least=0)
        if not -1 <= as_number(self.correlation) <= 1:
            raise InputError(
                f"The correlation of Linf and K is {self.correlation!r}. It must lie in [-1, 1]."
            )

    @property
    def covariance(self) -> Floats:
        """The covariance of (Linf, K)."""
        return independent_errors(self).T @ independent_errors(self)


def centre_of(relation: LengthRelation) -> float:
    """Return the ln x about which the errors of the level and of the slope are independent."""
    return 0.0 if relation.Sxx == math.inf else relation.mean_log_x


def independent_errors(growth: Growth) -> Floats:
    """Return two independent errors in (Linf, K), one a row, each of one standard deviation."""
    rest = math.sqrt(1 - growth.correlation**2)
    return np.array([[growth.Linf_se, growth.correlation * growth.K_se], [0.0, rest * growth.K_se]])


class ConvertedLengths(NamedTuple):
    """What convert_lengths returns. Both arrays are shaped as the lengths given.

    Attributes
    ----------
    length : ndarray
        The predicted lengths, which are medians.
    variance : ndarray
        Their prediction variances.
    """

    length: Floats
    variance: Floats


class ShiftedLengths(NamedTuple):
    """What shift_lengths returns. Each array is shaped as the arguments broadcast together.

    Attributes
    ----------
    length, variance : ndarray
        The lengths at mid-year, and their variances.
    cov_with_K, cov_with_Linf : ndarray
        Their covariances with the growth parameters.
    """

    length: Floats
    variance: Floats
    cov_with_K: Floats
    cov_with_Linf: Floats


def fit_length_relation(data: Data | None = None, *, x: Any, y: Any) -> LengthRelation:
    """Fit y = alpha x^beta by least squares on the logarithms, with s^2 = RSS / (n - 2).

    Fish that lack either length are left out, with a warning. Source: Fifas and Mtimet, equations 48 to 55.

    Parameters
    ----------
    data : path or table, optional
        One row a fish.
    x, y : str or array_like
        The length that predicts and the length predicted: two columns of `data` or, without it, the
        lengths themselves.

    Returns
    -------
    LengthRelation
        The coefficients, with what their errors need.

    Examples
    --------
    >>> round(fit_length_relation(x=[10, 20, 30, 40], y=[21, 39, 61, 80]).beta, 2)
    0.97
    """
    if data is None:
        data = {"x": check_array("x", x), "y": check_array("y", y)}
        x = "x"
        y = "y"
    rows = open_table(data).read([], [x, y])
    for name in (x, y):
        values = rows.numbers[name]
        rows.refuse(
            (values <= 0) | np.isinf(values), name, "A length is above 0; leave an unknown one empty."
        )
    log_x = np.log(rows.numbers[x])
    log_y = np.log(rows.numbers[y])
    both = ~np.isnan(log_x + log_y)
    log_x = log_x[both]
    log_y = log_y[both]
    n = int(both.sum())
    if n < 3 or np.ptp(log_x) == 0:
        raise InputError(
            f"{n} fish have both {x!r} and {y!r}. A relation needs at least 3, not all of one length."
        )
    if n < rows.n_rows:
        warn(
            f"{rows.n_rows - n:,} of {rows.n_rows:,} fish lack {x!r} or {y!r}: the relation leaves them out."
        )
    dx = log_x - log_x.mean()
    dy = log_y - log_y.mean()
    beta = float(dx @ dy / (dx @ dx))
    if beta <= 0:
        raise InputError(f"{y!r} does not rise with {x!r} (slope {beta:.3g}). Check the two columns.")
    s = math.sqrt(((dy - beta * dx) ** 2).sum() / (n - 2))
    alpha = math.exp(log_y.mean() - beta * log_x.mean())
    return LengthRelation(alpha, beta, s=s, n=n, mean_log_x=float(log_x.mean()), Sxx=float(dx @ dx))


def convert_lengths(lengths: ArrayLike, relations: Relations) -> ConvertedLengths:
    """Predict length through one relation, or through several in turn, such as ventral to dorsal to total.

    Each relation gives y = alpha x^beta and turns the variance v of ln x (0 at first) into::

        v (beta^2 + s^2 / Sxx) + s^2 (1 + 1/n + (ln x - mean_log_x)^2 / Sxx).

    Source: Fifas and Mtimet, equations 48 to 54.

    Parameters
    ----------
    lengths : array_like
        The lengths measured.
    relations : LengthRelation or list of LengthRelation
        Applied in this order.

    Returns
    -------
    ConvertedLengths
        `.length`, and `.variance`, which is y^2 v. Both are shaped as `lengths`.

    Examples
    --------
    >>> convert_lengths([25], LengthRelation(2.1, 0.97, 0.03)).length.round(1)
    array([47.7])
    """
    return predict(
        check_amounts("lengths", lengths, zero_allowed=False), 0.0, chain_of("relations", relations)
    )


def chain_of(name: str, relations: Relations) -> tuple[LengthRelation, ...]:
    """Return one relation, or several, as a tuple. `name` is the argument that gave them."""
    chain = tuple(relations) if isinstance(relations, list | tuple) else (relations,)
    known = tuple(relation for relation in chain if isinstance(relation, LengthRelation))
    if not chain or len(known) < len(chain):
        raise InputError(f"{name} must be a LengthRelation, or a list of them to apply in turn.")
    return known


def predict(lengths: Floats, variance: Floats | float, chain: Sequence[LengthRelation]) -> ConvertedLengths:
    """Apply the equation of convert_lengths to lengths that may already have a variance."""
    log_variance = variance / lengths**2
    for relation in chain:
        slope_variance = relation.s**2 / relation.Sxx
        log_variance = (
            log_variance * (relation.beta**2 + slope_variance)
            + relation.s**2 * (1 + 1 / relation.n)
            + slope_variance * (np.log(lengths) - centre_of(relation)) ** 2
        )
        lengths = relation.alpha * lengths**relation.beta
    return ConvertedLengths(lengths, log_variance * lengths**2)


def shift_lengths(
    lengths: ArrayLike, month: ArrayLike, growth: Growth, *, variance: ArrayLike = 0.0
) -> ShiftedLengths:
    """Give the length at mid-year of fish measured in a month (1 to 12), by von Bertalanffy growth.

    A length L becomes::

        L' = Linf - (Linf - L) exp(-K dt),   dt = (6.5 - month) / 12

    The arguments broadcast. Source: Fifas and Mtimet, equations 56, 57, 60 and 61.

    Parameters
    ----------
    lengths : array_like
        The total lengths L.
    month : array_like
        The month in which each was measured.
    growth : Growth
        Linf and K, with their errors.
    variance : array_like, default 0
        That of L, as convert_lengths gives it.

    Returns
    -------
    ShiftedLengths
        `.length`, `.variance`, `.cov_with_K` and `.cov_with_Linf`, by the delta method.

    Examples
    --------
    >>> shift_lengths([50], 1, Growth(Linf=140, K=0.1)).length.round(1)
    array([54.])
    """
    check_growth(growth)
    months = check_array("month", month)
    refuse_values("month", months, ~((months >= 1) & (months <= 12)), "Months run from 1 to 12.")
    measured = check_amounts("lengths", lengths, zero_allowed=False)
    measured, months, spread = _broadcast(
        lengths=measured, month=months, variance=check_amounts("variance", variance)
    )
    return shift(measured, spread, months, growth)


def check_growth(growth: object) -> None:
    if not isinstance(growth, Growth):
        raise InputError("growth must be a Growth, such as fp.landings.Growth(Linf=140, K=0.1).")


def shift(lengths: Floats, variance: Floats, months: Floats, growth: Growth) -> ShiftedLengths:
    """Apply the equation of shift_lengths to arguments that have been checked."""
    dt = (6.5 - months) / 12
    decay = np.exp(-growth.K * dt)
    gap = (growth.Linf - lengths) * decay
    by_Linf = 1 - decay
    by_K = dt * gap
    (var_Linf, cov), (_, var_K) = growth.covariance
    with_Linf = by_Linf * var_Linf + by_K * cov
    with_K = by_Linf * cov + by_K * var_K
    from_growth = np.maximum(by_Linf * with_Linf + by_K * with_K, 0)
    return ShiftedLengths(growth.Linf - gap, decay**2 * variance + from_growth, with_K, with_Linf)


def lower_bounds(name: str, values: object) -> Floats:
    """Return the lower bounds of length classes."""
    bounds = check_amounts(name, values)
    if bounds.ndim != 1 or not len(bounds):
        raise InputError(f"{name} must list the lower bound of each length class, such as [20, 25, 30].")
    falls = np.diff(bounds) <= 0
    if falls.any():
        k = int(falls.argmax())
        raise InputError(
            f"The length classes are out of order: {bounds[k + 1]:g} follows {bounds[k]:g} in {name}. "
            "Give each lower bound once, in increasing order."
        )
    return bounds


def class_of(lengths: Floats, bounds: Floats) -> Ints:
    """Return each length's class, or -1 below the first. The last class has no upper bound."""
    return np.searchsorted(bounds, lengths * NUDGE, side="right") - 1


def spread_lengths(
    lengths: ArrayLike, variance: ArrayLike, classes: ArrayLike, *, counts: ArrayLike = 1.0
) -> Floats:
    """Return the number of fish in each class, sharing each fish among the classes by its uncertainty.

    A fish is lognormal, with median `lengths` and log standard deviation sqrt(variance) / lengths.
    The first and last class take the tails, so the result sums to the sum of counts.

    Parameters
    ----------
    lengths : array_like
        The median length of each fish.
    variance : array_like
        Of each length, or one for all.
    classes : array_like
        The lower bounds of the classes, in increasing order.
    counts : array_like, default 1
        The number of fish at each length.

    Returns
    -------
    ndarray, shape (n_classes,)
        The expected number in each class.

    Examples
    --------
    >>> spread_lengths([50], [4], [40, 50, 60], counts=[10]).round(2)
    array([5., 5., 0.])
    """
    bounds = lower_bounds("classes", classes)
    given = _broadcast(
        lengths=check_amounts("lengths", lengths, zero_allowed=False),
        variance=check_amounts("variance", variance),
        counts=check_amounts("counts", counts),
    )
    medians, spread, fish = (values.ravel() for values in given)
    return sum((fish[part] @ share for part, share in shares(medians, spread, bounds)), np.zeros(len(bounds)))


def shares(lengths: Floats, variance: Floats, bounds: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield, a block of fish at a time, the share of each fish in each class."""
    block = max(1, _CELLS_AT_ONCE // len(bounds))
    for start in range(0, len(lengths), block):
        part = slice(start, start + block)
        # A fish born after mid-year has no length then; it falls in the first class.
        median = np.maximum(lengths[part], 1e-9)[:, None]
        sd = np.maximum(np.sqrt(variance[part])[:, None] / median, 1e-100)
        below = ndtr(np.log(bounds[1:] / (median * NUDGE)) / sd)
        below[lengths[part] <= 0] = 1
        yield part, np.diff(below, prepend=0.0, append=1.0)


def _broadcast(**arrays: Floats) -> tuple[Floats, ...]:
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError as error:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The shapes differ: {shapes}. Give one value a fish, or one for all.") from error
