"""The one place that writes files: each appears whole or not at all."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fishpower._arrays import Table
from fishpower.tables.csv_text import put_csv
from fishpower.tables.staging import Destination, Staging, explained


def write_csv(table: Table, path: Destination) -> None:
    """Write a polars or pandas table as UTF-8 CSV, in full precision, with NaN as an empty cell.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which keeps it text.
    """
    with atomic_path(path) as staged:
        _put_csv(table, staged)


def write_json(obj: object, path: Destination) -> None:
    """Write strict JSON: numpy values become plain ones, and NaN and infinities become null."""
    write_text(_json_text(obj), path)


def write_text(text: str, path: Destination) -> None:
    """Write text as UTF-8, with the same line ends on every system."""
    with atomic_path(path) as staged:
        _put_text(text, staged)


def write_folder(folder: Destination, contents: Mapping[str, object]) -> None:
    """Write {file name: table, dict or text} into folder, which is created if need be.

    Under a name that ends in .csv, a dict is a table's columns. If one file cannot be written, none changes.
    """
    write_folders({folder: contents})


def write_folders(folders: Mapping[Destination, Mapping[str, object]]) -> None:
    """Write the contents of several folders as write_folder does: all of them, or none."""
    with Staging() as staging:
        for folder, contents in folders.items():
            with explained(folder):
                Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
            for name, content in contents.items():
                with staging.path(Path(folder, name)) as staged:
                    if isinstance(content, str):
                        _put_text(content, staged)
                    elif isinstance(content, Mapping) and not name.endswith(".csv"):
                        _put_text(_json_text(content), staged)
                    else:
                        _put_csv(content, staged)


def jabba_files(cpue: Table, se: Table) -> dict[str, str]:
    """Return both tables as CSV text with R's NA, where the tables' own writer leaves a cell empty."""
    files = {}
    for kind, table in (("cpue", cpue), ("se", se)):
        text, names = io.StringIO(), list(table.columns)
        writer = csv.writer(text, lineterminator="\n")
        # R puts an X before such a name anyway, and it keeps a spreadsheet from running it as a formula.
        writer.writerow(name if name[:1].isalpha() else f"X{name}" for name in names)
        for row in zip(*(table[name].to_list() for name in names), strict=True):
            writer.writerow("NA" if math.isnan(value) else value for value in row)
        files[f"jabba_{kind}.csv"] = text.getvalue()
    return files


@contextmanager
def atomic_path(path: Destination) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces path if the block ends without error."""
    with Staging() as staging, staging.path(path) as staged:
        yield staged


def _put_text(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def _put_csv(table: Table, path: Path) -> None:
    with path.open("wb") as file:
        put_csv(table, file)


def _json_text(obj: object) -> str:
    return json.dumps(_plain(obj), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
