"""Unbiased estimators, which draw their level at random."""

from .call import unbiased_filter

__all__ = ["unbiased_filter"]
