"""Patches of private constants, kept here so that moving one changes a single file."""

import pytest

from fishpower.tables import output


@pytest.fixture
def no_pauses(monkeypatch):
    """Try a refused rename again at once."""
    monkeypatch.setattr(output, "_PAUSES", (0, 0, 0))
