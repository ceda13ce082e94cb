"""Unbiased estimators, which draw their level at random."""
