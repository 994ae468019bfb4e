"""Every family and kind of field against the same model by dense algebra."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logsumexp

from fishpower.model.fields.density import mean_chance
from tests.checks import assert_close
from tests.model.fields.dense import DensePart, cells_of, densities
from tests.model.fields.fleets import domain, fitted, fleet

COUNTS = {"catch": "count", "effort": "hours"}
HABITAT = {"splines": {"depth": [20, 50, 80, 120]}, "factors": ["ground"]}
CASES = {
    "constant, weights": {"field": "constant", "weights": "hours", "factors": ["ground"]},
    "ar1, random vessel": {"field": "ar1", "random": ["vessel"]},
    "walk, trips": {"field": "walk", "random": ["trip"]},
    "habitat slope, random habitat": {"covariates": "depth", "random": ["ground"]},
    "gamma, weights": {"family": "gamma", "field": "ar1", "weights": "hours", "covariates": "depth"},
    "delta-gamma, habitat": {"family": "delta-gamma", "catch": "kg", **HABITAT},
    "slow: tweedie": {"family": "tweedie", "catch": "kg"},
    "slow: negative binomial": {"family": "negative-binomial", "field": "walk", **COUNTS},
    "slow: lognormal, ML": {"field": "ar1", "reml": False},
    "slow: gamma, ML": {"family": "gamma", "reml": False},
    "slow: poisson, ML": {"family": "poisson", "field": "constant", "reml": False, **COUNTS},
    "slow: poisson, trips": {"family": "poisson", "random": ["vessel", "trip"], **COUNTS, **HABITAT},
    "slow: delta, ar1": {"family": "delta-lognormal", "catch": "kg", "field": "ar1", "random": ["vessel"]},
}


def parameters_of(fit):
    """A tiny number stands for a variance of zero, and for the rho of a field that is gone."""
    rows = fit.variances().select("term", pl.col("estimate").fill_nan(0)).iter_rows()
    at = {term: value or 1e-9 for term, value in rows}
    family = fit._model.parts[0].family
    if fit._model.parts[0].estimates_shape:
        at["shape"] = family.theta or family.power
    return at


def free_in(fit, at):
    """Return the parameters that are at no bound."""
    errors = dict(fit.variances().select("term", "se").iter_rows())
    return [name for name in at if np.isfinite(errors.get(name, 0))]


def nudged(at, steps):
    """Move on the scales of the search."""
    moved = {name: value * np.exp(steps.get(name, 0)) for name, value in at.items()}
    return moved | ({"rho": np.tanh(np.arctanh(at["rho"]) + steps.get("rho", 0))} if "rho" in at else {})


class Case:
    def __init__(self, options):
        self.options = options
        self.hauls = fleet(2, rows=450, years=[2001, 2002, 2005, 2006], shape=(4, 3), yearly=0.8)
        has_habitat = "splines" in options or "ground" in options.get("random", [])
        self.places = domain((5, 3), 3 if has_habitat else 1)
        self.fit = fitted(self.hauls, domain=self.places, **options)
        family = options.get("family", "lognormal")
        is_delta = family.startswith("delta")
        self.fits = [self.fit.presence, self.fit.positive] if is_delta else [self.fit]
        families = ["binomial", family.removeprefix("delta-")] if is_delta else [family]
        self.parts = [DensePart(name, self.hauls, self.places, options) for name in families]
        self.parameters = [parameters_of(fit) for fit in self.fits]


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] if "slow" in name else []) for name in CASES],
)
def case(request):
    return Case(CASES[request.param])


def test_the_estimates_are_the_minimum_of_the_dense_criterion(case):
    for fit, part, at in zip(case.fits, case.parts, case.parameters, strict=True):
        least = part.criterion(at)
        assert -2 * fit._model.parts[0].log_likelihood == pytest.approx(least, abs=1e-4)
        for name in free_in(fit, at):
            up, down = (part.criterion(nudged(at, {name: step})) - least for step in (0.002, -0.002))
            assert min(up, down) > -2e-6, name


def test_density_index_and_centre(case):
    tolerance = 1e-4 if case.options.get("reml", True) else 2e-3  # ML takes one step to the joint mode
    amounts, roots = densities(case.parts, case.parameters, case.places)
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    log_totals, of_totals = np.log(amounts.sum(axis=1)), np.einsum("tp,tpk->tk", shares, roots)
    index = case.fit.index()
    assert_close(index["log_effect"], log_totals - log_totals.mean(), tolerance)
    assert_close(index["se"], np.linalg.norm(of_totals - of_totals.mean(axis=0), axis=1), tolerance)

    centre = case.fit.centre_of_gravity()
    for name, positions in zip("xy", np.array(cells_of(case.places)).T + 0.5, strict=True):
        assert_close(centre[name] - shares @ positions, 0, tolerance)
        gradient = np.einsum("tp,tpk->tk", shares * (positions - (shares @ positions)[:, None]), roots)
        assert_close(centre[f"{name}_se"], np.linalg.norm(gradient, axis=1), tolerance)

    density = case.fit.density().sort("year", "x", "y")
    by_cell = amounts.reshape(len(density), -1)
    of_cells = (by_cell[..., None] * roots.reshape(*by_cell.shape, -1)).sum(axis=1)
    assert_close(density["estimate"] * density["area"], by_cell.sum(axis=1), tolerance)
    assert_close(density["se"], np.linalg.norm(of_cells, axis=1) / by_cell.sum(axis=1), tolerance)
    counts = case.hauls.group_by("year", x=pl.col("lon").floor() + 0.5, y=pl.col("lat").floor() + 0.5).len()
    joined = density.join(counts, ["year", "x", "y"], how="left")
    assert_close(joined["n"], joined["len"].fill_null(0))


@pytest.mark.slow
def test_errors_of_the_range_and_variances(case):
    """They come from the average information, which is near the second derivatives and not equal to them."""
    for fit, part, at in zip(case.fits, case.parts, case.parameters, strict=True):
        part.criterion(at)
        free = free_in(fit, at)
        hessian = np.zeros((len(free), len(free)))
        for j, k in zip(*np.tril_indices(len(free)), strict=True):
            for one, other in (1, 1), (1, -1), (-1, 1), (-1, -1):
                point = nudged(nudged(at, {free[j]: 0.005 * one}), {free[k]: 0.005 * other})
                hessian[j, k] += one * other * part.criterion(point) / 0.01**2
            hessian[k, j] = hessian[j, k]
        slopes = [1 - at[name] ** 2 if name == "rho" else at[name] for name in free]
        errors = np.sqrt(2 * np.linalg.inv(hessian).diagonal()) * slopes
        ours = fit.variances()["se"].drop_nans().to_numpy()
        for name, error, exact in zip(free, ours, errors, strict=False):
            is_unknown = name == "rho" and exact > 0.5  # its interval then spans nearly all of -1 to 1
            assert error == pytest.approx(exact, rel=1 if is_unknown else 0.25), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma, weights", "slow: tweedie", "slow: negative binomial"])
def test_the_total_is_the_mean_of_posterior_draws(name):
    """Draws from the normal approximation, weighted by the exact posterior."""
    case = Case(CASES[name])
    (part,), (at,) = case.parts, case.parameters
    mean, covariance = part.posterior(at)
    normal = np.random.default_rng(0).standard_normal((4000, len(mean)))
    normal = np.vstack([normal, -normal])
    draws = mean + normal @ np.linalg.cholesky(covariance).T
    log_weights = ((normal**2).sum(axis=1) - (draws @ part.precision(at) * draws).sum(axis=1)) / 2
    log_weights += [part.log_density(part.design @ x, at).sum() for x in draws]
    totals = (
        np.exp(part.standard_hauls(case.places) @ draws.T).transpose(0, 2, 1) @ case.places["area"].to_numpy()
    )
    density = case.fit.density().group_by("year", maintain_order=True)
    ours = density.agg((pl.col("area") * pl.col("estimate")).sum())["area"]
    np.testing.assert_allclose(ours, totals @ np.exp(log_weights - logsumexp(log_weights)), rtol=0.01)


@pytest.mark.parametrize("variance", [0, 0.3, 9, 400])
def test_the_mean_chance_holds_at_any_variance(variance):
    log_odds = np.array([-12.0, -3, 0.7, 5])
    z = np.linspace(-10, 10, 20001)
    expected = np.average(
        expit(log_odds[:, None] + z * np.sqrt(variance)), axis=1, weights=np.exp(-(z**2) / 2)
    )
    np.testing.assert_allclose(mean_chance(log_odds, np.full(4, variance))[0], expected, rtol=1e-6)
