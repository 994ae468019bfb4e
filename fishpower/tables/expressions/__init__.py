"""Formulas: derived columns, and the conditions that choose rows."""
