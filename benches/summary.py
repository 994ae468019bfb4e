"""Benchmark records as Markdown: one table a case, then the hardware and versions."""

from __future__ import annotations

import contextlib
import os
import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

BASELINE = "fishpower"
FLOOR = "floor"
UNIT = "unit"
PACKAGES = (
    "fishpower",
    "numpy",
    "scipy",
    "polars",
    "pandas",
    "fereg",
    "within-py",
    "pyfixest",
    "hdfe-stream",
    "glmm",
    "lme-python",
    "mixedlm",
    "statsmodels",
    "gstlearn",
    "numpyro",
)


class Record(NamedTuple):
    case: str
    contender: str
    seconds: float | None  # the median; None when the contender was not run
    peak_bytes: int | None = None
    extra: str = ""
    rounds: int | None = None
    unfinished: bool = False  # stopped after `seconds`


def markdown(records: Sequence[Record]) -> Iterator[str]:
    for case in dict.fromkeys(record.case for record in records):
        yield from (f"### {case}", "")
        yield from _table([record for record in records if record.case == case])
        yield ""
    yield f"Hardware: {_hardware()}."
    yield f"Versions: {', '.join(_versions())}."


def _table(records: Sequence[Record]) -> Iterator[str]:
    finished = {record.contender: record.seconds for record in records if not record.unfinished}
    columns = {
        "contender": [record.contender for record in records],
        "median time": [_time(record) for record in records],
        f"time / {BASELINE}": [_ratio(record, finished.get(BASELINE)) for record in records],
        f"time / {FLOOR}": [_ratio(record, finished.get(FLOOR)) for record in records],
        "units": [_ratio(record, finished.get(UNIT)) for record in records],
        "peak MiB": [_mebibytes(record.peak_bytes) for record in records],
        "rounds": [str(record.rounds or "") for record in records],
        "notes": [record.extra for record in records],
    }
    padded = []
    for title, cells in columns.items():
        if any(cells):
            width = max(map(len, [title, *cells]))
            is_text = title in ("contender", "notes")
            align = str.ljust if is_text else str.rjust
            rule = "-" * (width - 1) + ("-" if is_text else ":")
            padded.append([align(cell, width) for cell in (title, rule, *cells)])
    for row in zip(*padded, strict=True):
        yield f"| {' | '.join(row)} |"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time(record: Record) -> str:
    if record.seconds is None:
        return "skipped"
    value, unit = (record.seconds, "s") if record.seconds >= 1 else (record.seconds * 1e3, "ms")
    return f"{'> ' * record.unfinished}{_figure(value)} {unit}"


def _ratio(record: Record, base: float | None) -> str:
    if record.seconds is None or not base:
        return ""
    return f"{'> ' * record.unfinished}{_figure(record.seconds / base)}"


def _mebibytes(size: int | None) -> str:
    return "" if size is None else f"{size / 2**20:,.0f}"


def _hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{processor}, {cores} cores, {memory:.0f} GiB, {platform.system()} {platform.machine()}"


def _versions() -> Iterator[str]:
    yield f"Python {platform.python_version()}"
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            yield f"{package} {metadata.version(package)}"
