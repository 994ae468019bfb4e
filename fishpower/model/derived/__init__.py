"""Tables that are derived from a fit's components."""
