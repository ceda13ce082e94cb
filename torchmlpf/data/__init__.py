"""The data that a filter takes, how they are read, and the time grid that is laid over them."""

from .observations import Observations
from .paths import ObservedPath

__all__ = ["Observations", "ObservedPath"]
