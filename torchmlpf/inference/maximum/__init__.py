"""Maximum likelihood: a cheap search, and then Newton's method on a regression of noisy values."""

from .entry import fit

__all__ = ["fit"]
