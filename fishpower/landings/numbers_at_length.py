"""Numbers at length with their covariance: what raising gives and a cohort analysis takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError
from fishpower._result import Facts, Files, Model
from fishpower.landings.lengths import Growth
from fishpower.landings.strata import CatchAtLength, CatchYears, NumbersByGear, ReportedStrata
from fishpower.tables.output import make_table

FILE_NAME = "numbers.json"
FORMAT = "fishpower numbers at length"
VERSION = 1
GROWTH_KEYS = ("Linf", "K", "Linf_se", "K_se", "correlation")


@dataclass(frozen=True, eq=False, repr=False)
class NumbersModel(Model):
    """What a file of numbers at length holds. with_growth is each number's covariance with Linf and K."""

    report = "landings"

    lower_lengths: Floats
    numbers: Floats
    covariance: Floats
    df: Floats
    landed_weight: float
    unsampled_weight: float
    growth: Growth | None
    confidence: float
    dropped: dict[str, int]
    with_growth: Floats | None
    gears: NumbersByGear | None
    warnings: list[str]
    as_pandas: bool
    years: CatchYears | None  # None for a file that does not record them

    @property
    def se(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def catch(self) -> CatchAtLength:
        return CatchAtLength(
            self.numbers, self.covariance, self.df, self.landed_weight, self.with_growth, self.gears
        )

    def facts(self) -> Facts:
        return {
            "years": self.years.names if self.years else None,
            "n_classes": len(self.numbers),
            "total": self.numbers.sum(),
            "total_se": np.sqrt(np.maximum(self.covariance.sum(), 0)),
            "landed_weight": self.landed_weight,
            "unsampled_weight": self.unsampled_weight,
            "confidence": self.confidence,
            "dropped": self.dropped,
            "warnings": self.warnings,
        }

    def main_table(self) -> Table:
        columns = _interval_columns(self.numbers, self.se, self.df, self.confidence)
        return make_table({"length": self.lower_lengths} | columns, self.as_pandas)

    def stored(self) -> Facts:
        """Return the stored format. Readers ignore unknown keys; any other change is a new version."""
        years = self.years
        growth = self.growth
        content = {
            "format": FORMAT,
            "version": VERSION,
            "lower_lengths": self.lower_lengths,
            **_stored(self.catch),
            "unsampled_weight": self.unsampled_weight,
            "warnings": self.warnings,
            "growth": growth and {name: getattr(growth, name) for name in GROWTH_KEYS},
        }
        if years:
            by_year = {name: _stored(catch) for name, catch in years.by_year.items()}
            content["years"] = {"names": years.names, "count": years.n_years, "each": by_year}
        return content


@dataclass(frozen=True, eq=False, repr=False)
class RaisedModel(NumbersModel):
    """Numbers at length, and the sample that they were raised from."""

    n_fish: float
    strata: ReportedStrata
    domains: dict[str, Array]
    unsampled: dict[str, Array]
    stages: dict[str, Floats]
    method: Facts
    about: list[tuple[str, object]]
    borrowed: dict[str, Array]
    sum_of_products: float | None

    @property
    def borrowed_weight(self) -> float:
        return float(self.borrowed["landed_weight"].sum())

    def facts(self) -> Facts:
        sample = {
            "n_fish": self.n_fish,
            "borrowed_weight": self.borrowed_weight,
            "sum_of_products": self.sum_of_products,
        }
        return self.method | sample | super().facts()

    def files(self) -> Files:
        """Return all that a run writes."""
        return {
            FILE_NAME: self.stored(),
            "numbers.csv": self.main_table(),
            "strata.csv": make_table(self.domains, self.as_pandas),
            "unsampled.csv": make_table(self.unsampled, self.as_pandas),
            **({"borrowed.csv": make_table(self.borrowed, self.as_pandas)} if self.borrowed_weight else {}),
            **({"stages.csv": self.stage_shares()} if self.stages else {}),
            "summary.json": self.facts(),
        }

    def stage_shares(self) -> Table:
        if not self.stages:
            raise InputError(
                "Only se='three-stage' divides the variance by stage. Raise the samples with it."
            )
        variance = self.covariance.diagonal()
        whole = np.where(variance > 0, variance, np.nan)
        shares = {stage: part / whole for stage, part in self.stages.items()}
        return make_table({"length": self.lower_lengths} | shares, self.as_pandas)

    def shown_stages(self) -> Table:
        """The stages for a reader. The table keeps the name `day` for trips, since programs read it."""
        table = self.stage_shares()
        names = {"day": "trip", "boat": ""} if self.method["unit"] == "trip" else {}
        if names and not self.stages["box"].any():
            names["box"] = ""
        shown = {names.get(name, name): np.asarray(table[name]) for name in table.columns}
        return make_table({name: shares for name, shares in shown.items() if name}, self.as_pandas)

    def shown_strata(self) -> Table:
        """The strata for a reader, likewise."""
        other = {"n_days": "", "n_boxes": "n_samples"} if self.method["unit"] == "trip" else {}
        shown = {other.get(name, name): column for name, column in self.domains.items()}
        return make_table({name: column for name, column in shown.items() if name}, self.as_pandas)

    def by(self, column: str) -> Table:
        members = self.strata.members(column)
        totals = [self.strata.total(strata) for strata in members.values()]
        numbers, se, df = np.hstack([(total, np.sqrt(cov.diagonal()), df) for total, cov, df in totals])
        first = [strata[0] for strata in members.values()]
        keys = {
            column: np.repeat(self.strata.labels[column][first], len(self.numbers)),
            "length": np.tile(self.lower_lengths, len(members)),
        }
        return make_table(keys | _interval_columns(numbers, se, df, self.confidence), self.as_pandas)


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
