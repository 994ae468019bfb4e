"""The base of all that users get back, and how its tables are shown.

A result holds its data itself. What reports, commands and `compare` need of it are private hooks, so that
they add nothing to the public interface:

    class Indices(Result):
        _report = "survey"  # the report that draws it: see fishpower.report.html.document

        def summary(self): return Summary.of("Survey indices", [("Tows", self.n_tows)])
        def _facts(self): return {"n_tows": self.n_tows, "dropped": self.dropped, "warnings": self.warnings}
        def _main_table(self): return self.table
        def _files(self): return {"index.csv": self.table, "summary.json": self._facts()}

    @records_call("fp.survey.indices")  # sets _call, so that the report can show the exact call
    def indices(tows, areas, *, method="stratified") -> Indices: ...

`Result` has no __init__ and no fields, so a subclass may be a dataclass, frozen or not. The packages `report`
and `cli` may use a result's private members.

Where one public class stands for several kinds of model, as `Fit` does, it derives from `ModelResult`, which
passes the hooks on to a `Model`. `model_of` returns that model.
"""

from __future__ import annotations

import functools
import html
import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, ParamSpec, TypeAlias, TypeVar

from fishpower._errors import gravest_first, is_remark, printable

if TYPE_CHECKING:
    from fishpower._arrays import Table

# Whatever JSON can hold, by name.
Facts: TypeAlias = dict[str, Any]
# What a run writes, by file name: tables, facts or text.
Files: TypeAlias = dict[str, Any]

_NOTEBOOK_ROWS = 40
_LONGEST_ARGUMENT = 200
_P_VALUES = ("p", "p_value")
_LABELS = ("level", "year", "time", "length", "class", "stratum", "vessel", "x", "y", "steepness")

_Arguments = ParamSpec("_Arguments")


class Result(ABC):
    """Base of all that users get back.

    Attributes
    ----------
    _call : str
        The call that made it, as the user typed it, or "".
    _report : str
        The name of the report that draws it, or "" if its summary and main table are all there is to show.
    _as_pandas : bool
        Whether its tables are pandas', and not polars'. A result that can be compared sets it.
    """

    # Not annotated, so that they never become fields of a dataclass.
    _call = ""
    _report = ""

    @abstractmethod
    def summary(self) -> Any:
        """Return what was fitted, what was dropped and every warning, as text."""

    @abstractmethod
    def _facts(self) -> Facts:
        """Return the content of summary.json. The list under "warnings" heads the report."""

    @abstractmethod
    def _main_table(self) -> Table | None:
        """Return the table that a reader wants first."""

    def _files(self) -> Files:
        """Return what a command writes, by file name. A subclass may add optional arguments."""
        return {"summary.json": self._facts()}

    def _repr_html_(self) -> str:
        summary = self.summary()
        parts = [f"<pre>{html.escape(summary)}</pre>" if isinstance(summary, str) else _html_table(summary)]
        if (table := self._main_table()) is not None:
            parts.append(_html_table(table))
        # The classes keep Jupyter from reading a label between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Model(ABC):
    """What stands behind a `ModelResult`. Its members are open to the whole package, and hidden from users.

    Attributes
    ----------
    report : str
        As `Result._report`.
    """

    report = ""

    @abstractmethod
    def facts(self) -> Facts:
        """Return the content of summary.json. The list under "warnings" heads the report."""

    @abstractmethod
    def main_table(self) -> Table | None:
        """Return the table that a reader wants first."""


_Model = TypeVar("_Model", bound=Model, covariant=True)
_Made = TypeVar("_Made", bound=Result)


class ModelResult(Result, Generic[_Model]):
    """A result that keeps its data in a separate model.

    Attributes
    ----------
    _model : Model
    """

    def __init__(self, model: _Model) -> None:
        self._model = model
        self._report = model.report
        self._as_pandas = getattr(model, "as_pandas", False)

    def _facts(self) -> Facts:
        return self._model.facts()

    def _main_table(self) -> Table | None:
        return self._model.main_table()


def model_of(result: ModelResult[_Model]) -> _Model:
    """Return the model behind a result."""
    return result._model  # noqa: SLF001


def warning_facts(messages: Iterable[str]) -> Facts:
    """Return "warnings", which holds all with the gravest first, and "remarks": those that change nothing."""
    ordered = gravest_first(messages)
    return {"warnings": ordered, "remarks": list(filter(is_remark, ordered))}


def records_call(name: str) -> Callable[[Callable[_Arguments, _Made]], Callable[_Arguments, _Made]]:
    """Decorate a function that returns a Result, so that the result knows the call as text.

    An argument that is a numpy scalar reaches the function, and the text, as Python's figure.
    """

    def decorate(function: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
        @functools.wraps(function)
        def recording(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Made:
            from fishpower._validation import plain  # loads numpy, which a command's help does without

            values = [plain(value) for value in args]
            options = {key: plain(value) for key, value in kwargs.items()}
            spelled = [
                *map(_spelled, values),
                *(f"{key}={_spelled(value)}" for key, value in options.items()),
            ]
            result = function(*values, **options)
            object.__setattr__(result, "_call", f"{name}({', '.join(spelled)})")
            return result

        return recording

    return decorate


def _spelled(value: object) -> str:
    """Return an argument as it would be typed. Data are described and not shown: a report gets passed on."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, numbers.Number):
        return str(value)
    if _is_option(value) and (len(text := repr(value)) <= _LONGEST_ARGUMENT or isinstance(value, str)):
        return text
    shape = getattr(value, "shape", None)
    size = " x ".join(f"{n:,}" for n in shape if isinstance(n, int)) if isinstance(shape, tuple) else ""
    return f"<{type(value).__name__}{' ' if size else ''}{size}>"


def _is_option(value: object) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= _LONGEST_ARGUMENT and all(map(_is_option, value))
    if isinstance(value, Mapping):
        return all(isinstance(item, str | numbers.Number) for item in value.values())
    if hasattr(value, "__dataclass_fields__"):
        return all(_is_option(getattr(value, field)) for field in value.__dataclass_fields__)
    return value is None or isinstance(value, str | numbers.Number | os.PathLike)


class Excerpt(NamedTuple):
    """The first rows of a table, as text.

    Attributes
    ----------
    columns : list of str
    is_number : list of bool
        For each column.
    rows : list of list of str
    n_rows : int
        Of the whole table.
    """

    columns: list[str]
    is_number: list[bool]
    rows: list[list[str]]
    n_rows: int


def column_names_of(table: Table) -> list[str]:
    """Return the names of the columns of a pandas or polars table, or of a mapping."""
    return list(table if isinstance(table, Mapping) else table.columns)


def excerpt(table: Table, max_rows: int) -> Excerpt:
    """Return the first rows of a pandas or polars table, or of a mapping of columns, ready to be read."""
    names = column_names_of(table)
    heads = [
        [_plain(value) for value in getattr(table[name], "iloc", table[name])[:max_rows]] for name in names
    ]
    return Excerpt(
        [printable(name) for name in names],
        [any(type(value) in (int, float) for value in head) for head in heads],
        [list(row) for row in zip(*map(format_column, heads, names), strict=True)],
        len(table[names[0]]) if names else 0,
    )


def _plain(value: Any) -> Any:
    return value.item() if getattr(getattr(value, "dtype", None), "kind", "O") in "biuf" else value


def format_cell(value: object, column: object = None) -> str:
    """Return a cell for reading: about four significant digits, and '-' where there is no value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return printable(value)
    if column in _P_VALUES and value < 1e-300:  # it has underflowed: no p-value is zero
        return "<1e-300"
    if value != 0 and not 1e-3 <= abs(value) < 1e12:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1000 else f"{value:.1f}"


def format_column(values: Sequence[object], name: object) -> list[str]:
    """Return the cells of a column, with one format for all its numbers."""
    figures = [cell for cell in values if isinstance(cell, int | float) and not isinstance(cell, bool)]
    form = _column_format(list(filter(math.isfinite, figures)), str(name))

    def formatted(value: object) -> str:
        if not isinstance(value, int | float) or isinstance(value, bool) or not math.isfinite(value):
            return format_cell(value)
        return "<0.0001" if name in _P_VALUES and value < 1e-4 else format(value, form)

    return list(map(formatted, values))


def _column_format(figures: list[float], name: str) -> str:
    if name in _P_VALUES:
        return ".4f"
    if name in ("aic", "delta_aic"):
        return "z,.1f"
    is_label = name in _LABELS
    if all(isinstance(figure, int) for figure in figures):
        return ",d" if re.fullmatch(r"n|n_.*|df|rows.*|pairs|dropped", name) else "d"
    largest = max(map(abs, figures))
    grouped = "z," if largest >= 1e4 and not is_label else "z"
    exact = next((k for k in range(10) if all(round(figure, k) == figure for figure in figures)), 10)
    if largest < 1e12 and (is_label or exact == 0):
        return f"{grouped}.{min(exact, 6)}f"
    # What is only rounding beside the largest says nothing of the column's size.
    sizes = sorted(abs(figure) for figure in figures if abs(figure) >= 1e-14 * largest)
    usual, small = (math.floor(math.log10(sizes[len(sizes) // k])) for k in (2, 10))
    digits = max(4 if usual < 1 else 3 - usual, 1 - small, 0)
    if largest <= 1 and largest >= 0.01:  # shares and chances, of which the tiny ones are nothing
        digits = min(digits, 4)
    return (
        f"{grouped}.{digits}f" if digits <= 6 and largest * 10**digits < (1e9 if digits else 1e12) else ".3e"
    )


def _html_table(table: Table) -> str:
    shown = excerpt(table, _NOTEBOOK_ROWS)

    def line(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in shown.rows)
    rest = shown.n_rows - len(shown.rows)
    note = f"<p>... and {rest:,} more rows.</p>" if rest else ""
    return f"<table><thead>{line('th', shown.columns)}</thead><tbody>{body}</tbody></table>{note}"
