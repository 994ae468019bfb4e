"""The reports of `assess` and `sample`."""
