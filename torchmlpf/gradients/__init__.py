"""Differentiating a filter in little memory, and refusing a gradient that would be wrong."""
