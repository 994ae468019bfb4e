import pytest

from fishpower.linear.ols import pooled


@pytest.fixture
def sparse_reductions(monkeypatch):
    """Eliminate the vessels by the sparse route, however small the logbook."""
    monkeypatch.setattr(pooled, "_MAX_DENSE_ENTRIES", 0)
