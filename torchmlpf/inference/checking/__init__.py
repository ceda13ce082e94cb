"""Checks of fit, which hold each row of data against its prediction from the rows before."""

from .checker import check_fit

__all__ = ["check_fit"]
