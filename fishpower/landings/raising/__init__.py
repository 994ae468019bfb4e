"""From market samples to numbers landed at length."""
