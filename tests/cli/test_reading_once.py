"""The command parses a logbook once, however many passes follow."""

import errno
import tempfile

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower import _spill
from fishpower.logbook import passing_rows
from fishpower.tables.formats import delimited


@pytest.fixture
def logbook(tmp_path, monkeypatch):
    """A file that counts as large, in many batches, with zeros and with some efforts in minutes."""
    monkeypatch.setattr(passing_rows, "MAX_HELD_ROWS", 100)
    monkeypatch.setattr(_spill, "MAX_BYTES_HELD", 20_000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr(delimited, "BATCH_ROWS", 300)
    rows = fp.simulate_fleet(hauls=3000, zero_share=0.1, rng=1).logbook.sort("year")
    in_minutes = np.isin(np.arange(rows.height), range(2000, 2020))
    rows.with_columns(effort=pl.col("effort") * np.where(in_minutes, 60, 1)).write_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


@pytest.fixture
def reads(monkeypatch):
    streams, read_blocks = [], delimited.read_blocks
    monkeypatch.setattr(delimited, "read_blocks", lambda stream: streams.append(1) or read_blocks(stream))
    return streams


@pytest.mark.parametrize("flags", [["--no-report"], ["--se", "cluster", "--diagnostics"]])
def test_kept_rows_give_what_a_second_read_gives(command, logbook, reads, monkeypatch, tmp_path, flags):
    def tables(folder):
        status, _, errors = command("fit", logbook, "--year", "year", "--out", tmp_path / folder, *flags)
        assert status == 0 and "lines 2002, 2003" in errors
        return {path.name: path.read_text() for path in (tmp_path / folder).glob("*.csv")}

    once = tables("once")
    assert len(reads) == 1
    monkeypatch.setattr(passing_rows.ExpectedRows, "watch", lambda self, hauls: hauls)
    assert tables("again") == once and len(reads) > 2


def test_the_rows_are_still_checked_where_the_disk_is_full(command, logbook, monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    status, _, errors = command("fit", logbook, "--year", "year")
    assert status == 0 and "lines 2002, 2003" in errors
