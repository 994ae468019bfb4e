"""The standard errors of a fit's effects, of every kind."""
