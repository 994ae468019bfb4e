"""A formula as a polars expression, and what it must read.

A text file has no types, so each column is read as the formula uses it: as numbers in `depth < 400`,
as text in `gear = 'OTB'`, and as dates in `year(landed)` or `landed >= '2020-01-01'`.
"""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import InputError
from fishpower.tables.columns import to_labels
from fishpower.tables.formulas import DATE_PARTS, Node, mistake
from fishpower.tables.labels import (
    Labels,
    encode_labels,
    plain_spelling,
    relabelled,
    spellings,
    tidy,
    used_levels,
)
from fishpower.tables.notes import quoted

NUMBER, TEXT, DATE, TRUTH = "a number", "text", "a date", "a condition"

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ARITHMETIC |= {"%": operator.mod, "^": operator.pow, "power": operator.pow}
_COMPARISONS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le}
_COMPARISONS |= {">": operator.gt, ">=": operator.ge}
_OF_A_NUMBER: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    name: operator.methodcaller(name)
    for name in ("log", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil", "sin", "cos", "radians")
}
_OF_A_NUMBER |= {"ln": pl.Expr.log, "log2": lambda x: x.log(2), "minus": operator.neg, "plus": lambda x: x}
_CONDITIONS = {*_COMPARISONS, "and", "or", "not", "is", "in", "between", "like", "ilike", "truth"}
_TEXTS = {"text", "||", "concat", "upper", "lower", "left", "right", "substr"}
_ISO_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], True)
_TRUTHS |= dict.fromkeys(["false", "f", "no", "n", "0"], False)


class Input(NamedTuple):
    column: str
    kind: str  # NUMBER, TEXT, DATE, TRUTH, or the part of a date that is enough

    @property
    def read_as(self) -> str:
        return "numbers" if self.kind == NUMBER else "labels" if self.kind in (TEXT, TRUTH) else "dates"


def _cases(node: Node, case: str | None = None) -> Iterator[tuple[str, str | None]]:
    """Yield each use of a column, with "upper" or "lower" if its own letter case is lost there."""
    if node.kind == "column":
        yield node.value, case
    case = node.kind if node.kind in ("upper", "lower") else case if node.kind in _TEXTS else None
    for part in node.parts:
        yield from _cases(part, case)


class Formula:
    """wanted is the kind of the result where the text leaves it open. numeric columns are never text."""

    def __init__(self, text: str, tree: Node, wanted: str, numeric: Callable[[str], bool]) -> None:
        self.text, self._numeric = text, numeric
        self.inputs: dict[Input, str] = {}  # and the name of each in the expression
        self.kind = self._kind(tree) or TEXT if wanted == TEXT else wanted
        self._expression = self._build(tree, self.kind)
        self._is_date_part = tree.kind in DATE_PARTS and tree.depth == 1
        self.cases = list(_cases(tree))

    def _evaluate(self, values: Mapping[Input, Labels | Floats]) -> pl.Series:
        frame = pl.DataFrame({name: _series(values[own], own) for own, name in self.inputs.items()})
        # with_columns, since a formula whose columns cancel out must still give a value to each row.
        return frame.with_columns(self._expression.alias("result"))["result"]

    def truths(self, values: Mapping[Input, Labels | Floats]) -> tuple[Flags, Flags]:
        """Return where a condition holds, and where it holds or a missing value leaves it open."""
        found = self._evaluate(values)
        return found.fill_null(False).to_numpy(), found.fill_null(True).to_numpy()

    def numbers(self, values: Mapping[Input, Labels | Floats]) -> Floats:
        return np.require(self._evaluate(values).to_numpy(), float, ["C", "A"])

    def labels(self, values: Mapping[Input, Labels | Floats], threads: int) -> Labels:
        if self._is_date_part and isinstance(part := values[next(iter(self.inputs))], Labels):
            return relabelled(part, part.levels)  # the commonest formula, with no arithmetic by row
        found = self._evaluate(values)
        if self.kind == TEXT:
            return to_labels(found.str.strip_chars(), self.text, threads)
        numbers = found.cast(pl.Float64).to_numpy()
        if not found.null_count() and np.abs(numbers).max() < 2**31:
            whole = numbers.astype(np.int64)
            if (whole == numbers).all():
                return encode_labels(whole, self.text, threads)
        return encode_labels(numbers + 0.0, self.text, threads)  # minus zero is no level of its own

    def _mistake(self, node: Node, problem: str) -> InputError:
        return mistake(self.text, node.start, node.stop, problem)

    def _kind(self, node: Node) -> str | None:
        """Return what a node gives, or None if that is for its neighbours to say."""
        if node.kind == "column":
            return NUMBER if self._numeric(node.value) else None
        if node.kind in ("null", "if", "coalesce"):
            values = [*node.parts[1::2], node.parts[-1]] if node.kind == "if" else node.parts
            return next(filter(None, map(self._kind, values)), None)
        return TRUTH if node.kind in _CONDITIONS else TEXT if node.kind in _TEXTS else NUMBER

    def _input(self, column: str, kind: str) -> pl.Expr:
        return pl.col(self.inputs.setdefault(Input(column, kind), f"x{len(self.inputs)}"))

    def _build(self, node: Node, kind: str) -> pl.Expr:
        if node.kind == "column":
            return self._input(node.value, kind)
        if node.kind == "null":
            return pl.lit(None, {NUMBER: pl.Float64, TEXT: pl.String, DATE: pl.Date, TRUTH: pl.Boolean}[kind])
        if node.kind == "coalesce":
            return pl.coalesce([self._build(part, kind) for part in node.parts])
        if node.kind == "if":
            rest = self._build(node.parts[-1], kind)
            for condition, value in reversed(list(zip(node.parts[::2], node.parts[1::2], strict=False))):
                rest = pl.when(self._build(condition, TRUTH)).then(self._build(value, kind)).otherwise(rest)
            return rest
        if node.kind == "text" and kind == DATE:
            return pl.lit(self._day(node))
        own = self._kind(node)
        if own == TRUTH and kind in (TRUTH, NUMBER):
            return self._condition(node) if kind == TRUTH else self._condition(node).cast(pl.Float64)
        if own == NUMBER and kind == NUMBER:
            return self._number(node)
        if own == NUMBER and kind == TEXT:
            return self._number(node).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
        if own == TEXT and kind == TEXT:
            return self._text(node)
        if own == TEXT and kind == NUMBER and node.kind in ("left", "right", "substr"):
            return self._text(node).cast(pl.Float64, strict=False).fill_nan(None)
        raise self._mistake(node, f"The formula has {own} where {kind} is needed.")

    def _day(self, node: Node) -> datetime.date:
        try:
            return datetime.date.fromisoformat(node.value)
        except ValueError:
            raise self._mistake(node, "This is no date. Write one as '2020-04-30'.") from None

    def _count(self, node: Node, least: int, most: int = 10**6) -> int:
        if node.kind != "number" or not (least <= float(node.value) <= most and float(node.value) % 1 == 0):
            raise self._mistake(node, f"A whole number from {least} to {most:,} is needed here.")
        return int(float(node.value))

    def _number(self, node: Node) -> pl.Expr:
        """What is no number, such as ln(-1), is missing: polars would rank NaN above every number."""
        kind, parts = node.kind, node.parts
        if kind == "number":
            return pl.lit(float(node.value), pl.Float64)
        if kind in DATE_PARTS:
            if parts[0].kind == "column":
                return self._input(parts[0].value, kind)
            part = {"dayofyear": "ordinal_day"}.get(kind, kind)
            return getattr(self._build(parts[0], DATE).dt, part)().cast(pl.Float64)
        if kind == "length":
            return self._build(parts[0], TEXT).str.len_chars().cast(pl.Float64)
        first = self._build(parts[0], NUMBER)
        if kind == "round":
            return first.round(self._count(parts[1], 0, 15) if parts[1:] else 0, "half_away_from_zero")
        if kind in _OF_A_NUMBER:
            return _OF_A_NUMBER[kind](first).fill_nan(None)
        others = [self._build(part, NUMBER) for part in parts[1:]]
        if kind in _ARITHMETIC:
            found = _ARITHMETIC[kind](first, others[0])
            return found if kind in "+-" else found.fill_nan(None)
        # Where one value is missing, so is the least: a haul of unknown depth is not at the cap.
        extreme = pl.min_horizontal if kind == "least" else pl.max_horizontal
        is_known = pl.all_horizontal([own.is_not_null() for own in (first, *others)])
        return pl.when(is_known).then(extreme(first, *others))

    def _text(self, node: Node) -> pl.Expr:
        kind, parts = node.kind, node.parts
        if kind == "text":
            return pl.lit(node.value)
        if kind in ("||", "concat"):
            return pl.concat_str([self._build(part, TEXT) for part in parts])
        text = self._build(parts[0], TEXT).str
        if kind in ("upper", "lower"):
            return text.to_uppercase() if kind == "upper" else text.to_lowercase()
        count = self._count(parts[1], 1)
        if kind == "substr":
            return text.slice(count - 1, self._count(parts[2], 1) if parts[2:] else None)
        return text.head(count) if kind == "left" else text.tail(count)

    def _condition(self, node: Node) -> pl.Expr:
        kind, parts = node.kind, node.parts
        if kind == "truth":
            return pl.lit(node.value == "true")
        if kind in ("and", "or", "not"):
            truths = [self._build(part, TRUTH) for part in parts]
            return ~truths[0] if kind == "not" else reduce(getattr(operator, f"{kind}_"), truths)
        if kind == "is":
            return self._build(parts[0], self._kind(parts[0]) or TEXT).is_null()
        if kind in ("like", "ilike"):
            if parts[1].kind != "text" or len(parts[1].value) > 200:
                raise self._mistake(parts[1], "A short pattern in single quotes is needed here: 'OT%'.")
            signs = {"%": ".*", "_": "."}
            pattern = "".join(signs.get(c, f"\\x{{{ord(c):x}}}") for c in tidy([parts[1].value])[0])
            return self._build(parts[0], TEXT).str.contains(f"(?s{'i' * (kind == 'ilike')})^{pattern}$")
        shared = self._compared_as(node)
        if shared == TEXT:
            parts = tuple(_as_label(part) for part in parts)
        subject = self._build(parts[0], shared)
        if kind == "in":
            return subject.is_in(pl.Series(list(map(self._constant(shared), parts[1:]))).implode())
        others = [self._build(part, shared) for part in parts[1:]]
        if kind == "between":
            return subject.is_between(others[0], others[1])
        return _COMPARISONS[kind](subject, others[0])

    def _compared_as(self, node: Node) -> str:
        if null := next((part for part in node.parts if part.kind == "null"), None):
            raise self._mistake(null, "Nothing equals a missing value. Write 'is null' or 'is not null'.")
        if any(part.kind == "text" and _ISO_DAY.match(part.value) for part in node.parts):
            return DATE
        kinds, is_ordered = list(map(self._kind, node.parts)), node.kind not in ("=", "!=", "in")
        for part in node.parts:
            # As text, '9' would lie above '10', and 03/04/2021 below 04/04/2020.
            if is_ordered and part.kind == "text" and re.fullmatch(r"[-+0-9.,/: ]+", part.value):
                raise self._mistake(part, "Write a number without quotes, and a date as '2020-04-30'.")
        if TEXT in kinds and not (is_ordered and NUMBER in kinds):
            return TEXT
        return NUMBER if NUMBER in kinds else TRUTH if TRUTH in kinds else NUMBER if is_ordered else TEXT

    def _constant(self, kind: str) -> Callable[[Node], object]:
        def value(node: Node) -> object:
            is_negative = node.kind == "minus" and node.parts[0].kind == "number"
            if node.kind == "number" or is_negative:
                text = f"-{node.parts[0].value}" if is_negative else node.value
                if kind in (NUMBER, TEXT):
                    return float(text) if kind == NUMBER else plain_spelling(text)
            if node.kind == "text" and kind in (TEXT, DATE):
                return node.value if kind == TEXT else self._day(node)
            raise self._mistake(node, "The list after 'in' must hold numbers, text in quotes, or dates.")

        return value


def _as_label(node: Node) -> Node:
    """Return text in quotes as a label of the table would be read."""
    return node._replace(value=plain_spelling(tidy([node.value])[0])) if node.kind == "text" else node


def _series(values: Labels | Floats, own: Input) -> pl.Series:
    if not isinstance(values, Labels):
        return pl.Series(values, nan_to_null=True)
    levels: Array | list[str] | list[bool | None] = values.levels
    if own.kind in (TEXT, TRUTH):
        levels = list(map(plain_spelling, spellings(values.levels)))
    if own.kind == TRUTH:
        texts, levels = levels, [_TRUTHS.get(str(text).lower()) for text in levels]
        if len(odd := np.flatnonzero(used_levels(values) & np.equal(np.array(levels), np.array(None)))):
            raise InputError(
                f"Column {own.column!r} holds {quoted(str(texts[odd[0]]))}, and is used as a condition, "
                "which is true or false. Compare it with something, as in gear = 'OTB' or depth < 400."
            )
    kind = {TEXT: pl.String, TRUTH: pl.Boolean, DATE: pl.Date}.get(own.kind, pl.Float64)
    series = pl.Series(levels).cast(kind).gather(values.codes.levels())
    return series if values.missing is None else series.set(pl.Series(values.missing), None)
