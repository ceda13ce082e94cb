"""Errors and how to meet them: pooling replicates, rates, allocation and pilot runs."""
