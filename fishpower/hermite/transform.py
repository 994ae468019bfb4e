"""The anamorphosis of one variable, and the value of a Hermite series whose coefficients are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Ints, Table
from fishpower._core.hermite import series as kernels
from fishpower._errors import InputError, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import thread_count
from fishpower._result import Facts, Model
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


class AnamorphosisModel(Model):
    """The series of some values, given in ascending order. signed means that they may be negative."""

    report = "hermite"

    def __init__(
        self,
        ascending: Floats,
        degree: int,
        share: float | None = None,
        inverse: str = "monotone",
        missing: int = 0,
        signed: bool = False,
        threads: int | None = None,
        as_pandas: bool = False,
    ) -> None:
        self.ascending, self.signed, self.threads, self.as_pandas = ascending, signed, threads, as_pandas
        self.warnings: list[str] = []
        self.n_obs = len(ascending)
        self.dropped = {"missing value": missing} if missing else {}
        self.coefficients = kernels.coefficients(ascending, degree, thread_count(threads))
        if share is not None:
            self.coefficients = self.coefficients[: self.degree_for(share) + 1]
        self.polynomial = self._fit_polynomial() if inverse == "polynomial" else None

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @lazy
    def variance(self) -> float:
        return float(self.ascending.var())

    @property
    def variance_share(self) -> Floats:
        return np.cumsum(np.append(0.0, self.coefficients[1:] ** 2)) / self.variance

    def degree_for(self, share: float) -> int:
        share = check_number("share", share, above=0, below=1, advice="The usual one is 0.99.")
        held = self.variance_share
        if held[-1] < share:
            self._warn(
                f"Degree {self.degree} holds {held[-1]:.2%} of the variance, short of {share:.2%}. "
                "Raise the degree, or ask for a smaller share."
            )
        return min(int(np.searchsorted(held, share)), self.degree)

    @lazy
    def classes(self) -> _ValueClasses:
        ascending, n = self.ascending, self.n_obs
        below = np.flatnonzero(ascending[1:] != ascending[:-1]) + 1
        cuts, density = kernels.cuts(below.astype(float), n, thread_count(self.threads))
        counts = np.diff(below, prepend=0, append=n)
        scores = -np.diff(density, prepend=0.0, append=0.0) * n / counts
        # Rounding must not carry the score of a very narrow class past its cuts.
        np.minimum(scores[:-1], cuts, out=scores[:-1])
        np.maximum(scores[1:], cuts, out=scores[1:])
        return _ValueClasses(ascending[np.append(0, below)], counts, cuts, scores)

    def _fit_polynomial(self) -> Polynomial:
        values, counts, _, scores = self.classes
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
        if message not in self.warnings:
            self.warnings.append(message)
        warn(message)

    def main_table(self) -> Table:
        columns = {"degree": np.arange(self.degree + 1), "coefficient": self.coefficients}
        return make_table(columns | {"variance_share": self.variance_share}, self.as_pandas)

    def facts(self) -> Facts:
        facts = {"n_obs": self.n_obs, "degree": self.degree, "variance": self.variance}
        return facts | {"coefficients": self.coefficients, "dropped": self.dropped, "warnings": self.warnings}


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
        The number of threads. By default all are used.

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
