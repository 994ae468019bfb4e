"""Least squares by elimination of the boats: integer codes and arrays, no labels."""
