"""Columns of codes that a file gives words for, as SPSS, Stata and R's haven do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fishpower._arrays import Array
from fishpower.tables.formats.dataframes import TypedTable
from fishpower.tables.options import ReadOptions
from fishpower.tables.values.labels import (
    Labels,
    code_spelling,
    integers_from_text,
    relabelled,
    spellings,
    tidy,
)


class LabelledTable(TypedTable):
    """A column with value labels gives those labels where labels are wanted, and its codes as numbers.

    Attributes
    ----------
    value_labels : dict
        For each column that has any, the label of each code.
    logbook : list of LabelledTable
        The files that are read as one table with this one, itself among them.
    """

    def __init__(self, options: ReadOptions, path: Path) -> None:
        super().__init__(options, path)
        self.value_labels: dict[str, dict[str, str]] = {}
        self.logbook: list[LabelledTable] = [self]

    def final_labels(self, levels: Array) -> Array:
        """Years are often labels of codes, or the levels of a factor, and those are text."""
        return integers_from_text(levels)

    def _add_value_labels(self, column: str, label_of_code: Mapping[Any, Any]) -> None:
        codes = [code_spelling(code) for code in tidy(list(map(str, label_of_code)))]
        texts = tidy(list(map(str, label_of_code.values())))
        self.value_labels[column] = {code: text for code, text in zip(codes, texts, strict=True) if text}

    def _labels(self, column: Any, name: str, threads: int) -> Labels:
        labels = super()._labels(column, name, threads)
        label_of_code = self._distinct_labels(name)
        if not label_of_code:
            return labels
        self._notes.say(f"value labels {name}", f"value labels used for {name!r}")
        worded = [label_of_code.get(code_spelling(code), code) for code in spellings(labels.levels)]
        return self._coded_as_missing(relabelled(labels, np.array(worded, object)), name)

    def _distinct_labels(self, name: str) -> dict[str, str]:
        """Return each code's label, with the code added where two share one: two vessels may have one name.

        Files that agree on their codes pool their labels, so that a code reads the same in all of them.
        """
        files = [file for file in self.logbook if file.matches(name)]
        by_file = {file: file.value_labels.get(file.resolve(name), {}) for file in files}
        pooled: dict[str, str] = {}
        clash = None
        for labels in by_file.values():
            for code, text in labels.items():
                if pooled.setdefault(code, text) != text and clash is None:
                    clash = f"Code {code} of {name!r} is {pooled[code]!r} in one file and {text!r} in another"
        if clash and self is files[0]:
            self._notes.warn(
                f"codes {name}",
                f"{clash}. Rows are matched by their labels. To match them by their codes, name the column "
                f"as '{name} + 0'.",
            )
        selected = by_file[self] if clash else pooled
        shared = set()
        for labels in by_file.values() if clash else [pooled]:
            shared |= {text for text, n_codes in Counter(labels.values()).items() if n_codes > 1}
        return {code: f"{text} ({code})" if text in shared else text for code, text in selected.items()}
