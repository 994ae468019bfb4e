"""The compiled kernels of fishpower.biomass."""
