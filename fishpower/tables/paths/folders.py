"""From a path, a pattern or a folder to the files that hold a logbook."""

from __future__ import annotations

import glob
import os
import re
from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path, PurePath
from urllib.parse import unquote

from fishpower._errors import InputError, suggestion
from fishpower.tables.paths.origin import Origin

TABLE_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|tab|dat|parquet|parq|pq|feather|arrow|ipc|xls[xm]?|ods|rds|rda|rdata|z?sav|por|dta"
    r"|sas7bdat|xpt)(\.(gz|bz2|xz))?$",
    re.IGNORECASE,
)
PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
DESCRIBES_TABLES = re.compile(
    r"read.?me|lisez|leeme|meta.?data|code.?book|(data.?)?dictionary", re.IGNORECASE
)
LEGAL_NOTICE = re.compile(
    r"disclaimer|copy(ing|right)|(?<![a-z])(licen[cs]e|citation|terms|notice|policy|changelog)s?(?![a-z])",
    re.IGNORECASE,
)
# Their logs say which files are current, so the folder holds old rows too.
VERSIONED_TABLES = ("_delta_log", ".hoodie", "metadata/version-hint.text", "metadata/*.metadata.json")
UNFINISHED = "_temporary"  # Spark's and Hive's folder for files that are still being written

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def expand(location: str) -> list[Path]:
    """Return the file of this very name, those of a folder, or else those that match it as a pattern."""
    text = os.path.expanduser(location)
    if os.path.isfile(text):
        return [Path(text)]
    if os.path.isdir(text):
        return _parquet_under(Path(text), location)
    if os.path.exists(text):
        raise InputError(f"{location!r} is a pipe or a device, which cannot be reread. Save it as a file.")
    if "\0" not in text and any(sign in text for sign in "*?["):
        if paths := list(_matching(text)):
            return paths
        raise InputError(f"There is no file that matches {location!r}. Check the path.")
    folder, name = os.path.split(text)
    neighbours = glob.glob("*", root_dir=folder or None) if os.path.isdir(folder or ".") else []
    raise InputError(f"There is no file {location!r}.{suggestion(name, neighbours[:2000])} Check the path.")


def partition_of(path: PurePath) -> dict[str, int | str | None]:
    """Return the columns that a file's folders give, as in year=2020/area=4b/part.parquet."""
    folders = list(takewhile(lambda name: "=" in name[1:], reversed(path.parent.parts)))
    pairs = (name.partition("=") for name in reversed(folders))
    return {unquote(key): _partition_value(value) for key, _, value in pairs}


def is_hidden_folder(name: str) -> bool:
    """Spark and Hive keep their own records under such names."""
    return "=" not in name and name.startswith((".", "_"))


def versioned_table(name: str, first_step: str = "Open it") -> InputError:
    return InputError(
        f"{name} is a Delta, Hudi or Iceberg table, whose files also hold rows that were replaced. "
        f"{first_step} with polars or DuckDB, and give the query."
    )


def _partition_value(text: str) -> int | str | None:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
        return int(text)
    return None if text == _NO_PARTITION else unquote(text)


def _matching(pattern: str) -> Iterator[Path]:
    for path in map(Path, sorted(glob.glob(pattern, recursive=True))):
        is_lock = path.name.startswith("~$")  # which Excel keeps beside a workbook that is open
        if is_lock or (UNFINISHED in path.parts and UNFINISHED not in pattern):
            continue
        _refuse_broken_link(path)
        if path.is_file():
            yield path


def _refuse_broken_link(path: Path) -> None:
    if os.path.islink(path) and not os.path.exists(path):
        raise InputError(
            f"{str(path)!r} is a link to {os.readlink(path)!r}, which is not there, so its rows would be "
            "missed. Fetch it, or remove the link."
        )


def _parquet_under(folder: Path, location: str) -> list[Path]:
    if any(any(folder.glob(log)) for log in VERSIONED_TABLES):
        raise versioned_table(repr(location))
    paths = []
    others = []
    for path in _files_under(folder):
        if path.suffix.lower() in PARQUET_SUFFIXES or "=" in path.name or not path.suffix:
            _refuse_broken_link(path)
        if path.suffix.lower() in PARQUET_SUFFIXES or _is_parquet_with_no_suffix(path):
            paths.append(path)
        elif TABLE_SUFFIX.search(path.name) and not (
            DESCRIBES_TABLES.match(path.name) or LEGAL_NOTICE.search(path.name)
        ):
            others.append(path)
    if not paths or others:
        holds = "other tables than Parquet files" if paths else "no Parquet file"
        example = min(paths or others or [folder / "log.csv"])
        files = f"*{example.suffix}" if example.parent == folder and not paths else f"**/*{example.suffix}"
        pattern = os.path.join(location, files)
        raise InputError(
            f"{location!r} is a folder with {holds}. Name a file, or several with a pattern: {pattern!r}."
        )
    return sorted(paths)


def _is_parquet_with_no_suffix(path: Path) -> bool:
    return not path.suffix and path.is_file() and Origin(path, path.name).start().startswith(b"PAR1")


def _files_under(root: Path) -> Iterator[Path]:
    """Yield the files that are not hidden, also through links. No folder is entered twice."""
    entered = {folder: folder for folder in root.resolve().parents}
    # Links wait until the end, so that one such as latest -> year=2021 does not take its target's place.
    waiting = deque([root])
    while waiting:
        folder = waiting.popleft()
        first_name = entered.setdefault(folder.resolve(), folder)
        if first_name is not folder:
            if "=" in folder.name:
                raise InputError(
                    f"{str(folder)!r} and {str(first_name)!r} are one folder, whose rows would count twice. "
                    "Remove the link."
                )
            continue
        try:
            for path in sorted(folder.iterdir()):
                if not path.is_dir():
                    if not path.name.startswith((".", "_", "~")):
                        yield path
                elif not is_hidden_folder(path.name):
                    (waiting.append if path.is_symlink() else waiting.appendleft)(path)
        except OSError as error:
            raise InputError(
                f"The folder {str(folder)!r} cannot be read: {error.strerror}. Check that you may read it."
            ) from error
