"""The warnings that come from looking into a fit."""
