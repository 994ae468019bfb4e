"""A table of hauls and a table of their catches, as one table with one row a haul.

The first pass numbers the tows and adds up the catches, batch by batch, into one total a tow. Every pass
then reads the hauls and looks each up by its name, so the order of the rows never matters. Memory grows with
the tows, and not with the rows of catches.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import InputError, listing
from fishpower._result import Facts
from fishpower.tables.join.matching import BAD_CATCH, SPECIES, Matching, about, columns_among, several_species
from fishpower.tables.join.tow_keys import NO_TOW, FirstRows, TowIndex, key_columns
from fishpower.tables.notes import counted
from fishpower.tables.reader import kept_rows
from fishpower.tables.source import Batch, Source, read_with_progress
from fishpower.tables.values.labels import spellings, used_levels


@dataclass(frozen=True)
class _TowTotals:
    """What the first pass leaves.

    Attributes
    ----------
    index : TowIndex
    catch : dict of str to ndarray, shape (n_tows + 1,)
        Each tow's total in each column of catch. The last is NaN, for the rows that name no tow.
    counts : dict
        As summary.json has them.
    warnings : list of str
    """

    index: TowIndex
    catch: dict[str, Floats]
    counts: Facts
    warnings: list[str]


class Joined(Source):
    """The hauls, with the columns `catch` added up from the catches. Every other column is the hauls'.

    Rows that repeat a tow are one haul. With keep_repeats they all stay, and each holds the tow's total.
    """

    def __init__(
        self,
        hauls: Source,
        catches: Source,
        tow: Sequence[str],
        catch: Sequence[str],
        *,
        keep_repeats: bool = False,
    ) -> None:
        if not hauls.rereadable:
            raise InputError(
                "A join to catches needs a second pass over the hauls, and an iterator cannot be reread. "
                "Give a file, a list of batches, or a function that returns the batches."
            )
        for name in tow:
            with about("hauls"):
                hauls.resolve(name)
        for name in (*tow, *catch):
            with about("catches"):
                catches.resolve(name)
        self.name = hauls.name
        self.is_pandas = hauls.is_pandas
        self._hauls = hauls
        self._catches = catches
        self._tow = list(tow)
        self._catch = list(dict.fromkeys(catch))
        self._keep_repeats = keep_repeats
        self._totals: _TowTotals | None = None
        self._is_first_row: Flags | None = None  # over the rows of the hauls, if some repeat a tow

    @property
    def columns(self) -> list[str]:
        return self._hauls.columns

    @property
    def paths(self) -> list[Path]:
        return [*self._hauls.paths, *self._catches.paths]

    @property
    def chosen_by(self) -> list[str]:
        """A choice among the catches loses no haul."""
        return self._hauls.chosen_by

    def final_labels(self, levels: Array) -> Array:
        return self._hauls.final_labels(levels)

    def resolve(self, column: str) -> str:
        return (self._catches if column in self._catch else self._hauls).resolve(column)

    @property
    def notes(self) -> list[str]:
        notes = list(self._hauls.notes)
        if self._catches is not self._hauls:
            notes += [f"catches: {note}" for note in self._catches.notes]
        if self._totals is None:
            return notes
        counts = self._totals.counts
        unit = "trip" if self._keep_repeats else "haul"
        if counts["repeated_rows"]:
            notes.append(
                f"rows that repeat a tow, and are one haul with its first: {counts['repeated_rows']:,}"
            )
        return [
            *notes,
            f"catches: {counted(counts['catch_rows'], 'row')} of {counts['catches']}, added up by "
            f"{listing(self._tow, len(self._tow))}",
            f"rows of catches with no {unit}, left out: {counts['catch_rows_with_no_haul']:,}",
            f"{unit}s with no row of catches, given a catch of 0: {counts['hauls_given_zero']:,} of "
            f"{counts['hauls']:,}",
        ]

    @property
    def facts(self) -> Facts:
        return {} if self._totals is None else {"join": self._totals.counts}

    @property
    def warnings(self) -> list[str]:
        return [] if self._totals is None else self._totals.warnings

    def aligned(self, values: Floats) -> Floats:
        if self._is_first_row is None:
            return values
        by_row = np.full(len(self._is_first_row), np.nan)
        by_row[self._is_first_row] = values
        return by_row

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        haul_numbers = [name for name in numbers if name not in self._catch]
        for name in (*labels, *haul_numbers):  # a wrong name is refused before the catches are read
            self._hauls.resolve(name)
        if self._totals is None:
            self._totals = self._add_up(threads)
        index = self._totals.index
        first_rows = None
        if index.n_repeats and not self._keep_repeats:
            first_rows = FirstRows(index, self._hauls, labels, haul_numbers)

        n_rows = 0
        n_unnamed = 0
        is_first_row = []
        for batch in self._hauls.batches(list(dict.fromkeys([*labels, *self._tow])), haul_numbers, threads):
            tows = index.find(key_columns(batch, self._tow, self._hauls))
            n_rows += batch.n_rows
            n_unnamed += int(np.count_nonzero(tows == NO_TOW))
            caught = {name: self._totals.catch[name][tows] for name in numbers if name in self._catch}
            joined = Batch(
                batch.n_rows,
                {name: batch.labels[name] for name in labels},
                batch.numbers | caught,
                batch.where,
            )
            if first_rows is not None:
                is_first_row.append(first_rows.of(batch, tows))
                joined = kept_rows(joined, is_first_row[-1])
            if joined.n_rows:
                yield joined
        if (n_rows, n_unnamed) != (index.n_rows, index.n_unnamed):
            raise InputError(
                f"The rows of {self.name} have changed since they were joined to the catches. Fit them again."
            )
        if is_first_row:
            self._is_first_row = np.concatenate(is_first_row)

    def _add_up(self, threads: int) -> _TowTotals:
        index = TowIndex(self._hauls, self._hauls.batches(self._tow, [], threads), self._tow)
        self.is_pandas = self._hauls.is_pandas  # a stream knows only once it is read
        matching = Matching(index, self._catches)
        totals = {name: np.zeros(index.n_tows + 1) for name in self._catch}
        species: dict[str, set[str]] = {name: set() for name in self._unchosen_species()}
        with about("catches"):
            for batch in read_with_progress([*self._tow, *species], self._catch, threads, self._catches):
                tows = matching.tows_of(batch)
                is_matched = tows != NO_TOW
                for name, total in totals.items():
                    values = batch.numbers[name]
                    # Checked by row, since a sum would hide a code such as -9.
                    batch.refuse(is_matched & ((values < 0) | np.isinf(values)), name, BAD_CATCH)
                    np.add.at(total, tows[is_matched], values[is_matched])
                for name, found in species.items():
                    labels = batch.labels[name]
                    found.update(spellings(labels.levels[used_levels(labels)]))
        matching.check()
        for total in totals.values():
            total[NO_TOW] = np.nan

        counts = {
            "catches": self._catches.name,
            "tow": self._tow,
            "hauls": index.n_tows,
            "hauls_given_zero": int(np.count_nonzero(~matching.has_rows)),
            "repeated_rows": 0 if self._keep_repeats else index.n_repeats,
            "rows_with_no_tow": index.n_unnamed,
            "catch_rows": matching.n_rows,
            "catch_rows_with_no_haul": matching.n_unmatched,
        }
        return _TowTotals(index, totals, counts, [*matching.warnings, *self._warnings(index, species)])

    def _unchosen_species(self) -> list[str]:
        """Return the columns of species in the catches that no condition, formula or tow takes notice of."""
        catches = self._catches
        noticed = set(catches.chosen_by).union(*map(catches.columns_in, (*self._tow, *self._catch)))
        columns = [catches.matches(name)[0] for name in columns_among(catches, SPECIES)]
        return [] if noticed.intersection(columns) else columns[:1]

    def _warnings(self, index: TowIndex, species: dict[str, set[str]]) -> list[str]:
        warnings = []
        if index.n_unnamed:
            warnings.append(
                f"Rows of {self.name} have no {listing(self._tow)}, so their catch is unknown and they are "
                f"dropped as missing it: {index.n_unnamed:,} of {index.n_rows:,}. Name the tow on every row."
            )
        # A long table repeats its hauls by design. In a table of hauls alone, they may be different ones.
        if index.n_repeats and not self._keep_repeats and not all(map(self._hauls.has, self._catch)):
            warnings.append(
                f"Rows of {self.name} repeat an earlier row's {listing(self._tow)}: {index.n_repeats:,} of "
                f"{index.n_rows:,}. They are taken as one haul, with one row's effort. If they are different "
                "hauls, add to tow (--tow) the columns that tell them apart."
            )
        for column, found in species.items():
            if len(found) > 1:
                remedy = "To keep one, open the catches with where= (--catches-where)."
                warnings.append(several_species(column, found, remedy))
        return warnings
