"""Random factors: Henderson's equations, their likelihood and its optimiser."""
