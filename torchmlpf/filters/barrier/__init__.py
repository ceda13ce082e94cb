"""Barrier options, priced by a guided multilevel filter."""

from .call import barrier_option

__all__ = ["barrier_option"]
