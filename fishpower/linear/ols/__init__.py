"""Least squares on factors, by eliminating the largest."""
