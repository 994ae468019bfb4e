"""Jones's length cohort analysis as one function of its inputs, and the two ways to carry their errors.

The inputs are one vector: the catches of each gear in turn, then Linf, K, M and the terminal F/Z.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError

_NODES, _NODE_WEIGHTS = np.polynomial.laguerre.laggauss(32)
_STEP = 1e-30


@dataclass(frozen=True)
class Jones:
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
        stepped = self.outputs(inputs + 1j * _STEP * np.eye(len(inputs)))
        return {name: values.imag.T / _STEP for name, values in stepped.items()}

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
