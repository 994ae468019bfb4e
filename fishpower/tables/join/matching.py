"""Rows of catches, matched to their tows. Logbooks and surveys share these rules, counts and messages."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import polars as pl

from fishpower._arrays import Ints
from fishpower._errors import InputError, listing
from fishpower.tables.expressions.parser import enclosed
from fishpower.tables.join.tow_keys import NO_TOW, TowIndex, key_columns, name_of_tow, ungrouped
from fishpower.tables.source import Batch, Source

# The usual names of a column of species.
SPECIES: tuple[str, ...] = ("species", "SpecCode", "Valid_Aphia", "ValidAphiaID", "scientific_name")
SPECIES += ("common_name", "species_code", "species_id", "species_name", "spp", "taxon")
SPECIES += ("espece", "espèce", "especie")
BAD_CATCH = "A catch is 0 or more. Where it is unknown, leave it empty or name its code as missing."
# Of a batch's labels that no tow has, so many are kept to see whether they are only spelt otherwise.
_UNKNOWN_LABELS_KEPT = 1000


@contextmanager
def about(table: str) -> Iterator[None]:
    """Say in an error which of the tables it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the {table}: {error}") from error


def several_species(column: str, species: Iterable[str], remedy: str) -> str:
    """Return the warning that catches of these species are added up."""
    return f"The catches of several species are added up ({column}: {listing(sorted(species))}). {remedy}"


class Matching:
    """Finds the tow of each row of catches, batch after batch, and counts what it finds.

    Attributes
    ----------
    n_rows, n_unmatched : int
        The rows of catches so far, and those of them that name none of the tows.
    has_rows : ndarray of bool, shape (n_tows,)
        Whether a row has named the tow. One that none has named caught nothing.
    """

    def __init__(self, index: TowIndex, catches: Source) -> None:
        self.n_rows = 0
        self.n_unmatched = 0
        self.has_rows = np.zeros(index.n_tows, bool)
        self._index = index
        self._catches = catches
        self._first_unmatched = ""
        self._is_label_met = [np.zeros(len(labels), bool) for labels in index.labels]
        self._unknown_labels: list[list[pl.Series]] = [[] for _ in index.labels]

    def tows_of(self, batch: Batch) -> Ints:
        """Return the tow of each row of a batch of catches, or NO_TOW."""
        columns = key_columns(batch, self._index.tow, self._catches)
        positions = [self._index.positions(k, column.labels) for k, column in enumerate(columns)]
        for k, found in enumerate(positions):
            self._is_label_met[k][found[found >= 0]] = True
            unknown = columns[k].labels.filter(found < 0).head(_UNKNOWN_LABELS_KEPT)
            # Through a list, since a slice would keep the whole batch's text alive.
            self._unknown_labels[k].append(pl.Series(unknown.to_list(), dtype=unknown.dtype))
        tows = self._index.find(columns, positions)
        is_unmatched = tows == NO_TOW
        if is_unmatched.any() and not self.n_unmatched:
            row = int(is_unmatched.argmax())
            self._first_unmatched = f"{batch.where(row)} ({name_of_tow(batch, self._index.tow, row)})"
        self.n_rows += batch.n_rows
        self.n_unmatched += int(np.count_nonzero(is_unmatched))
        self.has_rows[tows[~is_unmatched]] = True
        return tows

    def check(self) -> None:
        """After the last batch, refuse tables that name their tows differently: the zeros would be false."""
        if not self.n_rows:
            raise self._catches.empty()
        for k in range(len(self._index.tow)):
            self._check_spelling(k)
        if self.n_unmatched == self.n_rows:
            raise InputError(
                f"No row of the catches names one of the tows. The first is {self._first_unmatched}, and the "
                f"first tow has {self._index.first_name}. Spell the labels alike in both tables."
            )

    def _check_spelling(self, column: int) -> None:
        """Refuse a label that only the catches have, if it is much like one that only the tows have."""
        labels = self._index.labels[column]
        parts = [part for part in self._unknown_labels[column] if len(part)]
        if not parts or all(part.dtype == pl.Int64 for part in [labels, *parts]):
            return
        unknown = pl.concat([part.cast(pl.String) for part in parts])
        unmet = labels.filter(~self._is_label_met[column]).cast(pl.String)
        alike = unmet.filter(_loosely(unmet).is_in(_loosely(unknown).implode()))
        # Where the tows themselves differ in no more than that, such labels do mean different things.
        if not len(alike) or _loosely(labels.cast(pl.String)).n_unique() < len(labels):
            return
        in_tows = alike[0]
        in_catches = unknown.filter(_loosely(unknown) == _loosely(alike)[0])[0]
        name = self._index.tow[column]
        remedy = "Spell them alike."
        if in_tows.upper() == in_catches.upper():
            remedy = f"Spell them alike, or name the column in tow as upper({name})."
        elif in_tows.isdecimal() or in_catches.isdecimal():
            remedy = f"Spell them alike, or name the column in tow as {enclosed(name)} + 0."
        raise InputError(
            f"Column {name!r} has {in_catches!r} in the catches and {in_tows!r} in the tows, so that tow "
            f"would be taken as empty. {remedy}"
        )

    @property
    def warnings(self) -> list[str]:
        if not self.n_unmatched:
            return []
        return [
            f"Rows of the catches name no tow, and are left out: {self.n_unmatched:,} of {self.n_rows:,}, as "
            f"at {self._first_unmatched}. That is right for tows that were left out on purpose. If a label "
            "is misspelt, its tow is taken as empty."
        ]


def _loosely(labels: pl.Series) -> pl.Series:
    """Return labels without their letter case, leading zeros and marks between thousands."""
    return ungrouped(labels).str.to_uppercase().str.replace_all(r"(^|[^0-9.,])0+([0-9])", "${1}${2}")


def columns_among(source: Source, names: Sequence[str]) -> list[str]:
    """Return those of the names that mean one column of a source."""
    return [name for name in names if len(source.matches(name)) == 1]
