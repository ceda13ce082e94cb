"""The rung, the base class `Engine`, and the engines that run rungs."""
