"""Bayesian inference for a model's parameters, by Markov chains around the filters."""

from .calls import multilevel_pmmh, pmmh

__all__ = ["multilevel_pmmh", "pmmh"]
