"""Fishing powers and abundance indices from logbooks, with four related methods."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fishpower._errors import FishpowerWarning, InputError
from fishpower._version import __version__ as __version__

# Names load on first use, so that a tool which only calls solve pays for no table or plotting library.
_HOMES = {
    "solve": "linear.solve",
    "Solution": "linear.solve",
    "fit": "power.fit",
    "fit_species": "power.fit",
    "Fit": "power.result",
    "simulate_fleet": "logbook.simulate",
    "SimulatedFleet": "logbook.simulate",
    "open_table": "tables.open",
    "Source": "tables.source",
    "fit_trips": "trips.fit",
    "simulate_trips": "trips.simulate",
    "SimulatedTrips": "trips.simulate",
    "diagnose": "power.diagnostics",
    "Diagnostics": "power.diagnostics",
    "Cdi": "power.diagnostics",
    "compare": "power.comparison",
    "Comparison": "power.comparison",
    "PooledFit": "pooling.result",
    "TripFit": "trips.result",
    "reduce": "pooling.fit",
    "combine": "pooling.fit",
    "Reduction": "pooling.reduction",
    "Summary": "_text",
}
_SUBPACKAGES: tuple[str, ...] = ("biomass", "export", "hermite", "landings", "report", "survey")

__all__ = ["FishpowerWarning", "InputError", *_HOMES, *_SUBPACKAGES]

if TYPE_CHECKING:
    from fishpower import biomass as biomass
    from fishpower import export as export
    from fishpower import hermite as hermite
    from fishpower import landings as landings
    from fishpower import report as report
    from fishpower import survey as survey
    from fishpower._text import Summary as Summary
    from fishpower.linear.solve import Solution as Solution
    from fishpower.linear.solve import solve as solve
    from fishpower.logbook.simulate import SimulatedFleet as SimulatedFleet
    from fishpower.logbook.simulate import simulate_fleet as simulate_fleet
    from fishpower.pooling.fit import combine as combine
    from fishpower.pooling.fit import reduce as reduce
    from fishpower.pooling.reduction import Reduction as Reduction
    from fishpower.pooling.result import PooledFit as PooledFit
    from fishpower.power.comparison import Comparison as Comparison
    from fishpower.power.comparison import compare as compare
    from fishpower.power.diagnostics import Cdi as Cdi
    from fishpower.power.diagnostics import Diagnostics as Diagnostics
    from fishpower.power.diagnostics import diagnose as diagnose
    from fishpower.power.fit import fit as fit
    from fishpower.power.fit import fit_species as fit_species
    from fishpower.power.result import Fit as Fit
    from fishpower.tables.open import open_table as open_table
    from fishpower.tables.source import Source as Source
    from fishpower.trips.fit import fit_trips as fit_trips
    from fishpower.trips.result import TripFit as TripFit
    from fishpower.trips.simulate import SimulatedTrips as SimulatedTrips
    from fishpower.trips.simulate import simulate_trips as simulate_trips


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
