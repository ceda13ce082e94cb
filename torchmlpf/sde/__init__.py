"""Simulating a model: its coefficients, the schemes, and noise coupled across two levels."""
