"""What a formula reads: stored columns, each as one kind of value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fishpower._arrays import Array
from fishpower._errors import InputError
from fishpower.tables.audit import LabelAndDateAudit
from fishpower.tables.expressions import operations
from fishpower.tables.expressions.operations import FALSE, TRUE, UNKNOWN, Quantity
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.values.labels import Labels, plain_spelling, spellings, used_levels

NUMBER = "a number"
TEXT = "text"
DATE = "a date"
TRUTH = "a condition"
TIME = "a number or a time"
TIME_OF_DAY = "a time of day"  # a time whose day does not matter

_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], TRUE)
_TRUTHS |= dict.fromkeys(["false", "f", "no", "n", "0"], FALSE)


class Input(NamedTuple):
    """A stored column, and its kind: NUMBER, TEXT, TRUTH, TIME, TIME_OF_DAY, DATE or a part of a date."""

    column: str
    kind: str

    @property
    def read_as(self) -> str:
        if self.kind in (TIME, TIME_OF_DAY):
            return "times"
        if self.kind in (TEXT, TRUTH):
            return "labels"
        return "numbers" if self.kind == NUMBER else "dates"


class FormulaRows(NamedTuple):
    """One batch, as formulas see it.

    Attributes
    ----------
    n_rows : int
    values : mapping of Input to Labels, ndarray, Clock or Timestamps
    where : callable
        Names a row for a message.
    notes, audit : Notes, LabelAndDateAudit
        Take what is found in this batch, and what only the whole table can show.
    """

    n_rows: int
    values: Mapping[Input, Labels | Quantity]
    where: Callable[[int], str]
    notes: Notes
    audit: LabelAndDateAudit


def by_row(values: Labels | Quantity, wanted: Input) -> Any:
    """Return a column with one value a row, in the form that the operations take."""
    if not isinstance(values, Labels):
        return operations.plain(values) if wanted.kind == NUMBER else values
    if wanted.kind == TEXT:
        texts = levels_as_text(values).gather(values.codes.levels())
        return texts if values.missing is None else texts.set(pl.Series(values.missing), None)
    if wanted.kind == TRUTH:
        return spread(_levels_as_truths(values, wanted.column), values, UNKNOWN)
    return spread(values.levels.astype(np.int64).astype(float), values, np.nan)


def spread(by_level: Array, labels: Labels, missing: float | np.int8) -> Array:
    found = by_level.take(labels.codes.levels())
    if labels.missing is not None:
        found[labels.missing] = missing
    return found


def levels_as_text(labels: Labels) -> pl.Series:
    return pl.Series(list(map(plain_spelling, spellings(labels.levels))), dtype=pl.String)


def _levels_as_truths(values: Labels, column: str) -> Array:
    texts = list(map(plain_spelling, spellings(values.levels)))
    found = np.array([_TRUTHS.get(text.lower(), UNKNOWN) for text in texts], np.int8)
    if len(odd := np.flatnonzero(used_levels(values) & (found == UNKNOWN))):
        raise InputError(
            f"Column {column!r} holds {quoted(texts[odd[0]])}, and is used as a condition, "
            "which is true or false. Compare it with something, as in gear = 'OTB' or depth < 400."
        )
    return found
