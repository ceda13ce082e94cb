"""The filter that takes one observation at a time."""

from .filter import OnlineFilter

__all__ = ["OnlineFilter"]
