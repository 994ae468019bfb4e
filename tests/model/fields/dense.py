"""The fields' model by dense algebra, on cells of one degree. Missing years keep their parameters."""

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.interpolate import CubicSpline

RADIUS = 6371.0088


def cells_of(table):
    return list(zip(np.floor(table["lon"].to_numpy()), np.floor(table["lat"].to_numpy()), strict=True))


def matern_precision(cells, distance):
    x, y = np.array(cells).T
    areas = RADIUS**2 * np.radians(1) * (np.sin(np.radians(y + 1)) - np.sin(np.radians(y)))
    east, north = x - x[:, None], y - y[:, None]
    links = ((east == 1) & (north == 0)) / np.cos(np.radians(y + 0.5))
    links += ((east == 0) & (north == 1)) * np.cos(np.radians(y))
    links += links.T
    kappa2 = 8 / distance**2
    root = np.diag(kappa2 * areas + links.sum(axis=1)) - links
    return root / areas @ root / (4 * np.pi * kappa2)


def log_tweedie(y, mean, phi, power):
    """A Poisson number of gamma catches."""
    rate, scale = mean ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mean ** (power - 1)
    counts, size = np.arange(1, 80)[:, None], np.where(y > 0, y, 1)
    shapes = counts * (2 - power) / (power - 1)
    terms = counts * np.log(rate) - special.gammaln(counts + 1) - special.gammaln(shapes)
    terms += shapes * np.log(size / scale) - size / scale - np.log(size)
    return np.where(y > 0, special.logsumexp(terms, axis=0), 0) - rate


class DensePart:
    """One part. Its parameters are named as in `Fit.variances`, and `shape` is theta or Tweedie's power."""

    def __init__(self, family, hauls, places, options):
        self.family, self.options = family, options
        self.cells = sorted({*cells_of(hauls), *cells_of(places)})
        self.years = np.unique(hauls["year"])
        self.steps = np.arange(self.years[0], self.years[-1] + 1)
        catch = options.get("catch", "catch")
        self.hauls = hauls = hauls.filter(hauls[catch] > 0) if family in ("lognormal", "gamma") else hauls
        self.y = 1.0 * (hauls[catch] > 0).to_numpy() if family == "binomial" else hauls[catch].to_numpy()
        self.offset = np.log(hauls[options.get("effort", "effort")].to_numpy())
        self.weights = hauls[options["weights"]].to_numpy() if "weights" in options else np.ones(len(hauls))
        self.random = options.get("random", [])
        self.kind = options.get("field", "independent")
        self.fixed = self.fixed_columns(hauls)
        self.n_fixed = len(self.years) + sum(block.shape[1] for block in self.fixed.values())
        self.ordinary = [self.dummies(hauls, term) for term in self.random]
        blocks = [self.dummies(hauls, "year"), *self.fixed.values(), *self.ordinary]
        self.design = np.hstack([*blocks, self.field_columns(hauls, hauls["year"].to_numpy())])
        self.mode = np.zeros(self.design.shape[1])

    def dummies(self, table, term):
        return 1.0 * (table[term].to_numpy()[:, None] == np.unique(self.hauls[term].to_numpy()))

    def fixed_columns(self, table):
        factors = [term for term in ["vessel", *self.options.get("factors", [])] if term not in self.random]
        columns = {term: self.dummies(table, term)[:, 1:] for term in factors if term in table.columns}
        if "depth" in table.columns and "covariates" in self.options:
            columns["depth"] = table["depth"].to_numpy()[:, None]
        if "depth" in table.columns and "splines" in self.options:
            knots = self.options["splines"]["depth"]
            columns["depth"] = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(
                table["depth"]
            )
        return columns

    def field_columns(self, table, years):
        in_cell = np.eye(len(self.cells))[[self.cells.index(cell) for cell in cells_of(table)]]
        steps = [] if self.kind == "constant" else self.steps
        return np.hstack([in_cell, *(in_cell * np.reshape(years == step, (-1, 1)) for step in steps)])

    def precision(self, at):
        blocks = [np.zeros((self.n_fixed, self.n_fixed))]
        blocks += [np.eye(z.shape[1]) / at[term] for term, z in zip(self.random, self.ordinary, strict=True)]
        in_space = matern_precision(self.cells, at["range"])
        blocks.append(in_space / at["spatial field"])
        if self.kind != "constant":
            t = np.arange(len(self.steps))
            in_time = (
                np.minimum.outer(t, t) + 1 if self.kind == "walk" else at.get("rho", 0) ** abs(t - t[:, None])
            )
            blocks.append(np.kron(np.linalg.inv(in_time), in_space) / at["yearly field"])
        return linalg.block_diag(*blocks)

    def log_density(self, link, at):
        y, mean, phi = self.y, np.exp(link + self.offset), at.get("residual", 1) / self.weights
        match self.family:
            case "lognormal":
                return stats.norm.logpdf(np.log(y), link, np.sqrt(phi))
            case "gamma":
                return stats.gamma.logpdf(y, 1 / phi, scale=mean * phi)
            case "tweedie":
                return log_tweedie(y, mean, phi, at["shape"])
            case "binomial":
                return y * link - np.logaddexp(0, link)
            case "poisson":
                return stats.poisson.logpmf(y, mean)
        return stats.nbinom.logpmf(y, at["shape"], at["shape"] / (at["shape"] + mean))

    def derivatives(self, link, at):
        """The first three, of minus the log density."""
        y, mean, phi = self.y, np.exp(link + self.offset), at.get("residual", 1) / self.weights
        if self.family == "lognormal":
            return (link - np.log(y)) / phi, 1 / phi, 0 * phi
        if self.family in ("binomial", "negative-binomial"):
            theta = at.get("shape", 1)
            trials, p = 1 if self.family == "binomial" else y + theta, mean / (mean + theta)
            return trials * p - y, trials * p * (1 - p), trials * p * (1 - p) * (1 - 2 * p)
        p = {"gamma": 2, "poisson": 1}.get(self.family) or at["shape"]
        return [((2 - p) ** k * mean - (1 - p) ** k * y) * mean ** (1 - p) / phi for k in range(3)]

    def laplace(self, at, precision, x, first):
        """Return minus twice the log-likelihood and the mode, with the effects from `first` on integrated."""
        x, design = x.copy(), self.design[:, first:]
        for _ in range(50):
            slope, bend, _ = self.derivatives(self.design @ x, at)
            factor = linalg.cho_factor(design.T * bend @ design + precision[first:, first:])
            step = linalg.cho_solve(factor, design.T @ slope + (precision @ x)[first:])
            x[first:] -= step / max(1, abs(step).max())
            if abs(step).max() < 1e-9:
                break
        value = -2 * self.log_density(self.design @ x, at).sum() + x @ precision @ x
        value += 2 * np.log(factor[0].diagonal()).sum() - (self.n_fixed - first) * np.log(2 * np.pi)
        return value - np.linalg.slogdet(precision[self.n_fixed :, self.n_fixed :])[1], x

    def criterion(self, at):
        precision = self.precision(at)
        value, self.mode = self.laplace(at, precision, self.mode, 0)
        if self.options.get("reml", True):
            return value
        if not hasattr(self, "best_fixed"):  # they stay put to first order, as the parameters are nudged
            found = optimize.minimize(self.at_fixed, self.mode[: self.n_fixed], (at, precision), tol=1e-3)
            self.best_fixed = found.x
        return self.at_fixed(self.best_fixed, at, precision)

    def at_fixed(self, fixed, at, precision):
        return self.laplace(at, precision, np.append(fixed, self.mode[self.n_fixed :]), self.n_fixed)[0]

    def posterior(self, at):
        """Return the mean of the effects, to first order, and their covariance."""
        precision = self.precision(at)
        _, self.mode = self.laplace(at, precision, self.mode, 0)
        _, bend, skew = self.derivatives(self.design @ self.mode, at)
        covariance = np.linalg.inv(self.design.T * bend @ self.design + precision)
        leverages = (self.design @ covariance * self.design).sum(axis=1)
        return self.mode - covariance @ self.design.T @ (leverages * skew) / 2, covariance

    def standard_hauls(self, places):
        """Return their rows of the design, as (years, places, effects)."""
        habitat, tall = self.fixed_columns(places), np.ones((len(places), 1))
        rest = [
            habitat.get(term, tall * np.average(block, 0, self.weights)) for term, block in self.fixed.items()
        ]
        for term, z in zip(self.random, self.ordinary, strict=True):
            rest.append(self.dummies(places, term) if term in places.columns else tall * 0 * z[0])
        return np.array(
            [np.hstack([tall * (self.years == t), *rest, self.field_columns(places, t)]) for t in self.years]
        )


def densities(parts, parameters, places):
    """Return area x density as (years, places), and a root of the covariance of its log, in a third axis."""
    amounts, roots = places["area"].to_numpy(), []
    for part, at in zip(parts, parameters, strict=True):
        mean, covariance = part.posterior(at)
        rows = part.standard_hauls(places)
        root = rows @ np.linalg.cholesky(covariance)
        m, v = rows @ mean, (root**2).sum(axis=2)
        if part.family == "binomial":
            z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None, None]
            chances = special.expit(m + z * np.sqrt(v))
            amounts = amounts * chances.mean(axis=0)
            root *= ((chances * (1 - chances)).mean(axis=0) / chances.mean(axis=0))[..., None]
        else:
            amounts = amounts * np.exp(m + v / 2)
        roots.append(root)
    return amounts, np.concatenate(roots, axis=2)
