"""How many threads to use, and how much memory there is."""

from __future__ import annotations

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from fishpower._errors import InputError
from fishpower._validation import check_integer

_MAX_THREADS = 256
_forked = False


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs.

    The kernels call BLAS from their own threads, and two pools that spin against each other cost several
    times the solve. The setting belongs to the process, so the last fit to leave restores it. A host that
    manages BLAS's threads itself declines the hold with FISHPOWER_HOLD_BLAS=0.

    Attributes
    ----------
    lock : Lock
        Guards the count of fits that are running. A forked child gets a new one.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] | None = None
        self._before: list[tuple[Any, int]] = []  # each library that is held, and its threads

    def __enter__(self) -> None:
        with self.lock:
            if self._users == 0 and os.environ.get("FISHPOWER_HOLD_BLAS") != "0":
                self._before = [(library, library.get_num_threads()) for library in self._found()]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._users += 1

    def _found(self) -> list[Any]:
        if self._libraries is None:
            import scipy.linalg.cython_blas  # noqa: F401  (loads the BLAS that is to be found)
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        return self._libraries

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._before:
                    library.set_num_threads(count)
                self._before = []


serial_blas = _SerialBlas()


def _after_fork() -> None:
    global _forked
    _forked = True
    serial_blas.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count(threads: int | None) -> int:
    """Return the number of threads for a kernel. None means OMP_NUM_THREADS, or else every usable core."""
    if type(threads) is int and threads > 0:  # the usual call, made before every kernel
        pass
    elif threads is None:
        asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = (int(asked) if asked.isdecimal() else 0) or cores or 1
    else:
        threads = check_integer("threads", threads, advice="None means every core.")
    # A forked child inherits OpenMP's pool without its threads, and would wait on them for ever.
    return 1 if _forked else min(threads, _MAX_THREADS)


def total_memory() -> int:
    """Return the bytes of memory that this process may use, or 16 GiB where the system does not tell."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(AttributeError, OSError):
        limits.append(_windows_memory())
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min((limit for limit in limits if limit > 0), default=16 << 30)


def _windows_memory() -> int:
    """Return the bytes of physical memory, or 0 on another system or if the call fails."""
    if sys.platform != "win32":
        return 0
    import ctypes

    class MemoryStatusEx(ctypes.Structure):
        """Windows' MEMORYSTATUSEX, of which only the physical memory is read."""

        _fields_ = (
            ("length", ctypes.c_uint32),
            ("load", ctypes.c_uint32),
            ("total_physical", ctypes.c_uint64),
            ("other_sizes", ctypes.c_uint64 * 6),
        )

    status = MemoryStatusEx(length=ctypes.sizeof(MemoryStatusEx))
    return status.total_physical if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)) else 0


def fits_in_memory(size: float) -> bool:
    """Tell whether the machine can spare this many bytes."""
    return size < 1 << 26 or size <= 0.6 * total_memory()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs more bytes than the machine can spare."""
    if not fits_in_memory(size):
        raise InputError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, too much of the "
            f"{total_memory() / 2**30:,.1f} GiB on this machine. {remedy}"
        )
