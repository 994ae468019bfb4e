"""Numbers at length with their covariance: what raising gives and a cohort analysis takes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, listing
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.landings.lengths import Growth
from fishpower.tables.build import make_table


class Parts(NamedTuple):
    """The numbers in parts, such as gears, with the covariance of all of them, part after part."""

    names: list[Any]
    numbers: Floats  # parts x classes
    covariance: Floats
    with_growth: Floats | None  # the covariance of each number with Linf and K


@dataclass(frozen=True, eq=False, repr=False)
class NumbersAtLength(Result):
    """Numbers landed in length classes.

    lower_lengths, numbers and df (the degrees of freedom of each variance) have one value a class, and
    covariance is classes x classes, NaN where it cannot be estimated. The last class has no upper bound.
    growth is what shifted the lengths to mid-year, or None.
    """

    lower_lengths: Floats
    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    unsampled_weight: float
    growth: Growth | None
    confidence: float
    dropped: dict[str, int]
    _with_growth: Floats | None
    _gears: Parts | None
    _doubts: list[str]
    _as_pandas: bool

    @property
    def se(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def table(self) -> Table:
        """One row a class: length (its lower bound), estimate, se, cv, lower, upper, df."""
        columns = interval_columns(self.numbers, self.se, self.df, self.confidence)
        return make_table({"length": self.lower_lengths} | columns, self._as_pandas)

    def save(self, path: Any) -> None:
        """Write the JSON file that fp.landings.load_numbers and `fishpower cohort` read."""
        from fishpower.tables.write import write_json

        write_json(self._stored(), path)

    def _stored(self) -> dict[str, Any]:
        """Return the stored format. Readers ignore unknown keys; any other change is a new version."""
        gears, growth = self._gears, self.growth
        return {
            "format": FORMAT,
            "version": VERSION,
            "lower_lengths": self.lower_lengths,
            "numbers": self.numbers,
            "covariance": self.covariance,
            "df": self.df,
            "landed_weight": self.landed_weight,
            "unsampled_weight": self.unsampled_weight,
            "warnings": self._doubts,
            "growth": growth and {name: getattr(growth, name) for name in GROWTH_KEYS},
            "covariance_with_growth": self._with_growth,
            "gears": gears
            and {
                "names": [str(name) for name in gears.names],
                "numbers": gears.numbers,
                "covariance": gears.covariance,
                "covariance_with_growth": gears.with_growth,
            },
        }

    def _lines(self) -> list[tuple[str, object]]:
        total, variance = self.numbers.sum(), self.covariance.sum()
        error = "no variance" if np.isnan(variance) else f"CV {np.sqrt(max(variance, 0)) / total:.1%}"
        bounds = self.lower_lengths
        lines: list[tuple[str, object]] = [
            ("Classes", f"{len(bounds)}, from {bounds[0]:g} to {bounds[-1]:g} and over"),
            ("Landed", f"{total:,.0f} fish ({error}), weighing {self.landed_weight:,.7g}"),
        ]
        if self.unsampled_weight:
            lines.append(
                ("Unsampled", f"a further weight of {self.unsampled_weight:,.7g}, not in the numbers")
            )
        if self.growth:
            lines.append(("Lengths", f"at mid-year, with Linf {self.growth.Linf:g} and K {self.growth.K:g}"))
        return lines

    def summary(self) -> Summary:
        dropped = [("Dropped", f"{rows:,} rows: {reason}") for reason, rows in self.dropped.items()]
        warnings = [("Warning", doubt) for doubt in self._doubts]
        return Summary.of("Numbers at length", [*self._lines(), *dropped, *warnings])

    def __repr__(self) -> str:
        return str(self.summary())

    def _facts(self) -> dict[str, Any]:
        return {
            "n_classes": len(self.numbers),
            "total": self.numbers.sum(),
            "total_se": np.sqrt(np.maximum(self.covariance.sum(), 0)),
            "landed_weight": self.landed_weight,
            "unsampled_weight": self.unsampled_weight,
            "confidence": self.confidence,
            "dropped": self.dropped,
            "warnings": self._doubts,
        }

    def _main_table(self) -> Table:
        return self.table


FORMAT = "fishpower numbers at length"
VERSION = 1
GROWTH_KEYS = ("Linf", "K", "Linf_se", "K_se", "correlation")


class Strata(NamedTuple):
    """Independent samples, tied together only by the errors of conversion and growth."""

    labels: dict[str, Array]
    numbers: Floats  # strata x classes
    covariance: Floats  # strata x classes x classes
    df: Floats
    shared: Floats  # errors x strata x classes

    def total(self, chosen: Ints | slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return the numbers, covariance and Satterthwaite's degrees of freedom of some strata together."""
        shared = self.shared[:, chosen].sum(axis=1)
        covariance = self.covariance[chosen].sum(axis=0) + shared.T @ shared
        own, df = self.covariance[chosen].diagonal(axis1=1, axis2=2), self.df[chosen]
        sampling, noise = own.sum(axis=0), (own**2 / df[:, None]).sum(axis=0)
        effective = np.divide(sampling**2, noise, out=np.full(len(noise), float(df.sum())), where=noise > 0)
        return self.numbers[chosen].sum(axis=0), covariance, effective

    def members(self, column: str) -> dict[Any, Ints]:
        if column not in self.labels:
            raise InputError(f"{column!r} is not a column of the strata: {listing(self.labels) or 'none'}.")
        levels, ids = np.unique(self.labels[column], return_inverse=True)
        return {level: np.flatnonzero(ids == place) for place, level in enumerate(levels.tolist())}

    def with_growth(self, growth: Growth | None, chosen: Ints | slice = slice(None)) -> Floats | None:
        return None if growth is None else self.shared[-2:, chosen].sum(axis=1).T @ growth._errors

    def parts(self, column: str, growth: Growth | None) -> Parts:
        members = self.members(column)
        shared = np.hstack([self.shared[:, own].sum(axis=1) for own in members.values()])
        covariance, size = shared.T @ shared, self.numbers.shape[1]
        for start, own in zip(range(0, len(covariance), size), members.values(), strict=True):
            covariance[start : start + size, start : start + size] += self.covariance[own].sum(axis=0)
        numbers = np.array([self.numbers[own].sum(axis=0) for own in members.values()])
        return Parts(list(members), numbers, covariance, shared[-2:].T @ growth._errors if growth else None)


@dataclass(frozen=True, eq=False, repr=False)
class RaisedSamples(NumbersAtLength):
    """What raise_samples returns: numbers at length, and how the sample bears on them."""

    n_fish: float
    _strata: Strata
    _domains: dict[str, Array]
    _unsampled: dict[str, Array]
    _stages: dict[str, Floats]
    _method: dict[str, Any]
    _about: list[tuple[str, object]] = field(default_factory=list)

    @property
    def strata(self) -> Table:
        """One row a stratum (and category, in ordering 1): its sample, landed weight and number landed."""
        return make_table(self._domains, self._as_pandas)

    @property
    def unsampled(self) -> Table:
        """The landings that have no sample, and so are not in the numbers."""
        return make_table(self._unsampled, self._as_pandas)

    @property
    def stages(self) -> Table:
        """The share of each class's variance due to days, boats, boxes and fish within part-measured boxes.

        `undivided` is from strata that have the between-day variance, and `lengths` from the coefficients of
        conversion and growth. It needs se="three-stage".
        """
        if not self._stages:
            raise InputError(
                "Only se='three-stage' divides the variance by stage. Raise the samples with it."
            )
        variance = self.covariance.diagonal()
        whole = np.where(variance > 0, variance, np.nan)
        shares = {stage: part / whole for stage, part in self._stages.items()}
        return make_table({"length": self.lower_lengths} | shares, self._as_pandas)

    def by(self, column: str) -> Table:
        """Return the table for each level of one column of the strata, such as "quarter" or "gear"."""
        members = self._strata.members(column)
        totals = [self._strata.total(own) for own in members.values()]
        numbers, se, df = np.hstack([(own, np.sqrt(cov.diagonal()), df) for own, cov, df in totals])
        first = [own[0] for own in members.values()]
        keys = {
            column: np.repeat(self._strata.labels[column][first], len(self.numbers)),
            "length": np.tile(self.lower_lengths, len(members)),
        }
        return make_table(keys | interval_columns(numbers, se, df, self.confidence), self._as_pandas)

    def _lines(self) -> list[tuple[str, object]]:
        return [*super()._lines(), *self._about]

    def _facts(self) -> dict[str, Any]:
        return self._method | {"n_fish": self.n_fish} | super()._facts()


def interval_columns(numbers: Floats, se: Floats, df: Floats, confidence: float) -> dict[str, Floats]:
    margin = stdtrit(df, (1 + confidence) / 2) * se
    return {
        "estimate": numbers,
        "se": se,
        "cv": se / np.where(numbers > 0, numbers, np.nan),
        "lower": np.maximum(numbers - margin, 0),
        "upper": numbers + margin,
        "df": np.where(np.isnan(se), np.nan, df),
    }
