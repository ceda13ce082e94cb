"""Inference for the parameters of a model."""
