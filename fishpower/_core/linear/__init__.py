"""The compiled kernels of fishpower.linear."""
