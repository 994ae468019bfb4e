"""Length cohort analysis."""
