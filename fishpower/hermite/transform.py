"""The anamorphosis of one variable: its Hermite coefficients, and both transforms."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Ints, Table
from fishpower._core.hermite import series as kernels
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower._result import Result, records_call
from fishpower._text import Summary
from fishpower.hermite._checks import check_whole, points
from fishpower.hermite.series import evaluate_series
from fishpower.tables.build import make_table
from fishpower.tables.columns import as_column, is_from, to_numbers

_INVERSE_DEGREE = 6


class _Classes(NamedTuple):
    values: Floats
    counts: Ints
    cuts: Floats
    scores: Floats


class Anamorphosis(Result):
    """A variable as a function of a standard normal one, Z = sum c_n h_n(Y). `anamorphosis` makes it.

    `coefficients` holds c_0 to c_degree in the basis h_n = He_n / sqrt(n!). The distinct `values` occur
    `counts` times; `cuts` part their classes on the normal scale, and `scores` are the classes' means.
    """

    def __init__(
        self,
        ascending: Floats,
        degree: int,
        *,
        share: float | None = None,
        inverse: str = "monotone",
        missing: int = 0,
        signed: bool = False,
        threads: int | None = None,
        as_pandas: bool = False,
    ) -> None:
        self._ascending, self._signed, self._threads, self._as_pandas = ascending, signed, threads, as_pandas
        self._doubts: list[str] = []
        self.n_obs = len(ascending)
        self.dropped = {"missing value": missing} if missing else {}
        self.coefficients = kernels.coefficients(ascending, degree, thread_count(threads))
        if share is not None:
            self.coefficients = self.coefficients[: self.degree_for(share) + 1]
        self._polynomial = self._fit_polynomial() if inverse == "polynomial" else None

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @lazy
    def variance(self) -> float:
        """The variance of the values, with divisor n: the limit of sum c_n^2 over n >= 1."""
        return float(self._ascending.var())

    @property
    def variance_share(self) -> Floats:
        """The share of the variance that degrees 1 to n hold together, for n = 0 to degree."""
        return np.cumsum(np.append(0.0, self.coefficients[1:] ** 2)) / self.variance

    def degree_for(self, share: float = 0.99) -> int:
        """Return the lowest degree that holds this share of the variance.

        If none does, it warns and returns the highest. The steps between few distinct values converge slowly.
        """
        if not (isinstance(share, numbers.Real) and 0 < share < 1):
            raise InputError(f"share={share!r} must lie between 0 and 1, such as 0.99.")
        held = self.variance_share
        if held[-1] < share:
            self._doubt(
                f"Degree {self.degree} holds {held[-1]:.2%} of the variance, short of {share:.2%}. "
                "Raise the degree, or ask for a smaller share."
            )
        return min(int(np.searchsorted(held, share)), self.degree)

    @lazy
    def _classes(self) -> _Classes:
        ascending, n = self._ascending, self.n_obs
        below = np.flatnonzero(ascending[1:] != ascending[:-1]) + 1
        cuts, density = kernels.cuts(below.astype(float), n, thread_count(self._threads))
        counts = np.diff(below, prepend=0, append=n)
        scores = -np.diff(density, prepend=0.0, append=0.0) * n / counts
        # Rounding must not carry the score of a very narrow class past its cuts.
        np.minimum(scores[:-1], cuts, out=scores[:-1])
        np.maximum(scores[1:], cuts, out=scores[1:])
        return _Classes(ascending[np.append(0, below)], counts, cuts, scores)

    @property
    def values(self) -> Floats:
        return self._classes.values.copy()

    @property
    def counts(self) -> Ints:
        return self._classes.counts.copy()

    @property
    def cuts(self) -> Floats:
        return self._classes.cuts.copy()

    @property
    def scores(self) -> Floats:
        return self._classes.scores.copy()

    def to_raw(self, y: ArrayLike, *, monotone: bool = False) -> Floats:
        """Return the series sum c_n h_n(y), in the shape of y.

        A polynomial swings about tied values, and far off beyond the extreme scores. monotone=True gives
        the exact inverse of the monotone `to_normal` instead, which is NaN beyond them.
        """
        if monotone:
            at, classes = points(y, "normal values", signed=True), self._classes
            return np.interp(at, classes.scores, classes.values, np.nan, np.nan)
        return evaluate_series(self.coefficients, y, threads=self._threads)

    def to_normal(self, z: ArrayLike) -> Floats:
        """Return the normal score of each z, or NaN outside the observed range.

        An observed value gets the mean of its class, and others are interpolated, unless the anamorphosis
        was made with inverse="polynomial".
        """
        at, classes = points(z, "values", signed=self._signed), self._classes
        if self._polynomial is None:
            return np.interp(at, classes.values, classes.scores, np.nan, np.nan)
        return self._polynomial(np.where((at < classes.values[0]) | (at > classes.values[-1]), np.nan, at))

    def conditional_expectation(self, y: ArrayLike, *, rho: float) -> Floats:
        """Return sum c_n rho^n h_n(y): the mean where a normal variable with correlation rho equals y."""
        return evaluate_series(self.coefficients, y, rho=rho, threads=self._threads)

    def _fit_polynomial(self) -> Polynomial:
        values, counts, _, scores = self._classes
        degree = min(_INVERSE_DEGREE, len(values) - 1)
        # With full=True numpy leaves a poor rank to us: the check below is the one that matters.
        polynomial, _ = Polynomial.fit(values, scores, degree, w=np.sqrt(counts), full=True)
        slope = polynomial.deriv()
        roots = slope.roots()
        turns = roots.real[(roots.imag == 0) & (roots.real > values[0]) & (roots.real < values[-1])]
        edges = np.concatenate([values[:1], np.sort(turns), values[-1:]])
        if len(falling := np.flatnonzero(slope((edges[1:] + edges[:-1]) / 2) < 0)):
            stretches = listing(f"from {edges[k]:.6g} to {edges[k + 1]:.6g}" for k in falling)
            self._doubt(
                f"The inverse polynomial of degree {degree} is not monotone: it falls {stretches}, so there "
                'a larger value gets a smaller score. Use inverse="monotone".'
            )
        return polynomial

    def _doubt(self, message: str) -> None:
        if message not in self._doubts:
            self._doubts.append(message)
        warn(message)

    def table(self) -> Table:
        """Return one row a degree: degree, coefficient and the cumulated variance_share."""
        columns = {"degree": np.arange(self.degree + 1), "coefficient": self.coefficients}
        return make_table(columns | {"variance_share": self.variance_share}, self._as_pandas)

    def summary(self) -> Summary:
        low, high, held = self._ascending[0], self._ascending[-1], self.variance_share
        degrees = [n for n in dict.fromkeys([1, 2, 9, self.degree]) if n <= self.degree]
        lines = [
            ("Values", f"{self.n_obs:,} from {low:g} to {high:g}, {len(self._classes.values):,} distinct"),
            *(("Dropped", f"{count:,}: {reason}") for reason, count in self.dropped.items()),
            ("Mean", f"{self.coefficients[0]:g}, with standard deviation {self.variance**0.5:g}"),
            ("Variance held", ", ".join(f"{held[n]:.2%} by degree {n}" for n in degrees)),
            ("Inverse", "monotone interpolation" if self._polynomial is None else "least-squares polynomial"),
            *(("Warning", doubt) for doubt in self._doubts),
        ]
        return Summary.of("Hermite anamorphosis", lines)

    def _facts(self) -> dict[str, Any]:
        facts = {"n_obs": self.n_obs, "degree": self.degree, "variance": self.variance}
        return facts | {"coefficients": self.coefficients, "dropped": self.dropped, "warnings": self._doubts}

    def _main_table(self) -> Table:
        return self.table()

    def __repr__(self) -> str:
        return f"<Anamorphosis of {self.n_obs:,} values, degree {self.degree}>"


@records_call("fp.hermite.anamorphosis")
def anamorphosis(
    values: ArrayLike,
    degree: int = 30,
    *,
    share: float | None = None,
    inverse: str = "monotone",
    allow_negative: bool = False,
    threads: int | None = None,
) -> Anamorphosis:
    """Expand the distribution of one column of values in normalised Hermite polynomials.

    With distinct values z_j, and cuts y_j at the normal quantiles of their cumulated shares,

        c_0 = mean,    c_n = n^(-1/2) sum_j (z_(j+1) - z_j) h_(n-1)(y_j) g(y_j),    h_n = He_n / sqrt(n!).

    This is equation 7 of Bez and Mahé in the basis that its factor belongs to, exact for ties and zeros.

    degree: the highest, up to 200, so there are degree + 1 coefficients.
    share: stop at the lowest degree that holds this share of the variance.
    inverse: "monotone", or "polynomial" for the paper's fit of degree 6, which warns where it falls.
    allow_negative: accept a variable that, unlike a catch or an effort, can be negative.

    Missing values are left out, and counted in `.dropped`.

    >>> fitted = anamorphosis([0, 0, 1, 1, 2, 5], degree=9)
    >>> float(fitted.coefficients[0]), fitted.to_normal([0, 5, 6]).round(2)
    (1.5, array([-1.09,  1.5 ,   nan]))
    """
    check_whole("degree", degree, 1, kernels.MOST_DEGREE)
    check_choice("inverse", inverse, ["monotone", "polynomial"])
    column = as_column(values, "values")
    if len(column) == 0:
        raise InputError("There are no values. An anamorphosis needs two or more that differ.")
    given = to_numbers(column, "values", lambda row: f"position {row}")
    # Sorted, with NaN last, the two ends vouch for every value.
    ascending = np.sort(given)
    ascending = ascending[: np.searchsorted(ascending, np.nan)]
    if len(ascending) and (np.isinf(ascending[[0, -1]]).any() or (ascending[0] < 0 and not allow_negative)):
        points(given, "values", signed=True)
        place = int((given < 0).argmax())
        raise InputError(
            f"The values hold {given[place]:g} at position {place}. A catch or an effort cannot be negative: "
            "correct it, or pass allow_negative=True for a variable that can."
        )
    if len(ascending) == 0 or ascending[0] == ascending[-1]:
        state = f"{ascending[0]:g}" if len(ascending) else "missing"
        raise InputError(f"All the values are {state}. An anamorphosis needs two or more that differ.")
    return Anamorphosis(
        ascending,
        int(degree),
        share=share,
        inverse=inverse,
        missing=len(given) - len(ascending),
        signed=allow_negative,
        threads=threads,
        as_pandas=is_from(values, "pandas", "Series"),
    )
