"""What all of our own sources do alike: keep the rows asked for, derive columns, and note what they find."""

from __future__ import annotations

import re
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import InputError, listing
from fishpower.tables.audit import LabelAndDateAudit
from fishpower.tables.expressions.times import TimeFinder, days_key, offsets_key
from fishpower.tables.notes import Notes, counted
from fishpower.tables.options import MissingRules, ReadOptions
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.dates import Calendar
from fishpower.tables.values.labels import Labels
from fishpower.tables.values.number_text import Stray

if TYPE_CHECKING:
    from fishpower.tables.expressions.evaluation import Formula
    from fishpower.tables.expressions.inputs import FormulaRows, Input
    from fishpower.tables.expressions.operations import Quantity


class StoredColumns(NamedTuple):
    """The stored columns that a pass reads, by the user's names for them.

    Attributes
    ----------
    labels, numbers : list of str
    dates : list of str
        These come back among the labels, under date_key(name).
    times : sequence of str
        Those of the numbers that may be times instead: see `expressions.times`.
    """

    labels: list[str]
    numbers: list[str]
    dates: list[str]
    times: Sequence[str] = ()


def date_key(column: str) -> str:
    return f"\0{column}"


class ReadPlan(NamedTuple):
    """What to read and to compute, for the columns that a pass names.

    Attributes
    ----------
    asked : StoredColumns
    conditions : list of Formula
    labels, numbers : dict of str to Formula
        The derived columns, by their text.
    """

    asked: StoredColumns
    conditions: list[Formula]
    labels: dict[str, Formula]
    numbers: dict[str, Formula]

    def cases(self, labels: Sequence[str]) -> dict[str, Callable[[str], str]]:
        """Return the columns whose letter case is lost wherever they are used, each with how."""
        formulas = (*self.conditions, *self.labels.values(), *self.numbers.values())
        uses = [use for formula in formulas for use in formula.cases]
        as_written = {*labels, *(column for column, case in uses if case is None)}
        return {
            column: str.upper if case == "upper" else str.lower
            for column, case in uses
            if column not in as_written
        }


class Findings(NamedTuple):
    """What a pass has found in some rows, beside their values. Those of several parts add up.

    Attributes
    ----------
    notes : Notes
    audit : LabelAndDateAudit
    n_rows, n_kept : int
        The rows that were read, and those of them that meet the conditions.
    n_undecided : int
        The rows left out because a value that a condition needs is missing.
    """

    notes: Notes
    audit: LabelAndDateAudit
    n_rows: int
    n_kept: int
    n_undecided: int


class Reader(Source):
    """A source that applies the options of open_table. A format supplies `_columns` and `stored`.

    Attributes
    ----------
    options : ReadOptions
    is_all_text : bool
        Whether the cells have no types, as in a text file or a sheet.
    mixes_types : bool
        Whether a label may be a number in one batch and text in another.
    """

    is_all_text = False
    mixes_types = False
    _columns: list[str]

    def __init__(self, options: ReadOptions | None = None, path: Path | None = None) -> None:
        self.options = options or ReadOptions()
        self._path = path
        self._notes = Notes()
        self._inexact: dict[str, None] = {}  # columns named otherwise than the source spells them, in order
        self._calendars: dict[str, Calendar] = {}

    @abstractmethod
    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        """Yield columns that the source really holds."""

    @property
    def columns(self) -> list[str]:
        return self._columns

    @property
    def paths(self) -> list[Path]:
        return [] if self._path is None else [self._path]

    @property
    def notes(self) -> list[str]:
        return list(self._notes.lines.values())

    def note(self, subject: str, line: str) -> None:
        self._notes.say(subject, line)

    def warn(self, subject: str, line: str) -> None:
        self._notes.warn(subject, line)

    @property
    def chosen_by(self) -> list[str]:
        tests = (node for text in self.options.where for node in self.formula(text).nodes())
        equal = (node for test in tests if test.kind in ("=", "in", "like", "ilike") for node in test.nodes())
        return list(dict.fromkeys(node.value for node in equal if node.kind == "column"))

    def resolve(self, column: str) -> str:
        stored_name = super().resolve(column)
        if stored_name != column and self.matches(column):
            self._inexact[stored_name] = None
            self.note("names", f"matched whatever the case and spaces: {listing(map(repr, self._inexact))}")
        return stored_name

    def check_options(self) -> None:
        """Raise InputError if an option names a column that is not there, or a condition has a mistake."""
        for name in (*self.options.blank_as_zero, *dict(self.options.missing_in)):
            if not self.matches(name):
                raise self.no_column(name)
            self.resolve(name)
        self._conditions()

    def missing_rules(self, column: str) -> MissingRules:
        """Return what the options say of the missing values of a stored column."""
        options = self.options
        if not options.missing_in and not options.blank_as_zero:
            return MissingRules(options.missing)
        meant = self.matches(column)
        codes = [codes for name, codes in options.missing_in if self.matches(name) == meant]
        return MissingRules(
            frozenset().union(options.missing or (), *codes) if codes else options.missing,
            any(self.matches(name) == meant for name in options.blank_as_zero),
        )

    def _strays(self, asked: StoredColumns) -> list[Stray] | None:
        """Return a list for a batch's stray text, where it may be times, or a condition may leave it out."""
        return [] if self.options.where or asked.times else None

    def _compiled(self, text: str, wanted: str) -> Formula:
        from fishpower.tables.expressions import evaluation, inputs

        kind = {"labels": inputs.TEXT, "numbers": inputs.NUMBER, "where": inputs.TRUTH}[wanted]
        return evaluation.Formula(
            text, self.formula(text), kind, lambda name: self.missing_rules(name).blank_as_zero
        )

    def _conditions(self) -> list[Formula]:
        return [self._compiled(text, "where") for text in self.options.where]

    def plan(self, labels: Sequence[str], numbers: Sequence[str]) -> ReadPlan:
        if not labels and not numbers:
            raise InputError(f"No column of {self.name} was named. Name at least one.")
        for name in (*labels, *numbers):
            self.resolve(name)
        conditions = self._conditions()
        derived_labels = {name: self._compiled(name, "labels") for name in filterfalse(self.matches, labels)}
        derived_numbers = {
            name: self._compiled(name, "numbers") for name in filterfalse(self.matches, numbers)
        }
        names = StoredColumns(list(filter(self.matches, labels)), list(filter(self.matches, numbers)), [], [])
        for formula in (*conditions, *derived_labels.values(), *derived_numbers.values()):
            for read in formula.inputs:
                getattr(names, read.read_as).append(read.column)
        asked = StoredColumns(
            list(dict.fromkeys(names.labels)),
            list(dict.fromkeys([*names.numbers, *names.times])),
            list(dict.fromkeys(names.dates)),
            [name for name in dict.fromkeys(names.times) if name not in names.numbers],
        )
        return ReadPlan(asked, conditions, derived_labels, derived_numbers)

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        plan = self.plan(labels, numbers)
        asked = plan.asked
        audit = LabelAndDateAudit()
        n_rows = n_kept = n_undecided = 0
        formulas = [*plan.labels.values(), *plan.numbers.values()]
        audited = {*labels, *(read.column for formula in plan.labels.values() for read in formula.inputs)}
        tested = {read.column for condition in plan.conditions for read in condition.inputs}
        cases = plan.cases(labels)
        rows_for = partial(self._formula_rows, asked=asked, threads=threads, audit=audit)

        def audit_labels(batch: Batch, columns: set[str]) -> None:
            for name in columns.intersection(asked.labels):
                audit.look_at_labels(
                    name, batch.labels[name], threads, numbers_too=self.mixes_types, case=cases.get(name)
                )

        for batch in self._with_times(asked, threads):
            n_rows += batch.n_rows
            audit_labels(batch, tested)  # 'cod' beside 'COD' matters most where it is left out
            if plan.conditions:
                rows = rows_for(plan.conditions, batch, audits_dates=False)
                kept, possible = np.all([condition.truths(rows) for condition in plan.conditions], axis=0)
                for stray in batch.strays:
                    stray.refuse(possible if self.resolve(stray.column) in tested else kept)
                n_undecided += int(np.count_nonzero(possible ^ kept))
                batch = kept_rows(batch, kept)
            else:
                for stray in batch.strays:
                    stray.refuse(np.ones(batch.n_rows, bool))
            if not batch.n_rows:
                continue
            n_kept += batch.n_rows
            audit_labels(batch, audited)
            found = dict(batch.labels)
            amounts = dict(batch.numbers)
            if formulas:  # a plain file never loads polars
                rows = rows_for(formulas, batch, audits_dates=True)
                found |= {name: formula.labels(rows, threads) for name, formula in plan.labels.items()}
                amounts |= {name: formula.numbers(rows) for name, formula in plan.numbers.items()}
            found = {name: found[name] for name in labels}
            yield Batch(batch.n_rows, found, {name: amounts[name] for name in numbers}, batch.where)
        self.conclude(Findings(self._notes, audit, n_rows=n_rows, n_kept=n_kept, n_undecided=n_undecided))

    def _with_times(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        """Yield the stored columns, with the times among them picked out."""
        return map(TimeFinder(asked.times, self.options.date_order), self.stored(asked, threads))

    def _dates_ahead(
        self, key: str, asked: StoredColumns, threads: int
    ) -> Iterator[tuple[Labels, Callable[[int], str]]]:
        """Yield one column of dates from the whole table, to find the order of day and month."""
        for batch in self._with_times(asked, threads) if self.rereadable else ():
            if key in batch.labels:
                yield batch.labels[key], batch.where

    def conclude(self, findings: Findings) -> None:
        """Take in what a whole pass has found. Another pass says the same, and counts nothing twice."""
        self._notes.absorb(findings.notes)
        findings.audit.tell(self._notes)
        if findings.n_kept:  # or else the error below says more
            findings.audit.tell_unfound(self._notes)
        if not self.options.where or not findings.n_rows:
            return
        several = len(self.options.where) > 1
        condition = " and ".join(
            f"({text})" if several and re.search(r"(?i)\bor\b|\|", text) else text
            for text in self.options.where
        )
        if not findings.n_kept:
            held = [f"{name!r} holds {listing(sorted(met))}" for name, met in findings.audit.labels.items()]
            raise InputError(
                f"None of the {counted(findings.n_rows, 'row')} of {self.name} meets where={condition!r} "
                f"(--where), so nothing is left. {'Column ' + '; '.join(held) + '. ' if held else ''}"
                "Check the condition."
            )
        undecided = f", {findings.n_undecided:,} of them for a missing value" if findings.n_undecided else ""
        self._notes.say(
            "where",
            f"where {condition}: {findings.n_kept:,} of {counted(findings.n_rows, 'row')} kept, "
            f"{findings.n_rows - findings.n_kept:,} left out{undecided}",
        )

    def calendar(self, column: str) -> Calendar:
        if column not in self._calendars:
            self._calendars[column] = Calendar(column, self.options.date_order, self._notes)
        return self._calendars[column]

    def _formula_rows(
        self,
        formulas: Sequence[Formula],
        batch: Batch,
        *,
        asked: StoredColumns,
        threads: int,
        audit: LabelAndDateAudit,
        audits_dates: bool,
    ) -> FormulaRows:
        """Return a batch's columns in the forms that these formulas read."""
        from fishpower.tables.expressions import inputs, operations

        def dates(column: str, key: str, part: str | None) -> Labels:
            ahead = self._dates_ahead(key, asked, threads)
            found, days[column] = self.calendar(column).part(part, batch.labels[key], batch.where, ahead)
            return found

        days: dict[str, Labels] = {}
        values: dict[Input, Labels | Quantity] = {}
        jumping = {read.column for formula in formulas if formula.has_jumps for read in formula.inputs}
        for read in dict.fromkeys(read for formula in formulas for read in formula.inputs):
            column = read.column
            if read.read_as == "labels":
                values[read] = batch.labels[column]
            elif read.read_as == "dates":
                values[read] = dates(column, date_key(column), read.kind)
            elif days_key(column) in batch.labels:
                found = dates(column, days_key(column), inputs.DATE if read.kind == inputs.TIME else None)
                offsets = batch.numbers[offsets_key(column)]
                values[read] = operations.times(found, batch.numbers[column], offsets)
            elif column in batch.in_hours:
                values[read] = operations.clock(batch.numbers[column])
            elif column in batch.singles and column in jumping:
                values[read] = operations.as_written(batch.numbers[column])
            else:
                values[read] = batch.numbers[column]
        if audits_dates:
            for column, found in days.items():
                audit.look_at_dates(column, found)
        return inputs.FormulaRows(batch.n_rows, values, batch.where, notes=self._notes, audit=audit)


def kept_rows(batch: Batch, kept: Flags) -> Batch:
    if kept.all():
        return batch
    rows = np.flatnonzero(kept)
    return replace(
        batch,
        n_rows=len(rows),
        labels={name: labels.keep(rows) for name, labels in batch.labels.items()},
        numbers={name: values.take(rows) for name, values in batch.numbers.items()},
        where=where_among_kept(batch.where, kept),
        strays=(),
    )


def where_among_kept(where: Callable[[int], str], kept: Flags) -> Callable[[int], str]:
    """Return what names the rows that are kept. It holds a few bytes a run, and at most one bit a row."""
    return partial(_where_kept, where, zlib.compress(np.packbits(kept).tobytes(), 1))


def _where_kept(where: Callable[[int], str], packed: bytes, row: int) -> str:
    return where(int(np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8)))[row]))
