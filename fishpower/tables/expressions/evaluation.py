"""A formula as steps on whole columns, and what it must read.

A text file has no types, so each column is read as the formula uses it: as numbers in `depth < 400`,
as text in `gear = 'OTB'`, and as dates in `year(landed)` or `landed >= '2020-01-01'`. In `hauled - shot` it
is read as numbers or as times, whichever it holds.

Each node of the tree becomes one step, which runs once a batch: the work is linear in the formula's length.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower.tables.expressions import operations
from fishpower.tables.expressions.differences import Difference, mentions_24, n_timed
from fishpower.tables.expressions.inputs import (
    DATE,
    NUMBER,
    TEXT,
    TIME,
    TIME_OF_DAY,
    TRUTH,
    FormulaRows,
    Input,
    by_row,
    levels_as_text,
    spread,
)
from fishpower.tables.expressions.operations import FALSE, TRUE, UNKNOWN, Quantity, Timestamps, Truths
from fishpower.tables.expressions.parser import DATE_PARTS, Node, mistake
from fishpower.tables.notes import quoted
from fishpower.tables.values.columns import to_labels
from fishpower.tables.values.dates import date_part
from fishpower.tables.values.labels import (
    Labels,
    encode_labels,
    plain_spelling,
    relabelled,
    tidy,
    used_levels,
)

_CONDITIONS = {*operations.COMPARISONS, "and", "or", "not", "is", "in", "between", "like", "ilike", "truth"}
_TEXTS = {"text", "||", "concat", "upper", "lower", "left", "right", "substr"}
_CHOICES = {"if", "case", "coalesce"}
# Where the last bit of a number can change the result.
_JUMPS = {*_CONDITIONS, *_TEXTS, "floor", "ceil", "round", "%"}
_ISO_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
Step: TypeAlias = Callable[[FormulaRows], Any]


class Formula:
    """A derived column or a condition, ready to be computed on batches.

    wanted is the kind of the result where the text leaves it open. numeric columns are never text.

    Attributes
    ----------
    text, kind : str
    inputs : list of Input
    cases : list of (str, str or None)
        Each use of a column, with "upper" or "lower" if its letter case is lost there.
    has_jumps : bool
        Whether the last bit of a number can change a label or a test.
    """

    def __init__(self, text: str, tree: Node, wanted: str, numeric: Callable[[str], bool]) -> None:
        builder = _StepBuilder(text, tree, numeric)
        self.text = text
        self.kind = builder.kind(tree) or TEXT if wanted == TEXT else wanted
        self._step = builder.build(tree, self.kind)
        self._is_date_part = tree.kind in DATE_PARTS and tree.depth == 1
        self.inputs = list(builder.inputs)
        self.cases = _cases(tree)
        self.has_jumps = wanted == TEXT or any(node.kind in _JUMPS for node in tree.nodes())

    def _evaluate(self, rows: FormulaRows) -> Any:
        with np.errstate(all="ignore"):  # what is no number, such as ln(-1), is missing
            return self._step(rows)

    def truths(self, rows: FormulaRows) -> tuple[Flags, Flags]:
        """Return where a condition holds, and where it holds or a missing value leaves it open."""
        found = self._evaluate(rows)
        return found == TRUE, found != FALSE

    def numbers(self, rows: FormulaRows) -> Floats:
        return np.require(self._evaluate(rows), float, ["C", "A"])

    def labels(self, rows: FormulaRows, threads: int) -> Labels:
        if self._is_date_part and isinstance(part := rows.values[self.inputs[0]], Labels):
            return relabelled(part, part.levels)  # the commonest formula, with no arithmetic by row
        found = self._evaluate(rows)
        if self.kind == TEXT:
            return to_labels(found.str.strip_chars(), self.text, threads)
        numbers = operations.truths_as_numbers(found) if self.kind == TRUTH else found
        if np.abs(numbers).max() < 2**31:  # and so none is missing
            whole = numbers.astype(np.int64)
            if (whole == numbers).all():
                return encode_labels(whole, self.text, threads)
        return encode_labels(numbers + 0.0, self.text, threads)  # minus zero is no level of its own


class _StepBuilder:
    """Turns each node into a step, and gathers the inputs that the steps read."""

    def __init__(self, text: str, tree: Node, numeric: Callable[[str], bool]) -> None:
        self._text = text
        self._numeric = numeric
        self._mentions_24 = mentions_24(tree)
        self.inputs: dict[Input, None] = {}

    def kind(self, node: Node) -> str | None:
        """Return what a node gives, or None if that is for its neighbours to say."""
        if node.kind == "column":
            return NUMBER if self._numeric(node.value) else None
        if node.kind == "null" or node.kind in _CHOICES:
            values = node.parts if node.kind in ("null", "coalesce") else [*node.parts[1::2], node.parts[-1]]
            return next(filter(None, map(self.kind, values)), None)
        if node.kind in _CONDITIONS:
            return TRUTH
        return TEXT if node.kind in _TEXTS else NUMBER

    def build(self, node: Node, kind: str) -> Step:
        if node.kind == "column":
            return self._input(node.value, kind)
        if node.kind == "null":
            return _missing(kind)
        if node.kind in _CHOICES:
            return self._coalesce(node, kind) if node.kind == "coalesce" else self._choice(node, kind)
        if node.kind == "text" and kind == DATE:
            return _constant(self._day(node))
        if node.kind in ("+", "-") and kind in (NUMBER, TIME):
            return self._sum(node, kind)
        if node.kind == "hour" and kind in (NUMBER, TIME):
            return self._hour(node, kind)
        given = self.kind(node)
        kind = NUMBER if kind == TIME else kind
        if given == kind:
            return {NUMBER: self._number, TEXT: self._string, TRUTH: self._condition}[kind](node)
        if given == TRUTH and kind == NUMBER:
            return _apply(operations.truths_as_numbers, self._condition(node))
        if given == NUMBER and kind == TEXT:
            return _apply(operations.numbers_as_text, self.build(node, NUMBER))
        if kind == NUMBER and node.kind in ("left", "right", "substr"):
            return _apply(operations.text_as_numbers, self._string(node))
        raise self._mistake(node, f"The formula has {given} where {kind} is needed.")

    def _mistake(self, node: Node, problem: str) -> InputError:
        return mistake(self._text, node.start, node.stop, problem)

    def _source(self, node: Node) -> str:
        return node.value if node.kind == "column" else self._text[node.start : node.stop]

    def _explained(self, node: Node, step: Step) -> Step:
        """Return a step whose errors name the row, and point at the node."""

        def explained(rows: FormulaRows) -> Any:
            try:
                return step(rows)
            except operations.RowError as error:
                raise self._mistake(node, str(error).format(rows.where(error.row))) from None

        return explained

    def _input(self, column: str, kind: str) -> Step:
        wanted = Input(column, kind)
        self.inputs[wanted] = None
        return lambda rows: by_row(rows.values[wanted], wanted)

    def _day(self, node: Node) -> float:
        try:
            return float(np.datetime64(datetime.date.fromisoformat(node.value)).astype(np.int64))
        except ValueError:
            raise self._mistake(node, "This is no date. Write one as '2020-04-30'.") from None

    def _count(self, node: Node, lowest: int, highest: int = 10**6) -> int:
        if node.kind != "number" or not (
            lowest <= float(node.value) <= highest and float(node.value) % 1 == 0
        ):
            raise self._mistake(node, f"A whole number from {lowest} to {highest:,} is needed here.")
        return int(float(node.value))

    def _coalesce(self, node: Node, kind: str) -> Step:
        def first_known(values: Any, others: Any) -> Any:
            return operations.choose(operations.is_missing(values), others, values)

        return self._explained(node, _fold(first_known, [self.build(part, kind) for part in node.parts]))

    def _choice(self, node: Node, kind: str) -> Step:
        """An unknown test makes if() missing, as in R. 'case' passes over it, as in SQL."""
        tests = [self.build(part, TRUTH) for part in node.parts[:-1:2]]
        values = [self.build(part, kind) for part in node.parts[1::2]]
        rest = self.build(node.parts[-1], kind)
        missing = _missing(kind)

        def choice(rows: FormulaRows) -> Any:
            found = rest(rows)
            any_holds = np.full(rows.n_rows, FALSE)
            for test, value in zip(reversed(tests), reversed(values), strict=True):
                holds = test(rows)
                found = operations.choose(holds == TRUE, value(rows), found)
                any_holds = np.maximum(any_holds, holds)
            unknown = any_holds == UNKNOWN
            if not unknown.any():
                return found
            if node.kind == "if":
                return operations.choose(unknown, missing(rows), found)
            if (unknown & ~operations.is_missing(found)).any():
                line = f"in {quoted(self._text)}, rows whose test has a missing value take the 'else'"
                rows.notes.say(f"else {self._text}", line)
            return found

        return self._explained(node, choice)

    def _sum(self, node: Node, kind: str) -> Step:
        # Only a difference turns times into a number.
        inner = TIME if node.kind == "-" else kind
        first = self.build(node.parts[0], inner)
        second = self.build(node.parts[1], inner)
        difference = Difference(
            self._source(node),
            sides=tuple(map(self._source, node.parts)),
            is_of_columns=all(part.kind == "column" for part in node.parts),
            mentions_24=self._mentions_24,
            inputs=self.inputs.keys(),
        )

        def total(rows: FormulaRows) -> Quantity:
            left = first(rows)
            right = second(rows)
            if node.kind == "+":
                found = operations.add(left, right)
            else:
                found = operations.subtract(left, right)
                difference.check(left, right, rows)
            return found if kind == TIME else operations.plain(found)

        return self._explained(node, total)

    def _hour(self, node: Node, kind: str) -> Step:
        (part,) = node.parts
        subject = self.build(part, TIME_OF_DAY if part.kind == "column" else TIME)

        def hour(rows: FormulaRows) -> Quantity:
            times = subject(rows)
            if isinstance(times, Timestamps):
                rows.audit.look_at_times((self._source(part),), n_timed(times))
            found = operations.hour_of(times)
            return found if kind == TIME else found.hours

        return self._explained(node, hour)

    def _number(self, node: Node) -> Step:
        name = node.kind
        parts = node.parts
        if name == "number":
            return _constant(float(node.value))
        if name in DATE_PARTS:
            if parts[0].kind == "column":
                return self._input(parts[0].value, name)
            return _apply(lambda days: _part_of_days(name, days), self.build(parts[0], DATE))
        if name == "length":
            texts = self.build(parts[0], TEXT)
            return _apply(lambda found: found.str.len_chars().cast(pl.Float64).to_numpy(), texts)
        first = self.build(parts[0], NUMBER)
        if name == "round":
            decimals = self._count(parts[1], 0, 15) if parts[1:] else 0
            return _apply(lambda numbers: operations.rounded(numbers, decimals), first)
        if name in operations.OF_ONE_NUMBER:
            return _apply(operations.OF_ONE_NUMBER[name], first)
        return _fold(
            operations.OF_TWO_NUMBERS[name], [first, *(self.build(part, NUMBER) for part in parts[1:])]
        )

    def _string(self, node: Node) -> Step:
        name = node.kind
        parts = node.parts
        if name == "text":
            return lambda rows: pl.repeat(node.value, rows.n_rows, dtype=pl.String, eager=True)
        if name in ("||", "concat"):
            # All at once: joined pair by pair, the first text would be copied for each of the others.
            pieces = node.operands("||", "concat")
            return _apply(operations.joined, *[self.build(piece, TEXT) for piece in pieces])
        subject = self.build(parts[0], TEXT)
        if name == "upper":
            return _apply(lambda texts: texts.str.to_uppercase(), subject)
        if name == "lower":
            return _apply(lambda texts: texts.str.to_lowercase(), subject)
        count = self._count(parts[1], 1)
        if name == "left":
            return _apply(lambda texts: texts.str.head(count), subject)
        if name == "right":
            return _apply(lambda texts: texts.str.tail(count), subject)
        length = self._count(parts[2], 1) if parts[2:] else None
        return _apply(lambda texts: texts.str.slice(count - 1, length), subject)

    def _condition(self, node: Node) -> Step:
        name = node.kind
        parts = node.parts
        if name == "truth":
            return _constant(TRUE if node.value == "true" else FALSE)
        if name == "not":
            return _apply(lambda holds: TRUE - holds, self.build(parts[0], TRUTH))
        if name in ("and", "or"):
            tests = [self.build(part, TRUTH) for part in node.operands(name)]
            return _fold(np.minimum if name == "and" else np.maximum, tests)
        if name == "is":
            subject = self.build(parts[0], self.kind(parts[0]) or TEXT)
            return _apply(lambda values: operations.truths(operations.is_missing(values)), subject)
        if name in ("like", "ilike"):
            return self._like(node)
        kind = self._compared_as(node)
        if name in ("=", "!=") and _is_constant(parts[0]):
            parts = parts[::-1]
        is_label = _is_constant(parts[1]) and (kind == NUMBER or parts[1].kind == "text")
        if name == "in" or (name in ("=", "!=") and is_label):
            holds = self._among(parts[0], parts[1:], kind)
            return _apply(lambda found: TRUE - found, holds) if name == "!=" else holds
        return self._explained(node, self._comparison(node, kind))

    def _like(self, node: Node) -> Step:
        subject, pattern = node.parts
        if pattern.kind != "text" or len(pattern.value) > 200:
            raise self._mistake(pattern, "A short pattern in single quotes is needed here: 'OT%'.")
        signs = {"%": ".*", "_": "."}
        body = "".join(signs.get(char, f"\\x{{{ord(char):x}}}") for char in tidy([pattern.value])[0])
        regex = f"(?si)^{body}$" if node.kind == "ilike" else f"(?s)^{body}$"
        return self._text_test(
            subject, [pattern.value], lambda texts: texts.str.contains(regex), is_pattern=True
        )

    def _text_test(
        self, subject: Node, sought: list[str], test: Callable[[pl.Series], pl.Series], *, is_pattern: bool
    ) -> Step:
        """Return a test of text, which runs once for each distinct label. The sought ones should occur."""
        step = self.build(subject, TEXT)
        source = self._source(subject)

        def text_test(rows: FormulaRows) -> Truths:
            labels = rows.values[Input(source, TEXT)] if subject.kind == "column" else None
            texts = levels_as_text(labels) if isinstance(labels, Labels) else step(rows)
            holds = test(texts)
            if (search := rows.audit.search(source, sought)).is_open():
                used = used_levels(labels) if isinstance(labels, Labels) else texts.is_not_null()
                matched = texts.filter(holds & pl.Series(used))
                search.found.update(sought if is_pattern and len(matched) else matched.unique())
                if search.is_open():
                    search.hold(texts.filter(used))
            found = operations.truths_of_series(holds)
            return spread(found, labels, UNKNOWN) if isinstance(labels, Labels) else found

        return text_test

    def _among(self, subject: Node, listed: Sequence[Node], kind: str) -> Step:
        """Return the test that a value is one of some constants."""
        wanted = [self._listed(node, kind) for node in listed]
        if kind == TEXT:
            sought = list(filter(None, wanted))
            return self._text_test(subject, sought, lambda texts: texts.is_in(wanted), is_pattern=False)
        step = self.build(subject, kind)
        # A vessel or a species may be a number. Zero, -9 and fractions are amounts, or codes for a gap.
        codes = [number for number in wanted if number > 0 and number % 1 == 0]
        is_searched = bool(codes) and kind == NUMBER and subject.kind == "column"

        def among(rows: FormulaRows) -> Truths:
            numbers = step(rows)
            holds = np.isin(numbers, wanted)
            if is_searched and (search := rows.audit.search(subject.value, codes)).is_open():
                search.found.update(np.unique(numbers[holds]).tolist())
                if search.is_open():
                    search.hold(pl.Series(numbers).drop_nans())
            return operations.truths(holds, np.isnan(numbers))

        return among

    def _listed(self, node: Node, kind: str) -> Any:
        if _is_constant(node) and node.kind != "text" and kind in (NUMBER, TEXT):
            text = f"-{node.parts[0].value}" if node.kind == "minus" else node.value
            return float(text) if kind == NUMBER else plain_spelling(text)
        if node.kind == "text" and kind in (TEXT, DATE):
            return _as_label(node).value if kind == TEXT else self._day(node)
        raise self._mistake(node, "The list after 'in' must hold numbers, text in quotes, or dates.")

    def _comparison(self, node: Node, kind: str) -> Step:
        parts = node.parts
        if kind == NUMBER and not any(map(_is_constant, parts)):
            kind = TIME
        steps = [self.build(_as_label(part) if kind == TEXT else part, kind) for part in parts]
        if kind == TEXT and not any(map(self.kind, parts)):
            # Nothing says that these columns are text, and as numbers 7.50 equals 7.5.
            steps = [_apply(operations.without_trailing_zeros, step) for step in steps]
        if node.kind != "between":
            return _apply(lambda left, right: operations.compare(node.kind, left, right), *steps)

        def between(values: Any, low: Any, high: Any) -> Truths:
            return np.minimum(operations.compare(">=", values, low), operations.compare("<=", values, high))

        return _apply(between, *steps)

    def _compared_as(self, node: Node) -> str:
        if null := next((part for part in node.parts if part.kind == "null"), None):
            raise self._mistake(null, "Nothing equals a missing value. Write 'is null' or 'is not null'.")
        if any(part.kind == "text" and _ISO_DAY.match(part.value) for part in node.parts):
            return DATE
        kinds = list(map(self.kind, node.parts))
        is_ordered = node.kind not in ("=", "!=", "in")
        for part in node.parts:
            # As text, '9' would lie above '10', and 03/04/2021 below 04/04/2020.
            if is_ordered and part.kind == "text" and re.fullmatch(r"[-+0-9.,/: ]+", part.value):
                raise self._mistake(part, "Write a number without quotes, and a date as '2020-04-30'.")
        if TEXT in kinds and not (is_ordered and NUMBER in kinds):
            return TEXT
        if NUMBER in kinds:
            return NUMBER
        if TRUTH in kinds:
            return TRUTH
        return NUMBER if is_ordered else TEXT


def _apply(function: Callable[..., Any], *steps: Step) -> Step:
    return lambda rows: function(*[step(rows) for step in steps])


def _fold(function: Callable[[Any, Any], Any], steps: Sequence[Step]) -> Step:
    """Return the step that combines several, holding two columns at a time."""

    def fold(rows: FormulaRows) -> Any:
        found = steps[0](rows)
        for step in steps[1:]:
            found = function(found, step(rows))
        return found

    return fold


def _constant(value: float | np.int8) -> Step:
    return lambda rows: np.broadcast_to(value, rows.n_rows)


def _missing(kind: str) -> Step:
    if kind == TEXT:
        return lambda rows: pl.repeat(None, rows.n_rows, dtype=pl.String, eager=True)
    return _constant(UNKNOWN if kind == TRUTH else np.nan)


def _is_constant(node: Node) -> bool:
    return node.kind in ("number", "text") or (node.kind == "minus" and node.parts[0].kind == "number")


def _as_label(node: Node) -> Node:
    """Return text in quotes as a label of the table would be read."""
    return node._replace(value=plain_spelling(tidy([node.value])[0])) if node.kind == "text" else node


def _part_of_days(part: str, days: Floats) -> Floats:
    found = date_part(part, np.nan_to_num(days).astype(np.int64).astype("datetime64[D]"))
    return np.where(np.isnan(days), np.nan, found)


def _cases(tree: Node) -> list[tuple[str, str | None]]:
    uses = []
    waiting: list[tuple[Node, str | None]] = [(tree, None)]
    while waiting:
        node, case = waiting.pop()
        if node.kind == "column":
            uses.append((node.value, case))
        elif node.kind in ("upper", "lower"):
            case = node.kind
        elif node.kind not in _TEXTS:
            case = None
        waiting.extend((part, case) for part in reversed(node.parts))
    return uses
