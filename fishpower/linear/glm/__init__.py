"""Generalised linear models: families, Newton's method and separation."""
