"""Fishing power as a function of catch, by Hermite anamorphosis (Bez and Mahé)."""

from fishpower.hermite.fit import anamorphosis, power_functions
from fishpower.hermite.result import Anamorphosis, PowerFunctions
from fishpower.hermite.series import evaluate_series
from fishpower.hermite.simulate import simulate_tows

__all__ = [
    "Anamorphosis",
    "PowerFunctions",
    "anamorphosis",
    "evaluate_series",
    "power_functions",
    "simulate_tows",
]
