"""Hermite anamorphosis at a million distinct values and degree 30, and power functions for a national fleet.

Each time is that of the whole public call, from unsorted values, with a new object for each fit. Answers are
checked first against the formulas in plain numpy. gstlearn counts polynomials, so degree 30 is 31 of them.

    make bench ARGS="-k hermite"
"""

from functools import cache, partial

import numpy as np
import pytest
from isolation import Job, Way
from numpy.polynomial.hermite_e import hermeval
from scipy.special import factorial, ndtri
from workloads import logbook

POINTS, DEGREE = 1_000_000, 30
FLEET_SCALE = 1.0
# A quarter of the default, to keep the benchmark short. The cost is proportional.
REPLICATES = 50
ROOT_FACTORIALS = np.sqrt(factorial(np.arange(DEGREE + 1)))
SIGNS = (-1.0) ** np.arange(DEGREE + 1)


def catches():
    return np.random.default_rng(0).lognormal(8.0, 0.9, POINTS)


def normal_values():
    return np.random.default_rng(1).standard_normal(POINTS)


def plain_coefficients(values):
    """Equation 7 for distinct values."""
    y = ndtri(np.arange(1, len(values)) / len(values))
    before, term = 0.0, np.diff(np.sort(values)) * np.exp(-y * y / 2) / np.sqrt(2 * np.pi)
    coefficients = [values.mean()]
    for n in range(1, DEGREE + 1):
        coefficients.append(term.sum() / np.sqrt(n))
        before, term = term, (y * term - np.sqrt(n - 1) * before) / np.sqrt(n)
    return np.array(coefficients)


@cache
def right_coefficients():
    return plain_coefficients(catches())


def fit_fishpower():
    from fishpower.hermite import anamorphosis

    values = catches()
    return Job(lambda: anamorphosis(values, degree=DEGREE).coefficients)


def fit_gstlearn():
    import gstlearn

    # Converted ahead, so that gstlearn is not charged for the copy from numpy.
    values = gstlearn.VectorDouble(catches())

    def fit():
        fitted = gstlearn.AnamHermite(DEGREE + 1)
        fitted.fitFromArray(values)
        return fitted

    return Job(fit, lambda fitted: SIGNS * np.array(fitted.getPsiHns()))


def fit_numpy():
    return Job(partial(plain_coefficients, catches()))


# Tolerances are in standard deviations. gstlearn has an approximate quantile, and adds a step at each end.
FITS = {"fishpower": (fit_fishpower, 1e-9), "gstlearn": (fit_gstlearn, 1e-3), "numpy": (fit_numpy, 1e-9)}


@pytest.mark.parametrize("contender", FITS)
def test_hermite_fit(contender, measure):
    prepare, tolerance = FITS[contender]

    def check(coefficients):
        np.testing.assert_allclose(
            coefficients, right_coefficients(), rtol=0, atol=tolerance * catches().std()
        )

    measure("hermite_fit", contender, [Way(prepare)], check=check)


def evaluate_fishpower():
    from fishpower.hermite import anamorphosis

    return Job(partial(anamorphosis(catches(), degree=DEGREE).to_raw, normal_values()))


def evaluate_hermeval():
    return Job(partial(hermeval, normal_values(), right_coefficients() / ROOT_FACTORIALS))


EVALUATIONS = {"fishpower": evaluate_fishpower, "hermeval": evaluate_hermeval}


@pytest.mark.parametrize("contender", EVALUATIONS)
def test_hermite_evaluation(contender, measure):
    def check(values):
        y = normal_values()
        before, term, right = 0.0, np.ones(POINTS), 0.0
        for n, coefficient in enumerate(right_coefficients()):
            right += coefficient * term
            before, term = term, (y * term - np.sqrt(n) * before) / np.sqrt(n + 1)
        np.testing.assert_allclose(values, right, rtol=1e-8, atol=1e-8 * catches().std())

    measure("hermite_evaluation", contender, [Way(EVALUATIONS[contender])], check=check)


def fleet_fishpower(se):
    from fishpower.hermite import power_functions

    data = logbook("national", scale=FLEET_SCALE)

    def fit():
        # The lowest floor on hauls, so that the small vessels are fitted too.
        result = power_functions(data, min_hauls=3, se=se, replicates=REPLICATES, rng=0)
        return result, result.curves(), result.powers()

    def read(fitted):
        result, curves, powers = fitted
        own = {vessel: data["vessel"] == vessel for vessel in powers.top_k(20, by="n")["vessel"]}
        means = [
            (result.expected_effort(vessel, data["catch"][rows]).mean(), data["effort"][rows].mean())
            for vessel, rows in own.items()
        ]
        return (
            np.array(means),
            powers["rho"].median(),
            curves["vessel"].n_unique(),
            powers["se"].to_numpy()[:20].sum(),
        )

    return Job(fit, read)


@pytest.mark.parametrize("contender", ["fishpower", f"fishpower+{REPLICATES}_replicates"])
def test_hermite_national(contender, measure):
    se = None if contender == "fishpower" else "bootstrap"

    def check(answer):
        means, rho, vessels, summed_se = answer
        np.testing.assert_allclose(*means.T, rtol=1e-8)
        # ln(effort) has the variance 0.18, to which strata, years and noise add about 1.05 in ln(catch).
        assert rho == pytest.approx(np.sqrt(0.18 / 1.23), abs=0.04)
        assert vessels == np.count_nonzero(np.bincount(logbook("national", scale=FLEET_SCALE)["vessel"]) >= 3)
        assert (summed_se > 0) == (se is not None)

    measure("hermite_national", contender, [Way(partial(fleet_fishpower, se))], check=check)
