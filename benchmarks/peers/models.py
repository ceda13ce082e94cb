"""The peers' models, for `xp` either NumPy or `jax.numpy`.

`move` is an Euler step of length `h` in as few array operations as it allows: its `noise` is
already multiplied by `sigma sqrt(h)`.
"""

import math
from dataclasses import dataclass


@dataclass
class OU:
    theta: float = 1.0
    sigma: float = 0.5
    start, dt = 0.0, 0.5

    def move(self, xp, x, noise, h):
        return x * (1 - self.theta * h) + noise

    def log_density(self, xp, y, x):
        return (x - y) ** 2 * (-0.5 / 0.2) - 0.5 * math.log(2 * math.pi * 0.2)


@dataclass
class NLM:
    theta: float = 1.0
    sigma: float = 1.0
    start, dt = 0.0, 0.5

    def move(self, xp, x, noise, h):
        return x * (1 - self.theta * h) + noise / xp.sqrt(1 + x * x)

    def log_density(self, xp, y, x):
        return xp.abs(x - y) * (-1 / math.sqrt(0.1)) - math.log(2 * math.sqrt(0.1))


@dataclass
class CIR:
    theta: float = 0.2
    sigma: float = 0.7
    start, dt, mean = 2.8, 0.25, 5.0

    def move(self, xp, x, noise, h):
        pull = self.theta * h
        return x * (1 - pull) + pull * self.mean + noise * xp.sqrt(xp.maximum(x, 0))

    def log_density(self, xp, y, x):
        return (x - y) ** 2 * -0.5 - 0.5 * math.log(2 * math.pi)


MODELS = {"ou": OU, "nlm": NLM, "cir": CIR}
