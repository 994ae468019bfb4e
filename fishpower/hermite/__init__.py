"""Fishing power as a function of catch, by Hermite anamorphosis (Bez and Mahé)."""

from fishpower.hermite.fit import anamorphosis, power_functions
from fishpower.hermite.result import PowerFunctions
from fishpower.hermite.simulate import simulate_tows
from fishpower.hermite.transform import Anamorphosis, evaluate_series

__all__ = [
    "Anamorphosis",
    "PowerFunctions",
    "anamorphosis",
    "evaluate_series",
    "power_functions",
    "simulate_tows",
]
