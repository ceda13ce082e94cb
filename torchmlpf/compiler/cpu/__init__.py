"""The CPU as a target: graphs become vectorised loops, and Numba's functions are kept on disk."""
