"""The delay-difference model with a stock-recruit curve and several indices: fp.biomass.assess."""
