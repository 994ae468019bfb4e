"""The core fleet: the vessels that fished enough to be fitted."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError
from fishpower._validation import check_integer
from fishpower.linear.sums import Rows
from fishpower.logbook.design import Core, Design
from fishpower.logbook.hauls import Hauls, read_hauls
from fishpower.logbook.steps import whole_years
from fishpower.logbook.tally import tally_of
from fishpower.tables.source import Source


class CoreRule(NamedTuple):
    min_years: int = 1
    min_rows: int = 1
    min_rows_per_year: int = 1

    def checked(self, design: Design) -> CoreRule:
        rule = CoreRule(*(check_integer(name, least) for name, least in self._asdict().items()))
        if rule != CoreRule() and design.with_role("vessel") is None:
            raise InputError(
                "A core fleet needs a vessel. Name its column, or leave out min_years, min_rows and "
                "min_rows_per_year."
            )
        if max(rule.min_years, rule.min_rows_per_year) > 1 and design.with_role("year") is None:
            raise InputError("A core fleet by years needs a year. Name its column with year= or --year.")
        return rule

    def describe(self) -> str:
        each = f" of {self.min_rows_per_year:,} or more rows" if self.min_rows_per_year > 1 else ""
        years = [f"{self.min_years:,} year{'s' * (self.min_years > 1)}{each}"]
        rows = [f"{self.min_rows:,} rows"]
        return "at least " + " and ".join(
            years * bool(each or self.min_years > 1) + rows * (self.min_rows > 1)
        )


def _catch_by(factors: int, catch: str, hauls: Hauls) -> Hauls:
    return replace(
        hauls, rows=Rows(hauls.rows.factors[:factors], hauls.numbers(catch)), levels=hauls.levels[:factors]
    )


def core_fleet(design: Design, rule: CoreRule, source: Source, threads: int, zeros: bool) -> Core:
    both = 1 if design.with_role("year") is None else 2
    hauls = read_hauls(source, design, threads, zeros=zeros)
    sums, levels = tally_of(hauls.map(partial(_catch_by, both, design.catch))).settled(source)
    rows, _, totals = sums.margins[0]
    catch = np.maximum(totals[:, -1] + rows * sums.shift[-1], 0)
    years = np.ones(len(rows), np.int64)
    if both == 2:
        year_of = whole_years(design.terms[1], levels[1])
        cells = sums.renamed(1, year_of, int(year_of.max()) + 1).cells(0, 1)
        years = np.add.reduceat(1 * (cells.weights >= rule.min_rows_per_year), cells.starts[:-1])
    kept = (rows >= rule.min_rows) & (years >= rule.min_years)
    if not kept.any():
        most = f"{rows.max():,} rows" + (f" and {years.max():,} such years" if both == 2 else "")
        raise InputError(f"No vessel has {rule.describe()}: the most are {most}. Ask less of the core fleet.")
    facts = {
        **rule._asdict(),
        "rule": rule.describe(),
        "vessels_kept": int(kept.sum()),
        "vessels": len(kept),
        "rows_kept": int(rows[kept].sum()),
        "rows": int(rows.sum()),
        "catch_share": float(catch[kept].sum() / catch.sum()) if catch.any() else float("nan"),
    }
    return Core(levels[0], kept, facts)
