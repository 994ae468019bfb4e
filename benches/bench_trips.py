"""200,000 trips that span strata: fp.fit_trips beside scipy's least_squares with a sparse Jacobian.

Both start from the same pandas table, and must give every log power, density and year effect to 1e-6 of a
tightly converged answer, which is checked to have no gradient. scipy has an analytic Jacobian on a fixed
pattern, no bounds to mind (it works in ln A), and the loosest tolerance that passes. "scipy tuned" also has
scaled columns and no regularisation, which are not its defaults.
"""

from functools import partial

import numpy as np
import pytest
from isolation import Job, Way

SIZES = {"vessels": 1000, "strata": 120, "years": 20, "trips": 200_000}
# Of the sum of squares, and of the inner solver.
TOLERANCES = ((1e-6, 1e-6), (1e-8, 1e-8), (1e-10, 1e-8), (1e-10, 1e-9), (1e-12, 1e-10), (1e-14, 1e-12))
ROLES = ("vessel", "year", "stratum")


def logbook(sizes):
    from fishpower.power.trips import simulate_trips

    rows = simulate_trips(**sizes, rng=1).logbook.to_pandas()
    return rows.astype({"vessel": "category", "stratum": "category"})


def by_fishpower(sizes, scale):
    import fishpower as fp

    rows = logbook(sizes)

    def run():
        fit = fp.fit_trips(rows, year="year", scale=scale)
        return [fit.effects(role, se=None) for role in ROLES]

    return Job(run, lambda tables: [table["log_effect"].to_numpy() for table in tables])


class SparseModel:
    """Residuals and their Jacobian by ln P, ln D and ln A."""

    def __init__(self, rows, scale):
        import pandas as pd
        from scipy.sparse import csr_array

        trip, first = pd.factorize(rows["trip"])[0], np.flatnonzero(~rows["trip"].duplicated())
        self.vessel = rows["vessel"].cat.codes.to_numpy()[first].astype(np.intp)
        self.year = pd.factorize(rows["year"].to_numpy()[first], sort=True)[0]
        self.times = csr_array((rows["time"].to_numpy(), (trip, rows["stratum"].cat.codes.to_numpy())))
        self.catch, self.is_log = rows["catch"].to_numpy()[first], scale == "log"
        self.log_catch = np.log(self.catch)
        self.cuts = np.cumsum([self.vessel.max() + 1, self.year.max() + 1])
        self.size = self.cuts[1] + self.times.shape[1]

        self.lengths = np.diff(self.times.indptr) + 2
        self.starts = np.concatenate([[0], np.cumsum(self.lengths)]).astype(np.int32)
        is_stratum = np.ones(self.starts[-1], bool)
        is_stratum[self.starts[:-1]] = is_stratum[self.starts[:-1] + 1] = False
        self.shares = np.flatnonzero(is_stratum)
        self.columns = np.empty(self.starts[-1], np.int32)
        self.columns[self.starts[:-1]] = self.vessel
        self.columns[self.starts[:-1] + 1] = self.cuts[0] + self.year
        self.columns[self.shares] = self.cuts[1] + self.times.indices

    def start(self):
        x = np.zeros(self.size)
        x[self.cuts[1] :] = np.log(self.catch.sum() / self.times.data.sum())
        return x

    def parts(self, x):
        powers, index, logs = np.split(x, self.cuts)
        return powers[self.vessel] + index[self.year], np.exp(logs), self.times @ np.exp(logs)

    def residuals(self, x):
        logs, _, totals = self.parts(x)
        return logs + np.log(totals) - self.log_catch if self.is_log else np.exp(logs) * totals - self.catch

    def jacobian(self, x):
        from scipy.sparse import csr_array

        logs, densities, totals = self.parts(x)
        values = np.ones(len(self.columns))
        values[self.shares] = (
            self.times.data * densities[self.times.indices] / totals.repeat(self.lengths - 2)
        )
        if not self.is_log:
            values *= (np.exp(logs) * totals).repeat(self.lengths)
        return csr_array((values, self.columns, self.starts), shape=(len(totals), self.size))


def by_scipy(sizes, scale, tuned, ftol, inner):
    from scipy.optimize import least_squares

    rows = logbook(sizes)

    def run():
        model = SparseModel(rows, scale)
        found = least_squares(
            model.residuals,
            model.start(),
            model.jacobian,
            x_scale="jac" if tuned else 1.0,
            ftol=ftol,
            tr_options={"atol": inner, "btol": inner, "regularize": not tuned},
        )
        return [logs - logs.mean() for logs in np.split(found.x, model.cuts)]

    return Job(run)


def verified_answer(sizes, scale):
    """Return fishpower's log effects, once the peer's own model has found no gradient there."""
    job, model = by_fishpower(sizes, scale), SparseModel(logbook(sizes), scale)
    answer = np.concatenate(job.read(job.run()))
    logs, _, totals = model.parts(answer)
    shape, x = np.exp(logs) * totals, answer.copy()
    level = (
        np.mean(model.log_catch - np.log(shape))
        if model.is_log
        else np.log(shape @ model.catch / (shape @ shape))
    )
    x[model.cuts[1] :] += level
    jacobian = model.jacobian(x)
    assert np.abs(jacobian.T @ model.residuals(x) / jacobian.power(2).sum(axis=0)).max() < 1e-9
    return answer


@pytest.fixture(scope="module", params=["log", "natural"])
def case(request):
    return request.param, verified_answer(SIZES, request.param)


@pytest.mark.parametrize("scale", ["log", "poisson", "gamma"])
def test_trip_scales(scale, measure):
    """The cost of fitting the mean. The errors are lognormal, so every scale estimates one truth."""
    from fishpower.power.trips import simulate_trips

    truth = simulate_trips(**SIZES, rng=1).index["log_effect"]

    def check(answer):
        np.testing.assert_allclose(answer[ROLES.index("year")], truth, rtol=0, atol=0.03)

    name = "fishpower" if scale == "log" else f"fishpower {scale}"
    measure("trips_scales", name, [Way(partial(by_fishpower, SIZES, scale))], check=check)


@pytest.mark.parametrize("contender", ["fishpower", "scipy", "scipy tuned"])
def test_trips(case, contender, measure):
    scale, expected = case

    def check(answer):
        np.testing.assert_allclose(np.concatenate(answer), expected, rtol=0, atol=1e-6)

    if contender == "fishpower":
        ladder = [Way(partial(by_fishpower, SIZES, scale))]
    else:
        peer = partial(by_scipy, SIZES, scale, contender == "scipy tuned")
        ladder = [Way(partial(peer, *pair), "ftol {:g}, atol {:g}".format(*pair)) for pair in TOLERANCES]
    measure(f"trips_{scale}", contender, ladder, check=check)
