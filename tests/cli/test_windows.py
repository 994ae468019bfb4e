"""What Windows does differently, injected on any system."""

import ctypes
import errno
import importlib
import io
import itertools
import mmap
import os
import shlex
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower import _machine, _spill
from fishpower.cli import COMMANDS, main
from fishpower.cli._terminal import as_typed
from fishpower.tables.output import write_folder

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

REPLACE = os.replace
IN_USE = PermissionError(errno.EACCES, "The file is being used by another process")
OLD, NEW = {"a.txt": "old", "c.txt": "old"}, dict.fromkeys(["a.txt", "b.txt", "c.txt"], "new")


@pytest.fixture(autouse=True)
def quick(monkeypatch, no_pauses):
    monkeypatch.setattr("fishpower.report.html.document.html_of", lambda *args, **options: "")


@pytest.fixture
def log(fleet, tmp_path):
    fleet.logbook.with_columns(cod=pl.col("catch"), CON=2 * pl.col("catch")).write_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


def refuse_renames(monkeypatch, refuses, error=IN_USE):
    def replace(old, new):
        if refuses(Path(old), Path(new)):
            raise error
        REPLACE(old, new)

    monkeypatch.setattr(os, "replace", replace)


def lock(monkeypatch, path):
    """As a spreadsheet does: the file can be neither moved nor replaced."""
    refuse_renames(monkeypatch, lambda *ends: path.resolve() in ends)


def held(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text(errors="replace") for path in files}


def test_whichever_file_is_locked_no_file_of_any_species_changes(log, tmp_path, command, monkeypatch):
    out = tmp_path / "out"
    words = ["fit", log, "--catch", "cod,CON", "--year", "year", "--out", out]
    assert command(*words)[0] == 0
    names = sorted(held(out))
    assert {"cod/index.csv", "CON_/index.csv", "CON_/report.html"} <= set(names)
    for name in names:
        (out / name).write_text("earlier")
    for name in [*(name for name in names if name.count("/") == 0), "cod/index.csv", "CON_/report.html"]:
        lock(monkeypatch, out / name)
        status, _, errors = command(*words)
        assert status == 2 and str(out / name) in errors and "Close any program" in errors
        assert "No file was changed." in errors and held(out) == dict.fromkeys(names, "earlier")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fishpower.report.html.document.html_of", lambda *args, **options: "")
        assert main(["demo", "--out", str(folder / "demo-output")]) == 0
    return folder


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_survives_a_closed_pipe_and_a_locked_file(name, demo, command, monkeypatch):
    monkeypatch.chdir(demo)
    example = importlib.import_module(f"fishpower.cli.{name}").EXAMPLE.replace("\\\n", " ")
    lines = [shlex.split(line)[1:] for line in example.splitlines()]
    at = next(k for k, words in enumerate(lines) if words[0] == name and "--out" in words)
    for words in lines[:at]:
        assert words[0] == name or command(*words)[0] == 0
    folder = demo / f"out-{name}"
    folder.mkdir()
    short = ["--draws", 8, "--warmup", 0, "--chains", 2] if name in ("assess", "biomass") else []
    words = [*lines[at], *short, "--out", folder / "out"]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(ClosedPipe(), write_through=True))
        status, _, errors = command(*words)
    assert status == 141 and "error:" not in errors
    names = sorted(held(folder))
    for own in names:
        (folder / own).write_text("earlier")
    lock(monkeypatch, folder / names[len(names) // 2])
    status, _, errors = command(*words)
    assert status == 2 and "Close any program" in errors
    assert held(folder) == dict.fromkeys(names, "earlier")


@pytest.mark.parametrize("error", [OSError(errno.EIO, "I/O error"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", range(5))
def test_a_failure_at_any_rename_is_undone(tmp_path, monkeypatch, step, error):
    write_folder(tmp_path, OLD)
    steps = itertools.count()
    refuse_renames(monkeypatch, lambda *_: next(steps) == step, error)
    with pytest.raises(fp.InputError if isinstance(error, OSError) else KeyboardInterrupt):
        write_folder(tmp_path, NEW)
    assert held(tmp_path) == OLD


def test_files_of_two_runs_never_stand_side_by_side(tmp_path, monkeypatch):
    write_folder(tmp_path, OLD)
    seen = []
    refuse_renames(monkeypatch, lambda *_: seen.append({held(tmp_path).get(name) for name in NEW} - {None}))
    write_folder(tmp_path, NEW)
    assert seen == [{"old"}, {"old"}, set(), {"new"}, {"new"}] and held(tmp_path) == NEW


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    write_folder(tmp_path, OLD)
    steps = itertools.count()
    refuse_renames(monkeypatch, lambda *_: next(steps) % 3 < 2)
    write_folder(tmp_path, NEW)
    assert held(tmp_path) == NEW


def test_an_earlier_file_that_cannot_be_put_back_is_kept_and_named(tmp_path, monkeypatch):
    write_folder(tmp_path, OLD)
    refuse_renames(monkeypatch, lambda old, new: new.name == "a.txt")
    with pytest.raises(fp.InputError, match=r"The earlier .*a\.txt is now") as caught:
        write_folder(tmp_path, NEW)
    (kept,) = set(held(tmp_path)) - {"c.txt"}
    assert kept in str(caught.value) and set(held(tmp_path).values()) == {"old"}


@pytest.mark.parametrize("name", ["jabba_cpue.csv", "jabba_se.csv", "saved", "spict"])
def test_python_callers_get_the_same_care(fleet, tmp_path, monkeypatch, name):
    index = {"year": [1, 2], "estimate": [1.0, 2.0], "cv": [0.1, 0.1]}
    writers = {"saved": fp.reduce(fleet.logbook).save, "spict": lambda path: fp.export.spict(index, path)}
    before = dict.fromkeys(["jabba_cpue.csv", "jabba_se.csv", "saved", "spict"], "earlier")
    write_folder(tmp_path, before)
    lock(monkeypatch, tmp_path / name)
    with pytest.raises(fp.InputError, match="Close any program"):
        writers.get(name, lambda path: fp.export.jabba(index, path.parent))(tmp_path / name)
    assert held(tmp_path) == before


def test_a_report_of_an_earlier_run_is_pointed_out(log, tmp_path, command):
    assert "earlier run" not in command("fit", log, "--out", tmp_path / "out")[2]
    assert "is from an earlier run" in command("fit", log, "--out", tmp_path / "out", "--no-report")[2]


def test_a_locked_input_is_said_to_be_so(log, monkeypatch):
    def refuse(*_):
        raise IN_USE

    with monkeypatch.context() as patch, pytest.raises(fp.InputError, match="Close any program"):
        patch.setattr(Path, "open", refuse)
        fp.fit(log)


class ClosedPipe(io.RawIOBase):
    def writable(self):
        return True

    def write(self, _):
        raise OSError(errno.EINVAL, "Invalid argument")


ON_WINDOWS_PIPES = """
import errno, io, sys
from fishpower.cli import main

class Pipe(io.FileIO):
    def write(self, content):
        try:
            return super().write(content)
        except BrokenPipeError:
            raise OSError(errno.EINVAL, "Invalid argument") from None

sys.stdout, sys.stderr = (io.TextIOWrapper(io.BufferedWriter(Pipe(k, "w", closefd=False))) for k in (1, 2))
sys.exit(main())
"""


@pytest.mark.parametrize(("words", "status"), [(["--help"], 141), (["no-such-command"], 2)])
def test_the_last_flush_into_a_closed_pipe_keeps_the_status(words, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        done = subprocess.run([sys.executable, "-c", ON_WINDOWS_PIPES, *words], stdout=closed, stderr=closed)
    assert done.returncode == status


def test_a_warning_that_nobody_reads_does_not_cost_the_files(logbook, log, tmp_path, command, monkeypatch):
    first = logbook["year"].min()
    words = ["fit", log, "--year", "year", "--export", "jabba", "--export-years", f"{first}-{first}", "--out"]
    assert "warning:" in command(*words, tmp_path / "heard")[2]
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(ClosedPipe(), write_through=True))
    assert command(*words, tmp_path / "out")[0] == 0
    assert held(tmp_path / "out").keys() == held(tmp_path / "heard").keys()


def test_an_invalid_argument_elsewhere_is_still_an_error(command, monkeypatch):
    monkeypatch.setattr("fishpower.cli.demo.run", ClosedPipe().write)
    assert command("demo") == (2, "", "error: [Errno 22] Invalid argument\n")


@pytest.mark.parametrize(("gibibytes", "works"), [(4, True), (128, True), (128, False)])
def test_the_memory_is_what_windows_says(monkeypatch, gibibytes, works):
    def global_memory_status(pointer):
        """MEMORYSTATUSEX is two 32-bit words, the first its own size, and then seven of 64 bits."""
        assert ctypes.string_at(pointer, 4) == struct.pack("=I", 64)
        ctypes.memmove(pointer, struct.pack("=II7Q", 64, 50, gibibytes << 30, *range(1, 7)), 64)
        return works

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(_machine, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(_machine, "os", SimpleNamespace())
    monkeypatch.setattr(_machine, "Path", lambda *_: Path("no such folder", "limit"))
    assert _machine.total_memory() == (gibibytes if works else 16) << 30
    assert _machine.fits_in_memory(20 << 30) == (gibibytes == 128 and works)


def test_rows_are_spilled_to_a_wrapped_file_that_is_mapped_in_steps_of_64_kib(tmp_path, monkeypatch):
    def mapped(descriptor, length, *, access, offset):
        assert offset % 65536 == 0 and 0 < length <= os.fstat(descriptor).st_size - offset
        return mmap.mmap(descriptor, length, access=access, offset=offset)

    windows = SimpleNamespace(mmap=mapped, ALLOCATIONGRANULARITY=65536, ACCESS_READ=mmap.ACCESS_READ)
    monkeypatch.setattr(_spill, "mmap", windows)
    monkeypatch.setattr(tempfile, "TemporaryFile", tempfile.NamedTemporaryFile)
    sizes = [3, 0, 10_000, 0]
    spilled = _spill.Spilled(str(tmp_path))
    for size in sizes:
        spilled.append(np.arange(size))
    assert [batch.tolist() for batch in spilled] == [list(range(size)) for size in sizes]
    del spilled
    assert held(tmp_path) == {}


def test_a_command_is_quoted_for_the_shell_of_windows(monkeypatch):
    monkeypatch.setattr("fishpower.cli._terminal.sys", SimpleNamespace(platform="win32"))
    words = ["fit", r"data\log.csv", r"my data\log.csv", "--where", "depth>50"]
    assert as_typed(words) == r'fit data\log.csv "my data\log.csv" --where "depth>50"'


def test_reductions_are_found_by_a_pattern_that_no_shell_expanded(logbook, tmp_path, command):
    for k, rows in enumerate(logbook.group_by(pl.col("vessel").rank("dense") % 2)):
        fp.reduce(rows[1]).save(tmp_path / f"{k}.reduction")
    by_name = command("combine", tmp_path / "0.reduction", tmp_path / "1.reduction")
    assert by_name[0] == 0 and command("combine", tmp_path / "*.reduction") == by_name
