"""Ensemble Kalman filters, single and multilevel.

Members are held as `(C, R, sides, N, dim)`: cases, replicates, the sides of a rung, and members.
"""

from .calls import enkf, multilevel_enkf

__all__ = ["enkf", "multilevel_enkf"]
