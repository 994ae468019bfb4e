"""The reports of fits to logbooks and trips."""
