"""The area-weighted index."""
