"""Generalised linear models the slow way, on dummy columns: statsmodels, and one large linear programme."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

FAMILIES = {
    "lognormal": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


def dummies(table, factors, covariates=()):
    """Return a constant, every level but each factor's first, and the covariates; and each term's columns."""
    blocks = {"": np.ones((table.height, 1))}
    for name in factors:
        blocks[name] = 1.0 * (table[name].to_numpy()[:, None] == np.unique(table[name])[1:])
    blocks |= {name: table[name].to_numpy()[:, None] for name in covariates}
    ends = np.cumsum([block.shape[1] for block in blocks.values()])
    return np.hstack(list(blocks.values())), dict(
        zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
    )


def _by_newton(model):
    """Follow statsmodels' own score and Hessian to their root."""
    params = np.zeros(model.exog.shape[1])
    params[0] = np.log(np.mean(model.endog / np.exp(model.offset)))
    for _ in range(100):
        step = np.linalg.lstsq(-model.hessian(params, scale=1.0), model.score(params, scale=1.0))[0]
        params += step / max(1, np.abs(model.exog @ step).max() / 2)
        if np.abs(step).max() < 1e-10:
            break
    return params


class DenseGlm:
    def __init__(self, table, family, factors, covariates=(), weights=None):
        self.x, self.columns = dummies(table, factors, covariates)
        catch, effort = table["catch"].to_numpy(), table["effort"].to_numpy()
        self.weights = np.ones(table.height) if weights is None else table[weights].to_numpy()
        if family in ("binomial", "lognormal"):
            y, offset = 1.0 * (catch > 0) if family == "binomial" else np.log(catch / effort), None
        else:
            y, offset = catch, np.log(effort)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = sm.GLM(y, self.x, FAMILIES[family], offset=offset, var_weights=self.weights)
            scale = 1.0 if family == "binomial" else "X2"
            start = None
            if family in ("gamma", "tweedie"):  # on real catches, scoring alone is slow or swings for ever
                start = _by_newton(model)
            self.result = model.fit(
                start, scale=scale, tol=1e-9, tol_criterion="params", maxiter=100 if start is None else 1
            )
        self.coefficients, self.inverse = self.result.params, self.result.normalized_cov_params
        self.scores = model.score_obs(self.coefficients, scale=1.0)
        self.classical = self.result.cov_params()
        if family == "binomial":
            variances = self.weights**2 * self.result.mu * (1 - self.result.mu)
            self.classical = self.inverse @ (self.x.T * variances) @ self.x @ self.inverse

    def root(self, clusters=None):
        """Return R, with R' R the HC1 or the clustered covariance."""
        n, df = len(self.x), self.result.df_resid
        if clusters is None:
            return self.scores @ self.inverse * np.sqrt(n / df)
        member = 1.0 * (np.asarray(clusters[0]) == np.asarray(clusters[1])[:, None])
        count = member.any(axis=1).sum()
        return member @ self.scores @ self.inverse * np.sqrt(count / (count - 1) * (n - 1) / df)

    def picker(self, term):
        """Return the matrix that gives a factor's effects, with 0 for its first level."""
        return np.vstack([np.zeros(self.x.shape[1]), np.eye(self.x.shape[1])[self.columns[term]]])

    def mean_presence(self, term):
        """Return p for each level of a factor, and the gradients of ln p."""
        chances, gradients = [], []
        for level in self.picker(term):
            moved = self.x.copy()
            moved[:, self.columns[term]] = level[self.columns[term]]
            p = expit(moved @ self.coefficients)
            chances.append(p.mean())
            gradients.append(p * (1 - p) @ moved / p.sum())
        return np.array(chances), np.array(gradients)


def separated_rows(x, catch, logit):
    """Maximise the number of rows that a direction moves towards their bound, and none away from it."""
    n, p = x.shape
    signs, bound = np.where(catch > 0, 1.0, -1.0), np.ones(n, bool) if logit else catch == 0
    moves = sparse.csr_array(signs[:, None] * x)
    best = linprog(
        np.concatenate([np.zeros(p), -np.ones(bound.sum())]),
        sparse.hstack([-moves[bound], sparse.eye_array(bound.sum())]),
        np.zeros(bound.sum()),
        sparse.hstack([moves[~bound], sparse.csr_array((n - bound.sum(), bound.sum()))]),
        np.zeros(n - bound.sum()),
        [(None, None)] * p + [(0, 1)] * bound.sum(),
    )
    assert best.success
    separated = np.zeros(n, bool)
    separated[bound] = best.x[p:] > 0.5
    return separated
