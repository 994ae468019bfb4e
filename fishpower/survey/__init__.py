"""Abundance indices from stratified trawl surveys (Bertrand and Chevalier)."""

from fishpower.survey.design_based import DeltaLognormal, delta_lognormal
from fishpower.survey.diagnostics import Taylor
from fishpower.survey.fit import compare, indices
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.survey.simulate import SimulatedSurvey, simulate_survey

__all__ = [
    "DeltaLognormal",
    "SimulatedSurvey",
    "SurveyIndex",
    "SurveyIndices",
    "Taylor",
    "compare",
    "delta_lognormal",
    "indices",
    "simulate_survey",
]
