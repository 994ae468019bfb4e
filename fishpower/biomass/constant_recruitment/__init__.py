"""The delay-difference model with constant recruitment and one index: fp.biomass.sample."""
