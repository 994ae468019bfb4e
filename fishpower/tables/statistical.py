"""SAS, SPSS and Stata files, a slice of rows at a time."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fishpower._arrays import Array
from fishpower._errors import InputError
from fishpower.tables.columns import as_column
from fishpower.tables.frames import Typed
from fishpower.tables.labels import Labels, code_spelling, integers_from_text, relabelled, spellings, tidy
from fishpower.tables.options import Options
from fishpower.tables.origin import Origin, lacks_library

BATCH_ROWS = 1 << 19
PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS", "sav": "SPSS", "por": "SPSS", "dta": "Stata"}


class Statistical(Typed):
    """A column with value labels gives those labels where labels are wanted, and its codes as numbers."""

    def __init__(self, origin: Origin, options: Options, kind: str) -> None:
        super().__init__(options)
        self._origin, self.name, self._kind = origin, origin.name, kind
        packing = origin.packing()
        self._content = origin.content(packing) if packing or origin.member else None
        about = self._read(metadataonly=True)[1]
        self._columns = [name for name in about.column_names if name]
        self._value_labels = dict(about.variable_value_labels)
        self._singles = {name for name, kind in about.readstat_variable_types.items() if kind == "float"}
        self._notes.say("program", f"{PROGRAMS[kind]} file")

    @property
    def paths(self) -> list[Path]:
        return [self._origin.path]

    @property
    def columns(self) -> list[str]:
        return self._columns

    def settle(self, levels: Array) -> Array:
        return integers_from_text(levels)

    def _read(self, **choices: Any) -> tuple[dict[str, Any], Any]:
        program = PROGRAMS[self._kind]
        try:
            import pyreadstat
        except ImportError:
            raise lacks_library("pyreadstat", self.name, f"a file of {program}") from None
        if self.options.encoding and self._kind != "por":
            choices["encoding"] = self.options.encoding.replace("iso8859", "iso-8859")
        file = str(self._origin.path) if self._content is None else io.BytesIO(self._content)
        try:
            with warnings.catch_warnings(action="ignore"):
                columns, about = getattr(pyreadstat, f"read_{self._kind}")(
                    file, output_format="dict", **choices
                )
        except Exception as error:  # the library meets damage with whatever error comes first
            reason = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
            raise InputError(
                f"{self.name} cannot be read as a file of {program}: {reason}. Save it again or as CSV, or "
                "name its encoding (encoding=, --encoding)."
            ) from error
        return columns, about

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        own, start = {name: self.resolve(name) for name in names}, 0
        while True:
            columns = self._read(usecols=list(set(own.values())), row_offset=start, row_limit=BATCH_ROWS)[0]
            found = {name: _typed(columns.get(own[name], []), name) for name in names}
            found |= {name: _as_single(found[name]) for name in names if own[name] in self._singles}
            yield found, start, f" of {self.name}"
            if len(found[names[0]]) < BATCH_ROWS:
                return
            start += BATCH_ROWS

    def _labels(self, column: Any, name: str, threads: int) -> Labels:
        labels = super()._labels(column, name, threads)
        if not (words := self._value_labels.get(self.resolve(name))):
            return labels
        self._notes.say(f"value labels {name}", f"value labels used for {name!r}")
        codes, texts = [code_spelling(str(code)) for code in words], tidy(list(map(str, words.values())))
        uses = Counter(texts)  # two vessels may have one name
        by_code = {
            code: text if uses[text] == 1 else f"{text} ({code})"
            for code, text in zip(codes, texts, strict=True)
            if text
        }
        worded = np.array([by_code.get(code, code) for code in spellings(labels.levels)], object)
        return super()._coded_as_missing(relabelled(labels, worded), name)


def _as_single(column: Any) -> Any:
    """The library widens Stata's floats, and formulas must know that 54.29999924 stands for 54.3."""
    import polars as pl

    return column.cast(pl.Float32) if column.dtype == pl.Float64 else column


def _typed(values: Any, name: str) -> Any:
    """The library gives lists, in which None stands for a missing number."""
    import polars as pl

    return as_column(pl.Series(values, strict=False) if isinstance(values, list) else values, name)
