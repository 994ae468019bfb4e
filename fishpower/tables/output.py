"""Result tables, and the one place that writes files.

A table is made in the library that the user's data came in. Files are written under hidden names and then
renamed, so that each appears whole, and the files of one run appear all together or not at all.
"""

from __future__ import annotations

import csv
import errno
import io
import json
import math
import os
import re
import secrets
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from fishpower._arrays import Array, Table
from fishpower._errors import InputError, printable

if TYPE_CHECKING:
    import polars as pl

Destination = str | os.PathLike[str]

# Seconds. On Windows a virus scanner or a syncing folder holds a new file for a moment.
_PAUSES = (0.02, 0.1, 0.4)
_REMEDIES = {
    errno.ENOENT: "Create its folder first, or choose another path.",
    errno.EACCES: "Close any program that has it open, or choose a folder that you may write in.",
    errno.EROFS: "Choose a folder that you may write in.",
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EISDIR: "Move that folder away, or choose another path.",
    errno.EEXIST: "A file is in the way of the folder: move it, or choose another path.",
    errno.ENOTDIR: "A file is in the way of the folder: move it, or choose another path.",
}

_FORMULA_START = r"^[=+\-@\t\r]"
# A signed number such as the latitude "-42" is no formula, and must still match the logbook's label.
_PLAIN_NUMBER = r"^[+-][0-9]+(\.[0-9]+)?$"
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
# Python writes this many rows in the time that polars takes to load.
_FEW_ROWS = 20_000


def make_table(columns: Mapping[str, object], as_pandas: bool) -> Table:
    """Return a table that owns copies of these columns: pandas, or else polars."""
    if as_pandas:
        import pandas as pd

        return pd.DataFrame(dict(columns), copy=True)
    import polars as pl

    def for_polars(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        if values.dtype == np.dtype("datetime64[s]"):  # polars has no such unit
            return values.astype("datetime64[ms]")
        return values.tolist() if values.dtype == object else values.copy()

    return pl.DataFrame({name: for_polars(values) for name, values in columns.items()})


def stacked(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """Return tables with the same columns, one below another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def as_polars(table: Table) -> Table:
    """Return a polars or pandas table, or a mapping of columns, as polars."""
    import polars as pl

    if isinstance(table, pl.DataFrame):
        return table
    if isinstance(table, Mapping):
        return make_table(table, False)
    # Column by column, because polars' own conversion of text needs pyarrow.
    columns = []
    for name, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            columns.append(pl.Series(str(name), column.to_numpy()))
        elif column.dtype.kind == "f":
            columns.append(pl.Series(str(name), column.to_numpy(dtype=float, na_value=np.nan)))
        else:
            text = column.astype(object).astype("string").to_numpy(dtype=object, na_value=None)
            columns.append(pl.Series(str(name), text.tolist(), dtype=pl.String))
    return pl.DataFrame(columns)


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
        text = io.StringIO()
        names = list(table.columns)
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


class _StagedFile(NamedTuple):
    """A file that is being written.

    Attributes
    ----------
    given : str or path-like
        Its path as the user gave it, for messages.
    target, staged : Path
        Where it will be, and the hidden name that it has until then.
    """

    given: Destination
    target: Path
    staged: Path

    @property
    def earlier(self) -> Path:
        return self.staged.with_name(f"{self.staged.stem}-earlier{self.staged.suffix}")


class Staging:
    """The files of a `with` block take their names when it ends, unless it or any one of them fails."""

    def __init__(self) -> None:
        self._files: list[_StagedFile] = []

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None and len(self._files) == 1:
                given, target, staged = self._files[0]
                _rename(staged, target, given)
            elif failure is None:
                _swap(self._files)
        finally:
            for file in self._files:
                _remove(file.staged)

    @contextmanager
    def path(self, path: Destination) -> Iterator[Path]:
        """Yield where to write in place of path. It has the same suffix."""
        with explained(path):
            target = Path(path).expanduser()
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, "it is a folder")
            if target.exists() and not target.is_file():
                # Renaming over a pipe or a device would destroy it.
                yield target
                return
            resolved = Path(os.path.realpath(target))
            staged = resolved.with_name(f".fishpower-{secrets.token_hex(6)}{target.suffix}")
            # Not tempfile: its files are private to their owner, whatever the umask says.
            staged.touch(exist_ok=False)
            self._files.append(_StagedFile(path, resolved, staged))
            yield staged


@contextmanager
def explained(path: Destination) -> Iterator[None]:
    """Turn the system's refusal to write path into an InputError with a remedy."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose another path.")
        reason = str(error.strerror or error).rstrip(".")
        raise InputError(f"Cannot write {printable(path)}: {reason}. {remedy}") from error


def _swap(files: list[_StagedFile]) -> None:
    """Move every earlier file aside before any new one takes its name.

    Windows will not rename a file that a spreadsheet has open, and only trying tells. In this order even a
    process that is killed leaves no files of two runs side by side.
    """
    is_placing = False
    try:
        for file in files:
            if file.target.exists():
                _rename(file.target, file.earlier, file.given)
        is_placing = True
        for file in files:
            _rename(file.staged, file.target, file.given)
    except BaseException as error:
        state = _undo(files, is_placing)
        if isinstance(error, InputError):
            raise InputError(f"{error} {state}") from error.__cause__
        raise
    for file in files:
        _remove(file.earlier)


def _undo(files: list[_StagedFile], is_placing: bool) -> str:
    """Put the earlier files back, and return a sentence on how things stand."""
    left = []
    for file in reversed(files):
        if file.earlier.exists():
            try:
                _rename(file.earlier, file.target, file.given)
            except InputError:
                left.append(f"The earlier {printable(file.given)} is now {file.earlier.name} beside it.")
        elif is_placing and not file.staged.exists():
            _remove(file.target)
            if file.target.exists():
                left.append(f"{printable(file.given)} is from this run: delete it.")
    return " ".join(left) or "No file was changed."


def _rename(old: Path, new: Path, given: Destination) -> None:
    with explained(given):
        for pause in _PAUSES:
            with suppress(PermissionError):
                return os.replace(old, new)
            time.sleep(pause)
        os.replace(old, new)


def _remove(path: Path) -> None:
    with suppress(OSError):
        try:
            path.unlink()
        except PermissionError:
            # Windows renames a read-only file, but will not delete one.
            path.chmod(path.stat().st_mode | stat.S_IWRITE)
            path.unlink()


def put_csv(table: Table, file: BinaryIO) -> None:
    """Write a polars or pandas table, or a mapping of columns."""
    if isinstance(table, Mapping) and len(table) > 1 and all(map(_is_plain, table.values())):
        columns = ([_text(str(name)), *_plain_cells(column)] for name, column in table.items())
        lines = map(",".join, zip(*columns, strict=True))
        file.write(("\n".join(lines) + "\n").encode(errors="backslashreplace"))
        return
    import polars as pl

    frame = as_polars(table)
    headers = _inert(pl.Series(frame.columns, dtype=pl.String))
    cells = [_cells(column).alias(header) for column, header in zip(frame, headers, strict=True)]
    pl.DataFrame(cells).write_csv(file)


def _is_plain(column: object) -> bool:
    if not isinstance(column, np.ndarray) or len(column) > _FEW_ROWS:
        return False
    return column.dtype.kind in "biu" or column.dtype == float or set(map(type, column.tolist())) <= {str}


def _plain_cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "b":
        return ["true" if flag else "false" for flag in column.tolist()]
    if column.dtype.kind in "iuf":
        return ["" if text == "nan" else text for text in map(repr, column.tolist())]
    return list(map(_text, column.tolist()))


def _text(text: str) -> str:
    if re.match(_FORMULA_START, text) and not re.fullmatch(_PLAIN_NUMBER, text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if not text or _NEEDS_QUOTES.search(text) else text


def _cells(column: pl.Series) -> pl.Series:
    import polars as pl

    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return _inert(column.cast(pl.String))
    return column


def _inert(text: pl.Series) -> pl.Series:
    import polars as pl

    is_formula = text.str.contains(_FORMULA_START) & ~text.str.contains(_PLAIN_NUMBER)
    return pl.select(pl.when(is_formula).then(pl.lit("'") + pl.lit(text)).otherwise(text)).to_series()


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
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
