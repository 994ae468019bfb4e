"""Small tables of sampling units, grouped and matched on integer codes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, printable
from fishpower.linear.codes import Codes, cross
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.labels import find_levels


@dataclass(frozen=True)
class UnitTable:
    """A table of sampling units. Row i has the label levels[key][codes[key][i]] in each key column.

    Attributes
    ----------
    name : str
        What messages call it, such as "the boats table".
    n_rows : int
    codes : dict of str to ndarray of int, shape (n_rows,)
        By key column.
    levels : dict of str to ndarray
        The labels of each key column. After share_levels, all tables hold the same dict.
    numbers : dict of str to ndarray, shape (n_rows,)
        By column: weights, counts of units and months.
    """

    name: str
    n_rows: int
    codes: dict[str, Ints]
    levels: dict[str, Array]
    numbers: dict[str, Floats]

    def take(self, rows: Ints) -> UnitTable:
        return replace(
            self,
            n_rows=len(rows),
            codes={key: codes[rows] for key, codes in self.codes.items()},
            numbers={name: values[rows] for name, values in self.numbers.items()},
        )

    def labels(self, key: str) -> Array:
        return self.levels[key][self.codes[key]]

    def describe(self, row: int, keys: Sequence[str]) -> str:
        """Return 'quarter 1, day 12, boat A'."""
        parts = [f"{key} {self.levels[key][self.codes[key][row]]}" for key in keys]
        return printable(", ".join(parts)) or "the whole fishery"

    def group(self, keys: Sequence[str]) -> tuple[Ints, Ints]:
        """Return each row's group, numbered in the order of the labels, and one row of each group."""
        return group([_factor(self.codes[key]) for key in keys], self.n_rows)

    def match(self, other: UnitTable, keys: Sequence[str]) -> tuple[Ints, Ints, int]:
        """Return the groups of these rows and of the other's in one numbering, and the number of groups."""
        factors = [_factor(np.concatenate([self.codes[key], other.codes[key]])) for key in keys]
        ids, examples = group(factors, self.n_rows + other.n_rows)
        return ids[: self.n_rows], ids[self.n_rows :], len(examples)


def _factor(codes: Ints) -> Codes:
    return Codes(np.ascontiguousarray(codes, np.int32), int(codes.max()) + 1)


def group(factors: list[Codes], n_rows: int, threads: int = 1) -> tuple[Ints, Ints]:
    """Return each row's crossed level, with no unused number, and one row of each level."""
    if not factors:
        return np.zeros(n_rows, np.intp), np.zeros(1, np.intp)
    crossed = cross(factors, threads)[0]
    levels = crossed.levels().astype(np.intp)
    example = np.full(crossed.size, -1)
    example[levels] = np.arange(n_rows)
    used = example >= 0
    return (np.cumsum(used) - 1)[levels], example[used]


def add_rows(values: Floats, ids: Ints, size: int, factors: Floats | None = None) -> Floats:
    """Return the sums, by id, of the rows of a matrix, each times its factor."""
    n = len(ids)
    entries = np.ones(n) if factors is None else factors
    return sparse.csc_array((entries, ids, np.arange(n + 1)), shape=(size, n)) @ values


def one_value(values: Floats, ids: Ints, size: int, *, column: str, unit_of: Callable[[int], str]) -> Floats:
    """Return the value that the rows of each unit repeat. Some may leave it empty, and none may differ."""
    given = ~np.isnan(values)
    common = np.full(size, np.nan)
    common[ids[given]] = values[given]
    differs = given & (values != common[ids])
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"Column {column!r} is both {values[row]:.10g} and {common[ids[row]]:.10g} for {unit_of(row)}. "
            "Give the unit one value, or name the column that tells the two apart."
        )
    return common


def refuse_negative(rows: Batch, columns: Sequence[str]) -> None:
    for column in columns:
        values = rows.numbers[column]
        rows.refuse((values < 0) | (values == np.inf), column, "Give a finite number of 0 or more.")


def read_units(source: Source, name: str, keys: Sequence[str], numbers: Sequence[str]) -> UnitTable:
    """Read a table of weights. A row without a label is refused: its landings could not be placed."""
    rows = source.read(keys, numbers)
    refuse_negative(rows, numbers)
    for key, labels in rows.labels.items():
        if labels.missing is not None and labels.missing.any():
            where = rows.where(int(labels.missing.argmax()))
            raise InputError(f"Column {key!r} is empty in {name}, at {where}. Fill it in or remove the row.")
    codes = {key: labels.codes.levels() for key, labels in rows.labels.items()}
    levels = {key: rows.labels[key].levels for key in keys}
    return UnitTable(name, rows.n_rows, codes=codes, levels=levels, numbers=rows.numbers)


def share_levels(tables: dict[str, UnitTable]) -> dict[str, UnitTable]:
    """Recode the tables so that a label has the same code in all of them."""
    levels: dict[str, Array] = {}
    recoded = {}
    for name, table in tables.items():
        codes = dict(table.codes)
        for key, labels in table.levels.items():
            known = levels.setdefault(key, labels)
            if known.dtype == labels.dtype and np.array_equal(known, labels):
                continue
            shared_codes = find_levels(known, labels)
            if (new := shared_codes < 0).any():
                shared_codes[new] = len(known) + np.arange(new.sum())
                kind = known.dtype if known.dtype == labels.dtype else object
                levels[key] = np.concatenate([known.astype(kind), labels[new].astype(kind)])
            codes[key] = shared_codes[codes[key]]
        recoded[name] = replace(table, codes=codes, levels=levels)
    return recoded
