"""Ensemble Kalman filters, single and multilevel.

Members are held as `(B, R, sides, N, dim)`. The axes are the batch, the replicates, the sides of a
rung, the members and the state's components.
"""
