"""The compiled kernels of fishpower.tables."""
