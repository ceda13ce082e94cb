"""Resampling, as plain functions of tensors. Particles lie along the last axis of the weights."""
