"""The compiled kernels of fishpower.hermite."""
