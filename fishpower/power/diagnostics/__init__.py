"""What a working group asks of a fit before it accepts the index."""

from fishpower.power.diagnostics.result import Cdi, Diagnostics, diagnose

__all__ = ["Cdi", "Diagnostics", "diagnose"]
