"""Multilevel Monte Carlo on plain arrays: the telescoping sum, and meeting a requested error."""
