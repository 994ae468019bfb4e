import pytest

from fishpower.report import document


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a command's time, and these tests read only its tables."""
    monkeypatch.setattr(document, "has_extra", lambda: False)
