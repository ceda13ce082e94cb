"""The rung, the `Engine` protocol, and the engines that run rungs."""
