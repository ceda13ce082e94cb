"""Traces torch code into graphs of scalar operations, differentiates them, and compiles them."""
