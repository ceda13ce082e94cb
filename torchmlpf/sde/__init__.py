"""This package simulates a model, with noise that is coupled across two levels."""
