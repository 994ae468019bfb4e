"""Abundance indices from stratified trawl surveys (Bertrand and Chevalier)."""

from fishpower.survey.comparison import compare
from fishpower.survey.delta import DeltaLognormal, delta_lognormal
from fishpower.survey.estimate import indices
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.survey.simulation import SimulatedSurvey, simulate_survey

__all__ = [
    "DeltaLognormal",
    "SimulatedSurvey",
    "SurveyIndex",
    "SurveyIndices",
    "compare",
    "delta_lognormal",
    "indices",
    "simulate_survey",
]
