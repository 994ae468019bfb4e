import tempfile

import pytest

from fishpower import _progress, _spill
from fishpower.logbook import coded_batches


@pytest.fixture
def spilled(monkeypatch):
    """Make a little logbook spill, and return the files that are opened for it."""
    files, opened = [], tempfile.TemporaryFile

    def watched(**options):
        files.append((options["dir"], opened(**options)))
        return files[-1][1]

    monkeypatch.setattr(_spill, "MAX_BYTES_HELD", 1000)
    monkeypatch.setattr(coded_batches, "MIN_BATCH_ROWS", 1)
    monkeypatch.setattr(tempfile, "TemporaryFile", watched)
    return files


@pytest.fixture
def progress_at_once(monkeypatch):
    """Show the progress bar without the usual wait."""
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_SHOWING", 0)
