"""What a length cohort analysis found, and the tables that are made from it.

Jones's length cohort analysis as one function of its inputs, and the two ways to carry their errors.

The inputs are one vector: the catches of each gear in turn, then Linf, K, M and the terminal F/Z.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, check_choice, listing
from fishpower._result import Facts, Files, Model
from fishpower.landings.checks import amounts
from fishpower.tables.output import make_table

_NODES, _NODE_WEIGHTS = np.polynomial.laguerre.laggauss(32)
_STEP = 1e-30


@dataclass(frozen=True)
class JonesModel:
    """Jones's analysis as one function of its inputs, with two ways to carry their errors.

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


PARAMETERS = ("Linf", "K", "M", "terminal_exploitation")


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


@dataclass(frozen=True, eq=False, repr=False)
class CohortModel(Model):
    """estimates holds N, F, Z and the other quantities by name, and about the lines of the summary."""

    report = "landings"

    lower_lengths: Floats
    catches: Floats
    covariance: Floats
    jacobian: Floats
    gears: list[Hashable]
    parameters: dict[str, float]
    confidence: float
    dropped: dict[str, int]
    estimates: dict[str, QuantityEstimates]
    about: list[tuple[str, object]]
    method: Facts
    warnings: list[str]
    as_pandas: bool

    def facts(self) -> Facts:
        totals = {"recruits": "N", "biomass": "total_biomass"}
        return {
            "n_classes": len(self.lower_lengths),
            **self.parameters,
            **self.method,
            **{
                name: {field: values[0] for field, values in self.estimates[quantity]._asdict().items()}
                for name, quantity in totals.items()
                if quantity in self.estimates
            },
            "confidence": self.confidence,
            "dropped": self.dropped,
            "warnings": self.warnings,
        }

    def main_table(self) -> Table:
        columns = {"length": self.lower_lengths, "catch": self.catches}
        for name in ("N", "F", "Z", "biomass"):
            if name in self.estimates:
                headings = (name, f"{name}_se", f"{name}_lower", f"{name}_upper")
                columns |= dict(zip(headings, self.estimates[name], strict=True))
        return make_table(columns, self.as_pandas)

    def files(self) -> Files:
        """Return all that a run writes."""
        terms = [f"{quantity}_{length:.10g}" for quantity in "NF" for length in self.lower_lengths]
        covariance = {"term": terms} | dict(zip(terms, self.covariance, strict=True))
        return {
            "cohort.csv": self.main_table(),
            "covariance.csv": make_table(covariance, self.as_pandas),
            "sensitivity.csv": self.terminal_sensitivity(None),
            **({"gears.csv": self.by_gear()} if self.gears else {}),
            "summary.json": self.facts(),
        }

    def quantity(self, quantity: str) -> QuantityEstimates:
        check_choice("quantity", quantity, ("N", "F", "Z", "mean_number", "biomass", "total_biomass"))
        if quantity not in self.estimates:
            raise InputError("Biomass needs a length-weight relation. Give length_weight=(a, b).")
        return self.estimates[quantity]

    def quantity_table(self, quantity: str) -> Table:
        found = self.quantity(quantity)
        return make_table({"length": self.lower_lengths[: len(found.se)]} | _columns(found), self.as_pandas)

    def by_gear(self) -> Table:
        if not self.gears:
            raise InputError(
                "The catches are not by gear. Give {gear: catches}, or raise with gear as a stratum."
            )
        keys = {
            "gear": [gear for gear in self.gears for _ in self.lower_lengths],
            "length": np.tile(self.lower_lengths, len(self.gears)),
        }
        return make_table(keys | _columns(self.estimates["F_by_gear"]), self.as_pandas)

    def terminal_sensitivity(self, terminal_lengths: ArrayLike | None) -> Table:
        bounds = self.lower_lengths
        starts = range(min(1, len(bounds) - 1), len(bounds))
        if terminal_lengths is not None:
            lengths = amounts("terminal_lengths", terminal_lengths).ravel()
            if not len(lengths):
                raise InputError("terminal_lengths is empty. Give lower bounds of classes, or None for all.")
        lasts = (
            starts
            if terminal_lengths is None
            else [class_starting_at("terminal_lengths", length, bounds) for length in lengths]
        )
        parts = []
        base_N = self.estimates["N"].estimate
        base_F = self.estimates["F"].estimate
        for last in lasts:
            inputs = np.array([*self.catches[:last], self.catches[last:].sum(), *self.parameters.values()])
            found = JonesModel(bounds[: last + 1], 1, None).outputs(inputs[None])
            N = found["N"][0]
            F = found["F"][0]
            F_change = F / np.where(base_F > 0, base_F, np.nan)[: last + 1] - 1
            terminal = np.full(last + 1, bounds[last])
            parts.append((terminal, bounds[: last + 1], N, F, N / base_N[: last + 1] - 1, F_change))
        names = ("terminal_length", "length", "N", "F", "N_change", "F_change")
        return make_table(dict(zip(names, np.hstack(parts), strict=True)), self.as_pandas)


def class_starting_at(name: str, length: float, bounds: Floats) -> int:
    """Return the class that starts at this length."""
    matches = np.isclose(bounds, length, rtol=1e-9, atol=0)
    if not matches.any():
        known = listing((f"{bound:g}" for bound in bounds), 30)
        raise InputError(f"{name} is {length:g}, where no class starts. Use one of {known}.")
    return int(matches.argmax())


def _columns(found: QuantityEstimates) -> dict[str, Floats]:
    cv = found.se / np.where(found.estimate > 0, found.estimate, np.nan)
    return {"estimate": found.estimate, "se": found.se, "cv": cv, "lower": found.lower, "upper": found.upper}
