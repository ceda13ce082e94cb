"""The smoother: the hidden state given the whole series, with sample paths."""

from .entry import smooth

__all__ = ["smooth"]
