"""Numbers at length with their covariance: what raising gives and a cohort analysis takes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, listing
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower.landings.lengths import Growth
from fishpower.landings.strata import CatchAtLength, CatchYears, NumbersByGear, ReportedStrata
from fishpower.tables.output import make_table, write_json

if TYPE_CHECKING:
    from fishpower.tables.output import Destination

FILE_NAME = "numbers.json"
FORMAT = "fishpower numbers at length"
VERSION = 1
GROWTH_KEYS = ("Linf", "K", "Linf_se", "K_se", "correlation")
EMPTY_BOX = "box with no measured fish"


@dataclass(frozen=True, eq=False, repr=False)
class NumbersAtLength(Result):
    """Numbers landed in length classes.

    Attributes
    ----------
    lower_lengths : ndarray, shape (n_classes,)
        The lower bound of each class. The last class has no upper bound.
    numbers : ndarray, shape (n_classes,)
        The fish landed.
    covariance : ndarray, shape (n_classes, n_classes)
        Of the numbers. It is NaN where it cannot be estimated.
    df : ndarray, shape (n_classes,)
        The degrees of freedom of each variance.
    landed_weight, unsampled_weight : float
        The landings that are in the numbers, and those that are not since they have no sample.
    growth : Growth or None
        What shifted the lengths to mid-year.
    confidence : float
        The level of the intervals in the tables.
    dropped : dict of str to int
        The rows left out, by reason.
    """

    _report = "landings"

    lower_lengths: Floats
    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    unsampled_weight: float
    growth: Growth | None
    confidence: float
    dropped: dict[str, int]
    _with_growth: Floats | None  # as in CatchAtLength
    _gears: NumbersByGear | None
    _warnings: list[str]
    _as_pandas: bool = field()  # with no default, though Result has one
    _years: CatchYears | None = field(default=None, kw_only=True)  # None if a file does not record them

    @property
    def se(self) -> Floats:
        """The standard error of each number."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def table(self) -> Table:
        """One row a class: length (its lower bound), estimate, se, cv, lower, upper, df."""
        columns = _interval_columns(self.numbers, self.se, self.df, self.confidence)
        return make_table({"length": self.lower_lengths} | columns, self._as_pandas)

    def save(self, path: Destination) -> None:
        """Write the JSON file that fp.landings.load_numbers and `fishpower cohort` read.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        write_json(self._file_content(), path)

    def summary(self) -> Summary:
        """Return the classes, the total landed, how it was found, what was dropped and every warning.

        Returns
        -------
        Summary
            Text with a line for each of these.
        """
        variance = self.covariance.sum()
        total = self.numbers.sum()
        error = "no variance" if np.isnan(variance) else f"CV {np.sqrt(max(variance, 0)) / total:.1%}"
        bounds = self.lower_lengths
        lines: list[tuple[str, object]] = [
            ("Classes", f"{len(bounds)}, from {bounds[0]:g} to {bounds[-1]:g} and over"),
            ("Landed", f"{total:,.0f} fish ({error}), weighing {self.landed_weight:,.7g}"),
        ]
        if weight := self.unsampled_weight:
            lines.append(("Unsampled", f"a further weight of {weight:,.7g}, not in the numbers"))
        if self._years and (names := self._years.names):
            lines.append(("Years", listing(names) + (", added together" if len(names) > 1 else "")))
        if self.growth:
            lines.append(("Lengths", f"at mid-year, with Linf {self.growth.Linf:g} and K {self.growth.K:g}"))
        lines += self._sample_lines()
        lines += [("Warning", warning) for warning in self._warnings]
        return Summary.of("Numbers at length", lines)

    def __repr__(self) -> str:
        return str(self.summary())

    def _sample_lines(self) -> list[tuple[str, object]]:
        return [("Dropped", f"{rows:,} rows: {reason}") for reason, rows in self.dropped.items()]

    @property
    def _catch(self) -> CatchAtLength:
        return CatchAtLength(
            numbers=self.numbers,
            covariance=self.covariance,
            df=self.df,
            landed_weight=self.landed_weight,
            with_growth=self._with_growth,
            gears=self._gears,
        )

    def _facts(self) -> Facts:
        return {
            "years": self._years.names if self._years else None,
            "n_classes": len(self.numbers),
            "total": self.numbers.sum(),
            "total_se": np.sqrt(np.maximum(self.covariance.sum(), 0)),
            "landed_weight": self.landed_weight,
            "unsampled_weight": self.unsampled_weight,
            "confidence": self.confidence,
            "dropped": self.dropped,
            "warnings": self._warnings,
        }

    def _main_table(self) -> Table:
        return self.table

    def _file_content(self) -> Facts:
        """Return the stored format. Readers ignore unknown keys; any other change is a new version."""
        content = {
            "format": FORMAT,
            "version": VERSION,
            "lower_lengths": self.lower_lengths,
            **_stored(self._catch),
            "unsampled_weight": self.unsampled_weight,
            "warnings": self._warnings,
            "growth": self.growth and {name: getattr(self.growth, name) for name in GROWTH_KEYS},
        }
        if years := self._years:
            by_year = {name: _stored(catch) for name, catch in years.by_year.items()}
            content["years"] = {"names": years.names, "count": years.n_years, "each": by_year}
        return content


@dataclass(frozen=True, eq=False, repr=False)
class RaisedSamples(NumbersAtLength):
    """What raise_samples returns: all that NumbersAtLength holds, and how the sample bears on it.

    Attributes
    ----------
    n_fish : float
        The fish measured.
    sum_of_products : float or None
        The weight of the numbers by length_weight over the landed weight, if a relation was given.
    """

    n_fish: float
    _strata: ReportedStrata
    _domains: dict[str, Array]  # the columns of `strata`
    _unsampled: dict[str, Array]
    _stages: dict[str, Floats]  # each stage's variance by class; empty unless se is "three-stage"
    _method: Facts
    _about: list[tuple[str, object]] = field(default_factory=list)  # lines of the summary
    _borrowed: dict[str, Array] = field(kw_only=True)
    sum_of_products: float | None = field(default=None, kw_only=True)

    @property
    def strata(self) -> Table:
        """One row a stratum (and category, in ordering 1): its sample, landed weight and number landed."""
        return make_table(self._domains, self._as_pandas)

    @property
    def unsampled(self) -> Table:
        """The landings that have no sample, and so are not in the numbers."""
        return make_table(self._unsampled, self._as_pandas)

    @property
    def borrowed(self) -> Table:
        """The landings with no sample that `borrow` raised: their weight, their lenders and their number."""
        return make_table(self._borrowed, self._as_pandas)

    @property
    def stages(self) -> Table:
        """The share of each class's variance due to days, vessels, boxes and fish within part-measured boxes.

        `undivided` is from strata that have the between-day variance, and `lengths` from the coefficients of
        conversion and growth. Where the units are trips, their share is under `day`. It needs
        se="three-stage".
        """
        return make_table(self._stage_shares(), self._as_pandas)

    def by(self, column: str) -> Table:
        """Return the numbers at length for each level of one column of the strata.

        Parameters
        ----------
        column : str
            One of the strata, such as "quarter" or "gear".

        Returns
        -------
        DataFrame
            One row a level and class. Columns: `column`, length, estimate, se, cv, lower, upper and df.
        """
        members = list(self._strata.members(column).values())
        totals = map(self._strata.total, members)
        numbers, se, df = np.hstack([(total, np.sqrt(cov.diagonal()), df) for total, cov, df in totals])
        labels = self._strata.labels[column][[strata[0] for strata in members]]
        keys = {
            column: np.repeat(labels, len(self.numbers)),
            "length": np.tile(self.lower_lengths, len(members)),
        }
        return make_table(keys | _interval_columns(numbers, se, df, self.confidence), self._as_pandas)

    @property
    def _borrowed_weight(self) -> float:
        return float(self._borrowed["landed_weight"].sum())

    def _sample_lines(self) -> list[tuple[str, object]]:
        for_trips = {EMPTY_BOX: "sample with no measured fish"}
        dropped = self._for_readers(self.dropped, for_trips)
        return [*self._about, *(("Dropped", f"{rows:,} rows: {reason}") for reason, rows in dropped.items())]

    def _facts(self) -> Facts:
        sample = {
            "n_fish": self.n_fish,
            "borrowed_weight": self._borrowed_weight,
            "sum_of_products": self.sum_of_products,
        }
        return self._method | sample | super()._facts()

    def _files(self) -> Files:
        files = {
            FILE_NAME: self._file_content(),
            "numbers.csv": self.table,
            "strata.csv": self.strata,
            "unsampled.csv": self.unsampled,
        }
        if self._borrowed_weight:
            files["borrowed.csv"] = self.borrowed
        if self._stages:
            files["stages.csv"] = self.stages
        return files | super()._files()

    def _stage_shares(self) -> dict[str, Floats]:
        if not self._stages:
            raise InputError(
                "Only se='three-stage' divides the variance by stage. Raise the samples with it."
            )
        variance = self.covariance.diagonal()
        whole = np.where(variance > 0, variance, np.nan)
        return {"length": self.lower_lengths} | {stage: part / whole for stage, part in self._stages.items()}

    def _shown_stages(self) -> Table:
        shares = self._stage_shares()
        for_trips = {"day": "trip", "boat": "", "box": "box" if self._stages["box"].any() else ""}
        return make_table(self._for_readers(shares, for_trips), self._as_pandas)

    def _shown_strata(self) -> Table:
        for_trips = {"n_days": "", "n_boxes": "n_samples"}
        return make_table(self._for_readers(self._domains, for_trips), self._as_pandas)

    def _for_readers(self, entries: dict[str, Any], for_trips: dict[str, str]) -> dict[str, Any]:
        """Where the units are trips, rename some entries, and leave out those whose new name is "".

        The public tables keep the names of days and boxes, since programs read them.
        """
        names = for_trips if self._method["unit"] == "trip" else {}
        renamed = {names.get(name, name): entry for name, entry in entries.items()}
        return {name: entry for name, entry in renamed.items() if name}


def _stored(catch: CatchAtLength) -> Facts:
    gears = catch.gears
    return {
        "numbers": catch.numbers,
        "covariance": catch.covariance,
        "df": catch.df,
        "landed_weight": catch.landed_weight,
        "covariance_with_growth": catch.with_growth,
        "gears": gears
        and {
            "names": [str(name) for name in gears.names],
            "numbers": gears.numbers,
            "covariance": gears.covariance,
            "covariance_with_growth": gears.with_growth,
        },
    }


def _interval_columns(numbers: Floats, se: Floats, df: Floats, confidence: float) -> dict[str, Floats]:
    margin = stdtrit(df, (1 + confidence) / 2) * se
    return {
        "estimate": numbers,
        "se": se,
        "cv": se / np.where(numbers > 0, numbers, np.nan),
        "lower": np.maximum(numbers - margin, 0),
        "upper": numbers + margin,
        "df": np.where(np.isnan(se), np.nan, df),
    }
