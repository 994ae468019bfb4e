"""From market samples to numbers at length and a length cohort analysis, after Fifas and Mtimet."""

from fishpower.landings.cohort.analysis import cohort_analysis
from fishpower.landings.cohort.result import CohortAnalysis
from fishpower.landings.lengths import (
    ConvertedLengths,
    Growth,
    LengthRelation,
    ShiftedLengths,
    convert_lengths,
    fit_length_relation,
    shift_lengths,
    spread_lengths,
)
from fishpower.landings.numbers_at_length import NumbersAtLength, RaisedSamples
from fishpower.landings.numbers_file import load_numbers
from fishpower.landings.raising.raise_samples import raise_samples
from fishpower.landings.simulate import LandingsPopulation, MarketSamples, simulate_landings

__all__ = [
    "CohortAnalysis",
    "ConvertedLengths",
    "Growth",
    "LandingsPopulation",
    "LengthRelation",
    "MarketSamples",
    "NumbersAtLength",
    "RaisedSamples",
    "ShiftedLengths",
    "cohort_analysis",
    "convert_lengths",
    "fit_length_relation",
    "load_numbers",
    "raise_samples",
    "shift_lengths",
    "simulate_landings",
    "spread_lengths",
]
