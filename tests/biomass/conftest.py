"""Fixtures that reach into the samplers, so that no test names their private constants."""

from functools import partial

import pytest

from fishpower.biomass import mcmc
from fishpower.biomass.beverton_holt import sampler


@pytest.fixture
def limit_sweeps_per_call(monkeypatch):
    """Return a function that sets how many years times sweeps the kernel makes in one call."""
    return partial(monkeypatch.setattr, mcmc, "_SWEEP_YEARS_PER_CALL")


@pytest.fixture
def use_chain(monkeypatch):
    """Return a function that makes `assess` run a subclass of its chain."""
    return partial(monkeypatch.setattr, sampler, "LaplaceChain")


@pytest.fixture
def leaping_variances(monkeypatch):
    """Make the indices' variances leap with theta, however well they mix."""
    monkeypatch.setattr(sampler, "_SLOW", -1)
