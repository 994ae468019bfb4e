"""What a host program can count on: its streams, its BLAS, and calls from several of its threads."""

import io
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fishpower as fp
from fishpower import _progress
from fishpower._machine import serial_blas
from fishpower.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Window:
    """The least that a host may put in the place of a stream."""

    def __init__(self):
        self.text = ""

    def write(self, text):
        self.text += text

    def flush(self):
        pass


@pytest.fixture
def log(logbook, tmp_path):
    logbook.with_columns(vessel="Þór " + pl.col("vessel").cast(pl.String)).write_csv(tmp_path / "log.csv")
    return str(tmp_path / "log.csv")


def test_the_command_does_not_reconfigure_a_stream_that_lacks_a_letter(log, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", errors="strict")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["fit", log]) == 0
    assert sys.stdout is stream and stream.errors == "strict"
    assert rb"\xde\xf3r" in stream.buffer.getvalue()


def test_the_command_writes_to_any_stream(log, monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := Window())
    monkeypatch.setattr(sys, "stderr", errors := Window())
    assert (main(["fit", log]), main(["fit", log, "--catch", "cod"])) == (0, 2)
    assert "Þór" in output.text and "no column 'cod'" in errors.text


def test_a_closed_pipe_is_left_to_the_host(log, monkeypatch):
    class Closed(Window):
        def write(self, text):
            raise BrokenPipeError

        def fileno(self):
            pytest.fail("the host's descriptor was asked for")

    monkeypatch.setattr(sys, "stdout", Closed())
    monkeypatch.setattr(sys, "stderr", Closed())
    assert (main(["fit", log]), main(["fit", log, "--catch", "cod"])) == (141, 2)


@pytest.mark.parametrize(("setting", "is_shown"), [("", True), ("0", False)])
def test_a_progress_bar_replaces_no_stream_and_can_be_declined(setting, is_shown, monkeypatch):
    monkeypatch.setenv("FISHPOWER_PROGRESS", setting)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    output = sys.stdout
    with _progress.progress("Hauling") as advance:
        advance(1)
        assert sys.stderr is terminal and sys.stdout is output
    assert ("Hauling" in terminal.getvalue()) == is_shown


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(("setting", "within"), [("", 1), ("0", 2)])
def test_the_hold_on_blas_ends_and_can_be_declined(setting, within, logbook, monkeypatch):
    expected = fp.fit(logbook, year="year", random="vessel").index()["se"]
    monkeypatch.setenv("FISHPOWER_HOLD_BLAS", setting)
    with threadpool_limits(2, user_api="blas"):
        with serial_blas:
            assert blas_threads() == {within}
        errors = fp.fit(logbook, year="year", random="vessel").index()["se"]
        assert blas_threads() == {2}
    np.testing.assert_allclose(errors, expected, rtol=1e-8)


@pytest.fixture(scope="module")
def hauls():
    logbook = fp.simulate_fleet(vessels=12, years=5, areas=3, hauls=1200, zero_share=0.3, rng=2).logbook
    lon, lat = np.random.default_rng(0).uniform(0, 4, (2, logbook.height))
    return logbook.with_columns(lon=lon, lat=lat)


MODELS = [
    {},
    {"family": "tweedie"},
    {"family": "delta-gamma", "random": [("year", "area")]},
    {"family": "delta-lognormal", "coordinates": ("lon", "lat"), "cell": 1},
]


def test_fits_on_threads_give_the_same_bits(hauls):
    def index(options):
        return fp.fit(hauls, year="year", **options).index()

    before = blas_threads()
    alone = list(map(index, MODELS))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(index, MODELS * 2))
    assert all(one.equals(other) for one, other in zip(together, alone * 2, strict=True))
    assert blas_threads() == before


def test_one_fit_serves_several_threads(hauls):
    def tables(fit):
        return [fit.powers, fit.index, fit.variances, lambda: fit.effects("stratum")]

    alone = [table() for table in tables(fp.fit(hauls, year="year", **MODELS[2]))]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda table: table(), tables(fp.fit(hauls, year="year", **MODELS[2])) * 2))
    assert all(one.equals(other) for one, other in zip(together, alone * 2, strict=True))


def test_reports_on_threads_are_those_written_alone(hauls, tmp_path):
    def report(numbered):
        number, options = numbered
        fp.report.write(fp.fit(hauls, year="year", **options), tmp_path / f"{number}.html")
        # Without the time of writing.
        return re.sub(r"\d\d:\d\d(:\d\d)?", "", (tmp_path / f"{number}.html").read_text(encoding="utf-8"))

    alone = list(map(report, enumerate(MODELS[:2])))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(report, enumerate(MODELS[:2] * 2))) == alone * 2
