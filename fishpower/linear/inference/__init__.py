"""Covariances of the coefficients: classical, sandwich and resampled."""
