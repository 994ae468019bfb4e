"""Compiled kernels. They trust their arguments: the Python that calls them checks every index."""
