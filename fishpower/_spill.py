"""Batches that are kept for many passes: in memory while they are few, and otherwise in a temporary file.

The file has no name, or on Windows is deleted on closing, so it goes however the process ends.
"""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from fishpower._errors import InputError, printable

_Batch = TypeVar("_Batch")

# Of one copy of the rows. A fit holds up to three, and works on one batch besides.
MAX_BYTES_HELD = 64 << 20
_ALIGNMENT = 64


class SpillPolicy(NamedTuple):
    """Where batches go that are too many for memory.

    Attributes
    ----------
    spills : bool
        False holds them in memory all the same.
    folder : str or None
        None is the system's folder for temporary files.
    """

    spills: bool = True
    folder: str | None = None


IN_MEMORY = SpillPolicy(spills=False)


def checked_folder(folder: str | os.PathLike[str] | None) -> str | None:
    """Return the folder of spill=, with any ~ expanded, if it exists."""
    if folder is None:
        return None
    if not (isinstance(folder, str | os.PathLike) and os.path.isdir(path := os.path.expanduser(folder))):
        raise InputError(
            f"The folder {printable(folder)!r} for temporary rows does not exist. Make it first."
        )
    return path


def keep(batches: Iterable[_Batch], policy: SpillPolicy) -> Iterable[_Batch]:
    """Return the batches in a form that can be gone over again and again."""
    if not policy.spills:
        return list(batches)
    keeper: Keeper[_Batch] = Keeper(policy.folder)
    try:
        for batch in batches:
            keeper.add(batch)
    except BaseException:
        # At once, and not when the traceback lets go of the file.
        keeper.discard()
        raise
    return keeper.batches


class Keeper(Generic[_Batch]):
    """Takes batches one at a time, and moves them all to a file once they are too many for memory.

    Attributes
    ----------
    batches : list or Spilled
    """

    def __init__(self, folder: str | None) -> None:
        self.batches: list[_Batch] | Spilled[_Batch] = []
        self._folder = folder
        self._size = 0

    def add(self, batch: _Batch) -> None:
        """Keep a batch, or raise InputError if the file cannot take it."""
        self.batches.append(batch)
        if isinstance(held := self.batches, list):
            self._size += sum(map(len, _pieces(batch)))
            if self._size > MAX_BYTES_HELD:
                self.batches = Spilled(self._folder)
                while held:
                    self.batches.append(held.pop(0))

    def discard(self) -> None:
        """Let go of the batches, and of their file."""
        if isinstance(self.batches, Spilled):
            with suppress(OSError):
                self.batches.close()
        self.batches = []
        self._size = 0


def _pieces(batch: object) -> list[memoryview]:
    """Return a batch's pickle, and then the memory of each of its arrays, which is not copied."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(batch, 5, buffer_callback=buffers.append)
    return [memoryview(head), *(buffer.raw() for buffer in buffers)]


class Spilled(Generic[_Batch]):
    """Batches in a temporary file. One is mapped while it is in use, so its arrays are read-only.

    Attributes
    ----------
    _records : list of (int, list of slice)
        For each batch, where it starts in the file, and from there the spans of its pickle and arrays.
    _end : int
        The bytes written so far.
    """

    def __init__(self, folder: str | None) -> None:
        self._folder = folder or tempfile.gettempdir()
        self._records: list[tuple[int, list[slice]]] = []
        self._end = 0
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, prefix="fishpower-", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from None
        self.close = weakref.finalize(self, self._file.close)

    def append(self, batch: _Batch) -> None:
        origin = _rounded_up(self._end, mmap.ALLOCATIONGRANULARITY)
        spans = []
        self._end = origin
        try:
            for piece in _pieces(batch):
                start = self._file.seek(_rounded_up(self._end, _ALIGNMENT))
                spans.append(slice(start - origin, start - origin + len(piece)))
                while len(piece):
                    piece = piece[self._file.write(piece) :]
                    self._end = self._file.tell()
        except OSError as error:
            raise self._failure(error) from None
        self._records.append((origin, spans))

    def _failure(self, error: OSError) -> InputError:
        return InputError(
            f"The rows are too many for memory, and cannot be kept in {printable(self._folder)!r}: "
            f"{error.strerror} after {self._end / 2**20:,.0f} MiB. Free some space there, or name another "
            "folder with spill= or --spill."
        )

    def __iter__(self) -> Iterator[_Batch]:
        for origin, spans in self._records:
            length = max(span.stop for span in spans if span.stop > span.start)
            view = memoryview(mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=origin))
            # Only this process has ever had the file, so it holds nothing but our own pickles.
            yield pickle.loads(view[spans[0]], buffers=[view[span] for span in spans[1:]])

    def __reduce__(self) -> tuple[object, ...]:
        return list, (list(self),)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
