"""fp.fit and Fit: powers, the index, the area-weighted index, curves, effort and diagnostics."""
