"""Bayesian inference for a model's parameters, by Markov chains around the filters."""
