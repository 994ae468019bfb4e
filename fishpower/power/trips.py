"""The path by which the first release's docs named `simulate_trips`. It must keep working."""

from fishpower.trips.fit import fit_trips
from fishpower.trips.result import TripFit
from fishpower.trips.simulate import simulate_trips

__all__ = ["TripFit", "fit_trips", "simulate_trips"]
