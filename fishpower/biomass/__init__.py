"""Bayesian delay-difference models of a stock's biomass, from its catches and abundance indices.

`assess` has a stock-recruit curve and several indices. `sample` is the model with constant recruitment.
"""

from fishpower.biomass.fit import sample
from fishpower.biomass.priors import Beta, InverseGamma, LogNormal, LogUniform
from fishpower.biomass.result import Posterior
from fishpower.biomass.simulate import simulate_stock
from fishpower.biomass.stock_recruit.fit import assess
from fishpower.biomass.stock_recruit.result import Assessment
from fishpower.biomass.stock_recruit.simulate import SimulatedFishery, simulate_fishery

__all__ = [
    "Assessment",
    "Beta",
    "InverseGamma",
    "LogNormal",
    "LogUniform",
    "Posterior",
    "SimulatedFishery",
    "assess",
    "sample",
    "simulate_fishery",
    "simulate_stock",
]
