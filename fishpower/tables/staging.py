"""Files that are written under hidden names, and then take their own: all of them, or none."""

from __future__ import annotations

import errno
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from fishpower._errors import InputError, printable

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


class _File(NamedTuple):
    given: Destination  # for messages
    target: Path
    staged: Path

    @property
    def earlier(self) -> Path:
        return self.staged.with_name(f"{self.staged.stem}-earlier{self.staged.suffix}")


class Staging:
    """The files of a `with` block take their names when it ends, unless it or any one of them fails."""

    def __init__(self) -> None:
        self._files: list[_File] = []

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
            self._files.append(_File(path, resolved, staged))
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


def _swap(files: list[_File]) -> None:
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


def _undo(files: list[_File], is_placing: bool) -> str:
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
