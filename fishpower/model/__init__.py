"""A fitted model with its labels: families, the parts of a delta model, effects and their errors."""
