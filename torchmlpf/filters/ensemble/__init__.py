"""Ensemble Kalman filters, single and multilevel.

Members are held as `(B, R, sides, N, dim)`: batch_size, replicates, the sides of a rung, and members.
"""

from .calls import enkf, multilevel_enkf

__all__ = ["enkf", "multilevel_enkf"]
