"""Barrier options, priced by a guided multilevel filter."""
