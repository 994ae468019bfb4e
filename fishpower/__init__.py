"""Fishing powers and abundance indices from logbooks, with four related methods."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fishpower._errors import FishpowerWarning, InputError

__version__ = "0.1.0"

# Names load on first use, so that a tool which only calls solve pays for no table or plotting library.
_HOMES = {
    "solve": "linear.solve",
    "Solution": "linear.solve",
    "fit": "power.fit",
    "Fit": "power.result",
    "simulate_fleet": "power.simulate",
    "open_table": "tables.read",
    "fit_trips": "power.trips",
    "reduce": "power.pooling",
    "combine": "power.pooling",
    "Reduction": "power.pooling",
}
_SUBPACKAGES: tuple[str, ...] = ("biomass", "export", "hermite", "landings", "report", "survey")

__all__ = ["FishpowerWarning", "InputError", *_HOMES, *_SUBPACKAGES]

if TYPE_CHECKING:
    from fishpower.linear.solve import Solution as Solution
    from fishpower.linear.solve import solve as solve
    from fishpower.power.fit import fit as fit
    from fishpower.power.result import Fit as Fit
    from fishpower.power.simulate import simulate_fleet as simulate_fleet


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
