"""This package runs rungs, within a call's context, on the tensor engine or the fused engine."""
