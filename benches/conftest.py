"""The frame that every bench_*.py shares: three fixtures and a summary in Markdown.

The summary has one table a case, with each time as a ratio to the contenders named "fishpower",
"floor" and "unit" where the case has them, and ends with the hardware and versions.

`record(case, contender, seconds, peak_bytes=None, extra="")` adds a row. `extra` is any further
figure, with its unit. It suits work timed in this process:

    def test_sampler(benchmark, record):
        draws = benchmark.pedantic(sample, rounds=3)
        record("biomass", "fishpower", benchmark.stats["median"], extra=f"ESS {ess(draws):.0f}")

`measure(case, contender, *ladders, check=..., threads=2)` runs a contender in a fresh process
(see isolation.py), checks its answer, times it and adds the row, with the peak memory of the
first call above what was loaded. `pause=` leaves it idle for so many seconds before each round. Call it once
a test:

    def prepare_mine():  # at module level, so that it can be pickled
        data = load()
        return Job(lambda: fit(data))

    def test_mine(measure):
        measure("small", "fishpower", [Way(prepare_mine)], check=assert_right)

A ladder lists ways to call the contender, cheapest first (loosest tolerance first); the first
that passes `check` stands for it. Of several ladders (algorithms), the fastest is timed.
A contender whose first call outlasts `--patience` is stopped and shown as a lower bound.

`inputs` is the folder for large input files (see inputs.py). With `--inputs FOLDER` they are kept for the
next run; empty that folder after changing how any is simulated.

Put the case and the contender in the test's id, so that `-k` selects either.
"""

from __future__ import annotations

import contextlib
import shutil
import statistics
from pathlib import Path

import pytest
from isolation import TooSlow, Worker, first_agreeing
from summary import Record, markdown

RECORDS = pytest.StashKey[list[Record]]()
SECONDS_OF_ROUNDS = 1.0
FEWEST_ROUNDS, MOST_ROUNDS = 3, 200
ROUNDS_AFTER_PAUSES = 21
# Past this, warming up is lost in the noise, and the first call is the only round.
SLOW_CALL_SECONDS = 4.0


def pytest_addoption(parser):
    parser.addoption("--patience", type=float, default=20.0, help="seconds before a contender is stopped")
    parser.addoption("--inputs", type=Path, help="a folder in which to keep the large input files")


def pytest_configure(config):
    config.stash[RECORDS] = []


def pytest_terminal_summary(terminalreporter, config):
    if records := config.stash[RECORDS]:
        terminalreporter.section("results")
        for line in markdown(records):
            terminalreporter.write_line(line)


@pytest.fixture(scope="module")
def inputs(request, tmp_path_factory):
    if folder := request.config.getoption("--inputs"):
        folder.mkdir(parents=True, exist_ok=True)
        yield folder.resolve()
        return
    folder = tmp_path_factory.mktemp("inputs")
    yield folder
    shutil.rmtree(folder)  # pytest keeps the folders of past runs


@pytest.fixture
def record(request):
    def add_row(*fields, **named_fields):
        request.config.stash[RECORDS].append(Record(*fields, **named_fields))

    return add_row


@pytest.fixture
def measure(request, record):
    patience = request.config.getoption("--patience")

    def measure_contender(case, contender, *ladders, check=lambda answer: None, threads=2, pause=0.0):
        worker = fastest_worker(ladders, check, threads, patience)
        if worker is None:
            record(case, contender, patience, extra="stopped, so not checked", unfinished=True)
            pytest.skip(f"no answer in {patience:g} s")
        with contextlib.closing(worker):
            times = timed_rounds(request, case, worker, pause)
        record(case, contender, statistics.median(times), worker.peak_bytes, worker.way.note, len(times))

    return measure_contender


def fastest_worker(ladders, check, threads: int, patience: float) -> Worker | None:
    best, best_seconds = None, float("inf")
    with contextlib.ExitStack() as on_failure:
        for ladder in ladders:
            try:
                worker = first_agreeing(ladder, check, threads=threads, patience=patience)
            except TooSlow:
                continue
            on_failure.callback(worker.close)
            # The first call of a short job is mostly warm-up, and cannot rank it.
            repeats = min(20, int(0.5 / worker.first_seconds)) if len(ladders) > 1 else 0
            seconds = min([worker.first_seconds, *(worker.time() for _ in range(repeats))])
            if seconds < best_seconds:
                best, best_seconds, worker = worker, seconds, best
                patience = min(patience, 1.2 * best.first_seconds + 0.1)
            if worker is not None:
                worker.close()
        on_failure.pop_all()
    return best


def timed_rounds(request, case: str, worker: Worker, pause: float) -> list[float]:
    # pytest-benchmark is given a clock that advances by the worker's own timings, so that
    # messages between the processes are not counted.
    times: list[float] = []
    request.node.add_marker(pytest.mark.benchmark(group=case, timer=lambda: sum(times)))
    benchmark = request.getfixturevalue("benchmark")
    benchmark.extra_info.update(peak_bytes=worker.peak_bytes, way=worker.way.note)
    if worker.first_seconds > SLOW_CALL_SECONDS:
        benchmark.pedantic(lambda: times.append(worker.first_seconds), rounds=1)
    else:
        warm_seconds = worker.time() if worker.first_seconds < 0.5 else worker.first_seconds
        rounds = min(MOST_ROUNDS, max(FEWEST_ROUNDS, int(SECONDS_OF_ROUNDS / warm_seconds)))
        rounds = ROUNDS_AFTER_PAUSES if pause else rounds
        benchmark.pedantic(lambda: times.append(worker.time(pause)), rounds=rounds)
    return times
