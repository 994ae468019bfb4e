"""Bayesian delay-difference models of a stock's biomass, from its catches and abundance indices.

`assess` has a stock-recruit curve and several indices. `sample` is the model with constant recruitment.
"""

from fishpower.biomass.beverton_holt.assess import assess
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.beverton_holt.simulate import SimulatedFishery, simulate_fishery
from fishpower.biomass.constant_recruitment.result import Posterior
from fishpower.biomass.constant_recruitment.sample import sample
from fishpower.biomass.posterior import PredictiveCheck
from fishpower.biomass.priors import Beta, InverseGamma, LogNormal, LogUniform
from fishpower.biomass.retrospective import Retrospective
from fishpower.biomass.simulate import simulate_stock

__all__ = [
    "Assessment",
    "Beta",
    "InverseGamma",
    "LogNormal",
    "LogUniform",
    "Posterior",
    "PredictiveCheck",
    "Retrospective",
    "SimulatedFishery",
    "assess",
    "sample",
    "simulate_fishery",
    "simulate_stock",
]
