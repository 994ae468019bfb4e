"""The trips model for scipy's least_squares, with a dense Jacobian: the tests' independent answer."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares


class PeerFit(NamedTuple):
    powers: np.ndarray  # the first is 1
    index: np.ndarray  # the first is 1
    densities: np.ndarray
    rss: float
    jacobian: np.ndarray  # weighted; by ln P and ln D without their first, and then by A
    residuals: np.ndarray  # weighted
    vessel: np.ndarray


def fit_by_scipy(rows, scale, *, year=True, weights=None):
    def codes(name):
        return np.unique(rows[name].to_numpy(), return_inverse=True)[1]

    trip, stratum = codes("trip"), codes("stratum")
    first = np.unique(trip, return_index=True)[1]
    times = np.zeros((len(first), stratum.max() + 1))
    np.add.at(times, (trip, stratum), rows["time"].to_numpy())
    vessel, years = codes("vessel")[first], codes("year")[first] * year
    dummies = np.hstack([np.eye(own.max() + 1)[own][:, 1:] for own in (vessel, years)])
    catch, k = rows["catch"].to_numpy()[first], dummies.shape[1]
    roots = np.sqrt(rows[weights].to_numpy()[first]) if weights else np.ones(len(first))

    def residuals(x):
        mean = np.exp(dummies @ x[:k]) * (times @ x[k:])
        return roots * (np.log(mean / catch) if scale == "log" else mean - catch)

    def jacobian(x):
        factor, total = np.exp(dummies @ x[:k]), times @ x[k:]
        natural = np.hstack([dummies * total[:, None], times]) * factor[:, None]
        return natural * (roots / (factor * total) if scale == "log" else roots)[:, None]

    start = np.concatenate([np.zeros(k), np.full(times.shape[1], catch.sum() / times.sum())])
    floor = np.concatenate([np.full(k, -np.inf), np.zeros(times.shape[1])])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 300}
    x = least_squares(residuals, start, jacobian, (floor, np.inf), x_scale="jac", **tight).x
    powers, index = (np.exp(np.r_[0, part]) for part in np.split(x[:k], [vessel.max()]))
    return PeerFit(powers, index, x[k:], residuals(x) @ residuals(x), jacobian(x), residuals(x), vessel)
