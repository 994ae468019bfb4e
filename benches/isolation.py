"""Run one contender in a process of its own.

Thread pools are sized once, when their library loads, and spin for a while after their work.
A process for each contender gives it the threads it is meant to have, keeps its pools off the
next contender's cores and makes the peak memory its own. Time is taken inside that process.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import resource
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "NUMBA_NUM_THREADS",
)


class Job(NamedTuple):
    run: Callable[[], Any]  # the timed work
    read: Callable[[Any], Any] = lambda result: result  # untimed: its result to a picklable answer
    is_command: bool = False  # `run` starts a program, whose whole memory is the peak
    counts_loaded: bool = False  # the peak is the whole process's, with its libraries and data


class Way(NamedTuple):
    """One way to call a contender."""

    prepare: Callable[[], Job]  # picklable; imports and loads, untimed
    note: str = ""


class TooSlow(Exception):
    def __init__(self, way: Way) -> None:
        super().__init__(way.note)
        self.way = way


class Worker:
    """A fresh process that has run a job once, and runs it again on request."""

    def __init__(self, way: Way, *, threads: int, patience: float) -> None:
        self.way = way
        context = multiprocessing.get_context("spawn")
        self._pipe, their_pipe = context.Pipe()
        self._process = context.Process(target=_serve, args=(way.prepare, their_pipe))
        with mock.patch.dict(os.environ, dict.fromkeys(THREAD_VARIABLES, str(threads))):
            self._process.start()
        their_pipe.close()
        try:
            self._receive()  # loading does not count against the patience
            if not self._pipe.poll(patience):
                raise TooSlow(way)
            self.first_seconds, self.peak_bytes = self._receive()
            self.answer = self._receive()
        except BaseException:
            self.close()
            raise

    def time(self, pause: float = 0.0) -> float:
        time.sleep(pause)
        self._pipe.send("again")
        return self._receive()

    def close(self) -> None:
        if self._process.is_alive():
            # The group includes any command that the job has started.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.join()
        self._pipe.close()

    def _receive(self) -> Any:
        message = self._pipe.recv()
        if isinstance(message, ChildProcessError):
            raise message
        return message


def first_agreeing(
    ladder: Iterable[Way], check: Callable[[Any], None], *, threads: int, patience: float
) -> Worker:
    """Return a worker for the first way whose answer passes `check`, which raises AssertionError."""
    disagreement = AssertionError("there is no way to try")
    for way in ladder:
        worker = Worker(way, threads=threads, patience=patience)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(worker.close)
            try:
                check(worker.answer)
            except AssertionError as error:
                disagreement = error
                continue
            on_failure.pop_all()
        return worker
    raise disagreement


def _serve(prepare: Callable[[], Job], pipe: Connection) -> None:
    os.setpgid(0, 0)
    try:
        job = prepare()
        loaded = 0 if job.counts_loaded else _resident_bytes("VmRSS")
        pipe.send("loaded")
        seconds, result = _timed(job.run)
        pipe.send((seconds, _command_peak_bytes() if job.is_command else _peak_bytes_above(loaded)))
        pipe.send(job.read(result))
        del result
        while pipe.recv():
            pipe.send(_timed(job.run)[0])
    except EOFError:
        pass
    except Exception:
        pipe.send(ChildProcessError(traceback.format_exc()))


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def _resident_bytes(field: str) -> int | None:
    # getrusage will not do here: a new process inherits the peak of the one that started it.
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(f"{field}:"):
                return int(line.split()[1]) * 1024
    return None


def _peak_bytes_above(loaded: int | None) -> int | None:
    peak = _resident_bytes("VmHWM")
    return None if peak is None or loaded is None else peak - loaded


def _command_peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
