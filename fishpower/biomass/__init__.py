"""A Bayesian delay-difference model of a stock's biomass, from its catches and an abundance index."""

from fishpower.biomass.fit import sample
from fishpower.biomass.priors import InverseGamma, LogUniform
from fishpower.biomass.result import Posterior
from fishpower.biomass.simulate import simulate_stock

__all__ = ["InverseGamma", "LogUniform", "Posterior", "sample", "simulate_stock"]
