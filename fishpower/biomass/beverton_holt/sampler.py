"""Where the chains of `assess` start, and what they learn in warm-up.

The kernel proposes theta with a whole path of biomass, from a Laplace approximation to the path's posterior:
the guide. A leap is a proposal of theta from a t distribution that does not depend on the current point.

The kernel works in units of the prior's median B0 and of each index's geometric mean, so a run in kilograms
is the run in tonnes. theta is (log B0, logit((h - 0.2) / 0.8), log vW, logit d).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import logit

from fishpower._arrays import Flags, Floats
from fishpower._core.biomass.laplace_mcmc import MOST_JOINED, LaplaceChain
from fishpower._errors import InputError
from fishpower.biomass.beverton_holt.model import MIN_STEEPNESS, BevertonHoltModel, Stock, variance_of
from fishpower.biomass.checks import SMALLEST
from fishpower.biomass.mcmc import ChainRunner, McmcOutput, McmcSettings
from fishpower.biomass.priors import (
    InverseGamma,
    LogNormal,
    Share,
    quantiles,
    starting_variance,
    typical_variance,
)

# B0, h, vW, d and the starting harvest rate come before each index's q and variance.
_SCALARS = 5
_MAX_STARTING_HARVEST = 0.5
# Warm-up learns at each of these shares of its length, from the draws since the share beside it.
_LESSONS = ((1 / 16, 1 / 32), (1 / 8, 1 / 16), (1 / 4, 1 / 8), (1 / 2, 1 / 4), (1, 1 / 4))
# Until this share of warm-up the guide's origin is poor, and it takes more Gauss-Newton steps.
_TRAVELLING = 1 / 8
# An index's variance and the path hold each other back. At this share of warm-up, the variances that are
# correlated by more than this from one sweep to the next join theta.
_JOINING = 1 / 2
_SLOW = 0.3
_MIN_LEARNED = 20
_MAX_KEPT = 1000
# The leap's t distribution has this scale, in the posterior's standard deviations.
_LEAP_WIDTH = 0.9


def draw(
    model: BevertonHoltModel, settings: McmcSettings, rng: np.random.Generator, threads: int | None
) -> McmcOutput:
    """Run the chains, and return the draws of every parameter, known ones included."""
    indices = model.data.indices.values()
    unit = model.B0.median
    cost = 10 + (model.recruit_age + len(indices)) ** 2 // 10
    n_scalars = _SCALARS + 2 * len(indices)
    runner = ChainRunner(settings, scalars=n_scalars, years=len(model.data.years), threads=threads, cost=cost)
    log_index = np.log([series.index for series in indices])
    levels = np.nanmean(log_index, axis=1, keepdims=True)
    q_priors = [
        _log_q_prior(model.q.get(name), level - math.log(unit))
        for name, level in zip(model.data.indices, levels[:, 0], strict=True)
    ]
    started = [
        _AdaptiveChain(
            model, log_index - levels, q_priors, position=(k + rng.random()) / settings.chains, rng=rng
        )
        for k in range(settings.chains)
    ]
    by_chain = {adaptive.chain: adaptive for adaptive in started}
    scalars, biomass, acceptance = runner.run(list(by_chain), lambda chain: by_chain[chain].warm_up(runner))
    biomass *= unit
    draws = dict(zip(model.theta, scalars, strict=False)) | {"B0": scalars[0] * unit, "B": biomass}
    q, variances = (np.moveaxis(part, 0, -1) for part in np.split(scalars[_SCALARS:], 2))
    draws |= {"q": q * (np.exp(levels[:, 0]) / unit), "observation_variance": variances}
    estimated = {name: draws[name] for name in model.theta if name in model.priors}
    estimated |= {f"q[{name}]": draws["q"][..., j] for j, name in enumerate(model.data.indices)}
    for j, name in enumerate(map(variance_of, model.data.indices)):
        if name in model.priors:
            estimated[name] = variances[..., j]
    return McmcOutput(draws, estimated, acceptance)


def _log_q_prior(prior: LogNormal | None, log_unit: float) -> tuple[float, float]:
    """Return the mean and precision of log q, where the kernel's q of 1 is the user's exp(log_unit)."""
    if prior is None:
        return 0.0, 0.0
    return math.log(prior.median) - log_unit, prior.log_sd**-2


def _theta(B0: Floats, h: Floats, process_variance: Floats, depletion: Floats) -> Floats:
    shares = np.clip([(h - MIN_STEEPNESS) / (1 - MIN_STEEPNESS), depletion], 1e-15, 1 - 1e-15)
    return np.array([np.log(B0), logit(shares[0]), np.log(process_variance), logit(shares[1])])


class _AdaptiveChain:
    """One chain, with what it knows of the posterior. Each learns alone, so the chains stay independent.

    Attributes
    ----------
    chain : LaplaceChain
    free : ndarray of bool of shape (4,)
        Which parts of theta are estimated.
    n_indices : int
    joined : list of int
        The indices whose log variance leaps with theta.
    covariance : ndarray of shape (n_free + n_indices, n_free + n_indices)
        Of the free parts of theta and each index's log variance, as learned so far.
    """

    def __init__(
        self,
        model: BevertonHoltModel,
        log_index: Floats,
        q_priors: list[tuple[float, float]],
        *,
        position: float,
        rng: np.random.Generator,
    ) -> None:
        """Start at an admissible point; position, from 0 to 1, goes from a small stock to a large."""
        catches = model.data.catch / model.B0.median
        parts = list(model.theta.values())
        stock, path = _without_errors(_scattered(model, position, rng), catches)
        variance = typical_variance(model.process_variance) * math.exp(0.5 * rng.normal())
        theta = _theta(*np.array([stock.B0, stock.h, variance, stock.start_depletion]))
        self.free: Flags = np.array([not isinstance(part, float) for part in parts])
        names = list(model.data.indices)
        dynamics = model.dynamics
        self.chain = LaplaceChain(
            np.random.PCG64(rng.integers(2**63, size=4)),
            catches=catches,
            log_index=log_index,
            known=np.array([series.se**2 for series in model.data.indices.values()]),
            timing=[model.timing[name] for name in names],
            dynamics=(dynamics.survival, dynamics.rho, dynamics.omega, dynamics.per_recruit(0.0)),
            lag=model.recruit_age,
            priors=[(0.0, model.B0.log_sd), *map(_pair, parts[1:])],
            fixed=[part if isinstance(part, float) else 0.0 for part in parts],
            variances=[starting_variance(model.observation_variance[name], rng) for name in names],
            q_priors=q_priors,
            theta=theta,
            log_biomass=np.log(path),
        )
        spreads = np.array([min(model.B0.log_sd, 0.5), *map(_spread, parts[1:])])
        self.covariance = np.diag(np.r_[spreads[self.free], np.ones(len(names))] ** 2)
        self.n_indices = len(names)
        self.joined: list[int] = []
        shape = np.zeros((len(path), len(theta) + 1))
        shape[:, 0] = np.log(path / stock.B0)
        self.chain.learn(shape, theta[0], theta[self.free], np.diag(spreads[self.free]))

    def warm_up(self, runner: ChainRunner) -> None:
        """Leave the chain with its guide, its leap and its steps frozen."""
        sweeps = runner.settings.warmup
        thin = max(1, sweeps // _MAX_KEPT)
        done = 0
        stages = []
        for until, since in _LESSONS:
            self.chain.choose(3 if until <= _TRAVELLING else 1, True)
            stages.append(runner.stage(self.chain, int(until * sweeps) - done, thin))
            done = int(until * sweeps)
            first = int(since * sweeps) // thin
            scalars = np.concatenate([stage[0] for stage in stages], axis=1)[:, first:]
            if scalars.shape[1] < _MIN_LEARNED:
                continue
            # A known variance may be 0.
            variances = np.log(np.maximum(scalars[-self.n_indices :], SMALLEST))
            if until == _JOINING:
                self._join_the_slowest(variances, _SLOW**thin)
            biomass = np.concatenate([stage[1] for stage in stages])[first:]
            self._learn(_theta(*scalars[:4]), variances, biomass)
        self.chain.choose(1, False)

    def _join_the_slowest(self, variances: Floats, threshold: float) -> None:
        gaps = variances - variances.mean(axis=1, keepdims=True)
        autocorrelation = (gaps[:, 1:] * gaps[:, :-1]).sum(axis=1) / ((gaps**2).sum(axis=1) + SMALLEST)
        autocorrelation[np.ptp(variances, axis=1) == 0] = 0
        slowest = np.argsort(-autocorrelation)[:MOST_JOINED]
        self.joined = [int(j) for j in slowest if autocorrelation[j] > threshold]
        for index in self.joined:
            self.chain.join(index)

    def _learn(self, theta: Floats, variances: Floats, biomass: Floats) -> None:
        """Regress log(B / B0) on theta, in which the catches' pressure, 1 / B0, stands for log B0."""
        n = theta.shape[1]
        centre = theta.mean(axis=1)
        pressure = np.exp(np.minimum(centre[0] - theta[0], 1))
        terms = np.vstack([pressure, theta[1:]])[self.free]
        heights = np.log(biomass) - theta[0, :, None]
        middle = terms.mean(axis=1)
        centred = terms - middle[:, None]
        # Not matrix products, whose last bits may follow the number of BLAS threads.
        squares = np.einsum("an,bn->ab", centred, centred)
        squares += np.diag(squares.diagonal() / n + 1e-12)
        slopes = np.einsum("ab,bt->at", np.linalg.inv(squares), np.einsum("bn,nt->bt", centred, heights))
        shape = np.zeros((biomass.shape[1], len(theta) + 1))
        shape[:, 0] = heights.mean(axis=0) - np.einsum("a,at->t", middle, slopes)
        shape[:, 1 + np.flatnonzero(self.free)] = slopes.T
        # The earlier covariance counts as one draw, so a chain that has not moved still has a proper one.
        everything = np.vstack([theta[self.free], variances])
        n_free = int(self.free.sum())
        means = everything.mean(axis=1)
        gaps = everything - means[:, None]
        self.covariance = (np.einsum("an,bn->ab", gaps, gaps) + self.covariance) / n
        self.covariance += np.diag(1e-9 * self.covariance.diagonal())
        leaping = [*range(n_free), *(n_free + index for index in self.joined)]
        root = np.linalg.cholesky(self.covariance[np.ix_(leaping, leaping)])
        self.chain.learn(shape, centre[0], means[leaping], _LEAP_WIDTH * root)


def _pair(prior: object) -> tuple[float, float]:
    """Return the two constants of a beta or an inverse-gamma prior, and zeros for a known value."""
    if isinstance(prior, Share):
        return prior.beta.a, prior.beta.b
    return (prior.shape, prior.scale) if isinstance(prior, InverseGamma) else (0.0, 0.0)


def _spread(prior: object) -> float:
    """Return about the prior's standard deviation on theta's scale, and at most 1."""
    a, b = _pair(prior)
    return math.sqrt(min(1.0, 1 / a + (1 / b if isinstance(prior, Share) else 0))) if a else 0.0


def _scattered(model: BevertonHoltModel, position: float, rng: np.random.Generator) -> Stock:
    """Return a stock drawn from the middle of the priors, with B0 in units of its prior's median."""
    h, depletion = (
        float(np.clip(quantiles(part, rng.uniform(0.1, 0.9, 1))[0], part.low + 1e-3, 1 - 1e-6))
        if isinstance(part, Share)
        else part
        for part in (model.h, model.start_depletion)
    )
    if h == 1 and isinstance(model.start_depletion, Share):
        recruits_alone = 1 / model.dynamics.per_recruit(0.0)
        depletion = max(depletion, recruits_alone + 0.1 * (1 - recruits_alone))
    size = math.exp(min(model.B0.log_sd, 1.0) * (3 * position - 1.5))
    return Stock(model.dynamics, model.recruit_age, B0=size, h=h, start_depletion=depletion)


def _without_errors(stock: Stock, catches: Floats) -> tuple[Stock, Floats]:
    """Return the stock, made large enough to supply the catches with ease, and its path."""
    for _ in range(200):
        escaped, spared = stock.before()
        path = []
        for catch in catches.tolist():
            now = stock.expected(escaped, spared)
            path.append(now)
            if not now * _MAX_STARTING_HARVEST > catch:
                break
            escaped.append(now - catch)
            spared = 1 - catch / now
        else:
            return stock, np.array(path)
        stock = replace(stock, B0=1.4 * stock.B0)
    raise InputError(
        "No stock with these constants can supply the catches. Check M, rho, omega and the priors."
    )
