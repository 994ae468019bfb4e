"""The model of `sample`: whether its data and priors can agree, where a chain may start, and its warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.biomass.chain import Chain
from fishpower._errors import InputError
from fishpower._text import number
from fishpower.biomass.checks import LARGEST
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.priors import (
    InverseGamma,
    Range,
    Variance,
    log_ends,
    log_power,
    starting_variance,
    typical_variance,
)
from fishpower.biomass.reading import Fishery
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import chance

# In the order in which the kernel records them.
SCALARS = ("K", "R", "q", "process_variance", "observation_variance")
# Lognormal errors make any catch possible in principle. Luck of this many standard deviations, year after
# year, is where we call it impossible.
_MAX_LUCK = 3.0
_MAX_STARTING_HARVEST = 0.8
# Under a smaller process variance, a path that follows the index is too far from any that the model allows.
_NEARLY_EXACT = 1e-3
# A posterior that is flat from a bound to its median has 5% of its draws in the tenth nearest the bound.
_PILED = 0.025
# K and R are both uncertain, and a stock that truly starts unfished can come out a third above.
_WELL_ABOVE = 1.5


@dataclass(frozen=True)
class ConstantRecruitmentModel:
    """Everything that defines the posterior of `sample`.

    Attributes
    ----------
    data : Fishery
        With one index.
    dynamics : Dynamics
    K, R, q : Uniform or LogUniform
    process_variance, observation_variance : float or InverseGamma
        A float is a known value.
    """

    data: Fishery
    dynamics: Dynamics
    K: Range
    R: Range
    q: Range
    process_variance: Variance
    observation_variance: Variance

    @property
    def observations(self) -> Observations:
        return self.data.indices["index"]

    @property
    def priors(self) -> dict[str, Range | InverseGamma]:
        """The prior of each parameter that is estimated."""
        return {name: prior for name in SCALARS if not isinstance(prior := getattr(self, name), float)}

    def prior_texts(self) -> dict[str, str]:
        priors = self.priors
        return {
            name: str(priors[name]) if name in priors else f"known, {getattr(self, name):g}"
            for name in SCALARS
        }

    def refuse_impossible_catches(self) -> None:
        data = self.observations
        luck = math.exp(_MAX_LUCK * math.sqrt(typical_variance(self.process_variance)))
        biomass = escaped = self.K.high * luck
        for year, catch in zip(data.years, data.catch.tolist(), strict=True):
            if biomass <= catch:
                raise InputError(
                    f"The catches are impossible under these priors. With K and R at their upper bounds "
                    f"({self.K.high:g} and {self.R.high:g}) and very good luck every year, the stock holds "
                    f"{max(biomass, 0):.4g} in {year}, when {catch:g} was caught. Raise those bounds, and "
                    "check that they are in the unit of the catches."
                )
            a, b = self.dynamics.terms(biomass, catch, escaped)
            escaped = biomass - catch
            biomass = min((max(a, 0) + b * self.R.high) * luck, LARGEST)
        spread = np.sqrt(typical_variance(self.observation_variance) + data.se**2)
        min_log_index = np.log(np.maximum(self.q.low * data.catch, 1e-300))
        too_few = np.log(data.index) + _MAX_LUCK * spread < min_log_index
        if too_few.sum() > data.observed.sum() / 2:
            raise InputError(
                f"The catches are impossible under the prior of q: even at its lower bound, {self.q.low:g}, "
                f"the biomass, index / q, is below the catch in {too_few.sum()} years. q is the index for "
                f"one unit of catch; here it must be below about {math.exp(self._max_log_q()):.3g}."
            )

    def _log_index(self) -> Floats:
        """Return the log index with its gaps bridged."""
        data = self.observations
        return np.interp(data.years, data.years[data.observed], np.log(data.index[data.observed]))

    def _max_log_q(self) -> float:
        """Return the log q at which the biomass, index / q, comes down to the catch in some year."""
        fished = self.data.catch > 0
        return float(np.min(self._log_index()[fished] - np.log(self.data.catch[fished]), initial=np.inf))

    def start(self, position: float, rng: np.random.Generator) -> Chain:
        """Return a chain at an admissible point; position, from 0 to 1, goes from a large stock down."""
        data = self.observations
        y = self._log_index()
        K_ends = log_ends(self.K)
        q_ends = log_ends(self.q)
        # The starts span every q that the priors and the catches allow. A stock too large to feel the fishery
        # can be a second mode, which chains that all started small might never find.
        high = min(q_ends[1], y[0] - K_ends[0], self._max_log_q() + math.log(_MAX_STARTING_HARVEST))
        low = min(high, max(q_ends[0], y[0] - K_ends[1]))
        log_q = _inside(low + position * (high - low), *q_ends)

        process = starting_variance(self.process_variance, rng)
        observation = starting_variance(self.observation_variance, rng)
        noise = math.sqrt(min(process[0], 0.04)) * rng.standard_normal(len(y))
        biomass = np.maximum(np.exp(y - log_q + noise), data.catch / _MAX_STARTING_HARVEST)
        # A fall so steep that survivors would weigh less than nothing could make F negative.
        growth, delay, _ = self.dynamics.coefficients
        for t in range(1, len(y)):
            biomass[t] = max(biomass[t], 1.1 * delay / growth * (biomass[t - 1] - data.catch[t - 1]))
        a, b = self.terms(biomass)
        R = _inside((biomass[1:] - a).sum() / b.sum(), self.R.low, self.R.high, near=0.01 * biomass.min())
        log_K = _inside(math.log(biomass[0]), *K_ends)
        if process[0] < _NEARLY_EXACT:
            log_K, R, biomass = self._without_errors(log_K, R) or (log_K, R, biomass)
        return Chain(
            np.random.SFC64(rng.integers(2**63, size=4)),
            catches=data.catch,
            log_index=np.log(data.index),
            known=data.se**2,
            dynamics=self.dynamics.coefficients,
            K=(*K_ends, log_power(self.K)),
            R=(self.R.low, self.R.high),
            q=(*q_ends, log_power(self.q)),
            process=process,
            observation=observation,
            start=(log_K, R, log_q),
            log_biomass=np.log(biomass),
        )

    def _without_errors(self, log_K: float, R: float) -> tuple[float, float, Floats] | None:
        """Return log K and R, raised until their path supplies the catches, and that path; or None."""
        for _ in range(100):
            escaped = math.exp(log_K)
            path = [escaped]
            for catch in self.data.catch.tolist():
                if path[-1] <= catch:
                    break
                a, b = self.dynamics.terms(path[-1], catch, escaped)
                escaped = path[-1] - catch
                path.append(a + b * R)
            else:
                return log_K, R, np.array(path[:-1])
            log_K = _inside(log_K + 0.1, *log_ends(self.K))
            R = _inside(1.1 * R, self.R.low, self.R.high, near=0.01 * R)
        return None

    def terms(self, biomass: Floats) -> tuple[Floats, Floats]:
        """Return a and b of F = a + b R from the second year on, for paths along the last axis."""
        catch = self.data.catch
        escaped = np.concatenate([biomass[..., :1], (biomass - catch)[..., :-2]], axis=-1)
        return self.dynamics.terms(biomass[..., :-1], catch[:-1], escaped)


def _inside(value: float, low: float, high: float, near: float = 0.01) -> float:
    """Return the value, moved inside the range by `near` or by a quarter of its width."""
    margin = min(near, (high - low) / 4)
    return min(max(value, low + margin), high - margin)


def start_warnings(model: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    """Return a warning if the first year's biomass is well above the unfished level."""
    ratio = np.median(draws["B"][..., 0] / draws["R"]) / model.dynamics.per_recruit(0)
    if ratio <= _WELL_ABOVE:
        return []
    return [
        f"The biomass of {model.data.years[0]} is {ratio:.2f} times the unfished level B0. The model then "
        "explains a decline without fishing, and its status is too hopeful. Use fp.biomass.assess "
        "(fishpower assess), which ties the start to B0 and lets recruitment fall with the stock."
    ]


def bound_warnings(model: ConstantRecruitmentModel, draws: Mapping[str, Floats]) -> list[str]:
    """Return a warning for each bound of a prior against which the posterior piles up."""
    piles = list(_piles(model, draws))
    # A stock of unknown size is flat from 0 to an upper bound. Only the upper one is worth naming.
    return [
        f"The posterior of {name} piles against the {side} bound of its prior, {bound:g}: {chance(share)} of "
        f"the draws lie between it and {number(edge)}, so the bound shapes the results. "
        + (
            "Widen it and compare, unless you know it to hold."
            if bound
            else "The data cannot tell it from 0."
        )
        for name, side, bound, edge, share in [pile for pile in piles if pile[2] > 0] or piles
    ]


def _piles(
    model: ConstantRecruitmentModel, draws: Mapping[str, Floats]
) -> Iterator[tuple[str, str, float, float, float]]:
    """Yield the parameter, the side, the bound, the pile's other edge, and the share of the draws in it."""
    for name, prior in model.priors.items():
        if isinstance(prior, InverseGamma):
            continue
        values = draws[name].ravel()
        middle = np.median(values[:: max(1, len(values) // 2000)])
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            # A tenth of the way to the median: in ratio, since these posteriors have long right tails.
            edge = bound * (middle / bound) ** 0.1 if bound > 0 else 0.1 * middle
            share = np.mean(values <= edge if side == "lower" else values >= edge)
            if share > _PILED and (bound > 0 or np.mean(values <= 0.1 * edge) > 0.1 * _PILED):
                yield name, side, bound, edge, share
