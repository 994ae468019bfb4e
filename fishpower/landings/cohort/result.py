"""What a length cohort analysis found, and the tables that are made from it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, check_choice, listing
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower._validation import check_amounts
from fishpower.landings.cohort.jones import JonesModel, QuantityEstimates
from fishpower.tables.output import make_table

Quantity: TypeAlias = Literal["N", "F", "Z", "mean_number", "biomass", "total_biomass"]


@dataclass(frozen=True, eq=False, repr=False)
class CohortAnalysis(Result):
    """What cohort_analysis returns: numbers and mortalities by length class.

    Attributes
    ----------
    lower_lengths : ndarray, shape (n_classes,)
        The lower bound of each class. The last is the plus group.
    catches : ndarray, shape (n_classes,)
        A year's catch in numbers, of all gears.
    covariance : ndarray, shape (2 * n_classes, 2 * n_classes)
        Of N followed by F. With no error given for any input, it is NaN.
    jacobian : ndarray, shape (2 * n_classes, n_inputs)
        Their derivatives by the catches (of each gear in turn), Linf, K, M and the terminal F/Z.
    gears : list
        Empty if the catches are not by gear.
    parameters : dict of str to float
        Linf, K, M and terminal_exploitation.
    confidence : float
        The level of the intervals.
    dropped : dict of str to int
        The Monte Carlo draws left out, by reason.
    """

    _report = "landings"

    lower_lengths: Floats
    catches: Floats
    covariance: Floats
    jacobian: Floats
    gears: list[Hashable]
    parameters: dict[str, float]
    confidence: float
    dropped: dict[str, int]
    _estimates: dict[str, QuantityEstimates]  # by the names that JonesModel.outputs gives
    _about: list[tuple[str, object]]  # lines of the summary
    _method: Facts
    _warnings: list[str]
    _as_pandas: bool

    @property
    def N(self) -> Floats:
        """The number that reach each class's lower length in a year."""
        return self._estimates["N"].estimate

    @property
    def F(self) -> Floats:
        """The fishing mortality in each class, a year."""
        return self._estimates["F"].estimate

    @property
    def Z(self) -> Floats:
        """The total mortality in each class, F + M."""
        return self._estimates["Z"].estimate

    @property
    def delta_t(self) -> Floats:
        """The years that a fish takes to cross each class but the last."""
        return -np.diff(np.log(self.parameters["Linf"] - self.lower_lengths)) / self.parameters["K"]

    @property
    def biomass(self) -> Floats:
        """The mean standing weight in each class. It needs length_weight."""
        return self._quantity("biomass").estimate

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

    def estimates(self, quantity: Quantity) -> Table:
        """Return one quantity with its errors.

        Parameters
        ----------
        quantity : {"N", "F", "Z", "mean_number", "biomass", "total_biomass"}
            "mean_number" is the number standing in the sea. The last two need length_weight.

        Returns
        -------
        DataFrame
            One row a class, or one in all for "total_biomass". Columns: length, estimate, se, cv, lower
            and upper.
        """
        found = self._quantity(quantity)
        return make_table({"length": self.lower_lengths[: len(found.se)]} | _columns(found), self._as_pandas)

    def terminal_sensitivity(self, terminal_lengths: ArrayLike | None = None) -> Table:
        """Repeat the analysis with the plus group starting lower, at the same terminal F/Z.

        Parameters
        ----------
        terminal_lengths : array_like, optional
            Where the plus group starts: lower bounds of classes. By default, all but the first.

        Returns
        -------
        DataFrame
            One row a choice and a class. Columns: terminal_length, length, N, F, and N_change and F_change
            relative to this analysis.
        """
        bounds = self.lower_lengths
        if terminal_lengths is None:
            lasts = list(range(min(1, len(bounds) - 1), len(bounds)))
        else:
            lengths = check_amounts("terminal_lengths", terminal_lengths).ravel()
            lasts = [class_starting_at("terminal_lengths", length, bounds) for length in lengths]
        if not lasts:
            raise InputError("terminal_lengths is empty. Give lower bounds of classes, or None for all.")
        blocks = []
        for last in lasts:
            inputs = np.array([*self.catches[:last], self.catches[last:].sum(), *self.parameters.values()])
            found = JonesModel(bounds[: last + 1], 1, None).outputs(inputs[None])
            N = found["N"][0]
            F = found["F"][0]
            N_change = N / self.N[: last + 1] - 1
            F_change = F / np.where(self.F > 0, self.F, np.nan)[: last + 1] - 1
            blocks.append((np.full(last + 1, bounds[last]), bounds[: last + 1], N, F, N_change, F_change))
        names = ("terminal_length", "length", "N", "F", "N_change", "F_change")
        return make_table(dict(zip(names, np.hstack(blocks), strict=True)), self._as_pandas)

    def summary(self) -> Summary:
        """Return the inputs, the recruits, the highest F, the biomass and every warning.

        Returns
        -------
        Summary
            Text with a line for each of these.
        """
        bounds = self.lower_lengths
        peak = int(self.F.argmax())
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
        lines += [("Warning", warning) for warning in self._warnings]
        return Summary.of("Length cohort analysis", lines)

    def __repr__(self) -> str:
        return str(self.summary())

    def _quantity(self, quantity: Quantity) -> QuantityEstimates:
        check_choice("quantity", quantity, get_args(Quantity))
        if quantity not in self._estimates:
            raise InputError("Biomass needs a length-weight relation. Give length_weight=(a, b).")
        return self._estimates[quantity]

    def _spelled(self, quantity: Quantity, index: int) -> str:
        estimate, se, lower, upper = (values[index] for values in self._estimates[quantity])
        form = ",.0f" if estimate >= 1000 else ".3g"
        interval = f" ({100 * self.confidence:g}%: {lower:{form}} to {upper:{form}})" if se > 0 else ""
        return f"{estimate:{form}}{interval}"

    def _facts(self) -> Facts:
        facts = {"n_classes": len(self.lower_lengths), **self.parameters, **self._method}
        for name, quantity in (("recruits", "N"), ("biomass", "total_biomass")):
            if quantity in self._estimates:
                facts[name] = {key: values[0] for key, values in self._estimates[quantity]._asdict().items()}
        return facts | {"confidence": self.confidence, "dropped": self.dropped, "warnings": self._warnings}

    def _main_table(self) -> Table:
        return self.table

    def _files(self) -> Files:
        terms = [f"{quantity}_{length:.10g}" for quantity in "NF" for length in self.lower_lengths]
        covariance = {"term": terms} | dict(zip(terms, self.covariance, strict=True))
        files = {
            "cohort.csv": self.table,
            "covariance.csv": make_table(covariance, self._as_pandas),
            "sensitivity.csv": self.terminal_sensitivity(),
        }
        if self.gears:
            files["gears.csv"] = self.F_by_gear
        return files | super()._files()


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
