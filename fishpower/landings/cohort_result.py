"""The result of a length cohort analysis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, check_choice, listing
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.landings._checks import amounts
from fishpower.landings._jones import Model
from fishpower.tables.build import make_table

PARAMETERS = ("Linf", "K", "M", "terminal_exploitation")


class Estimates(NamedTuple):
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False, repr=False)
class CohortAnalysis(Result):
    """Numbers and mortalities by length class.

    N, F and Z have one value a class. N is the number that reach the class's lower length in a year.
    covariance is that of N followed by F, and jacobian their derivatives by the catches (of each gear in
    turn), Linf, K, M and the terminal F/Z. With no error given for any input, the covariance is NaN.
    """

    lower_lengths: Floats
    catches: Floats
    covariance: Floats
    jacobian: Floats
    gears: list[Any]
    parameters: dict[str, float]
    confidence: float
    dropped: dict[str, int]
    _estimates: dict[str, Estimates]
    _about: list[tuple[str, object]]
    _method: dict[str, Any]
    _doubts: list[str]
    _as_pandas: bool

    @property
    def N(self) -> Floats:
        return self._estimates["N"].estimate

    @property
    def F(self) -> Floats:
        return self._estimates["F"].estimate

    @property
    def Z(self) -> Floats:
        return self._estimates["Z"].estimate

    @property
    def delta_t(self) -> Floats:
        """The years that a fish takes to cross each class but the last."""
        return -np.diff(np.log(self.parameters["Linf"] - self.lower_lengths)) / self.parameters["K"]

    @property
    def biomass(self) -> Floats:
        """The mean standing weight in each class. It needs length_weight."""
        return self._quantity("biomass").estimate

    def _quantity(self, quantity: str) -> Estimates:
        check_choice("quantity", quantity, ("N", "F", "Z", "mean_number", "biomass", "total_biomass"))
        if quantity not in self._estimates:
            raise InputError("Biomass needs a length-weight relation. Give length_weight=(a, b).")
        return self._estimates[quantity]

    def estimates(self, quantity: str) -> Table:
        """Return length, estimate, se, cv, lower and upper for one quantity.

        It is "N", "F", "Z", "mean_number" (standing in the sea), "biomass" or "total_biomass" (one row).
        """
        found = self._quantity(quantity)
        return make_table({"length": self.lower_lengths[: len(found.se)]} | _columns(found), self._as_pandas)

    @property
    def table(self) -> Table:
        """One row a class: length, catch, then N, F, Z and biomass, each with _se, _lower and _upper."""
        columns = {"length": self.lower_lengths, "catch": self.catches}
        for name in ("N", "F", "Z", "biomass"):
            if name in self._estimates:
                headings = (name, f"{name}_se", f"{name}_lower", f"{name}_upper")
                columns |= dict(zip(headings, self._estimates[name], strict=True))
        return make_table(columns, self._as_pandas)

    @property
    def F_by_gear(self) -> Table:
        """One row a gear and class: F times the gear's share of the catch, with its interval."""
        if not self.gears:
            raise InputError(
                "The catches are not by gear. Give {gear: catches}, or raise with gear as a stratum."
            )
        keys = {
            "gear": [gear for gear in self.gears for _ in self.lower_lengths],
            "length": np.tile(self.lower_lengths, len(self.gears)),
        }
        return make_table(keys | _columns(self._estimates["F_by_gear"]), self._as_pandas)

    def terminal_sensitivity(self, terminal_lengths: Any = None) -> Table:
        """Repeat the analysis with the plus group starting lower, at the same terminal F/Z.

        terminal_lengths are lower bounds of classes; by default, all but the first. One row a choice and a
        class: terminal_length, length, N, F, and N_change and F_change relative to this analysis.
        """
        bounds = self.lower_lengths
        starts = range(min(1, len(bounds) - 1), len(bounds))
        if terminal_lengths is not None:
            chosen = amounts("terminal_lengths", terminal_lengths).ravel()
            if not len(chosen):
                raise InputError("terminal_lengths is empty. Give lower bounds of classes, or None for all.")
        lasts = (
            starts if terminal_lengths is None else [place_of("terminal_lengths", x, bounds) for x in chosen]
        )
        parts = []
        for last in lasts:
            inputs = np.array([*self.catches[:last], self.catches[last:].sum(), *self.parameters.values()])
            found = Model(bounds[: last + 1], 1, None).outputs(inputs[None])
            N, F = found["N"][0], found["F"][0]
            F_change = F / np.where(self.F > 0, self.F, np.nan)[: last + 1] - 1
            terminal = np.full(last + 1, bounds[last])
            parts.append((terminal, bounds[: last + 1], N, F, N / self.N[: last + 1] - 1, F_change))
        names = ("terminal_length", "length", "N", "F", "N_change", "F_change")
        return make_table(dict(zip(names, np.hstack(parts), strict=True)), self._as_pandas)

    def summary(self) -> Summary:
        bounds, peak = self.lower_lengths, int(self.F.argmax())
        lines = [
            ("Classes", f"{len(bounds)}, from {bounds[0]:g} to a plus group at {bounds[-1]:g}"),
            *self._about,
            ("Recruits", f"{self._spelled('N', 0)} a year reach length {bounds[0]:g}"),
            ("Highest F", f"{self._spelled('F', peak)} a year, at length {bounds[peak]:g}"),
        ]
        if "biomass" in self._estimates:
            lines.append(("Biomass", self._spelled("total_biomass", 0)))
        if self.gears:
            lines.append(("Gears", listing(self.gears)))
        lines += [("Dropped", f"{rows:,} {reason}") for reason, rows in self.dropped.items()]
        return Summary.of("Length cohort analysis", [*lines, *(("Warning", doubt) for doubt in self._doubts)])

    def _spelled(self, quantity: str, place: int) -> str:
        estimate, se, lower, upper = (values[place] for values in self._estimates[quantity])
        form = ",.0f" if estimate >= 1000 else ".3g"
        interval = f" ({100 * self.confidence:g}%: {lower:{form}} to {upper:{form}})" if se > 0 else ""
        return f"{estimate:{form}}{interval}"

    def __repr__(self) -> str:
        return str(self.summary())

    def _facts(self) -> dict[str, Any]:
        totals = {"recruits": "N", "biomass": "total_biomass"}
        return {
            "n_classes": len(self.N),
            **self.parameters,
            **self._method,
            **{
                name: {field: values[0] for field, values in self._estimates[quantity]._asdict().items()}
                for name, quantity in totals.items()
                if quantity in self._estimates
            },
            "confidence": self.confidence,
            "dropped": self.dropped,
            "warnings": self._doubts,
        }

    def _main_table(self) -> Table:
        return self.table


def place_of(name: str, length: float, bounds: Floats) -> int:
    """Return the class that starts at this length."""
    matches = np.isclose(bounds, length, rtol=1e-9, atol=0)
    if not matches.any():
        known = listing((f"{bound:g}" for bound in bounds), 30)
        raise InputError(f"{name} is {length:g}, where no class starts. Use one of {known}.")
    return int(matches.argmax())


def _columns(found: Estimates) -> dict[str, Floats]:
    cv = found.se / np.where(found.estimate > 0, found.estimate, np.nan)
    return {"estimate": found.estimate, "se": found.se, "cv": cv, "lower": found.lower, "upper": found.upper}
