"""The particle filter as one Numba kernel, which is the same for every model."""
