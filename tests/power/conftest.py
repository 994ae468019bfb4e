"""Fixtures that lower the package's private limits, so that small data take the routes of large ones."""

import pytest


@pytest.fixture
def few_distinct_values(monkeypatch):
    """Knots come from a summary of the covariate once it has more than 400 distinct values."""
    monkeypatch.setattr("fishpower.logbook.curves._MAX_DISTINCT", 400)


@pytest.fixture
def short_stretches(monkeypatch):
    """The correlation in time lays out 16 cells at a time."""
    monkeypatch.setattr("fishpower.power.diagnostics.correlation._STRETCH", 16)
