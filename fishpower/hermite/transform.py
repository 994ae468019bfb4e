"""The anamorphosis of one variable, and the value of a Hermite series whose coefficients are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._core.hermite import series as kernels
from fishpower._errors import InputError, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower._result import Facts, Result
from fishpower._text import Summary
from fishpower._validation import check_number
from fishpower.hermite.checks import check_points
from fishpower.tables.output import make_table

_INVERSE_DEGREE = 6


class _ValueClasses(NamedTuple):
    """The distinct values of a variable and their classes on the normal scale, as Anamorphosis lists them."""

    values: Floats
    counts: Ints
    cuts: Floats
    scores: Floats


class Anamorphosis(Result):
    """A variable as a function of a standard normal one, Z = sum c_n h_n(Y). `anamorphosis` makes it.

    Attributes
    ----------
    coefficients : ndarray of float, shape (degree + 1,)
        c_0 to c_degree, in the basis h_n = He_n / sqrt(n!).
    degree : int
    variance : float
    variance_share : ndarray of float, shape (degree + 1,)
    values, counts, scores : ndarray, shape (classes,)
        The distinct values, how often each occurs, and the mean of its class on the normal scale.
    cuts : ndarray of float, shape (classes - 1,)
        The bounds between the classes on the normal scale.
    n_obs : int
        The values used.
    dropped : dict of str to int
        The values left out, by reason.
    """

    _report = "hermite"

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
        self._ascending = ascending
        self._signed = signed  # whether the values may be negative
        self._threads = threads
        self._as_pandas = as_pandas
        self._warnings: list[str] = []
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

    def degree_for(self, share: float = 0.99) -> int:
        """Return the lowest degree that holds a share of the variance.

        Parameters
        ----------
        share : float, default 0.99
            Between 0 and 1.

        Returns
        -------
        int
            The highest degree, with a warning, if none holds so much. The steps between few distinct values
            converge slowly.
        """
        share = check_number("share", share, above=0, below=1, advice="The usual one is 0.99.")
        held = self.variance_share
        if held[-1] < share:
            self._warn(
                f"Degree {self.degree} holds {held[-1]:.2%} of the variance, short of {share:.2%}. "
                "Raise the degree, or ask for a smaller share."
            )
        return min(int(np.searchsorted(held, share)), self.degree)

    def to_raw(self, y: ArrayLike, *, monotone: bool = False) -> Floats:
        """Return the series sum c_n h_n(y).

        Parameters
        ----------
        y : array_like of float
            Values of the standard normal variable.
        monotone : bool, default False
            A polynomial swings about tied values, and far off beyond the extreme scores. True gives the exact
            inverse of the monotone `to_normal` instead, which is NaN beyond them.

        Returns
        -------
        ndarray of float
            In the shape of y.
        """
        if monotone:
            at = check_points(y, "normal values", signed=True)
            return np.interp(at, self._classes.scores, self._classes.values, np.nan, np.nan)
        return evaluate_series(self.coefficients, y, threads=self._threads)

    def to_normal(self, z: ArrayLike) -> Floats:
        """Return the normal score of each z.

        An observed value gets the mean of its class, and others are interpolated, unless the anamorphosis
        was made with inverse="polynomial".

        Parameters
        ----------
        z : array_like of float
            Values of the variable.

        Returns
        -------
        ndarray of float
            In the shape of z. NaN outside the observed range.
        """
        at = check_points(z, "values", signed=self._signed)
        values = self._classes.values
        if self._polynomial is None:
            return np.interp(at, values, self._classes.scores, np.nan, np.nan)
        return self._polynomial(np.where((at < values[0]) | (at > values[-1]), np.nan, at))

    def conditional_expectation(self, y: ArrayLike, *, rho: float) -> Floats:
        """Return sum c_n rho^n h_n(y): the mean where a normal variable with correlation rho equals y.

        Parameters
        ----------
        y : array_like of float
            Values of that standard normal variable.
        rho : float
            Its correlation with Y, from -1 to 1.

        Returns
        -------
        ndarray of float
            In the shape of y.
        """
        return evaluate_series(self.coefficients, y, rho=rho, threads=self._threads)

    def table(self) -> Table:
        """Return the coefficients as a table.

        Returns
        -------
        DataFrame
            One row a degree: degree, coefficient and the cumulated variance_share.
        """
        return make_table(self._columns(), self._as_pandas)

    def summary(self) -> Summary:
        """Describe the values, the variance that the series holds, and every warning.

        Returns
        -------
        Summary
            Text, ready to print.
        """
        span = f"from {self._ascending[0]:g} to {self._ascending[-1]:g}"
        degrees = [n for n in dict.fromkeys([1, 2, 9, self.degree]) if n <= self.degree]
        lines = [
            ("Values", f"{self.n_obs:,} {span}, {len(self._classes.values):,} distinct"),
            *(("Dropped", f"{count:,}: {reason}") for reason, count in self.dropped.items()),
            ("Mean", f"{self.coefficients[0]:g}, with standard deviation {self.variance**0.5:g}"),
            ("Variance held", ", ".join(f"{self.variance_share[n]:.2%} by degree {n}" for n in degrees)),
            ("Inverse", "monotone interpolation" if self._polynomial is None else "least-squares polynomial"),
            *(("Warning", warning) for warning in self._warnings),
        ]
        return Summary.of("Hermite anamorphosis", lines)

    def __repr__(self) -> str:
        return f"<Anamorphosis of {self.n_obs:,} values, degree {self.degree}>"

    @lazy
    def _classes(self) -> _ValueClasses:
        ascending = self._ascending
        n = self.n_obs
        below = np.flatnonzero(ascending[1:] != ascending[:-1]) + 1
        cuts, density = kernels.cuts(below.astype(float), n, thread_count(self._threads))
        counts = np.diff(below, prepend=0, append=n)
        scores = -np.diff(density, prepend=0.0, append=0.0) * n / counts
        # Rounding must not carry the score of a very narrow class past its cuts.
        np.minimum(scores[:-1], cuts, out=scores[:-1])
        np.maximum(scores[1:], cuts, out=scores[1:])
        return _ValueClasses(ascending[np.append(0, below)], counts, cuts, scores)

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
            self._warn(
                f"The inverse polynomial of degree {degree} is not monotone: it falls {stretches}, so there "
                'a larger value gets a smaller score. Use inverse="monotone".'
            )
        return polynomial

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
        warn(message)

    def _columns(self) -> dict[str, Array]:
        columns = {"degree": np.arange(self.degree + 1), "coefficient": self.coefficients}
        return columns | {"variance_share": self.variance_share}

    def _main_table(self) -> Table:
        return self.table()

    def _facts(self) -> Facts:
        return {
            "n_obs": self.n_obs,
            "degree": self.degree,
            "variance": self.variance,
            "coefficients": self.coefficients,
            "dropped": self.dropped,
            "warnings": self._warnings,
        }


def evaluate_series(
    coefficients: ArrayLike, y: ArrayLike, *, rho: float = 1.0, threads: int | None = None
) -> Floats:
    """Return sum c_n rho^n h_n(y) in the shape of y, where h_n = He_n / sqrt(n!).

    At rho = 1 this is the variable Z = sum c_n h_n(Y) itself. Otherwise it is E[Z | Y' = y] for a standard
    normal Y' that has the correlation rho with Y (Bez and Mahé, equation 10). The paper's coefficients
    convert as c_n = (-1)^n Phi_n / sqrt(n!), and gstlearn's as c_n = (-1)^n psi_n.

    Parameters
    ----------
    coefficients : array_like of float, shape (degree + 1,)
        c_0 to c_degree, for a degree up to 200.
    y : array_like of float
        Values of the standard normal variable.
    rho : float, default 1.0
        The correlation, from -1 to 1.
    threads : int, optional
        The number of threads. By default OMP_NUM_THREADS, or else every usable core.

    Returns
    -------
    ndarray of float
        In the shape of y.

    Examples
    --------
    >>> evaluate_series([3.0, 1.0], [-1.0, 2.0], rho=0.5)
    array([2.5, 4. ])
    """
    rho = check_number("rho", rho, at_least=-1, at_most=1, advice="It is a correlation.")
    c = check_points(coefficients, "coefficients", signed=True)
    if c.ndim != 1 or not 1 <= len(c) <= kernels.MOST_DEGREE + 1 or np.isnan(c).any():
        raise InputError(
            f"The coefficients must be a list of 1 to {kernels.MOST_DEGREE + 1} numbers, from degree 0 up, "
            "with none missing."
        )
    at = check_points(y, "normal values", signed=True)
    values = kernels.series(_flat(c), _flat(at), rho, thread_count(threads))
    return values.reshape(at.shape)[()]


def _flat(values: Floats) -> Floats:
    return np.require(values.reshape(-1), requirements=["C", "A"])
