"""Checks of fit, which hold each row of data against its prediction from the rows before."""
