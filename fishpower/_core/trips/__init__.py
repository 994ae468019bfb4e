"""The compiled kernels of fishpower.trips."""
