"""The equations of Jones's length cohort analysis, and the two ways to carry errors through them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._machine import require_memory
from fishpower._random import Seed, generator
from fishpower._validation import check_integer

PARAMETERS = ("Linf", "K", "M", "terminal_exploitation")
_NODES, _NODE_WEIGHTS = np.polynomial.laguerre.laggauss(32)
_COMPLEX_STEP = 1e-30
_MIN_DRAWS = 100


class QuantityEstimates(NamedTuple):
    """One quantity, such as N or F, with its errors.

    Attributes
    ----------
    estimate, se, lower, upper : ndarray, shape (n_classes,)
        F_by_gear has n_gears * n_classes values, and total_biomass has one.
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class JonesModel:
    """Jones's analysis as one function of its inputs.

    The inputs are one vector: the catches of each gear in turn, then Linf, K, M and the terminal F/Z.

    Attributes
    ----------
    bounds : ndarray, shape (n_classes,)
        The lower bounds. The last class is the plus group.
    n_gears : int
    length_weight : tuple of float, or None
        (a, b) in weight = a length^b. Without it there is no biomass.
    """

    bounds: Floats
    n_gears: int
    length_weight: tuple[float, float] | None

    def outputs(self, inputs: Floats) -> dict[str, Floats]:
        """Return {quantity: (cases, values)} for inputs of shape (cases, inputs), real or complex."""
        by_gear = inputs[:, :-4].reshape(len(inputs), self.n_gears, -1)
        catches = by_gear.sum(axis=1)
        Linf, K, M, E = inputs[:, -4:].T[:, :, None]
        log_gap = np.log(Linf - self.bounds)
        half = M / (2 * K) * (log_gap[:, :-1] - log_gap[:, 1:])  # ln H
        H = np.exp(half)
        N = np.empty_like(catches)
        N[:, -1:] = catches[:, -1:] / E
        for i in reversed(range(len(self.bounds) - 1)):
            N[:, i] = (N[:, i + 1] * H[:, i] + catches[:, i]) * H[:, i]
        # Natural deaths, N_i - N_(i+1) - C_i, in a form that loses no digits in a narrow class.
        natural = N[:, 1:] * np.expm1(2 * half) + catches[:, :-1] * np.expm1(half)
        standing = np.hstack([natural, N[:, -1:] * (1 - E)]) / M
        F = catches / standing
        found = {"N": N, "F": F, "Z": F + M, "mean_number": standing}
        found["F_by_gear"] = (by_gear / standing[:, None]).reshape(len(inputs), -1)
        if self.length_weight:
            a, b = self.length_weight
            middles = np.broadcast_to(((self.bounds[:-1] + self.bounds[1:]) / 2) ** b, natural.shape)
            # Time spent in the plus group is exponential with rate Z, which gives its mean weight.
            lengths = Linf - (Linf - self.bounds[-1]) * np.exp(-_NODES * K * (1 - E) / M)
            found["biomass"] = a * standing * np.column_stack([middles, lengths**b @ _NODE_WEIGHTS])
            found["total_biomass"] = found["biomass"].sum(axis=1, keepdims=True)
        return found

    def jacobians(self, inputs: Floats) -> dict[str, Floats]:
        """Return {quantity: (values, inputs)}. A complex step gives derivatives exact to rounding."""
        stepped = self.outputs(inputs + 1j * _COMPLEX_STEP * np.eye(len(inputs)))
        return {name: values.imag.T / _COMPLEX_STEP for name, values in stepped.items()}

    def draws(
        self, inputs: Floats, covariance: Floats, n: int, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Return the outputs for n draws of the inputs, less the draws that are impossible.

        Parameters are normal. Catches are lognormal with the same mean and variance, since a scarce class
        would often be drawn negative; normal scores with the inputs' correlations tie them together.
        """
        sd = np.sqrt(covariance.diagonal())
        scale = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        scores = rng.standard_normal((n, len(inputs))) @ root
        drawn = inputs + sd * scores
        catches = inputs[:-4]
        sigma = np.sqrt(np.log1p((sd[:-4] / np.where(catches > 0, catches, np.inf)) ** 2))
        drawn[:, :-4] = catches * np.exp(sigma * scores[:, :-4] - sigma**2 / 2)
        Linf, K, M, E = drawn[:, -4:].T
        possible = (Linf > self.bounds[-1]) & (K > 0) & (M > 0) & (E > 0) & (E < 1)
        if possible.sum() < n / 2:
            raise InputError(
                "Over half the draws are impossible (Linf in the classes, K or M not above 0, or a terminal "
                "F/Z outside 0 to 1). Give smaller standard errors, or start the plus group lower."
            )
        with np.errstate(all="ignore"):
            found = self.outputs(drawn[possible])
        finite = np.isfinite(np.hstack(list(found.values()))).all(axis=1)
        return {name: values[finite] for name, values in found.items()}


class JonesSolution:
    """The model at one vector of inputs, whose covariance is `joint`.

    Attributes
    ----------
    jacobian : ndarray, shape (2 * n_classes, n_inputs)
        The derivatives of N followed by F.
    """

    def __init__(self, model: JonesModel, inputs: Floats, joint: Floats) -> None:
        self._model = model
        self._inputs = inputs
        self._joint = joint
        with np.errstate(all="ignore"):
            self._outputs = {name: values[0] for name, values in model.outputs(inputs[None]).items()}
            self._jacobians = model.jacobians(inputs)
        if not all(np.isfinite(part).all() for part in (*self._outputs.values(), *self._jacobians.values())):
            _, K, M, _ = inputs[-4:].tolist()
            raise InputError(
                f"M/K is {M / K:.3g}, which makes the numbers overflow. Give both as rates a year."
            )
        self.jacobian = np.vstack([self._jacobians["N"], self._jacobians["F"]])

    def delta_method(self, df: float, confidence: float) -> tuple[dict[str, QuantityEstimates], Floats]:
        """Return each quantity's estimates, and the covariance of N and F. df is that of the catches.

        Intervals are on the log scale, with Satterthwaite's allowance for the few days behind the catches.
        """
        estimates = {}
        for name, estimate in self._outputs.items():
            jacobian = self._jacobians[name]
            variance = np.maximum(((jacobian @ self._joint) * jacobian).sum(axis=1), 0)
            from_catches = ((jacobian[:, :-4] @ self._joint[:-4, :-4]) * jacobian[:, :-4]).sum(axis=1)
            share = np.divide(from_catches, variance, out=np.zeros(len(variance)), where=variance > 0)
            se = np.sqrt(variance)
            margin = stdtrit(df / share.clip(1e-4, 1) ** 2, (1 + confidence) / 2) * se
            factor = np.exp(np.minimum(margin / np.where(estimate > 0, estimate, 1), 500))
            upper = np.where(estimate > 0, estimate * factor, margin)
            estimates[name] = QuantityEstimates(estimate, se, estimate / factor, upper)
        return estimates, self.jacobian @ self._joint @ self.jacobian.T

    def monte_carlo(
        self, draws: int, rng: Seed, confidence: float
    ) -> tuple[dict[str, QuantityEstimates], Floats, int]:
        """Return as delta_method does, with percentile intervals, and how many draws were impossible."""
        n = check_integer("draws", draws, at_least=_MIN_DRAWS)
        require_memory(200.0 * n * len(self._inputs), f"Monte Carlo with {n:,} draws", "Use fewer draws.")
        drawn = self._model.draws(self._inputs, self._joint, n, generator(rng))
        tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        estimates = {}
        for name, sample in drawn.items():
            lower, upper = np.quantile(sample, tails, axis=0)
            estimates[name] = QuantityEstimates(self._outputs[name], sample.std(axis=0, ddof=1), lower, upper)
        covariance = np.cov(np.hstack([drawn["N"], drawn["F"]]), rowvar=False)
        return estimates, covariance, n - len(drawn["N"])
