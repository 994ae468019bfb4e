"""What every kind of input looks like from outside: named columns, read in batches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower._passes import Batches
from fishpower._progress import progress
from fishpower._result import Facts
from fishpower.linear.codes import Codes
from fishpower.tables.expressions.parser import Node, may_be_formula, parse
from fishpower.tables.values.labels import (
    Labels,
    join_levels,
    sorted_distinct,
    tidy,
    used_levels,
    whole_numbers,
)
from fishpower.tables.values.number_text import Stray


@dataclass(frozen=True)
class Batch:
    """One or more consecutive rows. Its arrays may be the user's own: never write to them.

    Attributes
    ----------
    n_rows : int
    labels : dict of str to Labels
    numbers : dict of str to ndarray, shape (n_rows,)
        Contiguous floats, with NaN where a value is missing.
    where : callable
        Names a row of the batch for a message, as in "line 7 of a.csv".
    strays : sequence of Stray
        The text in columns of numbers. This and the next two are empty, except in `Reader.stored`.
    in_hours, singles : sequence of str
        The columns of numbers that were durations or times of day, and those of single precision.
    """

    n_rows: int
    labels: dict[str, Labels]
    numbers: dict[str, Floats]
    where: Callable[[int], str]
    strays: Sequence[Stray] = ()
    in_hours: Sequence[str] = ()
    singles: Sequence[str] = ()

    def refuse(self, bad: Flags, column: str, remedy: str) -> None:
        """Raise InputError for the first bad row of a column of numbers, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Column {column!r} is {self.numbers[column][row]:g} at {self.where(row)}. {remedy}"
            )


class Source(ABC):
    """A table that has been opened, with its instructions for reading.

    `open_table` returns one, and every function takes one as its `data`. Rows are read, in batches, only
    when a function needs them. The attributes below are the public interface. The other members are how the
    package reads the rows, and may change in any release.

    Attributes
    ----------
    name : str
        What messages call the table, such as the name of its file.
    columns : list of str
        The names of the stored columns.
    notes : list of str
        What has been detected so far, one short line each. Reading the rows may add more.
    paths : list of Path
        The files that are read. A table in memory has none.

    Examples
    --------
    >>> import fishpower as fp
    >>> table = fp.open_table({"vessel": ["A", "B"], "kg": [12.0, 7.5]})
    >>> isinstance(table, fp.Source), table.columns, table.paths
    (True, ['vessel', 'kg'], [])
    """

    name = "the table"
    is_pandas = False
    rereadable = True

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of the stored columns."""

    @abstractmethod
    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        """Yield some columns, a batch of rows at a time.

        Parameters
        ----------
        labels, numbers : sequence of str
            The names or formulas to read in each way. One may be in both.
        threads : int, default 1
            How many may split and encode the cells.

        Yields
        ------
        Batch
            Its columns are keyed by the names as they were given.
        """

    def in_batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int) -> Batches[Batch]:
        """Return some columns for passes, which run wherever the rows lie.

        Parameters
        ----------
        labels, numbers : sequence of str
            As for `batches`.
        threads : int
            As for `batches`.

        Returns
        -------
        Batches
            They are read again for each pass.
        """
        return Batches([self], partial(read_with_progress, labels, numbers, threads), threads)

    @property
    def paths(self) -> list[Path]:
        """The files that are read, which no output may replace."""
        return []

    @property
    def notes(self) -> list[str]:
        """What was detected in reading, one short line each, for the summary."""
        return []

    @property
    def facts(self) -> Facts:
        """What reading adds to summary.json beside the notes, as the counts of a join."""
        return {}

    @property
    def warnings(self) -> list[str]:
        """Warnings about the whole table, for a result to give among its own."""
        return []

    def aligned(self, values: Floats) -> Floats:
        """Spread one value a row of the batches over the rows of the user's table.

        Parameters
        ----------
        values : ndarray, shape (n_rows,)
            In the order of the batches.

        Returns
        -------
        ndarray
            With NaN in the rows that a join to catches left out.
        """
        return values

    @property
    def chosen_by(self) -> list[str]:
        """The columns in which `where` looks for given values, as it does for a species or a gear."""
        return []

    def final_labels(self, levels: Array) -> Array:
        """Return a column's levels in their final type, which only all the batches together can tell.

        Parameters
        ----------
        levels : ndarray, shape (n_levels,)
            Those of the whole column.

        Returns
        -------
        ndarray, shape (n_levels,)
            They may be out of order, and some may have become equal.
        """
        return whole_numbers(levels)

    def resolve(self, column: str) -> str:
        """Return the source's own name for a column, or raise InputError.

        Parameters
        ----------
        column : str
            A name or a formula.

        Returns
        -------
        str
            The name, or the formula with the source's own names in it.
        """
        matches = self.matches(column)
        if not matches and may_be_formula(column):
            return self._spelled(column)
        if not matches:
            raise self.no_column(column)
        if len(matches) > 1:
            raise InputError(
                f"{column!r} may mean {' or '.join(map(repr, matches))} in {self.name}. Give the exact name."
            )
        return matches[0]

    def has(self, column: str) -> bool:
        """Tell whether a name means any column, as `resolve` reads it.

        Parameters
        ----------
        column : str
            A name or a formula.

        Returns
        -------
        bool
            True also if the name may mean several columns.
        """
        try:
            return bool(self.matches(column) or (may_be_formula(column) and self.formula(column)))
        except InputError:
            return False

    def formula(self, text: str) -> Node:
        """Parse a formula on the source's columns, or raise InputError.

        Parameters
        ----------
        text : str
            A derived column or a condition.

        Returns
        -------
        Node
            The root of its tree.
        """
        return parse(text, self.name, self.columns, self.matches)

    def columns_in(self, name: str) -> set[str]:
        """Return the stored columns that a name or a formula reads.

        Parameters
        ----------
        name : str
            A name or a formula.

        Returns
        -------
        set of str
            As the source spells them.
        """
        stored_name = self.resolve(name)
        if self.matches(name):
            return {stored_name}
        return {node.value for node in self.formula(name).nodes() if node.kind == "column"}

    def _spelled(self, text: str) -> str:
        try:
            tree = self.formula(text)
        except InputError as error:
            # A name such as "Catch (kg)" with a slip in it is no formula at all.
            is_near = suggestion(text, filter(may_be_formula, self.columns))
            lead = f"There is no column {text!r} in {self.name}.{is_near} Nor can it be read as a formula. "
            raise InputError(f"{lead}{error}") from None
        if tree.kind == "column":
            return tree.value
        for node in reversed(tree.nodes()):
            if node.kind == "column" and text[node.start] not in '"`':
                text = text[: node.start] + node.value + text[node.stop :]
        return text.strip()

    def no_column(self, column: str) -> InputError:
        """Return the error for a column that is not there.

        Parameters
        ----------
        column : str
            The name that was given.

        Returns
        -------
        InputError
            It suggests a near name, and lists the columns.
        """
        return InputError(
            f"There is no column {column!r} in {self.name}.{suggestion(column, self.columns)} "
            f"Its columns are {listing(self.columns, 30)}.{self._hint()}"
        )

    def matches(self, column: str) -> list[str]:
        """Return the stored columns that a name may mean.

        Parameters
        ----------
        column : str
            A name. It is not read as a formula.

        Returns
        -------
        list of str
            The column of this very name, or else those that differ only in letter case and spaces.
        """
        columns = self.columns
        if column in columns:
            return [column]
        wanted = _folded(column)
        return [name for name in dict.fromkeys(columns) if _folded(name) == wanted]

    def _hint(self) -> str:
        """Return a further sentence for the message that a column is not there."""
        return ""

    def empty(self) -> InputError:
        """Return the error for a table with no rows.

        Returns
        -------
        InputError
            It names the table.
        """
        return InputError(f"There are no rows in {self.name}: it is empty.")

    def read(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Batch:
        """Return all the rows of some columns at once.

        Parameters
        ----------
        labels, numbers : sequence of str
            As for `batches`.
        threads : int, default 1
            As for `batches`.

        Returns
        -------
        Batch
            Its labels have their final type, codes that start at 0, and no level without a row.
        """
        batches = list(self.batches(labels, numbers, threads))
        if not batches:
            raise self.empty()
        return Batch(
            sum(batch.n_rows for batch in batches),
            {name: self._join([batch.labels[name] for batch in batches]) for name in labels},
            {name: concatenated([batch.numbers[name] for batch in batches]) for name in numbers},
            joined_where([batch.where for batch in batches], [batch.n_rows for batch in batches]),
        )

    def _join(self, parts: list[Labels]) -> Labels:
        """Return one column from its batches, with no level that lacks a row."""
        used = [used_levels(part) for part in parts]
        found = [part.levels[kept] for part, kept in zip(parts, used, strict=True) if kept.any()]
        distinct, first_position = sorted_distinct(join_levels(found or [parts[0].levels[:1]]))
        levels, final_position = sorted_distinct(self.final_labels(distinct))
        position = final_position[first_position]
        start = 0
        renamed = []
        for part, kept in zip(parts, used, strict=True):
            positions = np.zeros(len(kept), np.int32)
            positions[kept] = position[start : start + kept.sum()]
            start += int(kept.sum())
            renamed.append(part.codes.looked_up(positions))
        missing = concatenated(
            [
                np.zeros(len(part.codes.values), bool) if part.missing is None else part.missing
                for part in parts
            ]
        )
        return Labels(Codes(concatenated(renamed), len(levels)), levels, missing if missing.any() else None)


def read_with_progress(
    labels: Sequence[str], numbers: Sequence[str], threads: int, source: Source
) -> Iterator[Batch]:
    with progress("Reading rows") as advance:
        for batch in source.batches(labels, numbers, threads):
            yield batch
            advance(batch.n_rows)


def joined_where(wheres: list[Callable[[int], str]], sizes: list[int]) -> Callable[[int], str]:
    """Return what names a row among several batches laid end to end."""
    return partial(_where_among, np.cumsum([0, *sizes]), wheres)


# Not a closure: a fit that has read its rows again keeps this, and must still be able to be pickled.
def _where_among(starts: Ints, wheres: list[Callable[[int], str]], row: int) -> str:
    k = int(np.searchsorted(starts, row, side="right")) - 1
    return wheres[k](int(row - starts[k]))


def _folded(name: object) -> str:
    return " ".join(tidy([str(name)])[0].casefold().split())


def concatenated(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
