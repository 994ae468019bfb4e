"""What all of our own sources do alike: keep the rows asked for, derive columns, and note what they find."""

from __future__ import annotations

import re
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError, listing
from fishpower.tables.dates import Calendar
from fishpower.tables.labels import Labels
from fishpower.tables.notes import Notes, counted
from fishpower.tables.numerals import Stray
from fishpower.tables.options import Gaps, Options
from fishpower.tables.source import Batch, Source
from fishpower.tables.watch import Watch

if TYPE_CHECKING:
    from fishpower.tables.computed import Formula, Input


class Asked(NamedTuple):
    """Stored columns, by the user's names for them."""

    labels: list[str]
    numbers: list[str]
    dates: list[str]  # these come back among the labels, under date_key(name)


def date_key(column: str) -> str:
    return f"\0{column}"


class Plan(NamedTuple):
    """What to read and to compute, for the columns that a pass names."""

    asked: Asked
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
    """What a pass has found in some rows, beside their values. Those of several parts add up."""

    notes: Notes
    watch: Watch
    n_rows: int
    n_kept: int
    n_undecided: int  # left out because a value that the condition needs is missing


class Reader(Source):
    is_all_text = False
    mixes_types = False  # whether a label may be a number in one batch and text in another

    def __init__(self, options: Options | None = None) -> None:
        self.options = options or Options()
        self._notes = Notes()
        self._inexact: dict[str, None] = {}  # columns named otherwise than the source spells them, in order
        self._calendars: dict[str, Calendar] = {}

    @abstractmethod
    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        """Yield columns that the source really holds."""

    @property
    def notes(self) -> list[str]:
        return list(self._notes.lines.values())

    def note(self, subject: str, line: str) -> None:
        self._notes.say(subject, line)

    @property
    def chosen_by(self) -> list[str]:
        tests = (node for text in self.options.where for node in self.formula(text).nodes())
        equal = (node for test in tests if test.kind in ("=", "in", "like", "ilike") for node in test.nodes())
        return list(dict.fromkeys(node.value for node in equal if node.kind == "column"))

    def resolve(self, column: str) -> str:
        own = super().resolve(column)
        if own != column and self.matches(column):
            self._inexact[own] = None
            self._notes.say(
                "names", f"matched whatever the case and spaces: {listing(map(repr, self._inexact))}"
            )
        return own

    def check_options(self) -> None:
        """Raise InputError if an option names a column that is not there, or a condition has a mistake."""
        for name in (*self.options.blank_as_zero, *dict(self.options.missing_in)):
            if not self.matches(name):
                raise self.no_column(name)
            self.resolve(name)
        self._conditions()

    def gaps(self, column: str) -> Gaps:
        """Return what the options say of the missing values of a stored column."""
        options = self.options
        if not options.missing_in and not options.blank_as_zero:
            return Gaps(options.missing)
        own = self.matches(column)
        codes = [codes for name, codes in options.missing_in if self.matches(name) == own]
        return Gaps(
            frozenset().union(options.missing or (), *codes) if codes else options.missing,
            any(self.matches(name) == own for name in options.blank_as_zero),
        )

    def _strays(self) -> list[Stray] | None:
        """Return a list for a batch's stray text, where a condition may yet leave those rows out."""
        return [] if self.options.where else None

    def _compiled(self, text: str, wanted: str) -> Formula:
        from fishpower.tables import computed

        kind = {"labels": computed.TEXT, "numbers": computed.NUMBER, "where": computed.TRUTH}[wanted]
        return computed.Formula(text, self.formula(text), kind, lambda name: self.gaps(name).blank_as_zero)

    def _conditions(self) -> list[Formula]:
        return [self._compiled(text, "where") for text in self.options.where]

    def plan(self, labels: Sequence[str], numbers: Sequence[str]) -> Plan:
        if not labels and not numbers:
            raise InputError(f"No column of {self.name} was named. Name at least one.")
        for name in (*labels, *numbers):
            self.resolve(name)
        plan = Plan(
            Asked(list(filter(self.matches, labels)), list(filter(self.matches, numbers)), []),
            self._conditions(),
            {name: self._compiled(name, "labels") for name in labels if not self.matches(name)},
            {name: self._compiled(name, "numbers") for name in numbers if not self.matches(name)},
        )
        for formula in (*plan.conditions, *plan.labels.values(), *plan.numbers.values()):
            for own in formula.inputs:
                getattr(plan.asked, own.read_as).append(own.column)
        return plan._replace(asked=Asked(*(list(dict.fromkeys(names)) for names in plan.asked)))

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        plan, watch = self.plan(labels, numbers), Watch()
        n_rows = n_kept = n_undecided = 0
        watched = {*labels, *(own.column for one in plan.labels.values() for own in one.inputs)}
        tested = {own.column for condition in plan.conditions for own in condition.inputs}
        cases = plan.cases(labels)
        for batch in self.stored(plan.asked, threads):
            n_rows += batch.n_rows
            # 'cod' beside 'COD' matters most where it is left out.
            for name in tested.intersection(plan.asked.labels):
                watch.look_at_labels(name, batch.labels[name], self.mixes_types, cases.get(name), threads)
            if plan.conditions:
                values = self._values(plan.conditions, batch, plan.asked, threads)
                kept, possible = np.all([own.truths(values) for own in plan.conditions], axis=0)
                for stray in batch.strays:
                    stray.refuse(possible if self.resolve(stray.column) in tested else kept)
                batch, n_undecided = (
                    kept_rows(batch, kept),
                    n_undecided + int(np.count_nonzero(possible ^ kept)),
                )
            if not batch.n_rows:
                continue
            n_kept += batch.n_rows
            for name in watched.intersection(plan.asked.labels):
                watch.look_at_labels(name, batch.labels[name], self.mixes_types, cases.get(name), threads)
            formulas = [*plan.labels.values(), *plan.numbers.values()]
            values = self._values(formulas, batch, plan.asked, threads, watch)
            found = batch.labels | {name: own.labels(values, threads) for name, own in plan.labels.items()}
            amounts = batch.numbers | {name: own.numbers(values) for name, own in plan.numbers.items()}
            yield Batch(
                batch.n_rows,
                {name: found[name] for name in labels},
                {name: amounts[name] for name in numbers},
                batch.where,
            )
        self.conclude(Findings(self._notes, watch, n_rows, n_kept, n_undecided))

    def conclude(self, findings: Findings) -> None:
        """Take in what a whole pass has found. Another pass says the same, and counts nothing twice."""
        self._notes.absorb(findings.notes)
        findings.watch.tell(self._notes)
        if not self.options.where or not findings.n_rows:
            return
        several = len(self.options.where) > 1
        condition = " and ".join(
            f"({text})" if several and re.search(r"(?i)\bor\b|\|", text) else text
            for text in self.options.where
        )
        if not findings.n_kept:
            held = [f"{name!r} holds {listing(sorted(own))}" for name, own in findings.watch.labels.items()]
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

    def _values(
        self,
        formulas: Iterable[Formula],
        batch: Batch,
        asked: Asked,
        threads: int,
        watch: Watch | None = None,
    ) -> dict[Input, Labels | Floats]:
        def ahead(column: str) -> Iterator[tuple[Labels, Callable[[int], str]]]:
            for more in self.stored(asked, threads) if self.rereadable else ():
                yield more.labels[date_key(column)], more.where

        values: dict[Input, Labels | Floats] = {}
        days: dict[str, Labels] = {}
        for own in dict.fromkeys(own for formula in formulas for own in formula.inputs):
            if own.read_as == "dates":
                dates, calendar = batch.labels[date_key(own.column)], self.calendar(own.column)
                values[own], days[own.column] = calendar.part(own.kind, dates, batch.where, ahead(own.column))
            else:
                values[own] = getattr(batch, own.read_as)[own.column]
        for column, dates in days.items() if watch else ():
            watch.look_at_dates(column, dates)  # type: ignore[union-attr]
        return values


def kept_rows(batch: Batch, kept: Flags) -> Batch:
    if kept.all():
        return batch
    rows = np.flatnonzero(kept)
    return Batch(
        len(rows),
        {name: labels.keep(rows) for name, labels in batch.labels.items()},
        {name: values.take(rows) for name, values in batch.numbers.items()},
        where_among_kept(batch.where, kept),
    )


def where_among_kept(where: Callable[[int], str], kept: Flags) -> Callable[[int], str]:
    """Return what names the rows that are kept. It holds a few bytes a run, and at most one bit a row."""
    return partial(_where_kept, where, zlib.compress(np.packbits(kept).tobytes(), 1))


def _where_kept(where: Callable[[int], str], packed: bytes, row: int) -> str:
    return where(int(np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8)))[row]))
