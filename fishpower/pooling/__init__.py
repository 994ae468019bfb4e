"""Logbooks with their vessels eliminated: fp.reduce, fp.combine, and fits of rows grouped by vessel."""
