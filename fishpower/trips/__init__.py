"""Trips whose catch spans several strata: fp.fit_trips."""
